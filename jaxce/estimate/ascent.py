"""A safeguarded Newton-type ascent in a box, for any objective with a score and an information.

It runs inside ``lax.while_loop``, or step by step on the host in NumPy.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxce.arrays import AnyArray, Loop, concrete, is_traced, namespace, select
from jaxce.estimate.unknowns import Unknowns

RIDGE = 1e-3  # Curvature added to every coordinate, so that flat directions stay put.
SMALLEST_RADIUS, LARGEST_RADIUS = 1e-5, 2.0
MEMORY = 4
TELLING_GAIN = 50.0  # A step that promises more is too long to measure the curvature.


class Evaluation(NamedTuple):
    """An objective at one point.

    Attributes:
        value: The log-likelihood; NaN where it cannot be computed.
        error: Its Monte Carlo standard error.
        information: Approximates minus the Hessian, and is positive semidefinite.
        noise: The Monte Carlo covariance of the score.
        coefficients, spread: Per scene, the trend's coefficients and their covariance.
    """

    value: AnyArray
    error: AnyArray
    score: AnyArray
    information: Any  # None in an E-step, which finds it afterwards.
    noise: AnyArray
    coefficients: AnyArray
    spread: AnyArray

    def with_terms(self, terms: int) -> "Evaluation":
        """Keep only the trend's first ``terms``, and so drop any that were switched off."""
        coefficients, spread = self.coefficients[:, :terms], self.spread[:, :terms, :terms]
        return self._replace(coefficients=coefficients, spread=spread)


class Ascent(NamedTuple):
    """The best point so far, the next one to try, and what the objective carries along.

    Attributes:
        surprises: The last few steps, each with the change of the score along it that the
            information did not foresee; ``(MEMORY, 2, parameters)``.
    """

    x: AnyArray
    best: Evaluation
    trial: AnyArray
    radius: AnyArray
    iterations: AnyArray
    converged: AnyArray
    surprises: AnyArray
    carry: Any


def bounded_step(
    score: AnyArray,
    information: AnyArray,
    lower: AnyArray,
    upper: AnyArray,
    radius: AnyArray | float,
) -> AnyArray:
    """Find a step ``s`` that nearly maximises ``score' s - s' information s / 2``.

    The step stays in the box from ``lower`` to ``upper``, and within ``radius``.

    Coordinates that leave the box are pinned to it. Levenberg's damping, which shortens the
    poorly determined directions first, brings the others within the radius.
    """
    xp = namespace((score, information, lower, upper, radius))
    if len(score) == 0:
        return score
    dampings = (RIDGE * np.concatenate([[1], np.geomspace(1.5, 1e13, 90)])).astype(score.dtype)
    pinned = ((lower >= 0) & (score < 0)) | ((upper <= 0) & (score > 0))
    step = 0 * score
    for _ in range(3):
        free = ~pinned
        fixed = xp.where(pinned, step, 0)
        values, vectors = xp.linalg.eigh(xp.where(free[:, None] & free[None], information, 0))
        pull = xp.where(free, score - information @ fixed, 0) @ vectors
        steps = (pull[None] / (xp.maximum(values, 0)[None] + dampings[:, None])) @ vectors.T
        wanted = xp.where(free, steps[xp.argmax(abs(steps).max(axis=1) <= radius)], fixed)
        # Only the coordinate that meets the box first is pinned; the others may then stay inside.
        clipped = xp.clip(wanted, lower, upper)
        reached = xp.where(clipped != wanted, clipped / xp.where(wanted == 0, 1, wanted), 2)
        pinned |= (reached <= reached.min()) & (reached < 2)
        step = clipped
    return step


def predicted_gain(score: AnyArray, information: AnyArray, step: AnyArray) -> AnyArray:
    """The rise in log-likelihood that the quadratic approximation predicts for a step."""
    return score @ step - step @ information @ step / 2


def secant_update(information: AnyArray, step: AnyArray, change: AnyArray) -> AnyArray:
    """Apply one step's BFGS update, damped so that it changes the curvature at most fivefold."""
    xp = namespace((information, step, change))
    image = information @ step
    expected, seen = step @ image, step @ change
    usable = expected > 1e-8
    expected = xp.where(usable, expected, 1)
    ratio = seen / expected
    mix = xp.where(ratio == 1, 1, (xp.clip(ratio, 0.2, 5) - 1) / xp.where(ratio == 1, 1, ratio - 1))
    change = image + mix * (change - image)
    gained = xp.outer(change, change) / xp.where(usable, step @ change, 1)
    return xp.where(usable, information + gained - xp.outer(image, image) / expected, information)


def corrected_information(information: AnyArray, surprises: AnyArray) -> AnyArray:
    """Correct the information by the change of the score that was seen along each recent step."""

    def correct(curvature: AnyArray, pair: AnyArray) -> AnyArray:
        return secant_update(curvature, pair[0], information @ pair[0] + pair[1])

    if is_traced((information, surprises)):
        return jax.lax.scan(lambda *each: (correct(*each), None), information, surprises)[0]
    return functools.reduce(correct, surprises, information)


