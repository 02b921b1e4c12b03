"""Fast draws of the grid's part of a circulant field."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.embedding.circulant import Circulant, full_layout, multiplicity
from jaxce.grid import Grid
from jaxce.sampling.noise import Noise, complex_noise

SLAB_CELLS = 2**15  # Noise is made and transformed in slabs that stay in the cache.


class CirculantSampler(eqx.Module):
    """A sampler on a torus, which gets two draws on the grid from each complex FFT.

    Attributes:
        amplitude: ``sqrt(eigenvalue / cells)`` at all frequencies; NaN if the embedding is invalid.
    """

    amplitude: Array
    grid: Grid = eqx.field(static=True)
    noise: Noise = eqx.field(static=True)

    @classmethod
    def of(cls, circulant: Circulant, grid: Grid, noise: Noise = "single") -> "CirculantSampler":
        """Build the sampler from the eigenvalues of a circulant."""
        half = circulant.root() / math.sqrt(circulant.size)
        return cls(full_layout(half, circulant.shape), grid, noise)

    def lines(self, key: Array, number: Array | int, count: int) -> Array:
        """Draw coloured noise, and transform it along every axis but the first.

        Only the first ``count`` frequencies of axis 0 are drawn.

        The shape is ``(count, cells across)``: each pass drops the padding that it can.
        """
        shape, torus = self.grid.shape, self.amplitude.shape

        def slab(stream: Array, amplitude: Array) -> Array:
            noise = complex_noise(key, stream, amplitude.shape, amplitude.dtype, self.noise)
            values = amplitude * noise
            for axis in reversed(range(1, len(shape))):
                values = jnp.fft.fft(values, axis=axis)
                values = jax.lax.slice_in_dim(values, 0, shape[axis], axis=axis)
            return values

        most = max(SLAB_CELLS // math.prod(torus[1:]), 1) if len(shape) > 1 else torus[0]
        rows = max(each for each in range(1, min(most, torus[0]) + 1) if torus[0] % each == 0)
        slabs = self.amplitude.reshape(-1, rows, *torus[1:])
        needed = math.ceil(count / rows)
        streams = number * len(slabs) + jnp.arange(needed)
        values = jax.lax.map(lambda each: slab(*each), (streams, slabs[:needed]))
        return values.reshape(needed * rows, -1)[:count]

    def pair(self, key: Array, number: Array) -> Array:
        """Draw two independent fields, as the real and the imaginary part of one transform."""

        def transform(lines: Array) -> Array:
            values = jnp.fft.fft(lines, axis=0)[: self.grid.shape[0]]
            return jnp.stack([values.real, values.imag])

        return by_columns(transform, self.lines(key, number, len(self.amplitude)))

    def single(self, key: Array) -> Array:
        """Draw one field at half a pair's cost: each frequency stands for its mirror image too."""
        length = len(self.amplitude)
        mirrored = multiplicity((length,))[:, None] == 2

        def transform(lines: Array) -> Array:
            lines = jnp.where(mirrored, lines * math.sqrt(0.5), lines.real)
            return jnp.fft.hfft(lines, length, axis=0)[: self.grid.shape[0]]

        return by_columns(transform, self.lines(key, 0, len(mirrored)))

    def sample(self, key: Array, num: int) -> Array:
        """Draw independent fields, with shape ``(num, *grid.shape)``.

        From two draws on, a larger ``num`` begins with the same ones.
        """
        if num == 1:
            return self.single(key).reshape(1, *self.grid.shape)
        pairs = (num + 1) // 2
        together = min(4 * SLAB_CELLS // self.amplitude.size, pairs)
        fields = map_batched(lambda number: self.pair(key, number), pairs, together)
        return fields.reshape(-1, *self.grid.shape)[:num]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_columns(transform: Callable[[Array], Array], lines: Array) -> Array:
    """Apply a linear map to each column, a few at a time so that they stay in the cache."""
    if lines.size <= 8 * SLAB_CELLS:
        return transform(lines)
    width = min(max(SLAB_CELLS // len(lines), 8), lines.shape[1])

    def add_slab(number: Array, result: Array) -> Array:
        slab = transform(jax.lax.dynamic_slice_in_dim(lines, number * width, width, 1))
        return jax.lax.dynamic_update_slice_in_dim(result, slab, number * width, result.ndim - 1)

    empty = jnp.zeros_like(jax.eval_shape(transform, lines))
    return jax.lax.fori_loop(0, math.ceil(lines.shape[1] / width), add_slab, empty)


@by_columns.defjvp
def by_columns_jvp(transform: Callable[[Array], Array], primals: tuple, tangents: tuple) -> tuple:
    """Transform the values and the tangents in one piece each, without the loop.

    The transpose of the loop would copy the whole array at every step.
    """
    return transform(*primals), transform(*tangents)


def map_batched(function: Callable[[Array], Array], count: int, together: int) -> Array:
    """Stack ``function(0), ..., function(count - 1)``, computing up to ``together`` at a time.

    The function is traced only once.
    """
    if together <= 1:
        return jax.lax.map(function, jnp.arange(count))
    batches = math.ceil(count / together)
    indices = jnp.arange(batches * math.ceil(count / batches)).reshape(batches, -1)
    results = jax.lax.map(jax.vmap(function), indices)
    return results.reshape(-1, *results.shape[2:])[:count]
