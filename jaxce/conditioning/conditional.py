"""A field given its data: the mean, draws and standard deviations."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxce import thresholds
from jaxce.arrays import AnyArray, concrete, namespace, safe_sqrt
from jaxce.compilation import staged
from jaxce.conditioning.kriging import Kriging
from jaxce.conditioning.variance import kriging_variance
from jaxce.covariance import Covariance
from jaxce.derivatives import held_constant, refuse_derivatives
from jaxce.devices import flat_mesh, gather_results, map_over_devices, padded_numbers
from jaxce.embedding import Embedding
from jaxce.grid import Grid
from jaxce.protocols import Sampler
from jaxce.sampling.builder import conditioning_sampler
from jaxce.sampling.simulation import checked_count
from jaxce.solve.conjugate_gradient import SolveInfo

SD_HAS_NO_DERIVATIVE = (
    "sd has no derivative in the covariance, the data's errors or anything that a family depends "
    "on, since its number of draws adapts. Differentiate sample(key, num).std(axis=0) instead, or "
    "put sd under jax.lax.stop_gradient."
)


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
        """Draw fields ``(num, *grid.shape)`` given the data, or one field without ``num``.

        Each is the mean plus the error of kriging an unconditional draw. One whose solve did not
        converge, or whose embedding is invalid, is NaN. With a ``mesh``, batches of draws are
        spread over its devices, and are the same as on one.
        """
        count = checked_count(num)
        width = min(thresholds.draws_per_batch(self.grid.size), count)
        draws = draw_fields(self, self.sampler(), key, count, width, mesh)
        return draws[0] if num is None else draws

    def sd(self, key: Array, *, error: float = 0.03, wanted: ArrayLike | None = None) -> Array:
        """Pointwise standard deviations, with a relative RMS error of about ``error`` or less.

        They come from as many draws as that takes, in constant memory, and have no derivative in
        the covariance. They are NaN if a solve did not converge.

        Args:
            wanted: True at the cells over which ``error`` is judged, with the grid's shape. By
                default all. The other cells get an sd too, but it may be rougher.
        """
        known = concrete(error)
        if known is not None and not 0 < known < 1:
            raise ValueError(f"error is a fraction between 0 and 1, not {error!r}.")
        if wanted is not None and np.shape(wanted) != self.grid.shape:
            raise ValueError(
                f"wanted has shape {np.shape(wanted)}, but the grid has {self.grid.shape}."
            )
        wanted = np.ones(self.grid.shape, bool) if wanted is None else wanted
        judged = namespace(wanted).asarray(wanted, bool)
        allowed = namespace(error).asarray(held_constant(error), self.mean.dtype)
        fixed = eqx.tree_at(lambda c: c.trend_root, held_constant(self), self.trend_root)
        sd = pointwise_sd(fixed, fixed.sampler(), key, allowed, judged)
        errors = self.kriging.covariance.measurement.noise_variances()
        return refuse_derivatives(sd, (self.target, errors), SD_HAS_NO_DERIVATIVE)

    def sampler(self) -> Sampler:
        """Build the unconditional sampler. It is chosen this late because the mean needs none."""
        return conditioning_sampler(self.target, self.grid, self.embedding)


def draw_fields(
    conditional: Conditional,
    sampler: Sampler,
    key: Array,
    count: int,
    width: int,
    mesh: Mesh | None,
) -> Array:
    """Draw ``count`` conditional fields in batches of ``width``, on the devices of the mesh."""
    mesh = None if mesh is None else flat_mesh(mesh)
    numbers = padded_numbers(0, math.ceil(count / width), 1 if mesh is None else mesh.size)
    draws = conditional_draws(conditional, sampler, key, numbers, width, mesh)
    if mesh is not None or len(draws) > count:
        draws = jax.device_put(gather_results(draws)[:count])
    return draws


@staged
def conditional_draws(
    conditional: Conditional,
    sampler: Sampler,
    key: Array,
    numbers: ArrayLike,
    width: int,
    mesh: Mesh | None,
) -> Array:
    """Draw one batch of ``width`` conditional fields for each of the batch ``numbers``."""

    def batch(conditional: Conditional, sampler: Sampler, key: Array, number: Array) -> Array:
        field_key, trend_key = jax.random.split(jax.random.fold_in(key, number))
        errors = conditional.kriging.errors(sampler, field_key, width)[0]
        root = conditional.trend_root
        errors += root @ jax.random.normal(trend_key, (root.shape[1], width), root.dtype)
        errors *= jnp.where(conditional.info.converged, 1, jnp.nan)
        return conditional.mean[None] + errors.T.reshape(width, *conditional.grid.shape)

    def batches(shared: tuple, numbers: Array) -> Array:
        draws = jax.lax.map(functools.partial(batch, *shared), numbers)
        return draws.reshape(-1, *conditional.grid.shape)

    return map_over_devices(batches, mesh, (conditional, sampler, key), numbers)


@staged
def pointwise_sd(
    conditional: Conditional, sampler: Sampler, key: Array, error: Array, wanted: Array
) -> Array:
    """Return each cell's sd, in one program."""
    kriging, shape = conditional.kriging, conditional.grid.shape
    width, loop = thresholds.draws_per_batch(conditional.grid.size), jax.lax.while_loop
    variance = kriging_variance(kriging, sampler, key, error, wanted.ravel(), width, loop)
    sd = jnp.asarray(sd_with_trend(variance, conditional.trend_root))
    return (sd * jnp.where(conditional.info.converged, 1, jnp.nan)).reshape(shape)


def sd_with_trend(variance: AnyArray, trend_root: AnyArray) -> AnyArray:
    """Return the flat sd from the kriging variance and the uncertainty of the trend."""
    xp = namespace((variance, trend_root))
    total = xp.asarray(variance) + xp.sum(xp.asarray(trend_root) ** 2, axis=1)
    return np.sqrt(total) if xp is np else safe_sqrt(total)
