"""The exact maximum likelihood, by scoring with the average information."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import branch, concrete, is_traced, select
from jaxce.compilation import staged
from jaxce.estimate.ascent import Ascent, Evaluation, Loop, ascend
from jaxce.estimate.task import Task
from jaxce.likelihood.exact import Solved, control_terms, mean_and_error, score_terms, solve_scene
from jaxce.observations import Observations
from jaxce.solve.operator import Operator
from jaxce.solve.vecchia import Vecchia
from jaxce.solve.whitened import Whitened

LEAST_ALLOWANCE = 2.0
MAX_SOLVER_ITERATIONS = 400


class Lagged(NamedTuple):
    """What is costly but may lag behind the parameters without any bias, and where it was made."""

    x: Any
    information: Any
    allowance: Any
    factors: Any
    controls: Any


def default_probes(cells: int) -> int:
    """More probes on a small grid, where they cost next to nothing."""
    return 16 if cells <= 2**14 else 8 if cells <= 2**16 else 4


def solver_tolerance(cells: int, dtype: np.dtype) -> float:
    """A residual at which the log-likelihood is right to about 0.001."""
    return min(3e-4, 0.04 / math.sqrt(cells)) if dtype == np.float64 else 1e-3


def average_information(system: Whitened, directions: Array, trend_weights: Array) -> Array:
    """``V' P V / 2`` for the columns ``V_j = dC_j C^-1 r``; ``P`` is ``C^-1`` less the trend.

    It is the mean of the observed and the expected information, and needs no trace.
    """
    explained = directions.T @ trend_weights
    return (system.gram(directions) - explained @ explained.T) / 2


@staged
def factorise(operator: Operator, observed: Array, tables: Array) -> Vecchia:
    """The Vecchia factor of each scene."""
    return jax.lax.map(lambda each: Vecchia.of(operator, *each), (observed, tables))


@staged
def solve_scenes(
    operator: Operator,
    factors: Vecchia,
    scenes: Observations,
    signs: Array,
    restricted: bool,
) -> tuple[Solved, Array, Array]:
    """Each scene's solves, and the total log-likelihood with its error; NaN if a solve failed."""
    tolerance = solver_tolerance(scenes.observed.shape[1], scenes.columns.dtype)

    def one(each: tuple[Vecchia, Observations, Array]) -> Solved:
        system = Whitened(operator, each[0])
        return solve_scene(system, *each[1:], restricted, tolerance, MAX_SOLVER_ITERATIONS)

    solved = jax.lax.map(one, (factors, scenes, signs))
    value, error = mean_and_error(solved.values.sum(axis=0))
    return solved, jnp.where(solved.info.converged.all(), value, jnp.nan), error


@staged
def control_variates(
    operator: Operator, tangents: Operator, factors: Vecchia, solved: Solved, tables: Array
) -> Array:
    """The score's control variate, ``(parameters, probes)``."""

    def one(each: tuple[Vecchia, Solved, Array]) -> Array:
        system = Whitened(operator, each[0])
        terms = functools.partial(control_terms, system=system, solved=each[1], table=each[2])
        return jax.vmap(lambda tangent: jax.jvp(terms, (operator,), (tangent,))[1])(tangents)

    return jax.lax.map(one, (factors, solved, tables)).sum(axis=0)


@staged
def derivatives(
    operator: Operator,
    tangents: Operator,
    factors: Vecchia,
    controls: Array,
    scenes: Observations,
    solved: Solved,
    restricted: bool,
) -> tuple[Array, ...]:
    """The fields of an evaluation after its value and error."""

    def one(each: tuple[Vecchia, Observations, Solved]) -> tuple[Array, ...]:
        factor, scene, own = each
        terms = functools.partial(score_terms, solved=own, restricted=restricted)
        scores, directions = jax.lax.map(lambda t: jax.jvp(terms, (operator,), (t,))[1], tangents)
        system = Whitened(operator, factor)
        information = average_information(system, directions.T, own.weights[:, 1:])
        return scores, information, *scene.coefficients(own.regression)

    scores, information, *trend = jax.lax.map(one, (factors, scenes, solved))
    scores = scores.sum(axis=0) + controls
    centred, probes = scores - scores.mean(axis=1, keepdims=True), scores.shape[1]
    noise = centred @ centred.T / (probes * (probes - 1))
    return scores.mean(axis=1), information.sum(axis=0), noise, *trend


def evaluate(task: Task, signs: Array, x: Any, lagged: Lagged) -> tuple[Evaluation, Lagged]:
    """The exact log-likelihood at ``x``. The same probes serve every point."""
    operator, tangents = task.linearised(x)
    scenes, tables = task.scenes, task.neighbours.table
    moved = x - lagged.x
    near = (moved @ lagged.information @ moved / 2 <= lagged.allowance) & (abs(moved).max() <= 0.7)
    factors = branch(
        near, lambda: lagged.factors, lambda: factorise(operator, scenes.observed, tables)
    )
    solved, value, error = solve_scenes(operator, factors, scenes, signs, task.restricted)
    controls = branch(
        near,
        lambda: lagged.controls,
        lambda: control_variates(operator, tangents, factors, solved, tables),
    )
    rest = derivatives(operator, tangents, factors, controls, scenes, solved, task.restricted)
    new = Evaluation(value, error, *rest)
    new = concrete(new) or new
    # The probes' variance is about twice the divergence of Vecchia's model from the true one. A
    # factor serves until lagging adds as much again. After a failed solve this is NaN: never.
    allowance = 0 * new.value + LEAST_ALLOWANCE + new.error**2 * signs.shape[-1] / 2
    reference = select(near, lagged[:3], (x, new.information, allowance))
    return new, Lagged(*reference, factors, controls)


def maximise_exactly(
    task: Task,
    start: Any,
    signs: Array,
    *,
    tolerance: float = 0.002,
    max_iterations: int = 60,
    loop: Loop = jax.lax.while_loop,
) -> Ascent:
    """Ascend the exact log-likelihood. The default tolerance is 0.06 of a standard error.

    ``signs`` are the random probes, of shape ``(scenes, cells, probes)``.
    """
    step = functools.partial(evaluate, task, signs)
    lagged = Lagged(start * np.nan, task.blank().information, task.blank().value, None, None)
    if loop is jax.lax.while_loop or is_traced((task, start)):
        shapes = jax.eval_shape(
            lambda x: factorise(task.linearised(x)[0], task.scenes.observed, task.neighbours.table),
            start,
        )
        controls = jnp.zeros((len(start), signs.shape[-1]), start.dtype)
        lagged = lagged._replace(factors=jax.tree.map(jnp.zeros_like, shapes), controls=controls)
    return ascend(
        step,
        task.unknowns,
        start,
        task.blank(),
        lagged,
        tolerance=tolerance,
        max_iterations=max_iterations,
        loop=loop,
    )
