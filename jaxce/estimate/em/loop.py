"""Monte Carlo EM on the torus, accelerated, with a stopping rule in standard errors.

Plain EM keeps the missing share of its error at every iteration, often over 0.9. So each M-step is
stretched by the ratio of the complete to the observed information (Louis's acceleration), within a
trust region. Once the steps are no larger than their noise, the iterates are averaged, with fresh
draws each time, until the Monte Carlo error of the average is small enough.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, Loop, branch, cast, concrete, namespace, select
from jaxce.compilation import staged
from jaxce.estimate.ascent import (
    Evaluation,
    bounded_step,
    inverse_information,
    predicted_gain,
)
from jaxce.estimate.em.expectation import e_step
from jaxce.estimate.em.layers import LinearisedLayers
from jaxce.estimate.em.linearised import Linearised, LinearisedCirculant
from jaxce.estimate.em.maximisation import maximise
from jaxce.estimate.task import Estimate, Task, value_and_tangents
from jaxce.layered.torus import torus_matrix
from jaxce.operators.torus import TorusMatrix
from jaxce.solve.factorisation import factors_of

STALE_DISTANCE = 0.3  # A Vecchia factor serves until some coordinate has moved this far.


class EMState(NamedTuple):
    """What EM carries from one iteration to the next.

    Attributes:
        x: The next point to work at; at the end, the estimate.
        last, best: The last point whose E-step succeeded, and what it found. Its ``noise`` is
            the sum over the iterations being averaged.
        inverse: The inverse of its information.
        averaged: How many those are; -1 while the steps are still larger than their noise.
        factors: The Vecchia factors, and the point at which they were made.
    """

    x: AnyArray
    last: AnyArray
    best: Evaluation
    inverse: AnyArray
    radius: AnyArray
    averaged: AnyArray
    iterations: AnyArray
    invalid_steps: AnyArray
    solver_iterations: AnyArray
    converged: AnyArray
    trace: AnyArray
    factors: tuple[Any, Any]

    def estimate(self) -> Estimate:
        """The estimate so far."""
        best, inverse = self.best, self.inverse
        noise = inverse @ best.noise @ inverse / self.averaged.clip(min=1).astype(self.x.dtype) ** 2
        trend = best.coefficients, best.spread
        return Estimate(self.x, inverse, noise, *trend, self.iterations, self.converged)


def circulant_at(task: Task, x: AnyArray) -> TorusMatrix:
    """Build the torus's covariance matrix at ``x``."""
    assert task.embedding is not None
    return torus_matrix(cast(task.unknowns.covariance(x), x.dtype), task.grid, task.embedding)


@staged
def linearise(task: Task, x: AnyArray) -> Linearised:
    """The torus's covariance matrix at ``x``, with its derivatives in the coordinates."""
    kind = LinearisedLayers if task.unknowns.template.layer_axes else LinearisedCirculant
    return kind.of(*value_and_tangents(lambda x: circulant_at(task, x), x), task.grid)


@staged
def m_step(
    task: Task,
    x: AnyArray,
    model: Linearised,
    power: Array,
    score: AnyArray,
    radius: AnyArray,
    optimizer: optax.GradientTransformation | None,
) -> Array:
    """Run one M-step, and return its pull: the step times the complete-data information."""
    count, loss = len(task.scenes.observed), model.loss(power)

    def gain(step: Array) -> Array:
        total, valid = loss(circulant_at(task, x + step))
        return jnp.where(valid, -count * total / 2, -jnp.inf)

    complete = count * model.information()
    lower = jnp.maximum(task.unknowns.lower - x, -radius)
    upper = jnp.minimum(task.unknowns.upper - x, radius)
    cells = count * model.circulant.size
    step, gradient = maximise(gain, lower, upper, jnp.asarray(score), complete, cells, optimizer)
    # What the optimiser left undone counts too, so an inexact M-step cannot move the fixed point.
    return complete @ step + gradient


