"""The maximum of Vecchia's likelihood: an estimator, and on a sample of rows a cheap start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from jaxce.compilation import compiled
from jaxce.estimate.ascent import Ascent, Evaluation, Loop, ascend
from jaxce.estimate.task import Task
from jaxce.likelihood.vecchia import Rows, composite, innovations
from jaxce.observations import Observations
from jaxce.solve.operator import Operator


def sampled_rows(task: Task, budget: int) -> Rows:
    """At most ``budget`` rows in all, weighted to stand for the others. Runs on the host.

    A row's chance falls with its place in the order, so every scale gets as many rows. The coarse
    ones, which alone know the long range, are all kept.
    """
    observed, tables = np.asarray(task.scenes.observed), np.asarray(task.neighbours.table)
    size = min(max(budget // len(observed), 256), observed.shape[1])
    cells = np.zeros((len(observed), size), np.int32)
    weights = np.zeros(cells.shape, task.scenes.columns.dtype)
    for scene, order in enumerate(np.asarray(task.neighbours.order)):
        order = order[observed[scene, order]]
        chances = inclusion_chances(len(order), size)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))[:size]
        cells[scene, : len(kept)], weights[scene, : len(kept)] = order[kept], 1 / chances[kept]
        weights[scene] *= len(order) / max(weights[scene].sum(), 1)
    return jax.device_put(Rows(cells, np.take_along_axis(tables, cells[..., None], 1), weights))


def inclusion_chances(count: int, size: int) -> np.ndarray:
    """``min(1, c / place)``, with ``c`` such that they add up to ``size``."""
    if count <= size:
        return np.ones(count)
    level = scipy.optimize.brentq(lambda c: c * (1 + np.log(count / c)) - size, 1e-9, count)
    return np.minimum(1, level / np.arange(1, count + 1))


@compiled
def evaluate_rows(
    operator: Operator, tangents: Operator, scenes: Observations, rows: Rows, restricted: bool
) -> Evaluation:
    """The composite likelihood, with each row's information given its neighbours."""

    def one(each: tuple[Observations, Rows]) -> tuple[Array, ...]:
        scene, own = each

        def along(tangent: Operator) -> tuple:
            return jax.jvp(lambda op: innovations(op, scene, own), (operator,), (tangent,))

        (residuals, log_variance), changes = jax.vmap(along, out_axes=(None, 0))(tangents)
        (value, regression), slopes = jax.value_and_grad(composite, (0, 1), has_aux=True)(
            residuals, log_variance, own.weights, restricted
        )
        score = jnp.tensordot(changes[0], slopes[0], 2) + changes[1] @ slopes[1]
        shifts = (changes[0] @ regression.contrast) * jnp.exp(-log_variance / 2)
        # The variance's term takes the larger of its expected and observed curvature, or else a
        # variance that is far too small would be overshot.
        squares = (residuals @ regression.contrast) ** 2 * jnp.exp(-log_variance)
        excess = jnp.maximum(own.weights @ squares / own.weights.sum(), 1)
        information = (shifts * own.weights) @ shifts.T
        information += excess * (changes[1] * own.weights) @ changes[1].T / 2
        return value, score, information, *scene.coefficients(regression)

    value, score, information, *trend = jax.lax.map(one, (scenes, rows))
    total = information.sum(axis=0)
    zero = jnp.zeros_like(value[0])
    return Evaluation(value.sum(), zero, score.sum(axis=0), total, jnp.zeros_like(total), *trend)


def maximise_composite(
    task: Task,
    start: Any,
    rows: Rows,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 60,
    loop: Loop = jax.lax.while_loop,
) -> Ascent:
    """Ascend the composite likelihood of these rows."""

    def evaluate(x: Any, carry: None) -> tuple[Evaluation, None]:
        return evaluate_rows(*task.linearised(x), task.scenes, rows, task.restricted), carry

    return ascend(
        evaluate,
        task.unknowns,
        start,
        task.blank(),
        tolerance=tolerance,
        max_iterations=max_iterations,
        loop=loop,
    )
