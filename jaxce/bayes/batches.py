"""Pytrees whose arrays all begin with the same number of batch axes.

Such an axis has length 1 where an array is shared by the batch. NumPyro's ``scan`` puts one more
axis in front of every array of a distribution, which keeps this form.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import Tree

Shape = tuple[int, ...]


def with_more_axes(tree: Tree, count: int) -> Tree:
    """Put ``count`` axes of length 1 in front of every array of the tree."""
    if not count:
        return tree
    return jax.tree.map(lambda x: x[(None,) * count] if eqx.is_array(x) else x, tree)


def batch_shape_of(tree: object, rank: int) -> Shape:
    """Return the shape to which the first ``rank`` axes of all arrays broadcast."""
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return np.broadcast_shapes((1,) * rank, *(array.shape[:rank] for array in arrays))


def first_member(tree: Tree, rank: int) -> Tree:
    """Return the first member of a batch, without the batch axes."""
    if not rank:
        return tree
    return jax.tree.map(lambda x: x[(*[0] * rank, ...)] if eqx.is_array(x) else x, tree)


def member_keys(key: Array, shape: Shape) -> Array:
    """Return a random key for each member of a batch. Without a batch it is the key itself."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    return jax.random.split(key, shape) if shape else key


def over_batch(
    function: Callable[..., Tree], shape: Shape, *trees: object, in_turn: bool = False
) -> Tree:
    """Call ``function(*trees)`` for each member of a batch, tracing it once.

    The axes of the results begin with ``shape``.

    Shared arrays are not copied, and stay concrete if they were. The members are vectorised, or
    taken ``in_turn``. The second suits solves: each stops after its own number of iterations, and
    their factorisations do not go to LAPACK in batches, which can deadlock.
    """
    if not shape:
        return function(*trees)
    rank, count = len(shape), math.prod(shape)
    own, shared = eqx.partition(trees, lambda x: eqx.is_array(x) and math.prod(x.shape[:rank]) != 1)
    shared = first_member(shared, rank)

    def flattened(array: Array) -> Array:
        own_shape = array.shape[rank:]
        return jnp.broadcast_to(array, shape + own_shape).reshape(count, *own_shape)

    def member(arrays: tuple) -> Tree:
        return function(*eqx.combine(arrays[0], shared))

    rows = jax.tree.map(flattened, own), np.arange(count)
    results = jax.lax.map(member, rows) if in_turn else jax.vmap(member)(rows)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)
