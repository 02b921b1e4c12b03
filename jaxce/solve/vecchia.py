"""The Vecchia factor: each cell regressed on a few earlier ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.protocols import Entries, Operator
from jaxce.solve.regression import map_rows, regress, take
from jaxce.solve.sparse_rows import SparseRows


def places_by_kind(*kinds: Array) -> Array:
    """Return each entry's place in a list of those of the first kind, the second, ..., the rest."""
    flags = jnp.stack([*kinds, ~jnp.any(jnp.stack(kinds), axis=0)])
    counts = jnp.cumsum(flags.ravel(), dtype=jnp.int32).reshape(flags.shape)
    return jnp.sum(jnp.where(flags, counts - 1, 0), axis=0, dtype=jnp.int32)


class Vecchia(eqx.Module):
    """A sparse ``L`` with ``L C_oo L'`` near the identity. Calling it applies ``L' L``.

    Rows of missing cells are no part of ``L``. They may hold a local predictor of that cell.
    The weights are rounded to single precision: any ``L`` gives exact results, and products are
    bound by memory.

    Attributes:
        rows: The rows of the ``used`` observed cells, and then those of the gaps.
        cells, places: The cell of each row, and the row of each cell.
        variance: The variance of each cell given its neighbours.
    """

    rows: SparseRows
    cells: Array
    places: Array
    used: Array
    variance: Array
    observed: Array

    @classmethod
    def of(
        cls,
        operator: Entries,
        observed: Array,
        neighbours: Array,
        twins: Array | None = None,
        *,
        predictors: AnyArray | bool = False,
    ) -> "Vecchia":
        """Compute the factor, in ``k^3`` operations for each row of ``k`` neighbours.

        It is not differentiated. A cell that has one of the ``twins`` of ``Neighbours`` copies
        that cell's weights, and costs nothing.
        """
        fixed, observed = jax.lax.stop_gradient(operator), jnp.asarray(observed)
        numbers = jnp.arange(len(observed), dtype=jnp.int32)
        computed = observed if twins is None else observed & (twins == numbers)
        # Rows of one kind lie together, so that whole chunks of them can be skipped.
        places = places_by_kind(computed, *([] if twins is None else [observed & ~computed]))
        cells = numbers.at[places].set(numbers, mode="promise_in_bounds", unique_indices=True)

        def rows(cells: Array, neighbours: Array) -> tuple[Array, Array]:
            weights, variance = regress(fixed, observed, cells, neighbours)
            return weights.astype(jnp.float32), variance

        table, wanted = take(jnp.asarray(neighbours), cells), computed | ~observed & predictors
        weights, variance = map_rows(rows, cells, table, wanted=take(wanted, cells))
        source = places if twins is None else take(places, twins)
        if twins is not None:
            weights = take(weights, take(source, cells))
        used = observed.sum(dtype=jnp.int32)
        return cls(
            SparseRows.of(table, weights), cells, places, used, take(variance, source), observed
        )

    @property
    def scale(self) -> Array:
        """The diagonal of ``L``, as a column."""
        return jnp.where(self.observed, jax.lax.rsqrt(self.variance), 0)[:, None]

    def logdet(self) -> Array:
        """Return ``-2 log det L``, the Vecchia approximation of ``log det C_oo``."""
        return jnp.sum(jnp.where(self.observed, jnp.log(self.variance), 0))

    def residuals(self, columns: Array, rows: Array) -> Array:
        """Return each cell's value less its prediction, as far as the first ``rows`` give one."""
        return columns - take(self.rows.multiply(columns, rows), self.places)

    def prediction_errors(self, operator: Operator, columns: Array) -> tuple[Array, Array]:
        """Return every cell's value less its prediction from its neighbours, and their variances.

        The factor must have been made with ``predictors=True``.
        """
        return self.residuals(columns, jnp.int32(len(columns))), self.variance

    def whiten(self, columns: Array) -> Array:
        """Return ``L x``, which is nearly white noise if ``x`` has the data's covariance."""
        return self.scale * self.residuals(columns, self.used)

    def whiten_transpose(self, columns: Array) -> Array:
        """Return the product ``L' x`` for columns ``(cells, count)``."""
        scaled = self.scale * columns
        return self.rows.add_transposed(scaled, -take(scaled, self.cells), self.used)

    def __call__(self, columns: Array) -> Array:
        return self.whiten_transpose(self.whiten(columns))
