"""What EM and the Gibbs step ask of the covariance matrix of a completed torus."""

from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.embedding.circulant import Circulant, periodogram
from jaxce.grid import Grid
from jaxce.operators.toeplitz import Toeplitz
from jaxce.protocols import Operator


class Misfit(NamedTuple):
    """The parts of a completed torus's likelihood, perhaps with its level integrated out.

    Attributes:
        squares: The generalised sum of squares.
        level, level_variance: The generalised least squares estimate of the level, and its
            variance. They are needed only if the level is integrated out.
        invalid: Whether the matrix has no density.
    """

    logdet: Array
    squares: Array
    level: Array
    level_variance: Array
    invalid: Array


class TorusMatrix(Protocol):
    """The covariance matrix of a torus that holds the grid in its first cells."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the torus."""
        ...

    @property
    def numbers(self) -> Array:
        """One array from which ``with_numbers`` builds the matrix again."""
        ...

    def with_numbers(self, numbers: Array) -> Self:
        """Return the matrix of this structure that has these ``numbers``."""
        ...

    def on_grid(self, grid: Grid) -> Operator:
        """Return the block that belongs to the grid's cells."""
        ...

    def matvec(self, x: Array) -> Array:
        """Multiply the matrix with fields ``(..., *shape)``."""
        ...

    def sample(self, key: Array) -> Array:
        """Draw one zero-mean field."""
        ...

    def logdet(self) -> Array:
        """Return the log-determinant, or NaN if the matrix has no inverse."""
        ...

    def log_prob(self, z: Array) -> Array:
        """Return the log density of a zero-mean field."""
        ...

    def statistic(self, field: Array) -> Array:
        """Transform a field into all that its density needs, whatever the parameters are."""
        ...

    def at_level(self, statistic: Array, level: Array) -> Array:
        """Return the statistic of the field that is shifted by a constant to this average."""
        ...

    def density(self, statistic: Array) -> tuple[Array, Array]:
        """Return the log density of a field with this statistic, and whether there is none."""
        ...

    def misfit(self, statistic: Array, level: Array, without_level: bool) -> Misfit:
        """Return the parts of the likelihood of a field with this statistic and average."""
        ...

    def spectrum_sample(self) -> Array:
        """Return numbers that are linear in the matrix, and enough to see how it has changed."""
        ...

    def units(self) -> Array | float:
        """Return the relative size of the field's values, to broadcast against the grid."""
        ...

    def seam_correlation(self, grid: Grid) -> Array:
        """Estimate the largest correlation that wrapping adds between the grid's opposite edges."""
        ...


class StationaryTorus(Circulant):
    """The ``TorusMatrix`` of a stationary covariance. A field's statistic is its periodogram."""

    @property
    def numbers(self) -> Array:
        return self.eigenvalues

    def with_numbers(self, numbers: Array) -> Self:
        return replace(self, eigenvalues=numbers, valid=jnp.asarray(True))

    def on_grid(self, grid: Grid) -> Toeplitz:
        return Toeplitz.within(self, grid)

    def is_definite(self) -> Array:
        """Return whether the matrix has a density."""
        return self.valid & (self.eigenvalues > 0).all()

    def statistic(self, field: Array) -> Array:
        return periodogram(field, self.shape)

    def at_level(self, statistic: Array, level: Array) -> Array:
        return statistic.at[(0,) * len(self.shape)].set(self.size * level**2)

    def density(self, statistic: Array) -> tuple[Array, Array]:
        return self.periodogram_log_prob(statistic), ~self.is_definite()

    def misfit(self, statistic: Array, level: Array, without_level: bool) -> Misfit:
        invalid, origin = ~self.is_definite(), (0,) * len(self.shape)
        eigenvalues = jnp.where(invalid, 1, self.eigenvalues)
        ratios, logs = statistic / eigenvalues, jnp.log(eigenvalues)
        if without_level:
            ratios, logs = ratios.at[origin].set(0), logs.at[origin].set(0)
        variance = eigenvalues[origin] / self.size
        return Misfit(self.total(logs), self.total(ratios), level, variance, invalid)

    def spectrum_sample(self) -> Array:
        return self.eigenvalues

    def units(self) -> float:
        return 1.0

    def seam_correlation(self, grid: Grid) -> Array:
        base = self.base
        return covariance_across_seams(base, grid) / base.ravel()[0]


def covariance_across_seams(base: Array, grid: Grid) -> Array:
    """Return the largest covariance between opposite edges of the grid, by way of the padding."""
    largest = jnp.zeros(())
    for axis in np.flatnonzero((np.array(grid.shape) > 1) & ~np.array(grid.periodic)).tolist():
        length = base.shape[axis]
        gap = length - grid.shape[axis] + 1
        # Half way round, both directions count, and each is an upper bound for a longer gap.
        across = jnp.abs(jnp.take(base, min(gap, length // 2), axis=axis)).max()
        largest = jnp.maximum(largest, across / (2 if gap >= length // 2 else 1))
    return largest
