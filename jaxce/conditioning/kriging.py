"""Kriging and conditional simulation."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxce import thresholds
from jaxce.arrays import cast, concrete, is_traced, namespace, safe_sqrt
from jaxce.compilation import staged
from jaxce.covariance import Covariance
from jaxce.covariance.base import without_nugget
from jaxce.covariance.nonstationary import check_denoisable
from jaxce.derivatives import held_constant, refuse_derivatives
from jaxce.devices import flat_mesh, gathered, padded_numbers, spread
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid
from jaxce.measurement.observations import (
    Observations,
    Regression,
    Trend,
    checked_data,
    checked_mean,
    observe,
    trend_terms,
)
from jaxce.operators.oversampling import settled
from jaxce.operators.toeplitz import grid_operator
from jaxce.sampling.samplers import Sampler, exact_sampler, prior_sampler
from jaxce.sampling.simulation import checked_count
from jaxce.solve.conjugate_gradient import (
    MAX_ITERATIONS,
    SolveInfo,
    checked_limits,
    default_tolerance,
    quotient,
)
from jaxce.solve.preconditioners import (
    NEIGHBOURS,
    Neighbours,
    Preconditioner,
    choose_neighbours,
    make_preconditioner,
)
from jaxce.solve.system import System
from jaxce.solve.vecchia import Vecchia

SINGLE_ROUND_OFF = 1e-3  # The residual that rounding may leave, unless a tolerance is given.
SD_SOLVE_TOLERANCE = 1e-4  # Ample beside a Monte Carlo error of several per cent.
SD_HAS_NO_DERIVATIVE = (
    "sd has no derivative in the covariance, since its number of draws adapts. Differentiate "
    "sample(key, num).std(axis=0) instead, or put sd under jax.lax.stop_gradient."
)


class Kriging(eqx.Module):
    """The solver of a scene, and what it predicts: the field as observed, or without its nugget.

    Attributes:
        noise: The nugget that predictions leave out; None if they keep it.
    """

    system: System
    noise: Array | None

    def predict(self, columns: Array) -> tuple[Array, Array, SolveInfo]:
        """The simple kriging of each column at all cells, its weights, and the report."""
        weights, info = self.system.solve(columns)
        fitted = self.system.operator.matvec(weights)
        if self.noise is not None:
            fitted -= self.noise[..., None] * weights
        else:
            fitted = jnp.where(self.system.observed[:, None], columns, fitted)
        return fitted, weights, info

    def errors(self, sampler: Sampler, key: Array, count: int) -> tuple[Array, Array, Array]:
        """Draws ``(cells, count)`` of the kriging error, and the field and data behind them.

        A draw whose solve failed is NaN.
        """
        field = sampler.sample(key, count).reshape(count, -1).T
        data = field
        if self.noise is not None:
            white = jax.random.normal(jax.random.fold_in(key, 2**30), field.shape, field.dtype)
            data += safe_sqrt(self.noise)[..., None] * white
        fitted, _, info = self.predict(data)
        return (field - fitted) * jnp.where(info.converged[None], 1, jnp.nan), field, data

    def local_errors(self, field: Array, data: Array) -> tuple[Array, Array]:
        """The errors of a predictor from each cell's few neighbours, and their exact variance."""
        observed, local = self.system.observed, self.system.precondition
        noise = jnp.zeros_like(field[:, 0]) if self.noise is None else self.noise
        if isinstance(local, Vecchia):
            residuals, variance = local.residuals(data), local.variance
        else:
            residuals, variance = data, diagonal(self.system.operator, len(observed))
        share = jnp.where(observed, quotient(noise, variance), 1)
        exact = jnp.where(observed, noise * (1 - share), variance - noise)
        return field - data + share[:, None] * residuals, jnp.maximum(exact, 0)


def diagonal(operator: Any, cells: int) -> Array:
    """Every cell's variance."""
    return operator.block(jnp.arange(cells, dtype=jnp.int32)[:, None])[:, 0, 0]


