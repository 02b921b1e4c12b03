"""The automatic model of a stack: one rich sum, whose parts shrink away if the data lack them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxce.covariance import Covariance, Exponential, Matern, Nugget, Sum
from jaxce.estimate.band_moments import covariances_of_bands
from jaxce.estimate.moments import Moments
from jaxce.estimate.unknowns import slots_of
from jaxce.grid import Grid
from jaxce.layered import Constant, Coregional, Periodic, Separable
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.layers import TIME
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fit.automatic_model import CELLS_PER_PARAMETER

DAYS_PER_YEAR = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}
FINE_CELLS = 1.5  # Where the shortest range starts.
MOST_MATRIX_ENTRIES = 300  # With more, each matrix among the bands keeps the shape of its start.

# Builds a covariance in time that starts at a variance, or that is scaled to 1 for None.
InTime = Callable[[float | None], Covariance]


class Part(NamedTuple):
    """One independent part of the model.

    Attributes:
        in_time: How it lasts, if the stack has dates.
        within: Its correlation within a layer.
        start: Its starting covariances among the bands; ``(1, 1)`` without bands.
    """

    in_time: InTime | None
    within: Covariance
    start: np.ndarray


@dataclass(frozen=True, eq=False)
class StackScales:
    """The sizes of a stack's variation, as matrices among its bands; ``(1, 1)`` without bands.

    Attributes:
        total: The covariances of the residuals.
        rough: Half those of the differences between neighbouring cells.
    """

    total: np.ndarray
    rough: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "StackScales":
        """Measure them on the residuals from the trend."""
        scenes, grid, axis = problem.scenes(), problem.grid, problem.geometry.band_axis
        residuals, observed = scenes.columns[..., 0], scenes.observed
        if axis is None:
            moments = Moments.of(residuals, observed, grid)
            return cls(np.reshape(moments.variance, (1, 1)), np.reshape(moments.roughness, (1, 1)))
        values = np.where(observed, residuals, np.nan).reshape(-1, *grid.shape)
        levels, steps = (
            np.moveaxis(each, 1 + axis, -1).reshape(-1, grid.shape[axis])
            for each in (values, np.diff(values, append=np.nan))
        )
        total = covariances_of_bands(levels)
        if not np.nan_to_num(steps).any(axis=0).all():
            return cls(total, total / 10)
        return cls(total, covariances_of_bands(steps) / 2 + 1e-6 * total)

    @property
    def roughness(self) -> float:
        """The least share of a band's variance that lies between neighbouring cells."""
        return float(min((np.diag(self.rough) / np.diag(self.total)).min(), 1))


def usual_step(grid: Grid) -> float:
    """Return the median time between dates, unless most come in bursts, as paired overpasses do."""
    return max(grid.spacing[0], grid.extent[0] / (5 * grid.shape[0]))


def cycles_of(geometry: Geometry) -> list[float]:
    """Return the lengths of the year and of the day, in days, if the record can show their cycles.

    It must span one and a half periods, with three dates to a period.
    """
    if geometry.units[0] != "days":
        return []
    calendar = getattr(geometry.template[geometry.dims[0]].values[0], "calendar", "")
    step, span = usual_step(geometry.grid), geometry.grid.extent[0]
    periods = DAYS_PER_YEAR.get(calendar, 365.25), 1.0
    return [period for period in periods if 3 * step <= period <= span / 1.5]


def pattern(geometry: Geometry, cells: float, family: type = Matern) -> Covariance:
    """Return a correlation within a layer, whose range starts at so many cells."""
    space = geometry.grid.along(geometry.map_axes)
    if not any(set(geometry.map_axes) <= set(group) for group in geometry.unit_groups):
        return family(1.0, (None,) * space.ndim, init={"range": cells * np.array(space.spacing)})
    return family(1.0, init={"range": cells * min(space.spacing)})


def scaled(family: type, variance: float | None, **keywords: Any) -> Covariance:
    """Build a family whose variance starts at this value, or is fixed at 1 for None."""
    if variance is None:
        return family(1.0, **keywords)
    return family(**keywords | {"init": keywords.get("init", {}) | {"variance": variance}})


def passing(step: float, variance: float | None) -> Covariance:
    """Return a covariance in time that dies out, plus one for each date alone."""
    decaying = scaled(Matern, variance, init={"range": 2 * step}, tie={"smoothness": "in time"})
    return decaying + scaled(Nugget, (variance or 1.0) / 2)


def parts_for(geometry: Geometry, scales: StackScales, few_data: bool) -> list[Part]:
    """List the parts of the model. With ``few_data`` there is only one scale in space."""
    total, rough = scales.total, scales.rough
    coarse_cells = max(max(geometry.grid.along(geometry.map_axes).shape) / 4, 2 * FINE_CELLS)
    fine, coarse = pattern(geometry, FINE_CELLS), pattern(geometry, coarse_cells)
    middle_cells = math.sqrt(FINE_CELLS * coarse_cells)
    middle = pattern(geometry, middle_cells, Exponential if few_data else Matern)
    if TIME not in geometry.layers:
        noise = Part(None, Nugget(1.0), rough / 20)
        if few_data:
            return [Part(None, middle, total), noise]
        return [Part(None, fine, rough), Part(None, coarse, total / 2), noise]
    lasting = functools.partial(scaled, Constant)
    weather = functools.partial(passing, usual_step(geometry.grid))
    noise = Part(functools.partial(scaled, Nugget), Nugget(1.0), rough / 10)
    if few_data:
        return [Part(lasting, middle, total / 2), Part(weather, middle, total / 4), noise]
    parts = [
        Part(lasting, fine, rough),
        Part(lasting, coarse, total / 4),
        Part(weather, fine, rough),
        Part(weather, middle, total / 8),
        Part(weather, coarse, total / 8),
        Part(weather, Constant(1.0), total / 4),
    ]
    for period in cycles_of(geometry):
        cycle = functools.partial(scaled, Periodic, period=period, init={"range": period / 6})
        parts += [Part(cycle, middle, rough / 2), Part(cycle, Constant(1.0), total / 4)]
    return [*parts, noise]


def sum_of(parts: list[Part], has_bands: bool, free_matrices: bool) -> Covariance:
    """Build the covariance of which these are the terms."""

    def term(part: Part) -> Covariance:
        if part.in_time is not None and not has_bands:
            in_time = part.in_time(float(part.start.item()))
            return in_time if in_time.is_white else Separable(in_time, part.within)
        among_bands: Covariance = Coregional(init={"matrix": part.start})
        if not free_matrices:
            among_bands = Coregional(part.start) * Constant(init={"variance": 1.0})
        of_one_date = Separable(among_bands, part.within)
        return of_one_date if part.in_time is None else Separable(part.in_time(None), of_one_date)

    return Sum.of(*map(term, parts))


def automatic_covariance(problem: Problem, scales: StackScales) -> Covariance:
    """Return the richest model that the stack has enough data for, with its starting values."""
    geometry, bands = problem.geometry, len(scales.total)
    for few_data, free_matrices in (False, True), (False, False), (True, False):
        parts = parts_for(geometry, scales, few_data)
        if free_matrices and len(parts) * bands * (bands + 1) / 2 > MOST_MATRIX_ENTRIES:
            continue
        cov = sum_of(parts, geometry.band_axis is not None, free_matrices)
        cov = cov.with_starting_resolution(geometry.grid)
        if CELLS_PER_PARAMETER * len(slots_of(cov)) <= problem.observed.sum():
            break
    return cov
