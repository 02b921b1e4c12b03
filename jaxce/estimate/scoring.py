"""The exact maximum likelihood, by scoring with the average information."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, Loop, branch, concrete, is_traced, namespace, select
from jaxce.compilation import staged, staged_briefly
from jaxce.devices import side_by_side
from jaxce.estimate.ascent import TELLING_GAIN, Ascent, Evaluation, ascend
from jaxce.estimate.mean_slopes import mean_slopes
from jaxce.estimate.scene_solves import (
    INFORMATION_TOLERANCE,
    Directions,
    Solution,
    group_width,
    information_from,
    solve_directions,
    solve_groups,
)
from jaxce.estimate.task import Task, canvas_for, on_canvas
from jaxce.likelihood.control_variate import control_terms
from jaxce.likelihood.exact import (
    SceneSolution,
    interpret_solves,
    mean_and_error,
    right_sides,
    score_pairs,
    score_terms,
)
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.observations import Observations
from jaxce.operators.toeplitz import without_entries
from jaxce.protocols import Measurement, Operator
from jaxce.solve.factorisation import factors_of
from jaxce.solve.groups import Groups, in_groups, join_groups
from jaxce.solve.vecchia import Vecchia
from jaxce.solve.whitened import Whitened

LEAST_ALLOWANCE = 2.0
TELLING_GAIN_PER_SLOT = 1e-3  # On a large grid even a short step gains much.
# The information only steers the steps. For a large map, its first two digits are enough.
MAP_INFORMATION_TOLERANCE = 0.1


class MapGoal(Protocol):
    """A map that is all the caller wants from the estimate, so that the ascent may stop early."""

    @property
    def cells(self) -> AnyArray:
        """The gaps ``(scenes, count)`` at which the map is watched."""
        ...

    @property
    def knows_sensitivity(self) -> bool:
        """Whether it can judge a point near the last one without new slopes."""
        ...

    def judge(
        self, x: AnyArray, found: Evaluation, mean_slopes: Callable[[], Array] | None
    ) -> None:
        """Take note of an evaluation. ``mean_slopes`` computes those at the ``cells``."""
        ...

    def suffices(self, state: Ascent) -> bool:
        """Whether the ascent may end at its best point."""
        ...


class LaggingParts(NamedTuple):
    """The costly parts of a step, which may lag behind the parameters without causing bias.

    They were made at ``x``, and serve while the divergence from there is within ``allowance``.
    """

    x: AnyArray
    information: AnyArray
    allowance: AnyArray
    factors: Any
    controls: Any


@staged_briefly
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
    solutions = solve_groups(without_entries(operator), scenes.measurement, factors, groups)
    if factors.observed.size > thresholds.HUGE_GRID_CELLS:
        # Joined ahead, the separate groups are freed before the step that needs most memory.
        groups = (join_groups(groups, count),)
        solutions = [join_groups(solutions, count)]
    return interpret_scenes(factors, scenes, groups, solutions, count, reml)


@staged
def control_share(
    operator: Operator,
    tangents: Operator,
    measurements: Measurement,
    factors: Vecchia,
    probes: tuple[Array, Array],
    twins: Array | None,
    wanted: Array,
) -> Array:
    """Compute the part of ``control_variates`` that comes from the ``wanted`` rows."""
    count = len(jax.tree.leaves(tangents)[0])

    def one(each: tuple[Measurement, Vecchia, Array, Array, Array, Array | None]) -> Array:
        system = Whitened(DataCovariance(operator, each[0]), each[1])

        def terms(moved: Operator) -> Array:
            return control_terms(DataCovariance(moved, each[0]), system, *each[2:], count)

        return jax.vmap(lambda tangent: jax.jvp(terms, (operator,), (tangent,))[1])(tangents)

    return jax.lax.map(one, (measurements, factors, *probes, wanted, twins)).sum(axis=0)


def control_variates(
    operator: Operator,
    tangents: Operator,
    measurements: Measurement,
    factors: Vecchia,
    solved: SceneSolution,
    twins: Array | None,
) -> Array:
    """Compute the score's control variates, with shape ``(parameters, probes)``.

    On the host, two halves of the rows are computed side by side.
    """
    probes = solved.signs, solved.left
    share = functools.partial(
        control_share, operator, tangents, measurements, factors, probes, twins
    )
    if is_traced((operator, factors, solved)) or factors.observed.size > thresholds.HUGE_GRID_CELLS:
        return share(factors.observed)
    observed = np.asarray(factors.observed)
    early = 2 * observed.cumsum(axis=1) <= observed.sum(axis=1, keepdims=True)
    first, second = side_by_side(share, [observed & early, observed & ~early])
    return jax.device_put(np.add(first, second))


@staged_briefly
def derivatives(
    operator: Operator,
    tangents: Operator,
    factors: Vecchia,
    controls: AnyArray,
    scenes: Observations,
    solved: SceneSolution,
    reml: bool,
    width: int | None,
    watched: AnyArray | None,
) -> tuple[Directions, Array | None, Array, Array, Array, Array]:
    """Compute the score from the solves, and prepare the information.

    The results are the information's directions; the direct part of ``mean_slopes`` at the
    ``watched`` cells, if there are any; the score and its Monte Carlo covariance; and the trend's
    coefficients with their covariance.
    """

    def one(each: tuple[Observations, SceneSolution]) -> tuple[Array, ...]:
        scene, solved = each

        def product(moved: Operator, column: Array) -> Array:
            return DataCovariance(moved, scene.measurement).matvec(column[:, None])[:, 0]

        def slopes(pair: tuple[Array, Array]) -> Array:
            # In reverse, one product gives the form's slope along all coordinates.
            gradient = eqx.filter_grad(lambda moved: pair[0] @ product(moved, pair[1]))(operator)
            moving = eqx.filter(tangents, eqx.is_inexact_array)
            parts = jax.tree.map(lambda t, g: jnp.tensordot(t, g, g.ndim), moving, gradient)
            return jnp.sum(jnp.stack(jax.tree.leaves(parts)), axis=0)

        def direction(tangent: Operator) -> Array:
            return jax.jvp(lambda op: product(op, solved.weights[:, 0]), (operator,), (tangent,))[1]

        forms = jax.lax.map(slopes, tuple(x.T for x in score_pairs(solved, reml))).T
        scores, columns = (
            score_terms(forms, solved.signs.shape[1]),
            jax.lax.map(direction, tangents),
        )
        # The trend's part goes before the solves, since it can be nearly all of a direction.
        basis = jnp.nan_to_num(scene.columns[:, 1:]) @ solved.regression.root
        columns = columns.T - basis @ (columns @ solved.weights[:, 1:]).T
        return scores, columns, *scene.coefficients(solved.regression)

    scores, columns, coefficients, spread = jax.lax.map(one, (scenes, solved))
    directions = Directions.of(factors, columns, solved.weights[..., :0], width)
    direct = None if watched is None else jnp.take_along_axis(columns, watched[..., None], 1)
    return directions, direct, *mean_and_noise(scores.sum(axis=0) + controls), coefficients, spread


def mean_and_noise(scores: Array) -> tuple[Array, Array]:
    """The mean of independent scores ``(parameters, count)``, and that mean's covariance."""
    centred, count = scores - scores.mean(axis=1, keepdims=True), scores.shape[1]
    return scores.mean(axis=1), centred @ centred.T / (count * (count - 1))


