"""The covariance matrix among the layers along one axis."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import float_dtype, safe_sqrt
from jaxce.covariance import Covariance
from jaxce.covariance.base import Combination
from jaxce.embedding.base import fast_size
from jaxce.layered.coregional import Coregional, is_band_model
from jaxce.layered.lasting import Constant
from jaxce.operators.convolution import look_up

MOST_SUBDIVISIONS = 64  # Months lie on a lattice that is 28 times as fine as their shortest step.


def common_lattice(positions: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return the positions as whole numbers of one step, and that step.

    The result is None if there is no such step, or if it would have more lags than pairs.
    """
    offsets = positions - positions.min()
    shortest = np.diff(np.sort(offsets)).min(initial=offsets.max() or 1.0)
    for parts in range(1, MOST_SUBDIVISIONS + 1):
        steps = offsets / shortest * parts
        if steps.max() > len(positions) ** 2:
            break
        if np.abs(steps - steps.round()).max() <= 1e-9:
            return steps.round().astype(int), float(shortest / parts)
    return None


def matrix_among(cov: Covariance, positions: np.ndarray) -> Array:
    """Return the covariances ``(layers, layers)`` among layers at these positions."""
    if isinstance(cov, Coregional):
        return jnp.asarray(cov.matrix, float_dtype(cov))
    if isinstance(cov, Combination) and is_band_model(cov):
        return cov.join(matrix_among(term, positions) for term in cov.terms)
    lags = np.subtract.outer(positions, positions)
    return cov.on_mesh([jnp.asarray(lags, float_dtype(cov))])


class Across(eqx.Module):
    """A symmetric matrix among layers. If they lie on a lattice, it is stored by lag.

    Attributes:
        values: The covariance at each lag of the lattice; without one, the whole matrix.
        places: Each layer's place on the lattice, or None.
        is_constant: Whether all entries are the same, so that one layer stands for all.
    """

    values: Array
    places: tuple[int, ...] | None = eqx.field(static=True)
    is_constant: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, cov: Covariance, positions: np.ndarray) -> "Across":
        """Evaluate a one-dimensional covariance among layers at these positions."""
        if type(cov) is Constant:
            return cls(jnp.full(1, cov.variance, float_dtype(cov)), (0,) * len(positions), True)
        lattice = None if is_band_model(cov) else common_lattice(positions)
        if lattice is None:
            return cls(matrix_among(cov, positions), None)
        places, step = lattice
        return cls(cov.table([np.arange(places.max() + 1)], [step]), tuple(places.tolist()))

    @property
    def matrix(self) -> Array:
        """The whole matrix, ``(layers, layers)``."""
        if self.places is None:
            return self.values
        return self.block(jnp.arange(len(self.places), dtype=jnp.int32))

    def block(self, layers: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among layer numbers of shape ``(..., m)``."""
        if self.is_constant:
            return jnp.broadcast_to(self.values[0], (*layers.shape, layers.shape[-1]))
        if self.places is None:
            rows = layers * np.int32(self.values.shape[-1])
            return look_up(self.values, rows[..., :, None] + layers[..., None, :])
        places = look_up(np.array(self.places, np.int32), layers)
        return look_up(self.values, jnp.abs(places[..., :, None] - places[..., None, :]))

    def multiply(self, stack: Array, axis: int) -> Array:
        """Multiply an array with the matrix along one of its axes."""
        places = self.places
        if self.is_constant:
            return jnp.broadcast_to(self.collapse(stack, axis), stack.shape)
        if places is None or len(places) ** 2 <= thresholds.DENSE_LAYERS * (max(places) + 1):
            return along_axis(self.matrix, stack, axis)
        return jnp.moveaxis(self.convolve(jnp.moveaxis(stack, axis, -1)), -1, axis)

    def collapse(self, stack: Array, axis: int) -> Array:
        """Do what ``multiply`` does, but give layers that are all the same only once."""
        if self.is_constant:
            return self.values[0] * stack.sum(axis=axis, keepdims=True)
        return self.multiply(stack, axis)

    def convolve(self, series: Array) -> Array:
        """Multiply along the last axis by FFT, in a time that is near-linear in the layers."""
        places, span = np.array(self.places), len(self.values)
        length = fast_size(2 * span - 1)
        # The lags from 0 up give half of the even spectrum, in which lag 0 counts only once.
        eigenvalues = 2 * jnp.fft.rfft(self.values, length).real - self.values[0]
        complete = np.array_equal(places, np.arange(span))

        def product(rows: Array) -> Array:
            if not complete:
                rows = jnp.zeros_like(rows, shape=(len(rows), span)).at[:, places].set(rows)
            result = jnp.fft.irfft(eigenvalues[None] * jnp.fft.rfft(rows, length), length)
            return result[:, :span] if complete else result[:, places]

        rows = series.reshape(-1, len(places))
        most = max(thresholds.CACHED_TRANSFORM_CELLS // length, 1)
        chunks = math.ceil(len(rows) / most)
        padded = jnp.pad(rows, ((0, -len(rows) % chunks), (0, 0)))
        products = jax.lax.map(product, padded.reshape(chunks, -1, len(places)))
        return products.reshape(-1, len(places))[: len(rows)].reshape(series.shape)

    def root(self) -> Array:
        """Return a matrix ``S`` with ``S S'`` equal to this one, up to round-off.

        The matrix may be singular, as that of a ``Constant`` is, and its rows may differ in units.
        """
        matrix = self.matrix
        variances = jnp.diag(matrix)
        jitter = 8 * len(matrix) * float(jnp.finfo(matrix.dtype).eps)
        empty = variances <= 0
        lower = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(empty, 1, jitter * variances)))
        return jnp.where(empty[:, None], 0, lower)

    def thin_root(self) -> Array:
        """Return a root like ``root``, which has only one column if that is enough."""
        if self.is_constant:
            return jnp.full((len(self.places or ()), 1), safe_sqrt(self.values[0]))
        return self.root()


def along_axis(matrix: Array, stack: Array, axis: int) -> Array:
    """Multiply an array with a matrix along one of its axes."""
    product = jnp.tensordot(matrix, stack, (1, axis), precision="highest")
    return jnp.moveaxis(product, 0, axis)
