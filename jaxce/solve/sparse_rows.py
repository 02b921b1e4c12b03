"""A sparse matrix whose rows each list their own neighbours."""

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jax import Array

from jaxce.solve.regression import in_chunks, take

PRODUCT_ROWS = 1024  # A chunk whose temporaries stay in the cache.


class SparseRows(eqx.Module):
    """A list of rows, each with ``k`` neighbours and their weights.

    A product takes the first ``used`` rows and the rest of their last chunk. It skips the others,
    so its cost follows the number of data although its shapes do not.

    Attributes:
        neighbours, weights: ``(chunks, rows per chunk, k)``.
    """

    neighbours: Array
    weights: Array

    @classmethod
    def of(cls, neighbours: Array, weights: Array) -> "SparseRows":
        """Arrange neighbours and weights of shape ``(rows, k)``."""
        return cls(in_chunks(neighbours, PRODUCT_ROWS), in_chunks(weights, PRODUCT_ROWS))

    def neighbours_of(self, rows: Array) -> Array:
        """Return the neighbours ``(count, k)`` of the rows with these numbers."""
        return take(self.neighbours.reshape(-1, self.neighbours.shape[-1]), rows)

    def multiply(self, columns: Array, used: Array) -> Array:
        """Multiply with columns ``(cells, count)``, which gives ``(rows, count)``."""

        def sums(number: Array | int) -> Array:
            weights, neighbours = self.chunk(number)
            # One look-up per neighbour fuses into a single loop; a reduction would store them.
            pairs = zip(weights.T.astype(columns.dtype), neighbours.T, strict=True)
            first, *others = (w[:, None] * take(columns, cells) for w, cells in pairs)
            return sum(others, first)

        if len(self.weights) == 1:
            return sums(0)
        zeros = jnp.zeros_like(columns, shape=(self.weights.shape[1], columns.shape[1]))
        chunks = jax.lax.map(
            lambda each: jax.lax.cond(each[1], sums, lambda _: zeros, each[0]), self.chunks(used)
        )
        return chunks.reshape(-1, columns.shape[1])

    def add_transposed(self, total: Array, rows: Array, used: Array) -> Array:
        """Add the transpose's product with ``rows``, ``(rows, count)``, to ``total``."""

        def spread(total: Array, number: Array | int, own: Array) -> Array:
            weights, neighbours = self.chunk(number)
            shares = weights[:, :, None].astype(own.dtype) * own[:, None, :]
            target = total.at[neighbours]
            return target.add(shares, mode="promise_in_bounds", wrap_negative_indices=False)

        def step(total: Array, each: tuple[Array, Array, Array]) -> tuple[Array, None]:
            number, in_use, own = each
            return jax.lax.cond(in_use, spread, lambda total, *_: total, total, number, own), None

        if len(self.weights) == 1:
            return spread(total, 0, rows)
        return jax.lax.scan(step, total, (*self.chunks(used), in_chunks(rows, PRODUCT_ROWS)))[0]

    def chunks(self, used: Array) -> tuple[Array, Array]:
        """Return the chunks' numbers, and whether each holds any of the first ``used`` rows."""
        numbers = jnp.arange(len(self.weights), dtype=jnp.int32)
        # If members of a vmap could disagree, every chunk would copy the whole result.
        return numbers, numbers * self.weights.shape[1] < unvmap_max(used)

    def chunk(self, number: Array | int) -> tuple[Array, Array]:
        """The weights and the neighbours of one chunk."""
        weights, neighbours = (
            jax.lax.dynamic_index_in_dim(x, number, keepdims=False, allow_negative_indices=False)
            for x in (self.weights, self.neighbours)
        )
        return weights, neighbours
