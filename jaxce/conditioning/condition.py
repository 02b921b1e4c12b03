"""``condition``: universal kriging of a grid with gaps, or of any other measurement."""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, cast, namespace
from jaxce.compilation import staged, staged_briefly
from jaxce.conditioning.conditional import Conditional
from jaxce.conditioning.kriging import Kriging, SharedNoise, predict
from jaxce.conditioning.preconditioning import Plan, Ready, choose_plan
from jaxce.conditioning.propagation import in_precision, settle_scene
from jaxce.conditioning.readings import Readings
from jaxce.covariance import Covariance, Sum
from jaxce.devices import side_by_side
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.families import Family
from jaxce.families.arguments import with_parameters
from jaxce.families.choice import Bounds, choose_family
from jaxce.grid import Grid
from jaxce.measurement.cells_with_errors import CellsWithErrors, cell_measurement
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
from jaxce.measurement.precise_data import with_weighted_trend
from jaxce.operators.builder import grid_operator
from jaxce.operators.sums import diagonal
from jaxce.operators.tabulation import can_tabulate, tabulated_operator
from jaxce.protocols import Operator
from jaxce.sampling.builder import conditioning_sampler
from jaxce.solve.conjugate_gradient import (
    MAX_ITERATIONS,
    SolveInfo,
    checked_limits,
    default_tolerance,
)
from jaxce.solve.groups import in_groups, join_groups

SINGLE_ROUND_OFF = 1e-3  # The residual that rounding may leave, unless a tolerance is given.


