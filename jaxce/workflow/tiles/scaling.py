"""The local scale by tiles. Each window estimates its own, and neighbours are blended."""

from dataclasses import replace

import numpy as np

from jaxce.compilation import workflow_settings
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.innovations import innovations_of
from jaxce.workflow.fill.local_scale import FEWEST_DATA, LocalScale, estimate_scale
from jaxce.workflow.tiles.model import Model


def own_scale(model: Model, data: Problem, always: bool) -> LocalScale | None:
    """Estimate the scale from one window's data alone."""
    if data.observed.sum() < FEWEST_DATA:
        return None
    with workflow_settings(data.values.size):
        return estimate_scale(data, innovations_of(data, 0, model.covariance), always)


def scale_in_window(model: Model, data: Problem) -> np.ndarray:
    """Return the scale at a window's cells.

    Far from the data it fades to the level of the whole raster, and not to that of the window,
    which may hold only one calm shore.
    """
    overall, scale = model.overall_scale, own_scale(model, data, always=True)
    assert overall is not None
    if scale is None:
        return np.full(data.grid.shape, overall)
    broad = scale.broad + np.log(scale.overall / overall)
    return replace(scale, overall=overall, broad=broad).on_cells().reshape(data.grid.shape)
