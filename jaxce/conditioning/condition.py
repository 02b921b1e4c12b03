"""``condition``: universal kriging of a grid with gaps, or of any other measurement."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, cast, is_traced
from jaxce.compilation import staged
from jaxce.conditioning.conditional import Conditional
from jaxce.conditioning.kriging import Kriging
from jaxce.conditioning.preconditioning import Plan, choose_plan
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid
from jaxce.measurement.cells import Cells
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.neighbours import NEIGHBOURS, Neighbours
from jaxce.measurement.observations import (
    Observations,
    Regression,
    Trend,
    checked_data,
    checked_mean,
    observe,
    trend_terms,
)
from jaxce.operators.builder import grid_operator
from jaxce.operators.sums import diagonal
from jaxce.solve.conjugate_gradient import MAX_ITERATIONS, checked_limits, default_tolerance

SINGLE_ROUND_OFF = 1e-3  # The residual that rounding may leave, unless a tolerance is given.


def condition(
    cov: Covariance,
    grid: Grid,
    data: ArrayLike,
    mean: ArrayLike = 0.0,
    *,
    trend: Trend = None,
    embedding: Embedding | None = None,
    denoise: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    neighbours: Neighbours | int = NEIGHBOURS,
) -> Conditional:
    """Condition a field on its observed cells: ``mean + C_.o C_oo^-1 (data - mean)``.

    The result and its draws are differentiable in the covariance, the mean and the data.

    Args:
        data: The grid's shape, with NaN for a gap. Its floating type is that of the result.
        mean: The known mean, as a number or an array. Where it or a covariate is NaN at a gap, so
            is the prediction.
        trend: Terms with unknown coefficients to add to it, as in ``jaxce.fit``. Their
            uncertainty is part of the draws and of ``sd``.
        embedding: Use the covariance as this embedding has it. By default it is as written.
        denoise: Predict the field without its nugget, also at the observed cells.
        tolerance: The relative residual to reach. By default the solves iterate to 1e-7; in single
            precision to 2e-4, and rounding may then leave up to 1e-3.
        preconditioner: "vecchia", "precision" or "auto".
        neighbours: How many the Vecchia preconditioner has per cell, or ``find_neighbours``.

    Example:
        >>> cov, data = jaxce.Exponential(1.0, 2.0) + jaxce.Nugget(0.25), np.array([1.0, np.nan])
        >>> c = condition(cov, jaxce.Grid(2), data, denoise=True)
        >>> round(float(c.mean[0]), 3), bool(c.info.converged)
        (0.8, True)
    """
    check_model(cov, grid, embedding)
    values = checked_data(data, grid)
    if embedding is not None:
        embedding.check(cov, grid)
    return condition_on(
        cov,
        grid,
        observe(values, grid, mean, trend_terms(trend, grid)),
        values,
        checked_mean(mean, values),
        choose_plan(preconditioner, cov, grid, Cells.of(values), embedding, neighbours),
        embedding=embedding,
        denoise=denoise,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )


def condition_on(
    cov: Covariance,
    grid: Grid,
    scene: Observations,
    data: AnyArray,
    mean: ArrayLike,
    plan: Plan,
    *,
    embedding: Embedding | None = None,
    denoise: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Conditional:
    """Condition a field on the data of any measurement, as ``condition`` does for a grid.

    ``scene`` must have been made from these ``data`` and this known ``mean``.
    """
    round_off = SINGLE_ROUND_OFF if tolerance is None and data.dtype == np.float32 else 0.0
    tolerance = default_tolerance(data.dtype) if tolerance is None else tolerance
    if denoise:
        cov.check_denoising()
    cov = cov.with_resolution(grid, embedding)
    limits = checked_limits(tolerance, max_iterations, data.dtype)
    result = krige(cov, grid, scene, data, mean, plan, embedding, bool(denoise), *limits, round_off)
    # Parameters that are concrete here stay so, and an embedding can be chosen from them later.
    target = cov.without_noise() if denoise else cov
    if not is_traced(target):
        target = jax.tree.map(lambda leaf: np.asarray(leaf, data.dtype), target)
        result = eqx.tree_at(lambda c: c.target, result, target)
    return result


@staged
def krige(
    cov: Covariance,
    grid: Grid,
    scene: Observations,
    data: AnyArray,
    mean: ArrayLike,
    plan: Plan,
    embedding: Embedding | None,
    denoise: bool,
    tolerance: Array,
    max_iterations: Array,
    round_off: float,
) -> Conditional:
    """Solve for the kriging mean and the trend. This is the compiled part of ``condition_on``."""
    cov = cast(cov, data.dtype)
    matrix = DataCovariance(grid_operator(cov, grid, embedding), scene.measurement)
    target, nugget = cov, None
    if denoise:
        target = cov.without_noise()
        smooth = diagonal(grid_operator(target, grid, embedding), grid.size)
        nugget = jnp.maximum(diagonal(matrix.field, grid.size) - smooth, 0)
    preconditioner = plan.build(matrix, cov, grid)
    kriging = Kriging(matrix, preconditioner, tolerance, max_iterations, round_off, nugget)
    fitted, weights, info = kriging.predict(scene.columns)
    regression = Regression.of(scene.observed_columns.T @ weights)
    # A missing covariate makes the prediction NaN, which goes in last to spare the derivatives.
    unknown = jnp.isnan(scene.basis_on_cells).any(axis=1)
    basis = jnp.where(unknown[:, None], 0, scene.basis_on_cells)
    field = fitted @ regression.contrast + basis @ (scene.ordinary - regression.contrast[1:])
    field = jnp.add(mean, jnp.where(unknown, jnp.nan, field).reshape(grid.shape))
    if kriging.keeps_data:
        field = jnp.where(scene.observed, data.ravel(), field.ravel()).reshape(grid.shape)
    trend_root = jnp.where(unknown[:, None], jnp.nan, (basis - fitted[:, 1:]) @ regression.root)
    return Conditional(field, info.worst(), kriging, trend_root, target, grid, embedding)
