"""The wrapped spectrum of a mixture of Gaussians, with no Bessel function and no image loop."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import frequencies, open_mesh, outer_sum, rfftn, with_rank
from jaxce.covariance.interpolation import evaluate_by_table
from jaxce.covariance.matern import GaussianMixture
from jaxce.covariance.periodic import image_sum, periodic_sum
from jaxce.covariance.radial import combine

WHITE_WIDTH = 0.11  # A Gaussian with a smaller sd, in cells, is white noise to 1e-17.
WIDE_WIDTH = 1.1  # One with a larger sd has only its two nearest aliases, to 1e-10.


def theta(variance: Array, frequency: np.ndarray) -> Array:
    """Return the lattice spectra of 1-D Gaussians, with shape ``(variances, frequencies)``.

    Each is the theta function ``sum_h exp(-h^2 / (2 variance)) cos(w h)``.

    Three terms in frequency are enough for a wide Gaussian, and eight in space for a narrow one.
    """
    aliases = (np.abs(frequency) + 2 * np.pi * np.arange(-1, 2)[:, None]) ** 2 / 2
    wide = sum(
        jnp.exp(-variance[:, None] * alias[None].astype(variance.dtype)) for alias in aliases
    )
    wide *= jnp.sqrt(2 * math.pi * variance)[:, None]
    lags = np.arange(8)[:, None]
    cosines = jnp.asarray(np.where(lags, 2, 1) * np.cos(lags * frequency), variance.dtype)
    weights = jnp.exp(-jnp.asarray(lags.T**2 / 2, variance.dtype) / variance[:, None])
    narrow = jnp.matmul(weights, cosines, precision="highest")
    return jnp.where(variance[:, None] > 0.8, wide, narrow)


def mixture_spectrum(cov: GaussianMixture, torus: Sequence[int], spacing: Sequence[float]) -> Array:
    """The eigenvalues of the wrapped covariance."""
    matrix = cov.range_matrix(len(torus))
    matrix /= jnp.asarray(spacing, matrix.dtype)[:, None]
    log_weights, t = cov.mixture(WHITE_WIDTH**2 / (2 * jnp.sum(matrix**2)))
    if not cov.aligned:
        return cov.variance * rotated_spectrum(log_weights, t, matrix, torus)
    # Each Gaussian separates by axis. All terms are positive, so tiny eigenvalues keep their
    # relative accuracy.
    squared = jnp.sum(matrix**2, axis=1)
    factors = [theta(2 * t * squared[axis], w) for axis, w in enumerate(frequencies(torus))]
    spectrum = outer_sum(cov.variance * jnp.exp(log_weights), factors)
    return jnp.maximum(spectrum, jnp.finfo(spectrum.dtype).tiny)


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
