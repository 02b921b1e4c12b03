"""How much padding a wrapped torus needs for a fitted range."""

import math

import numpy as np

from jaxce import thresholds
from jaxce.covariance import Covariance
from jaxce.covariance.base import Terms
from jaxce.embedding.base import fast_size
from jaxce.embedding.host import HostModel
from jaxce.embedding.wrapped import Wrapped, default_embedding
from jaxce.grid import Grid

SEAM_CORRELATION = 0.05  # Opposite edges may be correlated this much across the padding.
MARGIN = 1.3  # This factor lets the estimated range grow before the padding is too small.


def widest_padding(grid: Grid, layers: int = 0) -> np.ndarray:
    """Per axis, the most cells of padding that are affordable; none along the ``layers`` axes."""
    ratio = max(thresholds.PADDED_TORUS_RATIO, thresholds.PADDED_TORUS_CELLS / grid.size)
    factor = ratio ** (1 / (grid.ndim - layers))
    return np.ceil((factor - 1) * np.array((0,) * layers + grid.shape[layers:])).astype(int)


def is_padded(grid: Grid, layers: int) -> np.ndarray:
    """Say for each axis whether a torus may be longer than the grid."""
    return ~np.array(grid.periodic) & (np.arange(grid.ndim) >= layers)


def needed_padding(cov: Covariance, grid: Grid) -> np.ndarray:
    """Return the lag in cells at which the correlation has faded along each axis.

    It is infinite along an axis where so much padding is not affordable, and 0 along layers.
    """
    layers = cov.layer_axes
    space, weights, parts = grid.along(range(layers, grid.ndim)), np.ones((1, 1)), [cov]
    if layers:
        weights, parts = Terms.of(cov).whole_stack().by_layer(grid)
    # A level that is the same all over a layer adds to the variance, but no torus distorts it.
    fading = np.array([part.has_spectrum for part in parts])
    levels = [0 if part.has_spectrum else float(part(np.zeros(space.ndim))) for part in parts]
    models = [HostModel(part, space) for part in parts if part.has_spectrum]
    needed = np.zeros(grid.ndim)
    for model in models:
        model.even = all(each.even for each in models)  # so that their tables have the same lags
    reaches = np.array(space.shape) - 1, widest_padding(grid, layers)[layers:]
    for reach in reaches if models else ():
        tables = [model.within(tuple(reach.tolist())) for model in models]
        strong = np.zeros(tables[0].shape, bool)
        for own in weights:
            table = np.abs(sum(map(np.multiply, own[fading], tables)))
            strong |= table > SEAM_CORRELATION * (table.max() + own @ levels)
        for axis, lags in enumerate(models[0].lags(tuple(reach))):
            reached = lags[np.moveaxis(strong, axis, 0).reshape(len(lags), -1).any(1)]
            last = np.abs(reached).max(initial=0)
            if not space.periodic[axis]:
                needed[layers + axis] = last + 1 if last < reach[axis] else math.inf
        if np.isfinite(needed).all():
            break
    return needed


def torus_with_room(cov: Covariance, grid: Grid) -> Wrapped:
    """A wrapped torus with room for this model and a somewhat longer range."""
    layers = cov.layer_axes
    padding = np.minimum(MARGIN * needed_padding(cov, grid), widest_padding(grid, layers))
    least = default_embedding(grid, layers).torus(grid)
    axes = zip(grid.shape, padding, least, is_padded(grid, layers), strict=True)
    return Wrapped(shape=[max(fast_size(n + p), m) if padded else n for n, p, m, padded in axes])


def is_padded_enough(cov: Covariance, grid: Grid, embedding: Wrapped) -> bool:
    """Whether the correlation fades within the padding."""
    padding = np.subtract(embedding.torus(grid), grid.shape) + 1
    return bool(np.all(needed_padding(cov, grid) <= padding))
