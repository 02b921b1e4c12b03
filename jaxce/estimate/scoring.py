"""The exact maximum likelihood, by scoring with the average information."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, branch, concrete, is_traced, namespace, select
from jaxce.compilation import staged
from jaxce.devices import side_by_side
from jaxce.estimate.ascent import Ascent, Evaluation, Loop, ascend
from jaxce.estimate.scene_solves import (
    Directions,
    Groups,
    Solution,
    average_information,
    factorise,
    group_width,
    in_groups,
    join_groups,
    solve_groups,
)
from jaxce.estimate.task import Task
from jaxce.likelihood.exact import (
    SceneSolution,
    control_terms,
    interpret_solves,
    mean_and_error,
    right_sides,
    score_terms,
)
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.observations import Observations
from jaxce.protocols import Measurement, Operator
from jaxce.solve.vecchia import Vecchia
from jaxce.solve.whitened import Whitened

LEAST_ALLOWANCE = 2.0


class LaggingParts(NamedTuple):
    """The costly parts of a step, which may lag behind the parameters without causing bias.

    They were made at ``x``, and serve while the divergence from there is within ``allowance``.
    """

    x: AnyArray
    information: AnyArray
    allowance: AnyArray
    factors: Any
    controls: Any


@staged
def grouped_sides(
    factors: Vecchia, scenes: Observations, signs: Array, width: int | None
) -> Groups:
    """Compute each scene's ``right_sides``, and split them into groups of ``width`` columns."""
    return in_groups(jax.lax.map(lambda each: right_sides(*each), (factors, scenes, signs)), width)


@staged
def interpret_scenes(
    factors: Vecchia,
    scenes: Observations,
    groups: Groups,
    solutions: list[Solution],
    count: int,
    reml: bool,
) -> tuple[SceneSolution, Array, Array]:
    """Compute the results of ``solve_scenes`` from the solutions for its ``count`` columns."""
    each = factors, scenes, join_groups(groups, count), join_groups(solutions, count)
    solved = jax.lax.map(lambda own: interpret_solves(*own, reml=reml), each)
    value, error = mean_and_error(solved.values.sum(axis=0))
    return solved, jnp.where(solved.info.converged.all(), value, jnp.nan), error


def solve_scenes(
    operator: Operator, factors: Vecchia, scenes: Observations, signs: Array, reml: bool
) -> tuple[SceneSolution, Array, Array]:
    """Return each scene's solves, the total log-likelihood and its standard error.

    The log-likelihood is NaN if a solve failed.
    """
    count = scenes.columns.shape[2] + signs.shape[2]
    groups = grouped_sides(factors, scenes, signs, group_width(factors, count))
    solutions = solve_groups(operator, scenes.measurement, factors, groups)
    return interpret_scenes(factors, scenes, groups, solutions, count, reml)


@staged
def control_share(
    operator: Operator,
    tangents: Operator,
    measurements: Measurement,
    factors: Vecchia,
    solved: SceneSolution,
    tables: Array,
    wanted: Array,
) -> Array:
    """Compute the part of ``control_variates`` that comes from the ``wanted`` rows."""
    count = len(jax.tree.leaves(tangents)[0])

    def one(each: tuple[Measurement, Vecchia, SceneSolution, Array, Array]) -> Array:
        system = Whitened(DataCovariance(operator, each[0]), each[1])

        def terms(moved: Operator) -> Array:
            return control_terms(DataCovariance(moved, each[0]), system, *each[2:], count)

        return jax.vmap(lambda tangent: jax.jvp(terms, (operator,), (tangent,))[1])(tangents)

    return jax.lax.map(one, (measurements, factors, solved, tables, wanted)).sum(axis=0)


def control_variates(
    operator: Operator,
    tangents: Operator,
    measurements: Measurement,
    factors: Vecchia,
    solved: SceneSolution,
    tables: Array,
) -> Array:
    """Compute the score's control variates, with shape ``(parameters, probes)``.

    On the host, two halves of the rows are computed side by side.
    """
    share = functools.partial(
        control_share, operator, tangents, measurements, factors, solved, tables
    )
    if is_traced((operator, factors, solved)) or factors.observed.size > thresholds.HUGE_GRID_CELLS:
        return share(factors.observed)
    observed = np.asarray(factors.observed)
    early = 2 * observed.cumsum(axis=1) <= observed.sum(axis=1, keepdims=True)
    first, second = side_by_side(share, [observed & early, observed & ~early])
    return jax.device_put(np.add(first, second))


