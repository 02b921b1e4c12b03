"""Points whose values each follow from a few earlier ones, plus an independent remainder.

With the weights ``B`` and the remainders ``e``, the values are ``x = B x + e``. So they have the
covariance ``(I - B)^-1 Cov(e) (I - B)^-T``, and a product with it takes two sweeps over the points.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.protocols import Entries
from jaxce.solve.regression import map_rows, members_of, regress_last, take, usable_block

JITTER = 1e-10  # Of a variance. It lets a smooth field, or two points at one place, be regressed.
FEWEST_ROWS, MOST_ROWS = 16, 1024  # In a chunk of a sweep.
BLOCK_SHARE = 32  # Generations are found for blocks of this fraction of the earlier points.


def generations(table: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the length of the longest chain of neighbours from each point of ``order``."""
    depths, start = np.zeros(len(table), np.int32), 0
    while start < len(order):
        rows = order[start : start + max(start // BLOCK_SHARE, FEWEST_ROWS)]
        neighbours, start = table[rows], start + len(rows)
        others = neighbours != rows[:, None]
        while (depths[rows] != (deeper := 1 + (depths[neighbours] * others).max(axis=1))).any():
            depths[rows] = deeper
    return depths[order]


class Schedule(eqx.Module):
    """Points in chunks, of which none has a neighbour in its own chunk or in a later one.

    The numbers are stored as floats, since a covariance has only such leaves.

    Attributes:
        rows: The points, ``(chunks, size)``. A place that is empty holds -1.
        table: Their neighbours, ``(chunks, size, count)``; the point itself where there is none.
    """

    rows: AnyArray
    table: AnyArray

    @classmethod
    def of(cls, table: np.ndarray, order: np.ndarray) -> "Schedule":
        """Arrange the points of ``order``, whose neighbours come before them or lie outside it."""
        depths = generations(table, order) - 1
        sequence, counts = np.lexsort((order, depths)), np.bincount(depths)
        size = int(np.clip(2 ** np.floor(np.log2(counts.mean() / 2)), FEWEST_ROWS, MOST_ROWS))
        room = -counts % size
        rows = np.full(len(order) + room.sum(), -1)
        rows[np.arange(len(order)) + (np.cumsum(room) - room)[depths[sequence]]] = order[sequence]
        own = np.where(rows[:, None] < 0, 0, table[rows])
        return cls(
            rows.reshape(-1, size).astype(float), own.reshape(-1, size, own.shape[1]).astype(float)
        )

    def with_half_the_neighbours(self) -> "Schedule":
        """Return a schedule of the same shapes, in which each point keeps its better neighbours."""
        table = np.array(self.table)
        table[..., table.shape[-1] // 2 :] = np.maximum(np.asarray(self.rows), 0)[..., None]
        return Schedule(self.rows, table)


class Descent(eqx.Module):
    """The regressions of the points of a ``Schedule`` on their neighbours.

    Attributes:
        rows, table, weights: In the schedule's layout. An empty place is point 0 with no weights.
        variance: That of each point's remainder, ``(points,)``; 0 outside the schedule.
    """

    rows: Array
    table: Array
    weights: Array
    variance: Array

    @classmethod
    def of(cls, entries: Entries, schedule: Schedule, points: int) -> "Descent":
        """Regress each point. The result is differentiable in the entries."""
        rows, table = (jnp.asarray(x).astype(jnp.int32) for x in (schedule.rows, schedule.table))
        used, rows = rows.ravel() >= 0, jnp.maximum(rows, 0)

        @jax.checkpoint
        def regress(cells: Array, neighbours: Array) -> tuple[Array, Array]:
            block = usable_block(entries, *members_of(jnp.ones(points, bool), cells, neighbours))
            return regress_last(
                block * (1 + JITTER * jnp.eye(block.shape[-1], dtype=block.dtype))[None]
            )

        weights, variance = map_rows(
            regress, rows.ravel(), table.reshape(rows.size, -1), wanted=used
        )
        spread = (
            jnp.zeros(points, variance.dtype).at[rows.ravel()].add(jnp.where(used, variance, 0))
        )
        return cls(rows, table, weights.reshape(table.shape), spread)

    def descend(self, remainders: Array) -> Array:
        """Return ``(I - B)^-1 e`` for columns ``(points, count)``."""

        def step(values: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
            rows, table, weights = chunk
            # One look-up per neighbour fuses into a single loop; a reduction would store them.
            first, *others = (
                w[:, None] * take(values, own) for w, own in zip(weights.T, table.T, strict=True)
            )
            return add_at(values, rows, sum(others, first)), None

        return jax.lax.scan(step, remainders, (self.rows, self.table, self.weights))[0]

    def ascend(self, columns: Array) -> Array:
        """Multiply columns ``(points, count)`` with the transpose of ``descend``'s matrix."""

        def step(values: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
            rows, table, weights = chunk
            return add_at(values, table, weights[:, :, None] * take(values, rows)[:, None]), None

        return jax.lax.scan(step, columns, (self.rows, self.table, self.weights), reverse=True)[0]


def add_at(values: Array, rows: Array, shares: Array) -> Array:
    """Add to these rows, which may repeat. Bounds are not checked, as in ``take``."""
    return values.at[rows].add(shares, mode="promise_in_bounds", wrap_negative_indices=False)
