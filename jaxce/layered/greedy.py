"""Choose a cell's neighbours among candidates, one by one, by what each tells about it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.compilation import compiled
from jaxce.protocols import Entries
from jaxce.solve.regression import map_rows

ROWS_PER_CHUNK = 32  # Their partial Cholesky factors stay in the cache.


@compiled
def covariances_among(operator: Entries, cells: AnyArray) -> Array:
    """Return the matrix among these cells, in one program."""
    return operator.block(jnp.asarray(cells))


def choose_in_chunk(operator: Entries, cells: Array, candidates: Array, count: int) -> Array:
    """Do what ``most_telling`` does, for a few rows.

    It is a pivoted Cholesky factorisation of the candidates' matrix, with the cell as last column.
    """
    members = jnp.concatenate([candidates, cells[:, None]], axis=1)
    block = operator.block(members)
    variances = jnp.diagonal(block, axis1=1, axis2=2)
    # Below this, a candidate's conditional variance is round-off.
    floor = jnp.where(members == cells[:, None], jnp.inf, 1e-10 * variances)

    def at(values: Array, places: Array) -> Array:
        return jnp.take_along_axis(values, places, axis=-1, mode="promise_in_bounds")

    def add(state: tuple[Array, Array, Array], number: Array) -> tuple[tuple, Array]:
        factor, left, shared = state
        gain = jnp.where(left > floor, shared**2 / left, -1)
        best = jnp.argmax(gain, axis=1)[:, None]
        usable, chosen = at(gain, best) >= 0, at(members, best)
        explained = jnp.einsum("rk,rkc->rc", at(factor, best[:, None])[..., 0], factor)
        column = jnp.take_along_axis(block, best[..., None], 1, mode="promise_in_bounds")[:, 0]
        column -= explained
        column = jnp.where(usable, column * jax.lax.rsqrt(at(left, best)), 0)
        factor = jax.lax.dynamic_update_index_in_dim(factor, column, number, 1)
        state = factor, left - column**2, shared - column * column[:, -1:]
        return state, jnp.where(usable, chosen, cells[:, None])[:, 0]

    factor = jnp.zeros_like(variances, shape=(len(cells), count, members.shape[1]))
    start = factor, variances, block[:, -1]
    return jax.lax.scan(add, start, jnp.arange(count))[1].T


@compiled
def most_telling(operator: Entries, cells: AnyArray, candidates: AnyArray, count: int) -> Array:
    """Choose ``count`` of each cell's ``candidates``, ``(rows, more)``, the most telling first.

    Each is the one that lowers the cell's conditional variance most, given those before it. A
    candidate may repeat. A place that is empty, here or in the result, holds the cell itself.
    """
    return map_rows(
        lambda *rows: choose_in_chunk(operator, *rows, count),  # type: ignore[call-arg]
        cells,
        candidates,
        wanted=(candidates != cells[:, None]).any(axis=1),
        size=ROWS_PER_CHUNK,
    )
