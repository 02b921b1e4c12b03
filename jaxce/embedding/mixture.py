"""The wrapped spectrum of a mixture of Gaussians, with no Bessel function and no image loop."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import along, frequencies, open_mesh, outer_sum, rfftn, with_rank
from jaxce.covariance.interpolation import evaluate_by_table
from jaxce.covariance.matern import GaussianMixture
from jaxce.covariance.periodic import image_sum, periodic_sum
from jaxce.covariance.radial import combine

WHITE_WIDTH = 0.11  # A Gaussian with a smaller sd, in cells, is white noise to 1e-17.
WIDE_WIDTH = 1.1  # One with a larger sd has only its two nearest aliases, to 1e-10.


def theta(variance: Array, frequency: np.ndarray) -> Array:
    """Return the lattice spectra of 1-D Gaussians, with shape ``(..., variances, frequencies)``.

    Each is the theta function ``sum_h exp(-h^2 / (2 variance)) cos(w h)``.

    Three terms in frequency are enough for a wide Gaussian, and eight in space for a narrow one.
    """
    radians = np.abs(frequency)[..., None, :]
    aliases = np.stack([(radians + 2 * np.pi * turns) ** 2 / 2 for turns in (-1, 0, 1)])
    lags = along(np.arange(1, 8), 0, aliases.ndim)

    def series(variance: Array) -> Array:
        terms = jnp.exp(-variance[None] * aliases.astype(variance.dtype))
        wide = (terms[0] + terms[1] + terms[2]) * jnp.sqrt(2 * math.pi * variance)
        weights = jnp.exp(jnp.asarray(-(lags**2) / 2, variance.dtype) * (1 / variance)[None])
        cosines = 2 * np.cos(lags * radians).astype(variance.dtype)
        narrow = sum(weight * cosine for weight, cosine in zip(weights, cosines, strict=True))
        return jnp.where(variance > 0.8, wide, 1 + narrow)

    return entry_by_entry(series)(variance[..., None])


def entry_by_entry(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Differentiate a function that acts on each entry alone by one array of slopes.

    Any number of derivatives, forward or in reverse, then share one pass over the function.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slope = jax.jvp(function, primals, (jnp.ones_like(primals[0]),))
        return value, slope * tangents[0]

    return wrapped


def mixture_spectrum(cov: GaussianMixture, torus: Sequence[int], spacing: Sequence[float]) -> Array:
    """The eigenvalues of the wrapped covariance."""
    matrix = cov.range_matrix(len(torus))
    matrix /= jnp.asarray(spacing, matrix.dtype)[:, None]
    log_weights, t = cov.mixture(WHITE_WIDTH**2 / (2 * jnp.sum(matrix**2)))
    if not cov.aligned:
        return cov.variance * rotated_spectrum(log_weights, t, matrix, torus)
    # Each Gaussian separates by axis. All terms are positive, so tiny eigenvalues keep their
    # relative accuracy. They are even along every axis, so negative frequencies are only copied.
    radians = 2 * np.pi * np.arange(max(torus) // 2 + 1)[None] / np.array(torus)[:, None]
    tables = theta(2 * t[None] * jnp.sum(matrix**2, axis=1)[:, None], np.minimum(radians, np.pi))
    factors = [tables[axis, :, : size // 2 + 1] for axis, size in enumerate(torus)]
    spectrum = outer_sum(cov.variance * jnp.exp(log_weights), factors)
    for axis, size in enumerate(torus[:-1]):
        negative = jax.lax.slice_in_dim(spectrum, 1, (size + 1) // 2, axis=axis)
        spectrum = jnp.concatenate([spectrum, jnp.flip(negative, axis)], axis)
    return spectrum + jnp.finfo(spectrum.dtype).tiny


def rotated_spectrum(log_weights: Array, t: Array, matrix: Array, torus: Sequence[int]) -> Array:
    """Return the eigenvalues of a rotated mixture, for unit variance.

    The narrow Gaussians are summed in space, and the wide ones in frequency.
    """
    inverse = jnp.linalg.inv(matrix)
    is_wide = 2 * t >= WIDE_WIDTH**2 * jnp.sum(inverse**2)

    def narrow(lags: Sequence[np.ndarray]) -> Array:
        return gaussians(log_weights, 1 / (4 * t), ~is_wide, inverse, lags)

    def wide(indices: Sequence[np.ndarray]) -> Array:
        radians = [2 * np.pi * index / size for index, size in zip(indices, torus, strict=True)]
        log_volume = len(torus) / 2 * jnp.log(4 * math.pi * t) + jnp.linalg.slogdet(matrix)[1]
        return gaussians(log_weights + log_volume, t, is_wide, matrix.T, radians)

    base = periodic_sum(narrow, [np.arange(size) for size in torus], torus)
    indices = [np.arange(len(axis)) for axis in frequencies(torus)]
    return rfftn(base, torus).real + image_sum(wide, indices, dict(enumerate(torus)), 1)


def gaussians(
    log_heights: Array, rates: Array, included: Array, matrix: Array, axes: Sequence[np.ndarray]
) -> Array:
    """Evaluate ``sum_j height_j exp(-rate_j |matrix x|^2)`` on the mesh of these ``axes``.

    The sum is over the ``included`` terms only.
    """
    mesh = open_mesh([jnp.asarray(axis, matrix.dtype) for axis in axes])
    squared = jnp.asarray(sum(combine(row, mesh) ** 2 for row in matrix))
    rates = jnp.where(included, rates, rates.max())
    log_heights = jnp.where(included, log_heights, -200)
    farthest = jax.lax.stop_gradient(100 / rates.min())

    def logarithm(x: Array, log_heights: Array, rates: Array) -> Array:
        log_heights, rates = with_rank(log_heights, x.ndim + 1), with_rank(rates, x.ndim + 1)
        return jax.nn.logsumexp(log_heights - x[..., None] * rates, axis=-1)

    origin = squared == 0
    positive = jnp.where(origin | (squared > farthest), farthest, squared)
    away = evaluate_by_table(logarithm, positive, log_heights, rates)
    return jnp.where(origin, jnp.exp(log_heights).sum(), jnp.exp(away))
