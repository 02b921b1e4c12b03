"""The maximum of Vecchia's likelihood: an estimator, and on a sample of rows a cheap start."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, cast
from jaxce.compilation import staged
from jaxce.covariance import Covariance, Product, Sum
from jaxce.embedding.host import is_pointwise
from jaxce.estimate.ascent import Ascent, Evaluation, Loop, ascend
from jaxce.estimate.task import Task, value_and_tangents
from jaxce.estimate.unknowns import Unknowns
from jaxce.grid import Grid
from jaxce.likelihood.vecchia import Rows, composite, innovations
from jaxce.measurement.observations import Observations
from jaxce.operators.toeplitz import Toeplitz
from jaxce.protocols import Operator


def sampled_rows(task: Task, budget: int) -> Rows:
    """Sample ``budget`` rows in all, but at least 256 per scene if it has so many.

    The rows are weighted to stand for the others. This runs on the host.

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


def needed_lags(task: Task, rows: Rows) -> Array | None:
    """Find the flat indices in the table of lags that these rows look up. It runs on the host.

    The result is None if the whole table is cheap, or if the model cannot be evaluated lag by lag.
    """
    grid, shape = task.grid, [2 * size - 1 for size in task.grid.shape]
    cheap = math.prod(shape) * (1 + len(task.unknowns.slots)) <= thresholds.WHOLE_LAG_TABLE_ENTRIES
    by_lag = has_formula(task.unknowns.template) and task.scenes.measurement.reads_cells
    if cheap or any(grid.periodic) or task.embedding or not by_lag:
        return None
    members = np.concatenate([rows.neighbours, np.asarray(rows.cells)[..., None]], axis=-1)
    places = np.ravel_multi_index(np.unravel_index(members, grid.shape), shape)
    needed = np.zeros(math.prod(shape), bool)
    needed[np.abs(places[..., None] - places[..., None, :])] = True
    found = np.flatnonzero(needed).astype(np.int32)
    return jax.device_put(np.pad(found, (0, -len(found) % 2**15), "edge"))


def has_formula(cov: Covariance) -> bool:
    """Whether the covariance at a lag follows from that lag alone."""
    if isinstance(cov, Sum | Product):
        return all(map(has_formula, cov.terms))
    return cov.has_spectrum and is_pointwise(cov)


@staged
def linearise_sparsely(
    unknowns: Unknowns, x: AnyArray, grid: Grid, places: Array
) -> tuple[Operator, Operator]:
    """Do what ``Task.linearise`` does, but fill in only these ``places`` of the table of lags.

    The operators can look up entries, but cannot multiply.
    """
    shape = [2 * size - 1 for size in grid.shape]
    middle = math.prod(shape) // 2
    indices = jnp.stack(jnp.unravel_index(middle + places, shape), axis=-1)
    cells = indices - (np.array([grid.shape]) - 1)
    lags = (cells * np.array([grid.spacing])).astype(x.dtype)

    def operator(x: Array) -> Toeplitz:
        values = cast(unknowns.covariance(x), x.dtype).covariance(lags)
        table = jnp.zeros(2 * middle + 1, x.dtype).at[middle + places].set(values)
        return Toeplitz(table.at[middle - places].set(values).reshape(shape), x[:0], grid, ())

    return value_and_tangents(operator, x)


def inclusion_chances(count: int, size: int) -> np.ndarray:
    """Return the chance that each of ``count`` ordered rows is kept in a sample of ``size``.

    The chances are ``min(1, c / place)``, with ``c`` such that they add up to ``size``.
    """
    if count <= size:
        return np.ones(count)
    level = -size / scipy.special.lambertw(-size / (math.e * count), -1).real
    return np.minimum(1, level / np.arange(1, count + 1))


@staged
def evaluate_rows(
    operator: Operator, tangents: Operator, scenes: Observations, rows: Rows, reml: bool
) -> Evaluation:
    """Evaluate the composite likelihood of these rows, with its score and information.

    The information is the sum of each row's information given its neighbours.
    """

    def one(each: tuple[Observations, Rows]) -> tuple[Array, ...]:
        scene, own = each

        def along(tangent: Operator) -> tuple:
            return jax.jvp(lambda op: innovations(op, scene, own), (operator,), (tangent,))

        (residuals, log_variance), changes = jax.vmap(along, out_axes=(None, 0))(tangents)
        (value, regression), slopes = jax.value_and_grad(composite, (0, 1), has_aux=True)(
            residuals, log_variance, own.weights, reml
        )
        score = jnp.tensordot(changes[0], slopes[0], 2) + changes[1] @ slopes[1]
        shifts = (changes[0] @ regression.contrast) * jnp.exp(-log_variance / 2)[None]
        # The variance's term takes the larger of its expected and observed curvature, or else a
        # variance that is far too small would be overshot.
        squares = (residuals @ regression.contrast) ** 2 * jnp.exp(-log_variance)
        excess = jnp.maximum(own.weights @ squares / own.weights.sum(), 1)
        information = (shifts * own.weights[None]) @ shifts.T
        information += excess * (changes[1] * own.weights[None]) @ changes[1].T / 2
        return value, score, information, *scene.coefficients(regression)

    value, score, information, *trend = jax.lax.map(one, (scenes, rows))
    total = information.sum(axis=0)
    zero = jnp.zeros_like(value[0])
    return Evaluation(value.sum(), zero, score.sum(axis=0), total, jnp.zeros_like(total), *trend)


def maximise_composite(
    task: Task,
    start: AnyArray,
    rows: Rows,
    *,
    places: Array | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 60,
    loop: Loop = jax.lax.while_loop,
) -> Ascent:
    """Ascend the composite likelihood of these rows; ``places`` may give their ``needed_lags``."""

    def evaluate(x: AnyArray, carry: None) -> tuple[Evaluation, None]:
        if places is None:
            model = task.linearise(x)
        else:
            model = linearise_sparsely(task.unknowns, x, task.grid, places)
        return evaluate_rows(*model, task.scenes, rows, task.reml), carry

    return ascend(
        evaluate,
        task.unknowns,
        start,
        task.blank(),
        tolerance=tolerance,
        max_iterations=max_iterations,
        loop=loop,
    )
