"""A cheap restricted likelihood around an estimate, on which its uncertainty is measured.

For few data it is exact. For more it is Vecchia's, on the rows from which every fit starts, so its
programs are compiled already. It is restricted whatever the fit was, since a fitted trend makes the
ordinary likelihood of a long range far too low. All of it runs on the host.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxce import thresholds
from jaxce.arrays import AnyArray, Loop
from jaxce.estimate.ascent import RIDGE, Ascent, Evaluation, ascend
from jaxce.estimate.baselines import dense_evaluation
from jaxce.estimate.composite import CompositeLikelihood, RowTerms, in_parts
from jaxce.estimate.sample import sampled_rows
from jaxce.estimate.task import Task

TOLERANCE, MAX_ITERATIONS = 0.005, 30
# How far the score of all Vecchia's rows may lie from the exact one: its variance, as a share of
# the information. So much of a disagreement is not blamed on the sample.
VECCHIA_NOISE = 0.1
LEAST_WEIGHT = 0.05  # Of a row's own. A negative one would leave the likelihood unbounded.


def row_scores(terms: RowTerms, weights: np.ndarray) -> np.ndarray:
    """Return each row's own score, ``(scenes, rows, coordinates)``, at the fitted trend."""
    scores = []
    for residuals, log_variance, slopes, variance_slopes, own in zip(*terms, weights, strict=True):
        precision = np.exp(-log_variance)
        white = residuals * np.sqrt(own * precision)[:, None]
        contrast = np.append(1, -np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=None)[0])
        errors = residuals @ contrast
        of_variance = (errors**2 * precision - 1)[:, None] * variance_slopes / 2
        scores.append(of_variance - (errors * precision)[:, None] * (slopes @ contrast))
    return np.where(weights[..., None] > 0, scores, 0)


def calibrated(
    likelihood: CompositeLikelihood, x: AnyArray, score: AnyArray
) -> CompositeLikelihood:
    """Reweight a sample of rows, as little as may be, so that it has the whole data's score at x.

    Its own maximum would lie several standard errors from theirs. A linear term would mend that
    too, but would rise without end where the likelihood is flat.
    """
    weights = np.concatenate([part.weights for part in likelihood.parts], axis=1)
    leverage = weights * np.maximum(weights - 1, 0)
    if leverage.max() < 1e-6:
        return likelihood
    parts = likelihood.terms(x)
    found = likelihood.summed(parts)
    scores = row_scores(jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts), weights)
    noise = np.einsum("sr,srp,srq->pq", leverage, scores, scores, optimize=True)
    noise += VECCHIA_NOISE * found.information + RIDGE * np.eye(len(x))
    change = leverage * (scores @ np.linalg.solve(noise, score - found.score))
    new = np.split(np.maximum(weights + change, LEAST_WEIGHT * weights), len(parts), axis=1)
    pairs = zip(likelihood.parts, jax.device_put(new), strict=True)
    return replace(likelihood, parts=[replace(part, weights=own) for part, own in pairs])


def restricted_likelihood(
    task: Task, x: AnyArray, score: AnyArray
) -> Callable[[AnyArray], Evaluation]:
    """Return the function that evaluates the ``Surface`` at any coordinates."""
    restricted = replace(task, reml=True)
    if task.scenes.observed.size <= thresholds.QUICK_CHOLESKY_CELLS:
        return lambda point: jax.device_get(dense_evaluation(restricted, point))
    sample = sampled_rows(task, thresholds.STARTING_ROWS)
    scenes, rows = sample.data(task)
    linearise = functools.partial(sample.linearise, task)
    own = CompositeLikelihood(task, scenes, in_parts(rows), linearise)
    return replace(calibrated(own, x, score), task=restricted).evaluate


@dataclass(frozen=True, eq=False)
class Surface:
    """The likelihood, and its maximum.

    Attributes:
        at_estimate: Its evaluation at the fit's own estimate.
        top: The end of the ascent from there.
    """

    task: Task
    evaluate: Callable[[AnyArray], Evaluation]
    loop: Loop
    at_estimate: Evaluation
    top: Ascent

    @classmethod
    def around(cls, task: Task, x: AnyArray, score: AnyArray, loop: Loop) -> "Surface":
        """Make the surface for the estimate ``x``, at which the fit's likelihood has this score."""
        evaluate = restricted_likelihood(task, x, score)
        first = evaluate(x)
        top = ascend(
            lambda point, _: (first if point is x else evaluate(point), None),
            task.unknowns,
            x,
            task.blank(),
            tolerance=TOLERANCE,
            max_iterations=MAX_ITERATIONS,
            loop=loop,
        )
        return cls(task, evaluate, loop, first, top)
