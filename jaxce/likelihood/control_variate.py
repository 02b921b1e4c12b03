"""The control variate that removes most of the Monte Carlo noise from the exact score."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.measurement.stencils import LEVELS
from jaxce.protocols import Operator
from jaxce.solve.regression import map_rows, regress, rows_per_chunk, take
from jaxce.solve.sparse_rows import PRODUCT_ROWS
from jaxce.solve.whitened import Whitened


def control_terms(
    operator: Operator,
    system: Whitened,
    signs: Array,
    left: Array,
    wanted: Array,
    twins: Array | None = None,
    tangents: int = 1,
) -> Array:
    """Return one term per probe whose derivative has mean 0 and cancels most of the score's noise.

    ``A`` stays near the identity as the parameters move if ``L`` moves along. So the noise of
    ``left' dC right`` is nearly that of ``-2 u' dL L^-1 u``, whose mean is known. The
    sum is over the ``wanted`` cells, and will be differentiated along this many ``tangents``.
    Cells that are ``twins`` share one regression. ``signs`` and ``left`` are a ``SceneSolution``'s.
    """
    factor = system.factor
    fields = system.operator.matvec(left)  # L^-1 u at the observed cells
    scaled = jnp.where(wanted[:, None], signs * factor.scale, 0)
    copying = jnp.zeros_like(wanted) if twins is None else twins != jnp.arange(len(twins))

    def members(rows: Array) -> tuple[Array, Array]:
        return take(factor.cells, rows), factor.rows.neighbours_of(rows)

    def products(rows: Array, counted: Array) -> Array:
        cells, neighbours = members(rows)
        return (counted[:, None] * take(scaled, cells))[:, None] * take(fields, neighbours)

    def weighted_sum(rows: Array, products: Array) -> Array:
        weights = regress(operator, factor.observed, *members(rows))[0]
        return jnp.einsum("rk,rkp->p", weights, products)

    @jax.checkpoint
    def own_rows(rows: Array, counted: Array) -> Array:
        return weighted_sum(rows, products(rows, counted))[None]

    # Without the barrier XLA spends seconds on folding the chunks of these numbers into constants.
    rows = jax.lax.optimization_barrier(jnp.arange(len(wanted), dtype=jnp.int32))
    own = take(wanted & ~copying, factor.cells)
    size = rows_per_chunk(factor.rows.neighbours.shape[-1], tangents)
    total = map_rows(own_rows, rows, own, wanted=own, size=size).sum(axis=0)
    if twins is None:
        return total

    # The products are summed over the twins of each copied cell, and then weighted once.
    is_copied = jnp.zeros_like(copying).at[twins].max(copying)
    copied = jnp.flatnonzero(is_copied, size=LEVELS, fill_value=-1)

    def copying_rows(rows: Array, counted: Array) -> Array:
        belongs = take(twins, take(factor.cells, rows))[:, None] == copied[None]
        return jnp.einsum("rl,rkp->lkp", belongs.astype(fields.dtype), products(rows, counted))[
            None
        ]

    copies = take(wanted & copying, factor.cells)
    sums = map_rows(copying_rows, rows, copies, wanted=copies, size=PRODUCT_ROWS).sum(axis=0)
    return total + weighted_sum(take(factor.places, jnp.maximum(copied, 0)), sums)
