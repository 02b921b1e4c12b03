"""The local scale of a whole problem, at its cells or at any places."""

import warnings
from operator import itemgetter

import jax
import numpy as np

from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.measurement.neighbours import Neighbours
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.innovations import innovations_of
from jaxce.workflow.fill.local_scale import FEWEST_DATA, LocalScale, estimate_scale
from jaxce.workflow.report.progress import Progress

SCALE_ATTRIBUTES = {"long_name": "local scale, by which the sd was multiplied", "units": "1"}


def scales_of(
    problem: Problem,
    cov: Covariance,
    wanted: bool | None,
    progress: Progress,
    embedding: Embedding | None = None,
    neighbours: Neighbours | None = None,
) -> dict[int, LocalScale]:
    """Return the scale of each scene that gets one, by its number.

    ``wanted`` is the keyword ``local_scale``; None leaves the decision to each scene's data.
    """
    scales = {}
    for number, scene in enumerate(() if wanted is False else problem.usable()):
        if problem.observed[scene].sum() >= FEWEST_DATA:
            progress.stage("The local scale")
            own = jax.tree.map(itemgetter(number), jax.device_get(neighbours))
            found = innovations_of(problem, scene, cov, embedding, own)
            if scale := estimate_scale(problem, found, always=bool(wanted)):
                scales[int(scene)] = scale
    if wanted and not scales:
        warnings.warn(
            f"The local scale is left at 1. It needs {FEWEST_DATA} data at different sites whose "
            "own noise, as that of flags or small counts, does not hide the field's roughness.",
            stacklevel=6,
        )
    return scales


def scale_maps(
    problem: Problem,
    cov: Covariance,
    wanted: bool | None,
    progress: Progress,
    embedding: Embedding | None = None,
    neighbours: Neighbours | None = None,
) -> np.ndarray | None:
    """Return the scale at the cells of a grid, ``(scenes, *grid.shape)``; None if it is off."""
    scales = scales_of(problem, cov, wanted, progress, embedding, neighbours)
    if not scales and not wanted:
        return None
    maps = np.ones(problem.values.shape)
    for scene, scale in scales.items():
        maps[scene] = scale.on_cells().reshape(problem.grid.shape)
    return maps


def scale_at(
    problem: Problem,
    cov: Covariance,
    wanted: bool | None,
    progress: Progress,
    positions: np.ndarray,
    neighbours: Neighbours | None = None,
) -> np.ndarray | None:
    """Do the same at positions ``(n, axes)`` on the geometry's grid, giving ``(scenes, n)``."""
    scales = scales_of(problem, cov, wanted, progress, None, neighbours)
    if not scales and not wanted:
        return None
    values = np.ones((len(problem.values), len(positions)))
    for scene, scale in scales.items():
        values[scene] = scale.at(positions)
    return values
