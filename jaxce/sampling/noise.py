"""Complex white noise, made quickly: random numbers can cost more than the FFT."""

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.embedding.circulant import normal

Noise = Literal["single", "double"]

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(5))]


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Return two random 32-bit words for a counter of two words, by JAX's own Threefry-2x32.

    On a CPU JAX runs its rounds as a loop over whole arrays. Written out, they fuse with their
    consumer into one vectorised pass, which also compiles faster.
    """
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), np.uint32)
    # A key that is a constant under jit would have all its noise computed by the compiler, slowly.
    words = jax.lax.optimization_barrier(words)
    schedule = words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)
    first, second = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for bits in ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = first ^ (second << bits | second >> (32 - bits))
        first, second = first + schedule[group % 3], second + schedule[(group + 1) % 3] + group
    return first, second


def complex_noise(
    key: Array, stream: Array, shape: tuple[int, ...], dtype: np.dtype, noise: Noise
) -> Array:
    """Draw complex noise whose real and imaginary parts are independent and standard normal.

    Each ``stream`` number gives noise of its own.

    "single" takes Box and Muller's polar form from 64 raw bits, in single precision. Its radius
    ends at 6.8, which 1 in 10^10 exceeds.
    """
    if noise == "double":
        return jax.lax.complex(*normal(jax.random.fold_in(key, stream), (2, *shape), dtype))
    # Counters that begin with 0 are left to split and fold_in, which the key may also be given.
    place = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    first, second = threefry(key, jnp.asarray(stream, np.uint32) + 1, place)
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
