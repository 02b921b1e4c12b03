"""The covariance matrix of a field on a torus, which the FFT diagonalises."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, SameArray, irfftn, namespace, rfftn, safe_sqrt, with_rank


def multiplicity(shape: Sequence[int]) -> np.ndarray:
    """How many of the torus's frequencies each entry along ``rfftn``'s last axis stands for."""
    index = np.arange(shape[-1] // 2 + 1)
    return np.where((index == 0) | (2 * index == shape[-1]), 1, 2).astype(np.int8)


def periodogram(z: Array, shape: Sequence[int]) -> Array:
    """Return the periodogram ``|FFT(z)|^2 / cells`` over the last axes, in ``rfftn``'s layout."""
    transform = rfftn(z, shape)
    return (transform.real**2 + transform.imag**2) / math.prod(shape)


def only_round_off(eigenvalues: AnyArray, share: float = 1.0) -> AnyArray:
    """Whether eigenvalues from an FFT are non-negative up to its rounding error.

    That error is a few units of precision times their root mean square, at every frequency. Both
    tests are relative, so the verdict does not depend on the variance. ``share`` tightens them.
    """
    unit = share * max(4 * float(np.finfo(eigenvalues.dtype).eps), 1e-14)
    largest = namespace(eigenvalues).abs(eigenvalues).max()
    relative = eigenvalues / largest.clip(min=np.finfo(eigenvalues.dtype).tiny)
    negative = (-relative).clip(min=0)
    return (negative.max() <= 4 * unit) & (negative.mean() <= unit * (relative**2).mean() ** 0.5)


class Circulant(eqx.Module):
    """A covariance matrix on a torus, as ``jaxce.embed`` builds it. Each product costs two FFTs.

    The methods take fields of shape ``(..., *shape)``. If ``valid`` is false, ``sample``,
    ``color``, ``solve`` and ``logdet`` give NaN, and ``log_prob`` gives minus infinity.

    Attributes:
        eigenvalues: In the layout of ``rfftn``. Their inverse FFT is ``base``.
        valid: Whether the matrix is positive semidefinite up to round-off and, for an exact
            embedding, equals the covariance on the grid.
        shape: The shape of the torus.

    Example:
        >>> C = jaxce.embed(jaxce.Exponential(1.0, 3.0), jaxce.Grid((16, 16)), jaxce.Standard(2.0))
        >>> C.shape, bool(C.valid), C.sample(jax.random.key(0)).shape
        ((32, 32), True, (32, 32))
    """

    eigenvalues: Array
    valid: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The number of cells of the torus."""
        return math.prod(self.shape)

    @property
    def base(self) -> Array:
        """The covariance between cell 0 and every cell, with the shape of the torus."""
        return irfftn(self.eigenvalues, self.shape)

    def matvec(self, x: ArrayLike) -> Array:
        """Return the product ``C x``."""
        return self.filter(self.eigenvalues, x)

    def solve(self, x: ArrayLike) -> Array:
        """Return the solution ``C^-1 x``."""
        return self.filter(1 / self.definite_eigenvalues(), x)

    def logdet(self) -> Array:
        """Return the log-determinant of ``C``."""
        return self.total(jnp.log(self.definite_eigenvalues()))

    def color(self, noise: ArrayLike) -> Array:
        """Return ``C^(1/2) noise``, which has this covariance if the noise is standard normal."""
        return self.filter(self.root(), noise)

    def sample(self, key: Array, num: int | None = None) -> Array:
        """Draw one zero-mean field on the torus or, with ``num``, an array ``(num, *shape)``."""
        batch = () if num is None else (num,)
        return self.color(normal(key, (*batch, *self.shape), self.eigenvalues.dtype))

    def log_prob(self, z: ArrayLike) -> Array:
        """The complete-data log-likelihood of a zero-mean field on the torus.

        ``-(1/2) sum(log(2 pi eigenvalue) + periodogram / eigenvalue)`` over all frequencies.
        """
        return self.periodogram_log_prob(periodogram(self.check_field(z), self.shape))

    def periodogram_log_prob(self, power: Array) -> Array:
        """Compute ``log_prob`` from a field's periodogram.

        The mean of several periodograms gives the mean of their log densities.
        """
        usable = self.valid & (self.eigenvalues > 0).all()
        eigenvalues = jnp.where(usable, self.eigenvalues, 1)
        eigenvalues = with_rank(eigenvalues, power.ndim)
        total = self.total(jnp.log(2 * math.pi * eigenvalues) + power / eigenvalues)
        return jnp.where(usable, -total / 2, -jnp.inf)

    def root(self) -> Array:
        """The square roots of the eigenvalues; those negative by round-off count as 0."""
        return safe_sqrt(self.eigenvalues) * jnp.where(self.valid, 1, jnp.nan)

    def definite_eigenvalues(self) -> Array:
        """The eigenvalues, or NaN where the matrix has no inverse."""
        return jnp.where(self.valid & (self.eigenvalues > 0), self.eigenvalues, jnp.nan)

    def total(self, values: Array) -> Array:
        """The sum over all frequencies of values in the layout of ``rfftn``."""
        counts = with_rank(multiplicity(self.shape), values.ndim)
        return jnp.sum(values * counts, axis=tuple(range(-len(self.shape), 0)))

    def filter(self, response: Array, x: ArrayLike) -> Array:
        """Multiply each frequency of ``x`` by ``response``."""
        transform = rfftn(self.check_field(x), self.shape)
        return irfftn(with_rank(response, transform.ndim) * transform, self.shape)

    def check_field(self, x: ArrayLike) -> Array:
        """Return ``x`` as an array, and refuse it unless its last axes are those of the torus.

        The FFT would otherwise pad or cut it in silence.
        """
        x = jnp.asarray(x)
        if x.shape[-len(self.shape) :] != self.shape:
            raise ValueError(f"The field has shape {x.shape}, but the torus is {self.shape}.")
        return x


def full_layout(half: SameArray, shape: tuple[int, ...]) -> SameArray:
    """Extend a real, even spectrum from the layout of ``rfftn`` to all frequencies."""
    xp = np if isinstance(half, np.ndarray) else jnp
    mirrored = xp.flip(half[..., 1 : (shape[-1] + 1) // 2])
    others = tuple(range(len(shape) - 1))
    return xp.concatenate([half, xp.roll(mirrored, 1, others) if others else mirrored], axis=-1)


def normal(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Draw standard normal values as a flat vector, and give them this shape.

    ``jax.random.normal`` on its own takes ten seconds to compile for five axes.
    """
    flat = jax.random.normal(key, (math.prod(shape),), dtype)
    return jax.lax.optimization_barrier(flat).reshape(shape)
