"""Fast draws of the grid's part of a circulant field."""

import math
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.embedding.circulant import Circulant
from jaxce.grid import Grid

Noise = Literal["single", "double"]

SLAB_CELLS = 2**15  # Noise is made and transformed in slabs that stay in the cache.
SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(5))]


def complex_noise(key: Array, shape: tuple[int, ...], dtype: np.dtype, noise: Noise) -> Array:
    """Independent standard normal real and imaginary parts.

    Random numbers cost more than the FFT, so "single" takes Box and Muller's polar form from 64
    raw bits, in single precision. Its radius ends at 6.8, which 1 in 10^10 exceeds.
    """
    if noise == "double":
        return jax.lax.complex(*jax.random.normal(key, (2, *shape), dtype))
    if jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
        both = jax.random.bits(key, shape, np.uint64)
        first, second = (both >> 32).astype(np.uint32), both.astype(np.uint32)
    else:
        first, second = jax.random.bits(key, (2, *shape), np.uint32)
    radius = jnp.sqrt(-2 * jnp.log((first.astype(np.float32) + 0.5) * 2.0**-32))
    # The angle is drawn within one quadrant, where a short series is exact to the precision and
    # vectorises, unlike the library's sine. Two more bits choose the quadrant.
    angle = ((second >> 2).astype(np.int32).astype(np.float32) * 2.0**-30 - 0.5) * (math.pi / 2)
    series = jnp.zeros_like(angle)
    for coefficient in SINE_SERIES:
        series = series * angle**2 + coefficient
    sine = angle * series
    cosine = jnp.sqrt(1 - sine**2)
    radius = jnp.where(second & 1, -radius, radius)
    real, imaginary = jnp.where(second & 2, sine, cosine), jnp.where(second & 2, cosine, sine)
    return jax.lax.complex((radius * real).astype(dtype), (radius * imaginary).astype(dtype))


def full_layout(half: Array, shape: tuple[int, ...]) -> Array:
    """A real, even spectrum at all frequencies, from the layout of ``rfftn``."""
    mirrored = jnp.flip(half[..., 1 : (shape[-1] + 1) // 2])
    others = tuple(range(len(shape) - 1))
    return jnp.concatenate([half, jnp.roll(mirrored, 1, others) if others else mirrored], axis=-1)


class CirculantSampler(eqx.Module):
    """Draws on the grid, two from each complex FFT.

    Attributes:
        amplitude: ``sqrt(eigenvalue / cells)`` at all frequencies; NaN if the embedding is invalid.
    """

    amplitude: Array
    grid: Grid = eqx.field(static=True)
    noise: Noise = eqx.field(static=True)

    @classmethod
    def of(cls, circulant: Circulant, grid: Grid, noise: Noise = "single") -> "CirculantSampler":
        """Prepare the amplitudes."""
        half = circulant.root() / math.sqrt(circulant.size)
        return cls(full_layout(half, circulant.shape), grid, noise)

    def pair(self, key: Array) -> Array:
        """Two independent fields, ``(2, *grid.shape)``. Each pass drops the padding it can."""
        shape, torus = self.grid.shape, self.amplitude.shape

        def slab(key: Array, amplitude: Array) -> Array:
            values = amplitude * complex_noise(key, amplitude.shape, amplitude.dtype, self.noise)
            for axis in reversed(range(1, len(shape))):
                values = jax.lax.slice_in_dim(
                    jnp.fft.fft(values, axis=axis), 0, shape[axis], 1, axis
                )
            return values

        most = max(SLAB_CELLS // math.prod(torus[1:]), 1) if len(shape) > 1 else torus[0]
        rows = max(count for count in range(1, most + 1) if torus[0] % count == 0)
        slabs = self.amplitude.reshape(-1, rows, *torus[1:])
        values = jax.lax.map(lambda pair: slab(*pair), (jax.random.split(key, len(slabs)), slabs))
        values = jnp.fft.fft(values.reshape(torus[0], *shape[1:]), axis=0)[: shape[0]]
        return jnp.stack([values.real, values.imag])

    def sample(self, key: Array, num: int) -> Array:
        """``(num, *grid.shape)``. A larger ``num`` begins with the same draws."""
        pairs = (num + 1) // 2
        together = min(4 * SLAB_CELLS // self.amplitude.size, pairs)
        fields = map_batched(lambda i: self.pair(jax.random.fold_in(key, i)), pairs, together)
        return fields.reshape(-1, *self.grid.shape)[:num]


def map_batched(function: Callable[[Array], Array], count: int, together: int) -> Array:
    """``function(0), ..., function(count - 1)``, some at a time, with the function traced once."""
    if together <= 1:
        return jax.lax.map(function, jnp.arange(count))
    batches = math.ceil(count / together)
    indices = jnp.arange(batches * math.ceil(count / batches)).reshape(batches, -1)
    results = jax.lax.map(jax.vmap(function), indices)
    return results.reshape(-1, *results.shape[2:])[:count]
