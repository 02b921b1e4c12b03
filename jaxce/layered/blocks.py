"""Algebra on the matrices among the layers, of which a stack's torus has one at each frequency.

The frequencies lie along the last axis of every array, so that the arithmetic is vectorised over
them. They are taken a chunk at a time, and nothing goes to LAPACK, whose batches can deadlock.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, with_rank

CHUNK_ENTRIES = 2**14  # The matrices of one chunk stay in the cache.
FEWEST_PER_CHUNK = 8

contract = functools.partial(jnp.einsum, precision="highest")


class Blocks(NamedTuple):
    """The matrices ``sum_k across[k] * eigenvalues[k, f]`` at the frequencies ``f``.

    Attributes:
        across: ``(terms, layers, layers)``.
        eigenvalues: ``(terms, frequencies)``.
    """

    across: Array
    eigenvalues: Array

    def matrices(self) -> Array:
        """Return all the matrices, ``(layers, layers, frequencies)``."""
        return contract("kij,kf->ijf", *self)

    def multiply(self, vectors: Array) -> Array:
        """Multiply vectors ``(..., layers, frequencies)``, without forming the matrices."""
        first, *others = (
            contract("ij,...jf->...if", across, vectors) * with_rank(eigenvalues, vectors.ndim)
            for across, eigenvalues in zip(*self, strict=True)
        )
        return sum(others, first)


def invert(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses and log-determinants of symmetric matrices ``(layers, layers, count)``.

    This is the sweep operator, whose accuracy does not depend on the units of the rows. The
    log-determinant is NaN unless a matrix is positive definite beyond round-off.
    """
    rows = np.arange(len(matrices))

    def pivot_on(swept: Array, row: Array | int) -> tuple[Array, Array, Array]:
        pivot, entries = swept[row, row], jnp.where((rows == row)[:, None], -1, swept[row])
        return entries, entries / pivot[None], pivot

    # The next row is prepared in the step before, which keeps its division out of the inner loop.
    def sweep(carry: tuple, row: Any) -> tuple[tuple, Array]:
        swept, entries, ratios, pivot = carry
        kept = ((rows != row)[:, None] & (rows != row)[None]).astype(swept.dtype)
        swept = swept * kept[..., None] - entries[:, None] * ratios[None]
        return (swept, *pivot_on(swept, jnp.minimum(row + 1, rows[-1]))), pivot

    (swept, *_), pivots = jax.lax.scan(sweep, (matrices, *pivot_on(matrices, 0)), rows)
    round_off = 4 * len(rows) * float(jnp.finfo(pivots.dtype).eps) * jnp.abs(matrices[rows, rows])
    return -swept, jnp.log(jnp.where(pivots > round_off, pivots, jnp.nan)).sum(axis=0)


def map_frequencies(
    function: Callable[..., tuple[Any, Any]], blocks: Blocks, counts: AnyArray, *arrays: Array
) -> tuple[Any, Any]:
    """Call ``function(blocks, counts, *arrays)`` on one chunk of the frequencies at a time.

    ``counts`` says how often each frequency counts in a sum. The function returns two pytrees: the
    first is added up over the chunks, and the second is joined along its last axis.
    """
    total, layers = len(counts), blocks.across.shape[-1]
    chunks = math.ceil(total / max(CHUNK_ENTRIES // layers**2, FEWEST_PER_CHUNK))

    def split(array: AnyArray, mode: str = "edge") -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -total % chunks)], mode)
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], chunks, -1), -2, 0)

    def join(parts: Array) -> Array:
        return jnp.moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1)[..., :total]

    sums, joined = jax.lax.map(
        lambda own: function(Blocks(blocks.across, own[0]), *own[1:]),
        (split(blocks.eigenvalues), split(counts, "constant"), *map(split, arrays)),
    )
    return jax.tree.map(lambda x: x.sum(axis=0), sums), jax.tree.map(join, joined)


def pull_back(blocks: Blocks, slopes: Array) -> Blocks:
    """Turn a gradient in the matrices ``(layers, layers, frequencies)`` into one in ``blocks``."""
    return Blocks(
        contract("ijf,kf->kij", slopes, blocks.eigenvalues),
        contract("ijf,kij->kf", slopes, blocks.across),
    )


def inner_product(left: Any, right: Any) -> Array:
    """Return the sum of the products of all entries of two pytrees."""
    products = jax.tree.map(lambda a, b: jnp.sum(a * b), left, right)
    return functools.reduce(jnp.add, jax.tree.leaves(products))


def deviance_with_slopes(blocks: Blocks, counts: Array, vectors: Array) -> tuple[Array, Any]:
    """Return what ``deviance`` does, and the gradient of each part in the blocks and vectors."""

    def of_chunk(own: Blocks, counts: Array, vectors: Array) -> tuple[Any, Any]:
        inverses, logdets = invert(own.matrices())
        solved = (inverses[None] * vectors[:, None]).sum(axis=2)
        weighted = solved * counts[None, None]
        outer = (weighted[:, :, None] * solved[:, None]).sum(axis=0)
        by_logdet = pull_back(own, inverses * counts[None, None])
        by_squares = pull_back(own, -outer)
        values = jnp.stack([jnp.sum(counts * logdets), jnp.sum(weighted * vectors)])
        across, eigenvalues = zip(by_logdet, by_squares, strict=True)
        return (values, across), (eigenvalues, 2 * weighted)

    (values, across), (eigenvalues, by_vectors) = map_frequencies(of_chunk, blocks, counts, vectors)
    return values, (*map(Blocks, across, eigenvalues), by_vectors)


@jax.custom_jvp
def deviance(blocks: Blocks, counts: Array, vectors: Array) -> Array:
    """Return the sums of ``log det M`` and of ``v' M^-1 v`` over the frequencies, as a pair.

    ``vectors`` has the shape ``(count, layers, frequencies)``. The gradient is found in the same
    pass, so that no matrix has to be kept for it.
    """
    return deviance_with_slopes(blocks, counts, vectors)[0]


@deviance.defjvp
def deviance_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Pair the gradients with the tangents. A matrix without a density passes on none."""
    values, slopes = deviance_with_slopes(*primals)
    by_logdet, *by_squares = jax.tree.map(lambda x: jnp.where(jnp.isnan(values[0]), 0, x), slopes)
    blocks, _, vectors = tangents
    changes = inner_product(by_logdet, blocks), inner_product(by_squares, [blocks, vectors])
    return values, jnp.stack(changes)
