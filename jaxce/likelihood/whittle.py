"""Whittle's likelihood and its debiased form, with a taper and with gaps."""

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import cast, irfftn, open_mesh, rfftn
from jaxce.covariance import Covariance
from jaxce.embedding import Circulant, Wrapped
from jaxce.embedding.base import at_grid_lags, fold, grid_lags
from jaxce.embedding.choice import check_model
from jaxce.embedding.circulant import periodogram
from jaxce.grid import Grid
from jaxce.likelihood.local_whittle import local_whittle
from jaxce.measurement.observations import checked_data, checked_mean
from jaxce.operators.toeplitz import Toeplitz


def cosine_taper(grid: Grid, fraction: float) -> np.ndarray:
    """Weights that rise as a cosine over this fraction of each axis, half of it at each end."""
    if not 0 <= fraction <= 1:
        raise ValueError(f"taper is a fraction between 0 and 1, not {fraction!r}.")
    factors = []
    for size, closed in zip(grid.shape, grid.periodic, strict=True):
        edge = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size))
        rise = np.ones(size) if closed or not fraction else 2 * edge / (fraction * size)
        factors.append(np.sin(np.pi / 2 * np.minimum(rise, 1)) ** 2)
    return functools.reduce(operator.mul, open_mesh(factors))


def modulation(observed: Array, grid: Grid, taper: float, dtype: np.dtype) -> Array:
    """Return the data's weights: the taper with 0 in the gaps, scaled to a mean square of 1."""
    weights = jnp.where(observed, cosine_taper(grid, taper).astype(dtype), 0)
    return weights / jnp.sqrt(jnp.mean(weights**2))


def whittle_spectrum(cov: Covariance, grid: Grid, weights: Array, debiased: bool) -> Array:
    """The lattice spectrum or, if ``debiased``, the expected periodogram of the weighted field."""
    if not debiased:
        return Wrapped(1).circulant(cov, grid).eigenvalues
    exact = Toeplitz.exact(cov, grid)
    doubled = [2 * size for size in grid.shape]
    overlap = irfftn(jnp.abs(rfftn(weights, doubled)) ** 2, doubled) / grid.size
    base = fold(exact.table * at_grid_lags(overlap, grid), grid_lags(grid), grid.shape)
    return rfftn(base, grid.shape).real


def spectral_log_density(spectrum: Array, power: Array, share: Array, grid: Grid) -> Array:
    """Return Whittle's log density of the periodogram ``power``, times the observed ``share``."""
    return share * Circulant(spectrum, jnp.asarray(True), grid.shape).periodogram_log_prob(power)


def whittle_log_likelihood(
    cov: Covariance,
    grid: Grid,
    data: ArrayLike,
    mean: ArrayLike = 0.0,
    *,
    taper: float = 0.0,
    debiased: bool = False,
) -> Array:
    """Return Whittle's approximation of the log-likelihood.

    It is ``-(n / cells) / 2 * sum(log(2 pi f) + periodogram / f)`` over the grid's frequencies.

    Gaps are set to the mean, and the periodogram is rescaled for them and for the taper. With
    the lattice spectrum as ``f`` this is biased, by the edges and much more by gaps.

    For a blend of stationary models the grid must be complete. The log-determinant is the sum over
    cells of the mean log local spectrum, and the quadratic form is solved for on the grid's torus.

    Args:
        taper: The fraction of each axis that a cosine taper covers.
        debiased: Take the exact expectation of that periodogram as ``f``.

    Example:
        >>> value = whittle_log_likelihood(jaxce.Nugget(1.0), jaxce.Grid(4), np.zeros(4))
        >>> bool(np.isclose(value, -2 * np.log(2 * np.pi)))
        True
    """
    check_model(cov, grid)
    values, taper, debiased = checked_data(data, grid), float(taper), bool(debiased)
    if not cov.has_spectrum:
        return local_whittle(cov, grid, values, mean, plain=not (taper or debiased))
    observed = ~jnp.isnan(values)
    residual = jnp.where(observed, jnp.where(observed, values, 0) - checked_mean(mean, values), 0)
    weights = modulation(observed, grid, taper, values.dtype)
    spectrum = whittle_spectrum(cast(cov, values.dtype), grid, weights, debiased)
    share = observed.sum().astype(values.dtype) / math.prod(grid.shape)
    return spectral_log_density(spectrum, periodogram(weights * residual, grid.shape), share, grid)
