"""How much padding a wrapped torus needs for a fitted range."""

import math

import numpy as np

from jaxce import thresholds
from jaxce.covariance import Covariance
from jaxce.embedding.base import fast_size
from jaxce.embedding.host import HostModel
from jaxce.embedding.wrapped import Wrapped, default_embedding
from jaxce.grid import Grid

SEAM_CORRELATION = 0.05  # Opposite edges may be correlated this much across the padding.
MARGIN = 1.3  # This factor lets the estimated range grow before the padding is too small.


def widest_padding(grid: Grid) -> np.ndarray:
    """Per axis, the most cells of padding that are affordable."""
    ratio = max(thresholds.PADDED_TORUS_RATIO, thresholds.PADDED_TORUS_CELLS / grid.size)
    factor = ratio ** (1 / grid.ndim)
    return np.ceil((factor - 1) * np.array(grid.shape)).astype(int)


def needed_padding(cov: Covariance, grid: Grid) -> np.ndarray:
    """Return the lag in cells at which the correlation has faded along each axis.

    It is infinite along an axis where so much padding is not affordable.
    """
    model = HostModel(cov, grid)
    for reach in (np.array(grid.shape) - 1, widest_padding(grid)):
        table = np.abs(model.within(tuple(reach.tolist())))
        strong = table > SEAM_CORRELATION * table.max()
        needed = np.zeros(grid.ndim)
        for axis, lags in enumerate(model.lags(tuple(reach))):
            last = np.abs(lags[np.moveaxis(strong, axis, 0).reshape(len(lags), -1).any(1)]).max()
            if not grid.periodic[axis]:
                needed[axis] = last + 1 if last < reach[axis] else math.inf
        if np.isfinite(needed).all():
            break
    return needed


def torus_with_room(cov: Covariance, grid: Grid) -> Wrapped:
    """A wrapped torus with room for this model and a somewhat longer range."""
    padding = np.minimum(MARGIN * needed_padding(cov, grid), widest_padding(grid))
    axes = zip(grid.shape, padding, default_embedding(grid).torus(grid), grid.periodic, strict=True)
    return Wrapped(shape=[n if closed else max(fast_size(n + p), m) for n, p, m, closed in axes])


def is_padded_enough(cov: Covariance, grid: Grid, embedding: Wrapped) -> bool:
    """Whether the correlation fades within the padding."""
    padding = np.subtract(embedding.torus(grid), grid.shape) + 1
    return bool(np.all(needed_padding(cov, grid) <= padding))