class Conditional(eqx.Module):
    """A field given its observed cells, as ``jaxce.condition`` returns it.

    Attributes:
        mean: The kriging mean, with the grid's shape.
        info: The solver's ``iterations``, ``residual`` and ``converged``. If that is false, do
            not use ``mean``.
    """

    mean: Array
    info: SolveInfo
    kriging: Kriging
    trend_root: Array
    target: Covariance
    grid: Grid = eqx.field(static=True)
    embedding: Embedding | None = eqx.field(static=True)

    def sample(self, key: Array, num: int | None = None, *, mesh: Mesh | None = None) -> Array:
        """Conditional draws ``(num, *grid.shape)``, or one, by substitution.

        Each is the mean plus the error of kriging an unconditional draw. One whose solve did not
        converge, or whose embedding is invalid, is NaN. With a ``mesh``, batches of draws are
        spread over its devices, and are the same as on one.
        """
        count = checked_count(num)
        width = min(thresholds.draws_per_batch(self.grid.size), count)
        batches = math.ceil(count / width)
        mesh = None if mesh is None else flat_mesh(mesh)
        numbers = padded_numbers(0, batches, 1 if mesh is None else mesh.size)
        draws = conditional_draws(self, self.sampler(), key, numbers, width, mesh)
        if mesh is not None or len(draws) > count:
            draws = jax.device_put(gathered(draws)[:count])
        return draws[0] if num is None else draws

    def sd(self, key: Array, *, error: float = 0.07) -> Array:
        """Pointwise standard deviations, with a relative RMS error of about ``error`` or less.

        They come from as many draws as that takes, in constant memory, and have no derivative in
        the covariance. They are NaN if a solve did not converge.
        """
        known = concrete(error)
        if known is not None and not 0 < known < 1:
            raise ValueError(f"error is a fraction between 0 and 1, not {error!r}.")
        error = namespace(error).asarray(held_constant(error), self.mean.dtype)
        fixed = eqx.tree_at(lambda c: c.trend_root, held_constant(self), self.trend_root)
        sd = pointwise_sd(fixed, fixed.sampler(), key, error)
        return refuse_derivatives(sd, self.target, SD_HAS_NO_DERIVATIVE)

    def sampler(self) -> Sampler:
        """The unconditional sampler. It is chosen only now, since the mean needs none."""
        if self.embedding is None:
            return exact_sampler(self.target, self.grid)
        return prior_sampler(self.target, self.grid, self.embedding)


@staged
def conditional_draws(
    conditional: Conditional,
    sampler: Sampler,
    key: Array,
    numbers: ArrayLike,
    width: int,
    mesh: Mesh | None,
) -> Array:
    """The batches of ``width`` draws with these numbers."""

    def batch(conditional: Conditional, sampler: Sampler, key: Array, number: Array) -> Array:
        field_key, trend_key = jax.random.split(jax.random.fold_in(key, number))
        errors, root = (
            conditional.kriging.errors(sampler, field_key, width)[0],
            conditional.trend_root,
        )
        errors += root @ jax.random.normal(trend_key, (root.shape[1], width), root.dtype)
        errors *= jnp.where(conditional.info.converged, 1, jnp.nan)
        return conditional.mean[None] + errors.T.reshape(width, *conditional.grid.shape)

    def batches(shared: tuple, numbers: Array) -> Array:
        draws = jax.lax.map(functools.partial(batch, *shared), numbers)
        return draws.reshape(-1, *conditional.grid.shape)

    return spread(batches, mesh, (conditional, sampler, key), numbers)