def accelerated_step(
    state: EMState, new: Evaluation, pull: AnyArray, task: Task, draws: int, mc_error: ArrayLike
) -> EMState:
    """Step forward after a valid iteration, or go back towards the last valid point."""
    xp, x, unknowns = namespace((state.x, new, task.unknowns)), state.x, task.unknowns
    sound = xp.isfinite(new.value + pull.sum() + new.information.sum())
    new, pull = select(sound, (new, pull), (state.best, 0 * x))
    box, count = (unknowns.lower - x, unknowns.upper - x), len(x)
    previous = x - state.last
    length = xp.abs(previous).max()
    overshot = (state.averaged < 0) & (
        -new.score @ previous > 0.7 * state.best.score @ previous + 1
    )
    radius = xp.where(overshot, length / 2, xp.minimum(1.5 * state.radius, 1))
    within = functools.partial(bounded_step, pull, new.information, *box)
    radii = xp.stack([radius, xp.ones_like(radius)])
    # In a loop the search is traced and compiled only once.
    step, longest = map(within, radii) if xp is np else jax.lax.map(within, radii)
    remaining = predicted_gain(pull, new.information, longest)
    # A draw's score is at most as variable as the data's, which bounds the gain from noise alone.
    noise_level = (count + 3 * math.sqrt(2 * count)) / draws
    within_noise = abs(remaining) <= xp.where(state.averaged > 0, 2 * noise_level, noise_level)
    averaged = xp.where(within_noise, state.averaged + 1, -1).astype(np.int32)
    new = new._replace(noise=new.noise + xp.where(averaged > 1, state.best.noise, 0))
    moved = xp.clip(x + step / averaged.clip(min=1).astype(x.dtype), unknowns.lower, unknowns.upper)
    inverse = inverse_information(new.information)
    forward = state._replace(
        x=moved, last=x, best=new, inverse=inverse, radius=radius, averaged=averaged
    )
    estimate = forward.estimate()
    precise = xp.all(xp.diag(estimate.noise) <= mc_error**2 * xp.diag(estimate.covariance))
    forward = forward._replace(converged=precise & (averaged * draws >= 16) & (averaged >= 2))

    # With no sound point yet, shorter ranges are the way to a valid embedding.
    shorter = x + np.array([slot.rule.rougher for slot in unknowns.slots], x.dtype)
    started = state.iterations > state.invalid_steps
    retreat = xp.where(started, state.last + previous / 4, xp.clip(shorter, unknowns.lower, None))
    backward = state._replace(
        x=retreat,
        last=xp.where(started, state.last, retreat),
        radius=xp.where(started, length / 4, state.radius),
        averaged=xp.asarray(-1, np.int32),
        invalid_steps=state.invalid_steps + 1,
    )
    state = select(sound, forward, backward)
    ahead = (xp.arange(len(state.trace)) > state.iterations)[:, None]
    return state._replace(
        trace=xp.where(ahead, state.x[None], state.trace), iterations=state.iterations + 1
    )


def run_em(
    task: Task,
    start: AnyArray,
    key: Array,
    *,
    draws: int = 8,
    mc_error: ArrayLike = 0.2,
    max_iterations: int = 100,
    optimizer: optax.GradientTransformation | None = None,
    loop: Loop = jax.lax.while_loop,
) -> EMState:
    """Iterate from ``start`` until the Monte Carlo error is ``mc_error`` standard errors."""
    scenes, neighbours = task.scenes, task.neighbours

    def should_continue(state: EMState) -> AnyArray:
        return ~state.converged & (state.iterations < max_iterations) & (state.radius > 1e-4)

    def step(state: EMState) -> EMState:
        model = linearise(task, state.x)
        factors = branch(
            abs(state.x - state.factors[1]).max() <= STALE_DISTANCE,
            lambda: state.factors,
            lambda: (factors_of(model.operator, scenes.measurement, neighbours), state.x),
        )
        new, power, solves = e_step(task, model, factors[0], key, state.iterations, draws)
        pull = m_step(task, state.x, model, power, new.score, state.radius, optimizer)
        results = new, pull, solves
        new, pull, solves = concrete(results) or results
        bare = state._replace(
            factors=(None, None), solver_iterations=state.solver_iterations + solves
        )
        return accelerated_step(bare, new, pull, task, draws, mc_error)._replace(factors=factors)

    factors = None
    if loop is jax.lax.while_loop:
        shapes = jax.eval_shape(
            lambda x: factors_of(linearise(task, x).operator, scenes.measurement, neighbours), start
        )
        factors = jax.tree.map(jnp.zeros_like, shapes)
    zero, blank = np.zeros((), np.int32), task.blank()
    trace = start[None] + np.zeros((max_iterations + 1, 1), start.dtype)
    radius, counts = np.ones((), start.dtype), (zero - 1, zero, zero, zero)
    first = EMState(
        start,
        start,
        blank,
        inverse_information(blank.information),
        radius,
        *counts,
        np.array(False),
        trace,
        (factors, start * np.nan),
    )
    final = loop(should_continue, step, first)
    return final._replace(x=select(final.converged, final.x, final.last), factors=(None, None))
