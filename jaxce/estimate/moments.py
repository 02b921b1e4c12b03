"""Rough scales of the data, from their variogram along each axis."""

from typing import NamedTuple

import numpy as np

from jaxce.arrays import AnyArray, namespace
from jaxce.embedding.base import fast_size
from jaxce.grid import Grid


def axis_variogram(residuals: AnyArray, observed: AnyArray, axis: int) -> tuple[AnyArray, AnyArray]:
    """Half the mean squared difference at lags 0, 1, ... along an axis, and the number of pairs.

    The arrays are 0 where nothing is observed, and all other axes are pooled.
    """
    xp, size = namespace((residuals, observed)), residuals.shape[axis]
    length = fast_size(2 * size)
    seen, values, squares = (
        xp.fft.rfft(xp.moveaxis(array, axis, -1).reshape(-1, size), length)
        for array in (observed.astype(residuals.dtype), residuals, residuals**2)
    )
    spectra = xp.stack([abs(seen) ** 2, (squares * seen.conj()).real - abs(values) ** 2])
    pairs, sums = xp.fft.irfft(spectra.sum(axis=1), length)[:, :size]
    # Transforms leave round-off where there is no pair.
    pairs = xp.where(pairs > 0.5, xp.round(pairs), 0)
    return xp.where(pairs > 0, xp.maximum(sums, 0) / xp.maximum(pairs, 1), 0), pairs


def among_layers(residuals: AnyArray, observed: AnyArray, grid: Grid, axis: int) -> AnyArray:
    """Return rough covariances among the layers along an axis, which are positive definite.

    The residuals ``(scenes, cells)`` are 0 in their gaps.
    """
    xp, size = namespace((residuals, observed)), grid.shape[axis]
    values, seen = (
        xp.moveaxis(x.reshape(-1, *grid.shape), axis + 1, 0).reshape(size, -1)
        for x in (residuals, observed)
    )
    scaled = values / xp.sqrt(xp.maximum(seen.sum(axis=1, keepdims=True), 1).astype(values.dtype))
    products = scaled @ scaled.T
    variances = xp.diag(products)
    # A layer without any variation borrows the least variance of the others.
    least = xp.where(variances > 0, variances, variances.max()).min()
    return 0.99 * products + xp.diag(xp.where(variances > 0, 0.01 * variances, least))


class Moments(NamedTuple):
    """The variance, roughness and correlation lengths of the data, from which estimators start.

    Attributes:
        variance: The variance of the residuals.
        roughness: The least semivariance between neighbouring cells, over the axes.
        lengths: Per axis, the lag in cells at which the correlation has fallen to 1/e.
    """

    variance: AnyArray
    roughness: AnyArray
    lengths: AnyArray

    @classmethod
    def of(cls, residuals: AnyArray, observed: AnyArray, grid: Grid) -> "Moments":
        """Measure the moments of residuals ``(scenes, cells)`` that are 0 in their gaps."""
        xp = namespace((residuals, observed))
        variance = (residuals**2).sum() / observed.sum().astype(residuals.dtype)
        residuals, observed = (x.reshape(-1, *grid.shape) for x in (residuals, observed))
        firsts, lengths = [], []
        for axis, size in enumerate(grid.shape):
            values, pairs = axis_variogram(residuals / xp.sqrt(variance), observed, axis + 1)
            lags = np.arange(size, dtype=residuals.dtype)
            paired = (pairs > 0) & (lags > 0)
            firsts.append(xp.where(paired.any(), values[xp.argmax(paired)], 1))
            beyond = xp.where(paired & (values > 1 - np.exp(-1)), lags - 0.5, size / 2)
            lengths.append(beyond.min())
        roughness = variance * xp.clip(xp.stack(firsts).min(), 1e-8, 1)
        return cls(variance, roughness, xp.stack(lengths))
