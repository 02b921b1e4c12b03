"""The covariance matrix of the grid's own cells."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import irfftn, rfftn
from jaxce.covariance import Covariance
from jaxce.embedding.base import (
    Embedding,
    at_grid_lags,
    fold,
    lag_table,
    lags_within,
)
from jaxce.embedding.circulant import Circulant
from jaxce.embedding.standard import Standard
from jaxce.grid import Grid

CACHE_CELLS = 2**16  # Transforms of more cells than this are faster one at a time.


class Toeplitz(eqx.Module):
    """A stationary covariance matrix on a grid, for products and for single entries.

    Attributes:
        table: The covariance at every lag of the grid, with lag 0 in the middle.
        eigenvalues: Those of a circulant that contains the matrix. They may be negative.
    """

    table: Array
    eigenvalues: Array
    grid: Grid = eqx.field(static=True)
    torus: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def exact(cls, cov: Covariance, grid: Grid) -> "Toeplitz":
        """The covariance as written. No embedding has to be positive definite for this."""
        torus = Standard(2.0).torus(grid)
        lags = lags_within([size - 1 for size in grid.shape], grid)
        base = fold(lag_table(cov, grid, lags), lags, torus)
        return cls(at_grid_lags(base, grid), rfftn(base, torus).real, grid, torus)

    @classmethod
    def within(cls, circulant: Circulant, grid: Grid) -> "Toeplitz":
        """The grid's block of a circulant."""
        table = at_grid_lags(circulant.base, grid)
        return cls(table, circulant.eigenvalues, grid, circulant.shape)

    def matvec(self, columns: Array) -> Array:
        """The product with columns of shape ``(cells, count)``."""
        fields = columns.T.reshape(-1, *self.grid.shape)
        cells = math.prod(self.torus)
        if cells > CACHE_CELLS:
            return jax.lax.map(self.convolve, fields).reshape(columns.shape[::-1]).T
        return jax.vmap(self.convolve)(fields).reshape(columns.shape[::-1]).T

    def convolve(self, field: Array) -> Array:
        """The product with one field. On a wide torus, lines of pure padding are skipped."""
        shape, torus = self.grid.shape, self.torus
        inside = tuple(slice(size) for size in shape)
        if len(shape) == 1 or torus[0] < 1.8 * shape[0] or math.prod(torus) <= CACHE_CELLS:
            return irfftn(self.eigenvalues * rfftn(field, torus), torus)[inside]
        lines = jnp.fft.fft(jnp.moveaxis(rfftn(field, torus[1:]), 0, -1), torus[0])
        lines = jnp.fft.ifft(lines * jnp.moveaxis(self.eigenvalues, 0, -1))[..., : shape[0]]
        return irfftn(jnp.moveaxis(lines, -1, 0), torus[1:])[inside]

    def block(self, cells: Array) -> Array:
        """The matrices ``(..., m, m)`` among flat cell numbers of shape ``(..., m)``."""
        # A cell's place in the table is linear in its position, so a lag is one subtraction.
        places = jnp.zeros_like(cells)
        for axis in reversed(range(self.grid.ndim)):
            size = np.int32(self.grid.shape[axis])
            stride = np.int32(math.prod(self.table.shape[axis + 1 :]))
            places, cells = places + jax.lax.rem(cells, size) * stride, jax.lax.div(cells, size)
        lags = places[..., :, None] - places[..., None, :] + self.table.size // 2
        entries = self.table.ravel().at[lags]
        return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)


def grid_operator(cov: Covariance, grid: Grid, embedding: Embedding | None = None) -> Toeplitz:
    """The grid's covariance matrix: as written, or as this embedding has it."""
    if embedding is None:
        return Toeplitz.exact(cov, grid)
    return Toeplitz.within(embedding.circulant(cov, grid), grid)