@staged
def derivatives(
    operator: Operator,
    tangents: Operator,
    factors: Vecchia,
    controls: Array,
    scenes: Observations,
    solved: SceneSolution,
    reml: bool,
    width: int | None,
) -> tuple[Directions, Array, Array, Array, Array]:
    """Compute the score from the solves, and prepare the information.

    The results are the information's directions, the score, its Monte Carlo covariance, and the
    trend's coefficients with their covariance.
    """

    def one(each: tuple[Observations, SceneSolution]) -> tuple[Array, ...]:
        def terms(moved: Operator) -> tuple[Array, Array]:
            return score_terms(DataCovariance(moved, each[0].measurement), each[1], reml)

        scores, columns = jax.lax.map(lambda t: jax.jvp(terms, (operator,), (t,))[1], tangents)
        return scores, columns.T, *each[0].coefficients(each[1].regression)

    scores, columns, coefficients, spread = jax.lax.map(one, (scenes, solved))
    directions = Directions.of(factors, columns, solved.weights[..., 1:], width)
    return directions, *mean_and_noise(scores.sum(axis=0) + controls), coefficients, spread


def mean_and_noise(scores: Array) -> tuple[Array, Array]:
    """The mean of independent scores ``(parameters, count)``, and that mean's covariance."""
    centred, count = scores - scores.mean(axis=1, keepdims=True), scores.shape[1]
    return scores.mean(axis=1), centred @ centred.T / (count * (count - 1))


def free_factor(factors: Vecchia | None) -> None:
    """Free a stale factor on the host, where the loop's state would keep it beside the new one."""
    if factors is not None and not is_traced(factors) and isinstance(factors.weights, Array):
        factors.weights.delete()
        factors.neighbours.delete()


def evaluate(
    task: Task, signs: Array, x: AnyArray, lagged: LaggingParts
) -> tuple[Evaluation, LaggingParts]:
    """Evaluate the exact log-likelihood at ``x``, and renew the lagging parts if they are stale.

    The same probes serve every point.
    """
    operator, tangents = task.linearise(x)
    scenes, tables = task.scenes, task.neighbours.table
    moved = x - lagged.x
    within_allowance = moved @ lagged.information @ moved / 2 <= lagged.allowance
    near = within_allowance & (namespace(moved).abs(moved).max() <= 0.7)

    def renew_factors() -> Vecchia:
        free_factor(lagged.factors)
        return factorise(operator, scenes.measurement, tables)

    factors = branch(near, lambda: lagged.factors, renew_factors)
    solved, value, error = solve_scenes(operator, factors, scenes, signs, task.reml)
    renew_controls = functools.partial(
        control_variates, operator, tangents, scenes.measurement, factors, solved, tables
    )
    controls = branch(near, lambda: lagged.controls, renew_controls)
    width = group_width(factors, scenes.columns.shape[2] + signs.shape[2])
    directions, score, *rest = derivatives(
        operator, tangents, factors, controls, scenes, solved, task.reml, width
    )
    del solved, tangents, renew_controls  # On a large grid the next solves need their memory.
    new = Evaluation(
        value,
        error,
        score,
        average_information(operator, scenes.measurement, factors, directions),
        *rest,
    )
    new = concrete(new) or new
    # The probes' variance is about twice the divergence of Vecchia's model from the true one. A
    # factor serves until lagging adds as much again. After a failed solve the allowance is NaN,
    # so the factor is not used again.
    allowance = 0 * new.value + LEAST_ALLOWANCE + new.error**2 * signs.shape[-1] / 2
    reference = select(near, lagged[:3], (x, new.information, allowance))
    return new, LaggingParts(*reference, factors, controls)


def maximise_exactly(
    task: Task,
    start: AnyArray,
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
    lagged = LaggingParts(start * np.nan, task.blank().information, task.blank().value, None, None)
    if loop is jax.lax.while_loop or is_traced((task, start)):
        shapes = jax.eval_shape(
            lambda x: factorise(
                task.linearise(x)[0], task.scenes.measurement, task.neighbours.table
            ),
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