def free_factor(factors: Vecchia | None) -> None:
    """Free a stale factor on the host, where the loop's state would keep it beside the new one."""
    if factors is not None and not is_traced(factors) and isinstance(factors.cells, Array):
        factors.rows.weights.delete()
        factors.rows.neighbours.delete()


def evaluate(
    task: Task,
    signs: Array,
    goal: MapGoal | None,
    watched: AnyArray | None,
    x: AnyArray,
    lagged: LaggingParts,
) -> tuple[Evaluation, LaggingParts]:
    """Evaluate the exact log-likelihood at ``x``, and renew the lagging parts if they are stale.

    The same probes serve every point. ``watched`` holds the goal's cells on the task's grid.
    """
    scenes, moved = task.scenes, x - lagged.x
    within_allowance = moved @ lagged.information @ moved / 2 <= lagged.allowance
    near = within_allowance & (namespace(moved).abs(moved).max() <= 0.7)
    # Only new control variates read the entries of the derivatives.
    operator, tangents = task.linearise(x, entries=is_traced(near) or not near)

    def renew_factors() -> Vecchia:
        free_factor(lagged.factors)
        return factors_of(operator, scenes.measurement, task.neighbours)

    factors = branch(near, lambda: lagged.factors, renew_factors)
    solved, value, error = solve_scenes(operator, factors, scenes, signs, task.reml)
    parts = operator, tangents, scenes.measurement, factors, solved, task.neighbours.twins
    controls = branch(near, lambda: lagged.controls, functools.partial(control_variates, *parts))
    del parts
    width = group_width(factors, scenes.columns.shape[2] + signs.shape[2])
    operator, tangents = without_entries(operator), without_entries(tangents)
    directions, direct, score, *rest = derivatives(
        operator, tangents, factors, controls, scenes, solved, task.reml, width, watched
    )
    del solved, tangents  # On a large grid the next solves need their memory.
    slopes = None
    if goal is not None and goal.knows_sensitivity and near:
        information = lagged.information  # It only steers the steps, so it may lag too.
    else:
        rough = goal is not None and factors.observed.size > thresholds.ROUGH_INFORMATION_CELLS
        accuracy = MAP_INFORMATION_TOLERANCE if rough else INFORMATION_TOLERANCE
        solutions = solve_directions(operator, scenes.measurement, factors, directions, accuracy)
        information = information_from(directions, solutions)
        known = operator, factors, directions, solutions, direct, watched
        slopes = functools.partial(mean_slopes, *known)  # type: ignore[arg-type]
    new = Evaluation(value, error, score, information, *rest)
    new = concrete(new) or new
    if goal is not None:
        goal.judge(x, new, slopes)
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
    goal: MapGoal | None = None,
) -> Ascent:
    """Ascend the exact log-likelihood. The default tolerance is 0.06 of a standard error.

    Args:
        signs: The random probes, of shape ``(scenes, cells, probes)``.
        goal: On the host, the map that may end the ascent early.
    """
    canvas = canvas_for(task, signs)
    terms = task.scenes.ordinary.shape[1]
    task, signs = on_canvas(canvas, task, signs, idle_terms=goal is not None)
    watched = None if goal is None else canvas.renumber(goal.cells)
    step = functools.partial(evaluate, task, signs, goal, watched)
    lagged = LaggingParts(start * np.nan, task.blank().information, task.blank().value, None, None)
    if loop is jax.lax.while_loop or is_traced((task, start)):
        shapes = jax.eval_shape(
            lambda x: factors_of(task.linearise(x)[0], task.scenes.measurement, task.neighbours),
            start,
        )
        controls = jnp.zeros((len(start), signs.shape[-1]), start.dtype)
        lagged = lagged._replace(factors=jax.tree.map(jnp.zeros_like, shapes), controls=controls)
    state = ascend(
        step,
        task.unknowns,
        start,
        task.blank(),
        lagged,
        tolerance=tolerance,
        max_iterations=max_iterations,
        loop=loop,
        telling_gain=max(TELLING_GAIN, TELLING_GAIN_PER_SLOT * task.scenes.observed.size),
        suffices=None if goal is None else goal.suffices,
    )
    return state._replace(best=state.best.with_terms(terms))
