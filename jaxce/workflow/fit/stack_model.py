"""The automatic model of a stack: one rich model, whose parts shrink away if the data lack them."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from jaxce import thresholds
from jaxce.covariance import Covariance, Exponential, Matern, Nugget, Sum
from jaxce.estimate.moments import Moments, among_layers
from jaxce.estimate.unknowns import slots_of
from jaxce.layered import Constant, Coregional, Periodic, Separable
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.layers import BAND, TIME
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fit.automatic_model import CELLS_PER_PARAMETER
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.screening import WorkingModel, starting_model

X = os.environ.get("X", "").split(",")
DAYS_PER_YEAR = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0}
MOST_FREE_BANDS = 13
# Outside these bounds, parts of the model imitate each other, and the ascent crawls along ridges.
SHORTEST_RANGE, LONGEST_RANGE = 0.3, 2.0  # In steps, and in lengths of the axis.
SMOOTHNESS = 0.3, 3.5
LEAST_VARIANCE = 1e-4  # As a share of the data's roughness.


def cycles_of(geometry: Geometry) -> list[float]:
    """Return the periods, in days, of the year and the day if the record can show them."""
    if geometry.units[0] != "days":
        return []
    calendar = getattr(geometry.template[geometry.dims[0]].values[0], "calendar", None)
    step, span = geometry.grid.spacing[0], geometry.grid.extent[0]
    return [p for p in (DAYS_PER_YEAR.get(calendar, 365.25), 1.0) if 3 * step <= p <= span / 1.5]


class Parts:
    def __init__(self, problem: Problem) -> None:
        self.geometry = geometry = problem.geometry
        self.grid = grid = problem.grid
        self.space = grid.along(geometry.map_axes)
        scenes = problem.scenes()
        residuals, observed = scenes.columns[..., 0], scenes.observed
        if geometry.band_axis is not None:
            axis = geometry.band_axis
            self.total = among_layers(residuals, observed, grid, axis)
            values = np.where(observed, residuals, np.nan).reshape(-1, *grid.shape)
            steps = values - np.roll(values, 1, -1)
            steps[..., 0] = np.nan
            seen = np.isfinite(steps)
            self.rough = among_layers(np.nan_to_num(steps), seen, grid, axis) / 2 if seen.any() else self.total
            self.rough += 1e-4 * self.total
            sds = np.sqrt(np.diag(self.total)).reshape(-1, *[1] * self.space.ndim)
            residuals = np.nan_to_num(values / sds).reshape(residuals.shape)
        self.moments = Moments.of(residuals, observed, grid)

    def within(self, cells: float, family: Any = Matern, variance: float | None = None, oblique: bool = False) -> Covariance:
        space, groups = self.space, self.geometry.unit_groups
        one_unit = any(set(self.geometry.map_axes) <= set(group) for group in groups)
        length = cells * min(space.spacing) if one_unit else cells * np.array(space.spacing)
        init = {"range": length} | ({} if variance is None else {"variance": variance})
        shape = {"range": None if one_unit else (None,) * space.ndim}
        if oblique and one_unit and space.ndim == 2:
            shape = {"range": (None, None), "angle": None}
        return family(1.0 if variance is None else None, **shape, init=init)

    def passing(self, variance: float) -> Covariance:
        init = {"variance": variance, "range": 2 * self.grid.spacing[0]}
        decaying = Exponential(init=init) if "exp" in X else Matern(init=init, tie={"smoothness": "time"})
        return decaying + Nugget(init={"variance": variance / 2})

    def of_dates(self) -> Covariance:
        total, rough = float(self.moments.variance), float(self.moments.roughness)
        long = max(self.space.shape) / 4
        o = "obl" in X
        lasting = self.within(1.5, variance=rough, oblique=o) + self.within(long, variance=total / 4)
        terms = [
            Separable(Constant(1.0), lasting + Nugget(init={"variance": rough / 10})),
            Separable(self.passing(rough), self.within(1.5, oblique=o)),
            Separable(self.passing(total / 8), self.within(long, Exponential if "cexp" in X else Matern)),
            Separable(self.passing(total / 4), Constant(1.0)),
        ]
        if "mid" in X:
            terms.append(Separable(self.passing(total / 8), self.within(math.sqrt(1.5 * long), Exponential)))
        if "site" in X:
            terms.append(Separable(Exponential(init={"variance": rough / 10, "range": 2 * self.grid.spacing[0]}), Nugget(1.0)))
        for period in cycles_of(self.geometry):
            cycle = Periodic(1.0, period, init={"range": period / 6})
            pattern = self.within(3.0, variance=rough / 2) + Constant(init={"variance": total / 4})
            terms.append(Separable(cycle, pattern))
        return Sum.of(*terms, Nugget(init={"variance": rough / 10}))

    def among_bands(self, matrix: np.ndarray) -> Covariance:
        if len(matrix) <= MOST_FREE_BANDS:
            return Coregional(init={"matrix": matrix})
        return Coregional(matrix) * Constant(init={"variance": 1.0})

    def of_bands(self) -> Covariance:
        long = max(self.space.shape) / 4
        terms = [
            Separable(self.among_bands(self.rough), self.within(1.5, oblique="obl" in X)),
            Separable(self.among_bands(self.total / 2), self.within(long, Exponential)),
            Separable(self.among_bands(self.rough / 20), Nugget(1.0)),
        ]
        if "mid" in X:
            terms.append(Separable(self.among_bands(self.total / 8), self.within(math.sqrt(1.5 * long), Exponential)))
        return Sum.of(*terms)


def with_narrow_box(model: WorkingModel, roughness: float) -> WorkingModel:
    """Bound the parameters so that the parts of the model stay apart."""
    unknowns, grid = model.task.unknowns, model.task.grid
    lower, upper = np.array(unknowns.lower), np.array(unknowns.upper)
    axes = unknowns.template.family_axes(grid.ndim)
    from jaxce.estimate.unknowns import ellipses
    shapes = {n for _, *others in ellipses(unknowns.slots) for n in others}
    for number, (slot, unit) in enumerate(zip(unknowns.slots, unknowns.units, strict=True)):
        if number in shapes:
            lower[number], upper[number] = -1, 1
        elif slot.rule.is_length:
            lower[number] = math.log(SHORTEST_RANGE)
            upper[number] = math.log(LONGEST_RANGE * max(grid.along(axes[slot.families[0]]).extent) / unit)
        elif slot.name.startswith("smoothness"):
            lower[number], upper[number] = np.log(SMOOTHNESS)
        elif slot.rule.kind == "variance":
            lower[number] = math.log(LEAST_VARIANCE * roughness)
        elif slot.rule.kind == "pivot":
            lower[number] = math.log(LEAST_VARIANCE * roughness) / 2
    task = replace(model.task, unknowns=replace(unknowns, lower=lower, upper=upper))
    return replace(model, task=task, x=np.clip(model.x, lower, upper))


def automatic_stack_model(problem: Problem, reml: bool) -> WorkingModel:
    """Return the automatic model of a stack, at its starting values."""
    parts = Parts(problem)
    cov = parts.of_dates() if problem.geometry.layers == (TIME,) else parts.of_bands()
    model = starting_model(cov, problem.grid, problem.scenes(), reml)
    return with_narrow_box(model, float(parts.moments.roughness / parts.moments.variance))


def options_for_stack(options: FitOptions, problem: Problem, for_map: bool) -> FitOptions:
    """Return the options by which the automatic model of a stack is estimated."""
    if not options.method_is_default:
        return options
    tolerance = max(0.25, 1e-4 * problem.observed.sum() * for_map)
    tuning = {"tolerance": tolerance, "max_iterations": 100, "rows": thresholds.STACK_ROWS}
    return replace(options, method="vecchia", tuning=tuning | options.tuning)
