"""The matrix of a nonstationary field: ``C = sum_kl W_k C_kl W_l``.

``W_k`` holds component ``k``'s weights on its diagonal. ``C_kl`` is the stationary covariance with
the spectrum ``A_k A_l``; it equals ``C_lk``, so only the pairs ``k <= l`` are kept.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, irfftn, rfftn
from jaxce.embedding.base import at_grid_lags, fold, lags_within
from jaxce.embedding.standard import Standard
from jaxce.grid import Grid
from jaxce.operators.convolution import by_field, convolve, lag_places, look_up

UNROLLED_PAIRS = 10  # Up to four components, all look-ups fuse into one pass.


def pair_shares(
    weights: AnyArray, cells: Array, first: AnyArray | int, second: AnyArray | int
) -> Array:
    """Return the factors ``(..., m, m)`` on a pair's ``C_kl`` among cells ``(..., m)``."""
    size = weights.size // len(weights)
    a, b = (look_up(weights, cells + k * size) for k in (first, second))
    a *= jnp.where(first == second, 0.5, 1)
    return a[..., :, None] * b[..., None, :] + b[..., :, None] * a[..., None, :]


class PairEntries(eqx.Module):
    """The part of the matrix that one ``pair`` of components gives. It cannot multiply."""

    weights: AnyArray
    table: Array
    pair: tuple[int, int] = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among flat cell numbers of shape ``(..., m)``."""
        shares = pair_shares(self.weights, cells, *self.pair)
        return shares * look_up(self.table, lag_places(cells, self.grid))


class ModulatedOperator(eqx.Module):
    """The covariance matrix of a ``Nonstationary``, for products and for single entries.

    Attributes:
        weights: Each component's weight at every cell, ``(K, *grid.shape)``.
        tables: Per pair, ``C_kl`` at every lag of the grid, with lag 0 in the middle.
        eigenvalues: Per pair, the eigenvalues of a circulant that contains ``C_kl``.
    """

    weights: AnyArray
    tables: Array
    eigenvalues: Array
    grid: Grid = eqx.field(static=True)
    torus: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, weights: AnyArray, roots: Array, fine: tuple[int, ...], grid: Grid
    ) -> "ModulatedOperator":
        """Build the matrix from the components' ``roots``: the ``A_k`` on the torus ``fine``."""
        # However fine the frequencies of the tables are, products need at most twice the grid.
        torus = min(fine, Standard(2.0).torus(grid), key=math.prod)
        lags = lags_within([size - 1 for size in grid.shape], grid)

        def pair(numbers: tuple[Array, Array]) -> tuple[Array, Array]:
            spectrum = roots[numbers[0]] * roots[numbers[1]]
            table = at_grid_lags(irfftn(spectrum, fine), grid)
            if torus == fine:
                return table, spectrum
            once_round = table[tuple(slice(-len(lag), None) for lag in lags)]
            return table, rfftn(fold(once_round, lags, torus), torus).real

        tables, eigenvalues = jax.lax.map(pair, np.triu_indices(len(roots)))
        return cls(weights, tables, eigenvalues, grid, torus)

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns ``(cells, count)``, by ``K`` transforms each way."""
        count = len(self.weights)
        pairs = np.zeros((count, count), int)
        pairs[np.triu_indices(count)] = np.arange(len(self.tables))
        pairs = np.maximum(pairs, pairs.T)

        def mix(eigenvalues: Array, spectra: Array) -> Array:
            rows = [[eigenvalues[pair] * spectra[k] for k, pair in enumerate(row)] for row in pairs]
            return jnp.stack([sum(row[1:], row[0]) for row in rows])

        def product(field: Array) -> Array:
            weighted = self.weights * field[None]
            parts = self.weights * convolve(weighted, self.eigenvalues, self.torus, mix)
            return sum(parts[1:], parts[0])

        return by_field(product, columns, self.grid, math.prod(self.torus))

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among flat cell numbers of shape ``(..., m)``."""
        places, size = lag_places(cells, self.grid), self.tables[0].size
        first, second = (k.astype(np.int32) for k in np.triu_indices(len(self.weights)))

        def add(total: Array, pair: tuple) -> tuple[Array, None]:
            shares = pair_shares(self.weights, cells, *pair[1:])
            return total + shares * look_up(self.tables, places + pair[0] * size), None

        pairs = np.arange(len(first), dtype=np.int32), first, second
        zeros = jnp.zeros(places.shape, self.tables.dtype)
        return jax.lax.scan(add, zeros, pairs, unroll=len(first) <= UNROLLED_PAIRS)[0]
