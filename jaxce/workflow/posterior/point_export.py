"""Scattered data and their leave-one-out densities, for ArviZ."""

import math
from dataclasses import replace

import numpy as np
import scipy
import xarray as xr

from jaxce import thresholds
from jaxce.workflow.data.layers import BAND
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.transforms import TRANSFORMS
from jaxce.workflow.fill.dense import DenseKriging
from jaxce.workflow.posterior.model import DataModel
from jaxce.workflow.report.progress import Progress


def point_densities(
    problem: PointProblem, model: DataModel, values: np.ndarray, progress: Progress
) -> np.ndarray:
    """Compute the leave-one-out log densities ``(chain, draw, point)`` of the data as given.

    ``values`` holds the draws of the parameters, of shape ``(chain, draw, values)``.
    """
    if problem.values.size > thresholds.DENSE_POINTS:
        raise ValueError(
            f"log_likelihood=True takes at most {thresholds.DENSE_POINTS:,} scattered values, but "
            f"there are {problem.values.size:,}. Compare models with jaxce.validate."
        )
    progress.stage("Leaving out each point")
    densities = np.zeros((*values.shape[:2], problem.values.size))
    for draw in np.ndindex(values.shape[:2]):
        mean = np.broadcast_to(model.mean(values[draw]), problem.values.shape)
        known = replace(problem, trend=None, mean=mean)
        errors, sd = DenseKriging.of(known, model.covariance(values[draw])).leave_one_out()
        densities[draw] = scipy.stats.norm.logpdf(errors, scale=sd)
        progress.bar.update()
    sloped = problem.given[0] > 0
    densities[..., sloped] += TRANSFORMS[problem.transform].log_slope(problem.given[0, sloped])
    return densities


def point_groups(
    problem: PointProblem,
    model: DataModel,
    values: np.ndarray | None,
    max_points: int,
    shown: Progress,
) -> dict[str, xr.DataArray]:
    """Return the observed data and, if draws are given, their leave-one-out log densities.

    Both lie along "point", sorted by the coordinates, so that two models list them alike.
    """
    assert problem.coordinates is not None
    columns = dict(problem.coordinates.columns)
    if problem.bands is not None:
        columns[BAND] = np.array(problem.geometry.band_labels)[problem.bands]
    order = np.lexsort([problem.given[0], *reversed(columns.values())])
    step = 1 if values is None else math.ceil(len(order) / max_points)
    points, numbers = order[::step], np.arange(0, len(order), step)
    places = {name: ("point", own[points]) for name, own in columns.items()}
    observed = xr.DataArray(problem.given[0, points], {"point": numbers}, "point")
    groups = {"observed_data": observed.assign_coords(places)}
    if values is not None:
        densities = point_densities(problem, model, values, shown)[..., points]
        groups["log_likelihood"] = xr.DataArray(densities, dims=("chain", "draw", "point"))
    return groups
