"""Means, sds and draws at any places, from scattered data or from a grid's."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxce import thresholds
from jaxce.conditioning.preconditioning import Ready
from jaxce.covariance import Covariance
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid
from jaxce.scattered.entries import split_noise
from jaxce.scattered.operator import Ancestry
from jaxce.scattered.sites import curve_places
from jaxce.workflow.data.layers import TIME
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.targets import Targets
from jaxce.workflow.fill.dense import DenseKriging
from jaxce.workflow.fill.maps import trend_maps
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.scene import krige_scene, maps_from
from jaxce.workflow.report.progress import Progress

EVEN_STEPS = 1e-3  # Of a step. Targets that lie so near a lattice's cells count as that lattice.
WORRYING_ERROR = 0.25  # In sds. With all the neighbours the error is smaller, but may still matter.


class Prediction(NamedTuple):
    """Results on the transformed scale, ``(bands * targets,)``. Draws add a first axis.

    Attributes:
        error: How far the mean moves with half the neighbours, in sds; 0 for dense algebra.
    """

    mean: np.ndarray
    sd: np.ndarray
    draws: np.ndarray
    error: float


def lattice_of(problem: PointProblem, cov: Covariance, positions: np.ndarray) -> Grid | None:
    """Return the lattice whose cells these positions are, if the model has an operator on it."""
    own = problem.geometry.grid
    if problem.lattice or any(own.periodic) or len(positions) < thresholds.DENSE_ROOTS:
        return None
    axes, cells = zip(*(np.unique(own, return_inverse=True) for own in positions.T), strict=True)
    shape = [len(axis) for axis in axes]
    if (
        math.prod(shape) != len(positions)
        or np.bincount(np.ravel_multi_index(cells, shape)).max() > 1
    ):
        return None
    steps = [
        np.ptp(x) / (len(x) - 1) if len(x) > 1 else h
        for x, h in zip(axes, own.spacing, strict=True)
    ]
    even = [
        np.abs((x - x[0]) / h - np.arange(len(x))).max() < EVEN_STEPS
        for x, h in zip(axes, steps, strict=True)
    ]
    dated = TIME in problem.geometry.layers
    if not all(even[dated:]):
        return None
    lattice = Grid(shape, steps, times=None if even[0] else axes[0] - axes[0][0])
    try:
        check_model(cov, lattice)
    except ValueError:
        return None
    return lattice


def in_every_band(problem: Problem, targets: Targets) -> np.ndarray:
    """Return the positions of the usable targets, band after band."""
    axis, bands = problem.geometry.band_axis, max(len(problem.geometry.band_labels), 1)
    positions = np.tile(targets.positions, (bands, 1))
    if axis is not None:
        positions[:, axis] = np.repeat(np.arange(bands), len(targets.positions))
    return positions


def joined(
    problem: PointProblem, cov: Covariance | None, targets: Targets
) -> tuple[PointProblem, np.ndarray]:
    """Add each band at each target to the problem, as a point without a value.

    Return the new problem, and the numbers of those points, band after band.
    """
    bands, count = max(len(problem.geometry.band_labels), 1), len(problem.positions)
    positions = in_every_band(problem, targets)

    def extended(array: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        own = np.broadcast_to(values, (bands, len(targets.positions))).astype(array.dtype)
        return np.concatenate([array, own.reshape(1, -1)], axis=1)

    trend = problem.trend
    whole = replace(
        problem,
        positions=np.concatenate([problem.positions, positions]),
        values=extended(problem.values, np.nan),
        given=extended(problem.given, np.nan),
        excluded=extended(np.zeros_like(problem.excluded), False),
        unwanted=extended(np.ones_like(problem.unwanted), False),
        error_sd=None if problem.error_sd is None else extended(problem.error_sd, 0.0),
        mean=extended(problem.mean, targets.mean) if problem.mean.ndim else problem.mean,
        trend={n: extended(x, targets.covariates[n]) for n, x in trend.items()}
        if isinstance(trend, dict)
        else trend,
        coordinates=None,
    )
    if lattice := cov and lattice_of(problem, cov, positions):
        order = np.concatenate([count + np.lexsort(positions.T[::-1]), np.arange(count)])
    else:
        along = np.argsort(curve_places(positions / problem.geometry.grid.spacing))
        order, lattice = np.concatenate([np.arange(count), count + along]), problem.lattice
    return replace(whole.take(order), lattice=lattice), np.argsort(order)[count:]


def predict_iteratively(
    problem: PointProblem,
    cov: Covariance,
    points: np.ndarray,
    options: FillOptions,
    seed: int,
    progress: Progress,
    *,
    judged: bool = True,
) -> Prediction:
    """Krige by conjugate gradients. The error is ``judged`` by a mean with half the neighbours."""
    progress.stage("Neighbours")
    placed = problem.placed(cov)
    ancestry = Ancestry.of(cov, placed.sites, problem.lattice)
    progress.stage("Kriging")
    canvas, conditional = krige_scene(
        problem, 0, placed.with_fields(ancestry=ancestry), options, None, None
    )
    mean, sd, draws = (
        x[..., points]
        for x in maps_from(problem, 0, cov, canvas, conditional, seed, progress, options)
    )
    if not options.denoise:  # A Monte Carlo estimate may fall below what is certain.
        sd = np.maximum(sd, math.sqrt(split_noise(cov)[2]))
    if ancestry.field is None or not judged:
        return Prediction(mean, sd, draws, 0.0)
    progress.stage("The remaining error")
    rough, plan = (
        placed.with_fields(ancestry=ancestry.with_half_the_neighbours()),
        Ready(conditional.kriging.preconditioner),
    )
    del conditional
    other = np.asarray(krige_scene(problem, 0, rough, options, None, None, plan)[1].mean)[points]
    # At a datum of a model without noise, both the sd and the difference are round-off.
    floor = 1e-3 * np.nanstd(problem.values) * (problem.bands is None) + np.finfo(float).tiny
    return Prediction(
        mean, sd, draws, float(np.sqrt(np.mean(((other - mean) / np.maximum(sd, floor)) ** 2)))
    )


def predict_at(
    problem: PointProblem,
    cov: Covariance | None,
    targets: Targets,
    options: FillOptions,
    seed: int,
    progress: Progress,
) -> Prediction:
    """Predict every band at the usable targets. Without a model, the data lie on their trend."""
    if not len(targets.positions):
        return Prediction(np.zeros(0), np.zeros(0), np.zeros((options.draws, 0)), 0.0)
    if cov is None:
        whole, points = joined(problem, None, targets)
        return Prediction(*(x[..., 0, points] for x in trend_maps(whole, options.draws)), 0.0)  # type: ignore[call-arg, arg-type]
    problem.usable()
    data, count = (
        np.flatnonzero(problem.observed),
        len(targets.positions) * max(len(problem.geometry.band_labels), 1),
    )
    # On a closed axis a grid's covariance is wrapped, which only its own operator does.
    wrapped = problem.lattice is not None and any(problem.lattice.periodic)
    dense = (
        0 < len(data) <= thresholds.DENSE_POINTS
        and len(data) ** 2 * count <= thresholds.DENSE_OPERATIONS
    )
    if wrapped or not dense:
        whole, points = joined(problem, cov, targets)
        found = predict_iteratively(whole, cov, points, options, seed, progress)
        if found.error > WORRYING_ERROR:
            warnings.warn(
                f"The predictions may be off by up to {found.error:.0%} of their sd, since the "
                "points' neighbours do not screen this covariance well. A rougher one helps.",
                stacklevel=5,
            )
        return found
    progress.stage("Kriging")
    whole, points = joined(problem.take(data), cov, targets)
    mean, sd = DenseKriging.of(whole, cov).predict(points, options.denoise)
    if not options.draws:
        return Prediction(mean, sd, np.zeros((0, len(points))), 0.0)
    drawn = predict_iteratively(
        whole, cov, points, replace(options, sd_error=0.5), seed, progress, judged=False
    )
    return Prediction(mean, sd, drawn.draws - drawn.mean + mean, 0.0)
