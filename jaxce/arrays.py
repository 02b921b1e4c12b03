"""Small array helpers that every layer shares."""

from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

Tree = TypeVar("Tree")
# For code that runs in NumPy on the host, and in JAX when it is traced.
AnyArray = Array | np.ndarray
# For a function that returns a NumPy array if it is given one, and else a JAX array.
SameArray = TypeVar("SameArray", Array, np.ndarray)
# ``lax.while_loop``, or a loop on the host with its signature.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]


def concrete(tree: Tree) -> Tree | None:
    """Return the tree with NumPy leaves, or None if ``jit`` or ``vmap`` hides a value.

    ``grad`` hides nothing: a choice made from these values is simply not differentiated.
    """

    def reveal(leaf: ArrayLike) -> np.ndarray:
        return np.asarray(jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf)

    try:
        return jax.tree.map(reveal, tree)
    except jax.errors.TracerArrayConversionError:
        return None


def is_traced(tree: object) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether ``jit`` or a loop is being traced, so that even constants give traced results."""
    return is_traced(jax.device_put(np.zeros(())))


def namespace(tree: object) -> ModuleType:
    """Return ``jax.numpy`` if any leaf is traced, and NumPy otherwise.

    Small steps in NumPy cost no compilation.
    """
    return jnp if is_traced(tree) else np


def float_dtype(tree: object) -> np.dtype:
    """Return single precision if any leaf has it, and JAX's default floating type otherwise."""
    dtypes = [getattr(leaf, "dtype", np.dtype(float)) for leaf in jax.tree.leaves(tree)]
    single = any(jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8 for dtype in dtypes)
    return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Convert every leaf of the tree to a JAX array of this type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def stack_trees(trees: Iterable[Tree]) -> Tree:
    """Stack trees of one structure along a new first axis of every leaf, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Return ``chosen`` if the scalar condition holds, and ``otherwise`` if it does not.

    The two trees must have the same structure.
    """
    xp = namespace((condition, chosen, otherwise))
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)


def branch(condition: ArrayLike, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Call one of two functions, by ``lax.cond`` or, if the condition is known, a plain ``if``."""
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and gradient 0 at and below 0. NaN stays NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def along(vector: SameArray, axis: int, ndim: int) -> SameArray:
    """Reshape a vector so that it broadcasts along one of ``ndim`` axes."""
    return vector.reshape([-1 if other == axis else 1 for other in range(ndim)])


def with_rank(array: ArrayLike, ndim: int) -> Array:
    """Add first axes of length 1 to the array until it has ``ndim`` axes.

    This is what broadcasting does unasked, unless ``jax_numpy_rank_promotion`` forbids it. A NumPy
    array stays one, so that its values are still known inside ``jit``.
    """
    xp: ModuleType = np if isinstance(array, np.ndarray) else jnp
    return xp.expand_dims(array, tuple(range(ndim - np.ndim(array))))


def broadcasts_to(shape: Sequence[int], whole: Sequence[int]) -> bool:
    """Whether an array of this shape can be broadcast to the shape ``whole``."""
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(size in (1, other) for size, other in pairs)


def open_mesh(vectors: Sequence[SameArray]) -> list[SameArray]:
    """Reshape one vector per axis so that they broadcast against each other."""
    return [along(vector, axis, len(vectors)) for axis, vector in enumerate(vectors)]


def stacked_mesh(vectors: Sequence[AnyArray]) -> Array:
    """All combinations of the vectors' entries, with shape ``(*lengths, ndim)``."""
    return jnp.stack(jnp.meshgrid(*vectors, indexing="ij"), axis=-1)


def outer_sum(weights: Array, factors: Sequence[Array]) -> Array:
    """Return a weighted sum of outer products, computed as one matrix product.

    The sum is ``sum_j weights[j] factors[0][j, :] x ... x factors[-1][j, :]``.
    """
    left = weights[:, None]
    for factor in factors[:-1]:
        left = (left[:, :, None] * factor[:, None, :]).reshape(len(weights), -1)
    product = jnp.matmul(left.T, factors[-1], precision="highest")
    return product.reshape([factor.shape[1] for factor in factors])


def frequencies(shape: Sequence[int]) -> list[np.ndarray]:
    """Return the torus's frequencies along each axis, in radians per cell.

    They are in the layout of ``rfftn``, so the last axis has only the non-negative ones.
    """
    full = [np.fft.fftfreq(size) for size in shape[:-1]]
    return [2 * np.pi * cycles for cycles in (*full, np.fft.rfftfreq(shape[-1]))]


def rfftn(x: AnyArray, shape: Sequence[int]) -> Array:
    """The real FFT over the last ``len(shape)`` axes. XLA itself takes at most three at once."""
    x = jnp.fft.rfftn(x, shape[-3:], axes=range(-min(len(shape), 3), 0))
    return jnp.fft.fft(x, shape[0], axis=-4) if len(shape) == 4 else x


def irfftn(x: Array, shape: Sequence[int]) -> Array:
    """The inverse of ``rfftn``."""
    x = jnp.fft.ifft(x, axis=-4) if len(shape) == 4 else x
    return jnp.fft.irfftn(x, shape[-3:], axes=range(-min(len(shape), 3), 0))
