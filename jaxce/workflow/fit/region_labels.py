"""Propose regions from the data's local variance and smoothness. It runs in NumPy, untraced."""

import math

import numpy as np
import scipy

from jaxce.grid import Grid

WINDOW_CELLS = 200  # A local variance from this many cells is good to about 15%.


def window_width(grid: Grid) -> float:
    """Return the sd, in cells, of a Gaussian window that averages over ``WINDOW_CELLS``."""
    return WINDOW_CELLS ** (1 / grid.ndim) / math.sqrt(4 * math.pi)


def local_roughness(values: np.ndarray, grid: Grid, stride: int) -> np.ndarray:
    """Return a map of the log of the local mean square of second differences.

    ``values`` has the shape ``(scenes, *grid.shape)``, and the differences span ``stride`` cells.

    Second differences ignore slopes. Ever wider and fainter windows carry the map into gaps.
    """
    sums = np.zeros((2, *grid.shape))
    stencil = np.zeros(2 * stride + 1)
    stencil[::stride] = 1, -2, 1
    for axis in range(1, values.ndim):
        differences = scipy.ndimage.correlate1d(np.nan_to_num(values), stencil, axis)
        missing = np.isnan(values).astype(float)
        whole = scipy.ndimage.correlate1d(missing, abs(stencil), axis, mode="constant", cval=1) == 0
        sums += np.sum(differences**2 * whole, 0), np.sum(whole, 0)
    widths = window_width(grid) * 3.0 ** np.arange(3)
    total = 1e-9 * sums.reshape(2, -1).mean(1).reshape(2, *[1] * grid.ndim) + 1e-300
    for level, width in enumerate(widths):
        total = total + 0.01**level * scipy.ndimage.gaussian_filter(sums, [0] + [width] * grid.ndim)
    return np.log(total[0] / total[1])


def propose_labels(values: np.ndarray, grid: Grid, count: int) -> np.ndarray:
    """Divide the cells into up to ``count`` classes by k-means, numbered from the least rough.

    The level of the roughness at two strides is the local variance, and their ratio the smoothness.
    """
    features = np.stack([local_roughness(values, grid, stride).ravel() for stride in (1, 2)], 1)
    seen = features[np.isfinite(values).any(0).ravel()]
    # A patch of constant values would otherwise be a class of its own, whose variance is 0.
    features = np.maximum(features, np.median(seen, 0) - 5)
    seen = np.maximum(seen, np.median(seen, 0) - 5)
    ranked = seen[np.argsort(seen.sum(1))]
    starts = np.array([part.mean(0) for part in np.array_split(ranked, count)])
    centres = scipy.cluster.vq.kmeans(seen, starts)[0]
    return scipy.cluster.vq.vq(features, centres[np.argsort(centres.sum(1))])[0].reshape(grid.shape)


def label_penalty(observed: np.ndarray, count: int) -> float:
    """Return the criterion's penalty for labels read off the data: their description length.

    Each window chooses among ``count`` classes. Windows overlap, so there are two per window's
    worth of cells. That is about twice what such a choice gains on a stationary field.
    """
    return 2 * math.log(count) * 2 * np.count_nonzero(observed.any(0)) / WINDOW_CELLS
