"""The local scale of a whole problem, at its cells or at any places."""

import warnings
from collections.abc import Container, Hashable
from operator import itemgetter

import jax
import numpy as np
import scipy

from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.measurement.neighbours import Neighbours
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.innovations import innovations_of
from jaxce.workflow.fill.local_scale import FEWEST_DATA, LocalScale, estimate_scale
from jaxce.workflow.fill.scale_frame import positions_of
from jaxce.workflow.report.progress import Progress

SCALE_ATTRIBUTES = {"long_name": "local scale, by which the sd was multiplied", "units": "1"}
SCALE_NAMES = "scale", "local_scale"


def scale_name(coordinates: Container[Hashable]) -> str:
    """Return the name of the scale's variable, which must differ from those of the coordinates."""
    return SCALE_NAMES["scale" in coordinates]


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
) -> np.ndarray | None:
    """Do the same at positions ``(n, axes)`` on the geometry's grid, giving ``(scenes, n)``."""
    scales = scales_of(problem, cov, wanted, progress)
    if not scales and not wanted:
        return None
    values = np.ones((len(problem.values), len(positions)))
    for scene, scale in scales.items():
        values[scene] = scale.at(positions)
    return values


def sparing_own_errors(scale: np.ndarray, sd: np.ndarray, error_sd: np.ndarray) -> np.ndarray:
    """Return the factor on an ``sd`` at a datum with an error, which no roughness changes.

    The datum has the weight ``min(sd^2 / error_sd^2, 1)``, by which its error enters the result.
    """
    larger = np.maximum(sd, error_sd)
    ratio = np.divide(np.minimum(sd, error_sd), larger, out=np.zeros(sd.shape), where=larger > 0)
    return np.sqrt((1 - ratio**2) * scale**2 + ratio**2)


def own_errors_at(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Return the error sd of the nearest datum within half a step, or 0, as ``(scenes, n)``."""
    errors = np.zeros((len(problem.values), len(positions)))
    if problem.error_sd is None:
        return errors
    steps = np.array(problem.geometry.grid.spacing)
    for scene, observed in enumerate(problem.observed):
        cells = np.flatnonzero(observed)
        tree = scipy.spatial.KDTree(positions_of(problem, cells) / steps)
        nearest = tree.query(positions / steps, distance_upper_bound=0.5)[1]
        errors[scene] = np.append(problem.error_sd[scene].ravel()[cells], 0)[nearest]
    return errors
