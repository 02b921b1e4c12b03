"""Covariances that never die out: a constant and a season. No torus can hold their images."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import float_dtype, safe_sqrt
from jaxce.covariance import Covariance
from jaxce.covariance.field_model import Builder, SamplerBuilder
from jaxce.covariance.kinds import Index, Positive, Prior, Range, Scales, Search
from jaxce.covariance.parameters import Parameter, as_parameter, parameter
from jaxce.embedding.circulant import normal
from jaxce.grid import Grid
from jaxce.operators.toeplitz import Toeplitz
from jaxce.protocols import Operator, Sampler
from jaxce.sampling.samplers import neighbours_for, without_torus

DAYS_PER_YEAR = 365.25


class Level(eqx.Module):
    """The operator and the sampler of a field that has one random value at all cells."""

    variance: Array
    grid: Grid = eqx.field(static=True)

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns of shape ``(cells, count)``."""
        return jnp.broadcast_to(self.variance * columns.sum(axis=0, keepdims=True), columns.shape)

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among flat cell numbers of shape ``(..., m)``."""
        return jnp.broadcast_to(self.variance, (*cells.shape, cells.shape[-1]))

    def sample(self, key: Array, num: int) -> Array:
        """Draw independent fields, with shape ``(num, *grid.shape)``."""
        values = normal(key, (num, *[1] * self.grid.ndim), self.variance.dtype)
        return jnp.broadcast_to(safe_sqrt(self.variance) * values, (num, *self.grid.shape))


class Constant(Covariance):
    """``C(h) = variance`` at every lag.

    Across the layers of a stack it is a pattern that lasts. Within them it is a level per layer.

    Example:
        >>> jaxce.Constant(2.0)([[0.0], [100.0]]).tolist()
        [2.0, 2.0]
    """

    variance: Parameter = parameter(kind="variance")

    @property
    def has_formula(self) -> bool:
        return True

    def covariance(self, lags: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.variance, lags.dtype), lags.shape[:-1])

    def operator(self, builder: Builder[Operator]) -> Operator:
        return Level(jnp.asarray(self.variance, float_dtype(self)), builder.grid)

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        return Level(jnp.asarray(self.variance, float_dtype(self)), builder.grid)


class Period(Positive):
    """The length of a cycle. Its likelihood has many maxima, so its start matters."""

    units = Range.units

    def search_space(self, index: Index, scales: Scales) -> Search:
        step, extent = scales.grid.spacing[0], scales.grid.extent[0]
        start = DAYS_PER_YEAR if 2 * step < DAYS_PER_YEAR < extent else max(extent / 3, 2 * step)
        return Search(step, math.log(2.0), math.log(max(4 * extent / step, 4)), start)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        return Range().prior(index, grid, variance, turned)


class Periodic(Covariance):
    """``C(h) = variance * exp(-(chord / range)^2)``, ``chord = period sin(pi h / period) / pi``.

    It repeats exactly after each ``period``, and is a ``Gaussian`` of this ``range`` at short
    lags. It has one axis. For a season that changes from year to year, multiply it with an
    ``Exponential`` inside a ``Separable``. Give the period, or a start for it with ``init``.

    Example:
        >>> jaxce.Periodic(2.0, period=12.0, range=3.0)([[0.0], [6.0], [12.0]]).round(2).tolist()
        [2.0, 0.4, 2.0]
    """

    variance: Parameter = parameter(kind="variance")
    period: Parameter = eqx.field(
        default=None, converter=as_parameter, metadata={"parameter": Period()}
    )
    range: Parameter = parameter(kind="range")

    @property
    def has_formula(self) -> bool:
        return True

    def covariance(self, lags: Array) -> Array:
        chord = self.period / math.pi * jnp.sin(math.pi * lags[..., 0] / self.period)
        return self.variance * jnp.exp(-((chord / jnp.reshape(self.range, ())) ** 2))

    def check_dimensions(self, ndim: int) -> None:
        if ndim != 1:
            raise ValueError(
                f"Periodic has one axis, not {ndim}. For a stack, use Separable(Periodic(...), "
                "a covariance within the layers)."
            )

    def check_grid(self, grid: Grid) -> None:
        if any(grid.periodic):
            raise ValueError("Periodic cannot be wrapped around an axis that is itself periodic.")

    def operator(self, builder: Builder[Operator]) -> Operator:
        return Toeplitz.exact(self, builder.grid)

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        return without_torus(self, builder.grid, neighbours_for(self, builder.grid))