@staged
def pointwise_sd(conditional: Conditional, sampler: Sampler, key: Array, error: Any) -> Array:
    """Monte Carlo variances with a local predictor as the control variate.

    The local predictor's error is the kriging error plus an independent excess, and its variance
    is known. So the kriging variance is the mean square of its own draws, and also that known
    variance less the mean square of the excess. The second is far sharper wherever the local
    predictor is good; the two are weighted by their precisions.
    """
    tolerance = jnp.maximum(conditional.kriging.system.tolerance, SD_SOLVE_TOLERANCE)
    kriging = eqx.tree_at(lambda k: k.system.tolerance, conditional.kriging, tolerance)
    width = thresholds.draws_per_batch(conditional.grid.size)
    zeros = jnp.zeros(conditional.grid.size, conditional.mean.dtype)
    known = kriging.local_errors(zeros[:, None], zeros[:, None])[1]

    def direct_weight(own: Array, excess: Array) -> Array:
        share = quotient(excess, own + excess)
        return share**2 / (share**2 + (1 - share) ** 2)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, own, excess = state
        # The relative variance of an sd is the direct estimate's weight over twice the draws.
        weight = jnp.sum(direct_weight(own, excess) * (known > 0)) / jnp.maximum(sum_known, 1)
        return (count < 8) | (weight > 2 * count * error**2)

    def add_draws(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, own, excess = state
        errors, field, data = kriging.errors(sampler, jax.random.fold_in(key, count), width)
        local = kriging.local_errors(field, data)[0]
        return (
            count + width,
            own + jnp.sum(errors**2, 1),
            excess + jnp.sum((local - errors) ** 2, 1),
        )

    sum_known = jnp.sum(known > 0)
    count, own, excess = jax.lax.while_loop(unfinished, add_draws, (jnp.int32(0), zeros, zeros))
    weight, ratio = direct_weight(own, excess), known * quotient(own, own + excess)
    variance = weight * own / count + (1 - weight) * (known - excess / count)
    variance = jnp.clip(variance, ratio / 2, known) + jnp.sum(conditional.trend_root**2, axis=1)
    sd = safe_sqrt(variance) * jnp.where(conditional.info.converged, 1, jnp.nan)
    return sd.reshape(conditional.grid.shape)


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
    preconditioner: Preconditioner = "auto",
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
    round_off = SINGLE_ROUND_OFF if tolerance is None and values.dtype == np.float32 else 0.0
    tolerance = default_tolerance(values.dtype) if tolerance is None else tolerance
    if denoise:
        check_denoisable(cov)
    cov = settled(cov, grid, embedding)
    result = conditioned(
        cov,
        grid,
        values,
        checked_mean(mean, values),
        observe(values, grid, mean, trend_terms(trend, grid)),
        choose_neighbours(grid, values, cov, embedding, preconditioner, neighbours),
        embedding,
        bool(denoise),
        *checked_limits(tolerance, max_iterations, values.dtype),
        round_off,
    )
    # Parameters that are concrete here stay so, and an embedding can be chosen from them later.
    target = without_nugget(cov) if denoise else cov
    if not is_traced(target):
        target = jax.tree.map(lambda leaf: np.asarray(leaf, values.dtype), target)
        result = eqx.tree_at(lambda c: c.target, result, target)
    return result


@staged
def conditioned(
    cov: Covariance,
    grid: Grid,
    data: Array,
    mean: Array,
    scene: Observations,
    neighbours: Neighbours | None,
    embedding: Embedding | None,
    denoise: bool,
    tolerance: Array,
    max_iterations: Array,
    round_off: float,
) -> Conditional:
    """``condition`` after its checks and its work on the host."""
    cov = cast(cov, data.dtype)
    operator = grid_operator(cov, grid, embedding)
    precondition = make_preconditioner(operator, cov, grid, scene.observed, neighbours)
    system = System(operator, scene.observed, precondition, tolerance, max_iterations, round_off)
    target, noise = cov, None
    if denoise:
        target = without_nugget(cov)
        smooth = diagonal(grid_operator(target, grid, embedding), grid.size)
        noise = jnp.maximum(diagonal(operator, grid.size) - smooth, 0)
    kriging = Kriging(system, noise)
    fitted, weights, info = kriging.predict(scene.columns)
    regression = Regression.of(scene.masked.T @ weights)
    # A missing covariate makes the prediction NaN, which goes in last to spare the derivatives.
    unknown = jnp.isnan(scene.columns[:, 1:]).any(axis=1)
    basis = jnp.where(unknown[:, None], 0, scene.columns[:, 1:])
    field = fitted @ regression.contrast + basis @ (scene.ordinary - regression.contrast[1:])
    field = mean + jnp.where(unknown, jnp.nan, field).reshape(grid.shape)
    if not denoise:
        field = jnp.where(jnp.isnan(data), field, data)
    trend_root = jnp.where(unknown[:, None], jnp.nan, (basis - fitted[:, 1:]) @ regression.root)
    return Conditional(field, info.worst(), kriging, trend_root, target, grid, embedding)