def accept_or_reject(
    state: Ascent, new: Evaluation, unknowns: Unknowns, tolerance: float, telling_gain: float
) -> Ascent:
    """Accept or reject the trial point, and propose the next."""
    xp, old = namespace((state.x, new, unknowns)), state.best
    step, first = state.trial - state.x, state.iterations == 0
    finite = xp.isfinite(new.value + new.score.sum() + new.information.sum())
    new = select(finite, new, old._replace(value=xp.asarray(np.nan, state.x.dtype)))
    # Near the top a noisy value cannot judge a step, but the scores at its two ends can.
    by_value, by_scores = new.value - old.value, (old.score + new.score) @ step / 2
    precision = 8 * float(np.finfo(step.dtype).eps) * xp.abs(new.value)
    agree = abs(by_value - by_scores) <= 4 * (new.error + old.error) + precision
    gain = xp.where(agree, by_scores, by_value)
    accepted = finite & (first | (gain > 0))
    expected = predicted_gain(old.score, old.information, step)
    length = xp.abs(step).max(initial=0)
    radius = xp.where(gain > expected / 4, xp.maximum(state.radius, 2 * length), length / 2)
    radius = xp.where(first, state.radius, xp.where(accepted, radius, length / 4))
    radius = xp.minimum(radius, LARGEST_RADIUS).astype(step.dtype)
    x, best = select(accepted | first, (state.trial, new), (state.x, old))
    box = (unknowns.lower - x, unknowns.upper - x)
    full = bounded_step(best.score, best.information, *box, LARGEST_RADIUS)
    remaining = predicted_gain(best.score, best.information, full)
    # On real data the information can misjudge the curvature twofold. Short steps show how.
    surprise = old.score - new.score - (old.information + new.information) @ step / 2
    telling = finite & ~first & (expected < telling_gain)
    surprises = xp.concatenate([state.surprises[1:], xp.stack([step, surprise])[None]])
    surprises = xp.where(telling, surprises, xp.where(accepted, 0 * surprises, state.surprises))
    curvature = corrected_information(best.information, surprises)
    trial = x + bounded_step(best.score, curvature, *box, radius)
    # There is no use in finding the top much more sharply than Monte Carlo noise has placed it.
    inverse = inverse_information(best.information + RIDGE * xp.eye(len(x), dtype=x.dtype))
    blur = xp.sum(inverse * best.noise) / 2
    converged = xp.isfinite(best.value) & (abs(remaining) <= tolerance + xp.minimum(blur, 1) / 10)
    trial = xp.clip(trial, unknowns.lower, unknowns.upper)
    return Ascent(x, best, trial, radius, state.iterations + 1, converged, surprises, state.carry)


def ascend(
    evaluate: Callable[[AnyArray, Any], tuple[Evaluation, Any]],
    unknowns: Unknowns,
    start: AnyArray,
    blank: Evaluation,
    carry: Any = None,
    *,
    tolerance: float,
    max_iterations: int,
    loop: Loop = jax.lax.while_loop,
    telling_gain: float = TELLING_GAIN,
    suffices: Callable[[Ascent], bool] | None = None,
) -> Ascent:
    """Maximise until the quadratic model promises less than ``tolerance`` more log-likelihood.

    Args:
        evaluate: Maps a point and a carry to the evaluation there and the next carry.
        blank: Zeros in the shape of an evaluation.
        telling_gain: Steps that promise less correct the information by what they see.
        suffices: On the host, says whether the best point counts as converged, although
            it may be short of the maximum.
    """

    def should_continue(state: Ascent) -> AnyArray:
        alive = (state.radius > SMALLEST_RADIUS) & (state.best.value == state.best.value)
        return alive & ~state.converged & (state.iterations < max_iterations)

    def step(state: Ascent) -> Ascent:
        evaluation, carried = evaluate(state.trial, state.carry)
        known = concrete(evaluation)
        state = state._replace(carry=carried)
        state = accept_or_reject(
            state, evaluation if known is None else known, unknowns, tolerance, telling_gain
        )
        if suffices is not None and suffices(state):
            return state._replace(converged=np.array(True))
        return state

    radius = np.ones((), start.dtype)
    surprises = np.zeros((MEMORY, 2, len(start)), start.dtype)
    first = Ascent(
        start, blank, start, radius, np.array(0, np.int32), np.array(False), surprises, carry
    )
    return loop(should_continue, step, first)


def blank_evaluation(parameters: int, scenes: int, terms: int, dtype: np.dtype) -> Evaluation:
    """Return an evaluation of these sizes that is filled with zeros."""
    square = (parameters, parameters)
    shapes = (), (), (parameters,), square, square, (scenes, terms), (scenes, terms, terms)
    return Evaluation(*(np.zeros(shape, dtype) for shape in shapes))


def trend_errors(spread: AnyArray) -> Any:
    """Return the standard errors ``(scenes, terms)`` of coefficients with this ``spread``."""
    xp = namespace(spread)
    return xp.sqrt(xp.diagonal(spread, 0, 1, 2))


def inverse_information(information: AnyArray) -> AnyArray:
    """Invert the information, which gives the covariance of the coordinates.

    The result is huge but finite along directions that the data do not determine.
    """
    xp = namespace(information)
    scale = xp.sqrt(xp.diag(information) + 1e-8)
    values, vectors = xp.linalg.eigh(information / xp.outer(scale, scale))
    floor = 10 * float(np.finfo(information.dtype).eps)
    return (vectors / xp.maximum(values, floor)[None]) @ vectors.T / xp.outer(scale, scale)
