"""Pose data in the way that a covariance and the options of a fit need them."""

from dataclasses import replace
from typing import Any

from jaxce import thresholds
from jaxce.covariance import Covariance
from jaxce.estimate.unknowns import slots_of
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.input_types import Data
from jaxce.workflow.data.merging import merged
from jaxce.workflow.data.point_problem import PointProblem, pose_points, refuse_grid_options
from jaxce.workflow.data.points import Points, is_scattered
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readings import FAMILY_KEYWORDS
from jaxce.workflow.fit.options import FitOptions

LAYERED_METHODS = ("scoring", "vecchia", "dense")


def finds_layers(method: str, regions: object, embedding: object = None) -> bool:
    """Whether a fit without a covariance takes dates and bands as layers.

    It does unless an option is meant for one lattice: regions, a torus, or a method that works on a
    spectrum.
    """
    return regions is None and embedding is None and method in LAYERED_METHODS


def pose_scattered(
    data: Any, covariance: Covariance | None, options: FitOptions | None, **keywords: Any
) -> PointProblem:
    """Pose ``Points``, or a list of a scene and points, with those ``keywords`` that apply."""
    keywords.pop("bytes_per_cell", None)
    names = "trend", "mean", "transform", "time", *FAMILY_KEYWORDS
    own = {name: keywords.pop(name, None) for name in names}
    own["was_estimated"] = keywords.pop("was_estimated", False)
    scene = None
    if not isinstance(data, Points):
        data, scene = merged(data, keywords.pop("error_sd", None))
        # An angle is measured along the scene's axes, whichever way they run.
        pairs = zip(data.coordinates.columns, scene.dims, strict=True)
        own["descending"] = [n for n, dim in pairs if scene[dim][0] > scene[dim][1]]
    if options is not None:
        refuse_grid_options(regions=options.regions, embedding=options.embedding)
        if options.method not in LAYERED_METHODS:
            raise ValueError(
                f"Points are fitted by {', '.join(LAYERED_METHODS)}, not {options.method!r}."
            )
    refuse_grid_options(**keywords)
    return replace(pose_points(data, covariance, **own), scene=scene)


def options_for_points(options: FitOptions, problem: Problem) -> FitOptions:
    """Choose the method for points, unless the user has: dense algebra while it is quick."""
    if not options.method_is_default:
        return options
    if problem.readings is not None and problem.values.size <= thresholds.EXACT_FAMILY_POINTS:
        is_few = problem.values.size <= thresholds.DENSE_POINTS
        return replace(options, method="dense" if is_few else "scoring")
    if problem.values.size <= thresholds.DENSE_POINTS:
        own = {"tolerance": 0.002} if problem.values.size > thresholds.QUICK_CHOLESKY_CELLS else {}
        return replace(options, method="dense", tuning=own | options.tuning)
    own = {"tolerance": 0.01, "rows": thresholds.POINT_ROWS}
    return replace(options, method="vecchia", tuning=own | options.tuning)


def check_family_options(problem: Problem, options: FitOptions) -> None:
    """Refuse what cannot go with a family or with bounds."""
    if problem.readings is None:
        return
    if not finds_layers(options.method, options.regions, options.embedding):
        raise ValueError(
            f"A family or bounds are fitted by {', '.join(LAYERED_METHODS)}, and without regions "
            "or an embedding."
        )
    if problem.readings.free and len(problem.geometry.band_labels) > 1:
        raise ValueError(
            f"The bands would share one {problem.readings.free[0]} of their family, although "
            "their units may differ. Give it as a fixed value, or fill each band alone."
        )


def check_enough_points(problem: Problem, covariance: Covariance | None) -> None:
    """Refuse fewer values than a model has parameters. The simplest automatic one has four."""
    sized = covariance and covariance.with_starting_resolution(problem.geometry.grid)
    count = 4 if sized is None else len(slots_of(sized))
    needed, data = count + len(problem.terms()), int(problem.observed.sum())
    if data < needed + bool(count):
        raise ValueError(
            f"{data} point(s) are too few to estimate {needed} parameters. Give the covariance's "
            "parameters, and perhaps the mean, as fixed values."
        )


def pose_for(
    data: Data, covariance: Covariance | None, options: FitOptions | None, **keywords: Any
) -> Problem:
    """Pose the data, with the ``keywords`` of ``pose``."""
    if is_scattered(data):
        return pose_scattered(data, covariance, options, **keywords)
    automatic = options is None or finds_layers(options.method, options.regions, options.embedding)
    return pose(data, covariance=covariance, find_layers=automatic, **keywords)
