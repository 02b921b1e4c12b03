"""Choose a chain's torus. It must hold the ranges visited, but each cell slows the mixing."""

import math

import numpy as np

from jaxce import thresholds
from jaxce.bayes.results import SEAM_SHARE
from jaxce.covariance import Covariance
from jaxce.embedding import Wrapped
from jaxce.embedding.base import fast_size
from jaxce.embedding.padding import MARGIN, is_padded, needed_padding, widest_padding
from jaxce.grid import Grid
from jaxce.workflow.posterior.model import SceneModel

LEAST_PADDING = 4


def longest_affordable(grid: Grid, layers: int) -> np.ndarray:
    """Return, for each axis, the torus length beyond which a chain would hardly move."""
    factor = thresholds.PADDED_TORUS_RATIO ** (1 / max(int(is_padded(grid, layers).sum()), 1))
    return np.array([fast_size(factor * size) for size in grid.shape])


def torus_for(cov: Covariance, grid: Grid, *, spread: float = 1.0) -> np.ndarray:
    """Return the shape of a torus that holds this model, with a margin.

    The range is taken to be ``spread`` times as long as it is.
    """
    widest = widest_padding(grid, cov.layer_axes)
    needed = np.minimum(spread * MARGIN * needed_padding(cov, grid), widest)
    padding = np.maximum(needed, LEAST_PADDING)
    # A correlation that outlasts the grid must fade half way round, where its images meet.
    lengths = [fast_size(length) for length in padding + np.maximum(grid.shape, padding)]
    return np.where(is_padded(grid, cov.layer_axes), lengths, grid.shape)


def first_torus(cov: Covariance, grid: Grid) -> Wrapped:
    """Choose the chains' torus from an estimate, with more room the longer its range is."""
    per_axis = np.maximum(grid.shape / needed_padding(cov, grid).clip(min=1), 1)
    patches = np.prod(per_axis[cov.layer_axes :])
    wanted = torus_for(cov, grid, spread=math.exp(1 / math.sqrt(patches)))
    return Wrapped(shape=np.minimum(wanted, longest_affordable(grid, cov.layer_axes)))


def larger_torus(model: SceneModel, values: np.ndarray, seams: np.ndarray) -> np.ndarray:
    """Return the shape of a larger torus, which holds the ranges of nearly all these draws.

    ``values`` has the shape ``(chain, draw, values)``, and ``seams`` holds the correlation across
    the present torus's padding, ``(chain, draw)``.

    A sweep measures the seam at the draw before it.
    """
    values, seams = values[:, :-1].reshape(-1, values.shape[-1]), seams[:, 1:].ravel()
    far = values[np.argsort(seams)[int((1 - SEAM_SHARE / 2) * len(seams))]]
    grid, cov = model.grid, model.covariance(far)
    present = np.array(model.embedding.torus(grid))
    wanted = np.maximum(torus_for(cov, grid), present)
    if (wanted == present).all():
        longer = [fast_size(1.25 * size) for size in present]
        wanted = np.where(is_padded(grid, cov.layer_axes), longer, present)
    return wanted
