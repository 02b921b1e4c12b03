"""The regression of cells on a few neighbours each, from which Vecchia's factor is made."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxce.arrays import AnyArray, Tree, with_rank
from jaxce.protocols import Entries

# jaxlib hands a batch of more operations than this to XLA's thread pool and waits for it, which
# deadlocks when as many programs do so at once as there are cores.
INLINE_OPERATIONS = 150_000


def take(values: Array, cells: Array) -> Array:
    """Read rows of ``values``. Bounds are not checked, since that costs as much as the look-up."""
    return values.at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


def in_chunks(rows: Array, size: int) -> Array:
    """Split rows into equal chunks ``(chunks, rows per chunk, ...)``, padded with zeros."""
    chunks = math.ceil(len(rows) / size)
    size = math.ceil(len(rows) / chunks)
    padding = [(0, chunks * size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(chunks, size, *rows.shape[1:])


def rows_per_chunk(neighbours: int, tangents: int = 1) -> int:
    """Return how many rows to regress at once, if so many derivatives will be taken at once."""
    members = neighbours + 1
    return int(np.clip(INLINE_OPERATIONS / (members**2 * max(members / 3, tangents)), 1, 128))


def map_rows(
    function: Callable[..., Tree],
    *arrays: AnyArray,
    wanted: AnyArray | None = None,
    size: int | None = None,
) -> Tree:
    """Apply a function chunk by chunk to cells, their neighbours, and any further rows.

    A chunk without any ``wanted`` row is skipped, and gives zeros. Chunks have ``size`` rows, or
    by default as many as suit a regression.
    """
    size = size or rows_per_chunk(arrays[1].shape[1])
    function = jax.jit(function)  # so that it is traced once

    def apply(each: tuple[list[Array], Array | None]) -> Tree:
        chunk, flags = each
        if flags is None:
            return function(*chunk)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *chunk))
        return jax.lax.cond(flags.any(), lambda: function(*chunk), lambda: zeros)

    results = jax.lax.map(apply, jax.tree.map(lambda a: in_chunks(a, size), (arrays, wanted)))
    rows = len(arrays[0])
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:rows], results)


def factor_blocks(blocks: Array) -> tuple[Array, Array, Array]:
    """Regress the last variable of each covariance block on the others, which are its neighbours.

    The results are the Cholesky factor of the neighbours' block, the weights and the residual
    variance.
    """
    # The jitter keeps very smooth fields factorisable. A preconditioner need not be exact.
    jitter = max(4 * blocks.shape[-1] * float(jnp.finfo(blocks.dtype).eps), 2e-13)
    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)
    blocks = blocks * (1 + jitter * with_rank(identity, blocks.ndim))
    full = jax.lax.linalg.cholesky(blocks, symmetrize_input=False)
    lower = full[..., :-1, :-1]
    weights = jax.lax.linalg.triangular_solve(lower, full[..., -1:, :-1], lower=True)[..., 0, :]
    variance = full[..., -1, -1] ** 2
    failed = jnp.isnan(variance)
    weights = jnp.where(failed[..., None], 0, weights)
    return lower, weights, jnp.where(failed, blocks[..., -1, -1], variance)


@jax.custom_jvp
def regress_last(blocks: Array) -> tuple[Array, Array]:
    """Return the weights and residual variance of each block's last variable given the others."""
    return factor_blocks(blocks)[1:]


@regress_last.defjvp
def regress_last_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    """Differentiate the regression in quadratic time, by reusing its Cholesky factor.

    With the weights ``w``, the variance ``v``, the neighbours' block ``K`` and ``b = (-w, 1)``, the
    derivatives are ``dw = K^-1 (dC b)`` and ``dv = b' dC b``.
    """
    lower, weights, variance = factor_blocks(*primals)
    contrast = jnp.concatenate([-weights, jnp.ones_like(variance)[..., None]], axis=-1)
    image = jnp.einsum("...ij,...j->...i", tangents[0], contrast, precision="highest")
    change = cho_solve((lower, True), image[..., :-1, None])[..., 0]
    return (weights, variance), (change, jnp.sum(image * contrast, axis=-1))


def regress(
    operator: Entries, observed: Array, cells: Array, neighbours: Array
) -> tuple[Array, Array]:
    """Regress cells on their neighbours; return the weights ``(rows, k)`` and residual variances.

    A neighbour that is not observed gets weight 0. So a table made for other gaps, or for the
    complete grid, is still right; it is only less sharp.
    """
    members, usable = members_of(observed, cells, neighbours)
    return regress_last(usable_block(operator, members, usable))


def members_of(observed: Array, cells: Array, neighbours: Array) -> tuple[Array, Array]:
    """Return each row's neighbours followed by its cell, and which of them take part."""
    members = jnp.concatenate([neighbours, cells[:, None]], axis=1)
    return members, (take(observed, members) & (members != cells[:, None])).at[:, -1].set(True)


def usable_block(operator: Entries, members: Array, usable: Array) -> Array:
    """Return the covariances among each row's members. One that takes no part is independent."""
    kept = (usable[:, :, None] & usable[:, None, :]) | np.eye(members.shape[1], dtype=bool)[None]
    return jnp.where(kept, operator.block(members), 0)