def condition(
    cov: Covariance,
    grid: Grid,
    data: ArrayLike,
    mean: ArrayLike = 0.0,
    *,
    trend: Trend = None,
    error_sd: ArrayLike | None = None,
    family: str | Family | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    bounds: Bounds | None = None,
    embedding: Embedding | None = None,
    denoise: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    neighbours: Neighbours | int = NEIGHBOURS,
) -> Conditional:
    """Condition a field on its observed cells: ``mean + C_.o C_oo^-1 (data - mean)``.

    The result and its draws are differentiable in the covariance, the mean, the data and their
    errors.

    Args:
        data: The grid's shape, with NaN for a gap. Its floating type is that of the result.
        mean: The known mean, as a number or an array. Where it or a covariate is NaN at a gap, so
            is the prediction.
        trend: Terms with unknown coefficients to add to it, as in ``jaxce.fit``. Their
            uncertainty is part of the draws and of ``sd``.
        error_sd: The sd of each datum's own independent error, as a number or an array. It may be
            0, and anything at the gaps. Observed cells keep their data, unless they are denoised.
        family, exposure, trials, bounds: The law of data that are not Gaussian, as in
            ``jaxce.log_likelihood``. The result is then the latent field, also at the observed
            cells, as expectation propagation approximates it. It has a first derivative on grids
            of up to 512 cells, and is NaN if the sweeps do not settle.
        embedding: Use the covariance as this embedding has it. By default it is as written.
        denoise: Predict the field without its nugget and the errors, also at the observed cells.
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
    law, known = choose_family(family, bounds, exposure=exposure, trials=trials, error_sd=error_sd)
    measurement = cell_measurement(values, error_sd)
    if law is not None:
        cov, law = cov.with_resolution(grid, embedding), with_parameters(law, values.dtype)
        scenes = Readings.of_stack(law, grid, values[None], known, mean, trend)
        stand_ins, sweeps = settle_scene(
            cov, grid, embedding, law, values[None], scenes, neighbours, max_iterations
        )
        xp, seen = namespace((stand_ins, measurement)), measurement.observed
        values = xp.where(seen, stand_ins.values, np.nan).reshape(grid.shape)
        measurement = CellsWithErrors(seen, xp.where(seen, stand_ins.variances, 0))
    scene = observe(values, grid, mean, trend_terms(trend, grid))
    conditional = condition_on(
        cov,
        grid,
        with_weighted_trend(replace(scene, measurement=measurement), grid),
        values,
        checked_mean(mean, values),
        choose_plan(preconditioner, cov, grid, measurement, embedding, neighbours),
        embedding=embedding,
        denoise=denoise,
        keep_errors=law is None,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    if law is None:
        return conditional
    info = conditional.info._replace(converged=conditional.info.converged & sweeps.converged)
    field = conditional.mean * jnp.where(sweeps.converged, 1, jnp.nan)
    return replace(conditional, mean=field, info=info)


def condition_on(
    cov: Covariance,
    grid: Grid,
    scene: Observations,
    data: AnyArray,
    mean: ArrayLike,
    plan: Plan | Ready,
    *,
    embedding: Embedding | None = None,
    denoise: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    width: int | None = None,
    keep_errors: bool = False,
) -> Conditional:
    """Condition a field on the data of any measurement, as ``condition`` does for a grid.

    ``scene`` must have been made from these ``data`` and this known ``mean``. On the host, its
    columns can be solved for side by side, in groups of ``width``. With ``keep_errors`` and
    without ``denoise``, cells that were read with an error keep their data too.
    """
    round_off = SINGLE_ROUND_OFF if tolerance is None and data.dtype == np.float32 else 0.0
    tolerance = default_tolerance(data.dtype) if tolerance is None else tolerance
    if denoise:
        cov.check_denoising()
    cov = cov.with_resolution(grid, embedding)
    limits = checked_limits(tolerance, max_iterations, data.dtype)
    target = cov.without_noise() if denoise else cov
    matrix = DataCovariance(field_operator(cov, grid, embedding, data.dtype), scene.measurement)
    nugget = shared = None
    if denoise:
        smooth = field_operator(target, grid, embedding, data.dtype)
        nugget = removed_variance(matrix.field, smooth, grid.size)
        if cov.has_shared_noise:
            noise = cast(Sum.of(*cov.noise_terms()), data.dtype)
            sampler = conditioning_sampler(noise, grid, embedding)
            shared = SharedNoise(field_operator(noise, grid, embedding, data.dtype), sampler)
    preconditioner = plan.build(matrix, cov, grid)
    kriging = Kriging(matrix, preconditioner, *limits, round_off, nugget, shared, keep_errors)
    solved = side_by_side(functools.partial(predict, kriging), in_groups(scene.columns, width))
    field, trend_root, info = add_trend(scene, solved, data, mean, grid.shape, kriging.keeps_data)
    target = in_precision(target, data.dtype)
    return Conditional(field, info, kriging, trend_root, target, grid, embedding)


def field_operator(
    cov: Covariance, grid: Grid, embedding: Embedding | None, dtype: np.dtype
) -> Operator:
    """Build the covariance matrix of the grid in this precision, on the host if that can be."""
    if can_tabulate(cov, grid, embedding, dtype):
        return tabulated_operator(cov, grid)
    return compiled_operator(cov, grid, embedding, np.dtype(dtype))


@staged
def compiled_operator(
    cov: Covariance, grid: Grid, embedding: Embedding | None, dtype: np.dtype
) -> Operator:
    """Build the covariance matrix of the grid in one program."""
    return grid_operator(cast(cov, dtype), grid, embedding)


@staged_briefly
def removed_variance(whole: Operator, smooth: Operator, cells: int) -> Array:
    """Return the variance at each cell that the first matrix has beyond the second."""
    return jnp.maximum(diagonal(whole, cells) - diagonal(smooth, cells), 0)


@staged_briefly
def add_trend(
    scene: Observations,
    solved: list[tuple[Array, Array, SolveInfo]],
    data: AnyArray,
    mean: ArrayLike,
    shape: tuple[int, ...],
    keeps_data: bool,
) -> tuple[Array, Array, SolveInfo]:
    """Fit the trend, given what ``predict`` found for groups of the scene's columns.

    The results are the conditional mean, the root of the trend's share of the conditional
    covariance, and the solver's report.
    """
    fitted, weights, info = join_groups(solved, scene.columns.shape[1])
    regression = Regression.of(scene.observed_columns.T @ weights)
    # A missing covariate makes the prediction NaN, which goes in last to spare the derivatives.
    unknown = jnp.isnan(scene.basis_on_cells).any(axis=1)
    basis = jnp.where(unknown[:, None], 0, scene.basis_on_cells)
    field = fitted @ regression.contrast + basis @ (scene.ordinary - regression.contrast[1:])
    field = jnp.add(mean, jnp.where(unknown, jnp.nan, field).reshape(shape))
    if keeps_data:
        field = jnp.where(scene.observed, data.ravel(), field.ravel()).reshape(shape)
    trend_root = jnp.where(unknown[:, None], jnp.nan, (basis - fitted[:, 1:]) @ regression.root)
    return field, trend_root, info.worst()
