"""The covariance matrix of the grid's own cells."""

import math
from dataclasses import replace

import equinox as eqx
from jax import Array

from jaxce.arrays import rfftn
from jaxce.covariance import Covariance
from jaxce.embedding.base import at_grid_lags, fold, lag_table, lags_within
from jaxce.embedding.circulant import Circulant
from jaxce.embedding.standard import Standard
from jaxce.grid import Grid
from jaxce.operators.convolution import by_field, convolve, lag_places, look_up
from jaxce.protocols import Operator


class Toeplitz(eqx.Module):
    """A stationary covariance matrix on a grid, for products and for single entries.

    Attributes:
        table: The covariance at every lag of the grid, with lag 0 in the middle. It may end
            sooner, where the covariance has died out.
        eigenvalues: The eigenvalues of a circulant that contains the matrix. They may be negative.
    """

    table: Array
    eigenvalues: Array
    grid: Grid = eqx.field(static=True)
    torus: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def exact(cls, cov: Covariance, grid: Grid) -> "Toeplitz":
        """Build the exact matrix of a covariance.

        No embedding has to be positive definite for this.
        """
        torus = Standard(2.0).torus(grid)
        lags = lags_within([size - 1 for size in grid.shape], grid)
        base = fold(lag_table(cov, grid, lags), lags, torus)
        return cls(at_grid_lags(base, grid), rfftn(base, torus).real, grid, torus)

    @classmethod
    def within(cls, circulant: Circulant, grid: Grid) -> "Toeplitz":
        """Take the block of a circulant that belongs to the grid's cells."""
        table = at_grid_lags(circulant.base, grid)
        return cls(table, circulant.eigenvalues, grid, circulant.shape)

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns of shape ``(cells, count)``."""
        return by_field(self.convolve, columns, self.grid, math.prod(self.torus))

    def convolve(self, field: Array) -> Array:
        """Multiply the matrix with one field of the grid's shape."""
        return convolve(field, self.eigenvalues, self.torus)

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among flat cell numbers of shape ``(..., m)``."""
        return look_up(self.table, lag_places(cells, self.grid, self.table.shape))


def without_entries(operator: Operator) -> Operator:
    """Drop the tables of an operator, or of its derivatives, that will only be multiplied with."""
    return replace(operator, table=None) if isinstance(operator, Toeplitz) else operator  # type: ignore[arg-type]
