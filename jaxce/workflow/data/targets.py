"""The places at which to predict: given points, or the cells of a map."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from jaxce import thresholds
from jaxce.families.choice import TAKERS
from jaxce.io import cf
from jaxce.io.limits import check_size
from jaxce.workflow.data.dates import like_coordinates
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.labelled import as_labelled
from jaxce.workflow.data.layers import BAND, TIME
from jaxce.workflow.data.placing import (
    between_cells,
    cell_coordinates,
    placed_dims,
    positions_on,
    warn_if_outside,
)
from jaxce.workflow.data.point_problem import (
    PointProblem,
    covariate_at,
    is_raster,
    known_at,
    named_point_covariates,
)
from jaxce.workflow.data.points import Coordinates, has_geometry, is_table, read_coordinates
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readings import check_known_numbers

# A map without a given resolution has four cells for each point, within these limits.
FEWEST_CELLS, MOST_CELLS = 100**2, 500**2
MOST_OWN_DATES = 1000


@dataclass(frozen=True, eq=False)
class Targets:
    """Some places, with what a prediction needs there.

    Attributes:
        coordinates: All that were asked for.
        usable: True at those that have a position and all covariates. The others get NaN.
        positions: Of the usable ones, on the geometry's grid.
        covariates, mean: At the usable ones. A mean that is one number stays one.
        known: The exposure or the trials at all of them, if any were given.
    """

    coordinates: Coordinates
    usable: np.ndarray
    positions: np.ndarray
    covariates: dict[str, np.ndarray]
    mean: np.ndarray
    known: np.ndarray | None = None

    def with_known(self, problem: Problem, **keywords: Any) -> "Targets":
        """Return the targets with the ``exposure`` or the ``trials`` among these keywords."""
        given = {name: value for name, value in keywords.items() if value is not None}
        for name, value in given.items():
            if problem.readings is None or name != problem.readings.family.known_name:
                raise ValueError(f"{name} applies only to {TAKERS[name]}.")
            known = known_at(value, name, self.coordinates)
            check_known_numbers(problem.readings.family, known)
            return replace(self, known=known)
        return self

    def known_or_usual(self, problem: Problem, denoise: bool) -> np.ndarray | float:
        """Return the exposure or the trials at the targets: as given, or from those of the data."""
        readings = problem.readings
        if self.known is not None or readings is None or readings.bounds or denoise:
            return 1.0 if self.known is None else self.known
        if not readings.known_varies:
            return readings.usual_known
        name, known = str(readings.family.known_name), np.full(len(self.usable), np.nan)
        if isinstance(problem, PointProblem) and problem.known_raster is not None:
            known = covariate_at(problem.known_raster, name, self.coordinates)
        elif (
            not isinstance(problem, PointProblem)
            and len(problem.values) == 1
            and problem.bands is None
        ):
            known[self.usable] = sampled_map(problem, readings.known, self.positions)
        else:
            warnings.warn(
                f"Each prediction takes its {name} as 1, since the data's differ. Give the "
                f"places to predict at their own {name}, or give the data's as a raster.",
                stacklevel=5,
            )
            return 1.0
        return np.round(known) if name == "trials" else known


def sampled_map(problem: Problem, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate a gridded problem's own covariate or mean, which must not differ by band."""
    grid, axis = problem.grid, problem.geometry.band_axis
    values = np.where(problem.excluded, np.nan, values)
    first = values[:1] if axis is None else values[:1].take([0], 1 + axis)
    if (np.abs(values - first) > 0).any():
        raise ValueError("predict needs covariates and a mean that all bands and replicates share.")
    order, cells = np.argsort(grid.positions(0)), (positions / grid.spacing).T
    if grid.times is not None:
        cells[0] = np.interp(
            positions[:, 0], grid.positions(0)[order], np.arange(len(order)), -1, len(order)
        )
    if TIME in problem.geometry.layers and not (np.abs(values - values[:, :1]) > 0).any():
        cells[0] = 0  # It is the same on any date.
    return between_cells(first[0][order if axis != 0 else [0]], cells)


def targets_at(
    problem: Problem, coordinates: Coordinates, trend: Any, table: Any = None
) -> Targets:
    """Place coordinates for a problem.

    A covariate comes from ``trend``, or else from the ``table``'s column of its name, or else from
    the raster that the data had.
    """
    known = coordinates.known
    warn_if_outside(problem.geometry, coordinates.take(known))
    positions = positions_on(problem.geometry, coordinates.take(known))
    own = problem.trend if isinstance(problem.trend, dict) else {}
    given = {} if trend is None else named_point_covariates(trend, len(coordinates))
    if unknown := given.keys() - own.keys():
        raise ValueError(f"The fit has no covariate {unknown.pop()}; it has {list(own)}.")
    found = {}
    for name, term in own.items():
        if name in given or (is_table(table) and name in table):
            values = covariate_at(given[name] if name in given else table[name], name, coordinates)
            found[name] = values[known]
        elif not isinstance(problem, PointProblem):
            found[name] = sampled_map(problem, term, positions)
        elif name in problem.rasters:
            found[name] = covariate_at(problem.rasters[name], name, coordinates)[known]
        else:
            raise ValueError(
                f"The covariate {name} is needed where the predictions are. Give the data a raster "
                "of it, or have it in the table of coordinates or in a Dataset as like=."
            )
    mean = sampled_map(problem, problem.mean, positions) if problem.mean.ndim else problem.mean
    complete = np.all(
        [np.isfinite(x + 0 * positions[:, 0]) for x in (mean, *found.values())], axis=0
    )
    usable = known.copy()
    usable[known] = complete
    covariates = {name: values[complete] for name, values in found.items()}
    return Targets(
        coordinates, usable, positions[complete], covariates, mean[complete] if mean.ndim else mean
    )


def coordinates_for(geometry: Geometry, given: Any) -> Coordinates:
    """Read the coordinates of predictions. Of a table, only columns that can be axes are read."""
    dims = placed_dims(geometry)
    if is_table(given):
        template, spatial = geometry.template, has_geometry(given)
        names = [n for n in given if str(n) in dims and not (spatial and cf.direction_of_name(n))]
        for dim in (dim for dim in dims if dim not in names):
            direction = None if spatial else cf.map_direction(template, dim)
            names += [n for n in given if direction and cf.direction_of_name(n) == direction]
            names += [n for n in given if cf.is_time(template, dim) and cf.is_time_name(n)]
        return read_coordinates(given, names or None)
    is_one_point = not has_geometry(given) and np.ndim(given) == 1 and len(given) == len(dims) > 1
    if isinstance(given, Coordinates):
        return given
    return read_coordinates([given] if is_one_point or np.ndim(given) == 0 else given)


def refuse_map_options(resolution: Any, like: Any) -> None:
    """Refuse a map's layout for gridded data, which have their own."""
    if resolution is not None or like is not None:
        raise ValueError(
            "resolution and like lay out a map of Points. A grid is filled on its own cells; "
            "fit.predict(coordinates) gives other places."
        )


def default_resolution(problem: PointProblem, extents: np.ndarray) -> float:
    """Return a round cell size, at which the map has a few cells for each point."""
    cells = np.clip(4 * len(problem.positions), FEWEST_CELLS, MOST_CELLS)
    extents = np.maximum(extents, extents.max() / 100)
    size = max((extents.prod() / cells) ** (1 / len(extents)), extents.max() / 2000)
    decade = 10.0 ** math.floor(math.log10(size))
    return decade * min((1, 2, 5, 10), key=lambda step: abs(math.log(step * decade / size)))


def axes_at_resolution(
    problem: PointProblem, dims: list, resolution: Any
) -> dict[Any, xr.Variable]:
    """Return axes that cover the points, with cells at the multiples of the resolution."""
    template, geometry = problem.geometry.template, problem.geometry
    dated = [dim for dim in dims if template[dim].dtype.kind == "M"]
    if dated:
        raise ValueError(
            f"A resolution cannot space the dates of {dated[0]!r}; use a Separable "
            "covariance, or leave them out with columns=."
        )
    ends = np.sort([template[dim].values[[0, -1]] for dim in dims])
    if resolution is None:
        resolution = default_resolution(problem, ends[:, 1] - ends[:, 0])
    steps = np.asarray(resolution)
    if (
        steps.dtype.kind not in "fiu"
        or steps.shape not in ((), (len(dims),))
        or not np.all((steps > 0) & np.isfinite(steps))
    ):
        raise ValueError(
            f"resolution is one positive number, or one for each of {dims}, not {resolution!r}."
        )
    steps = np.broadcast_to(steps.astype(float), len(dims))
    firsts, lasts = np.floor(ends[:, 0] / steps + 1e-9), np.ceil(ends[:, 1] / steps - 1e-9)
    for number, dim in enumerate(dims):
        if geometry.grid.periodic[geometry.dims.index(dim)]:
            lasts[number] = firsts[number] + math.ceil(360 / steps[number] - 1e-9) - 1
        elif cf.geographic_role(template, dim) == "latitude":
            pole = np.floor(90 / steps[number] + 1e-9)
            firsts[number], lasts[number] = max(firsts[number], -pole), min(lasts[number], pole)
    try:
        check_size(lasts - firsts + 1, bytes_per_cell=thresholds.POINT_MAP_BYTES_PER_CELL)
    except MemoryError as error:
        raise MemoryError(f"resolution={resolution!r} is too fine. {error}") from None
    return {
        dim: xr.Variable(dim, np.arange(first, last + 1) * step, template[dim].attrs)
        for dim, first, last, step in zip(dims, firsts, lasts, steps, strict=True)
    }


def map_frame(problem: PointProblem, resolution: Any, like: Any, dates: Any) -> xr.DataArray:
    """Return an empty map, with a first axis of dates if the points have them."""
    geometry, template = problem.geometry, problem.geometry.template
    time = geometry.dims[0] if TIME in geometry.layers else None
    if resolution is not None and like is not None:
        raise ValueError("Give either a resolution or a raster like= to match, not both.")
    like = problem.scene if like is None and resolution is None else like
    if like is None:
        axes = axes_at_resolution(
            problem, [d for d in placed_dims(geometry) if d != time], resolution
        )
        crs = {name: own for name, own in template.coords.items() if own.ndim == 0}
        frame = xr.DataArray(
            np.broadcast_to(0.0, [x.size for x in axes.values()]), axes | crs, list(axes)
        )
    elif isinstance(like, xr.DataArray | xr.Dataset):
        if isinstance(like, xr.Dataset):
            like = like[cf.candidate_variables(like)[0]]
        frame = as_labelled(like.isel({BAND: 0}, drop=True, missing_dims="ignore")).squeeze()
        if like is not problem.scene and not set(frame.dims) <= set(frame.coords):
            raise ValueError(f"like needs a coordinate along each of {frame.dims}.")
    else:
        raise TypeError(f"like must be a DataArray with coordinates, not {type(like).__name__}.")
    own_time = [dim for dim in frame.dims if cf.is_time(frame, dim)]
    if time is None and dates is not None:
        raise ValueError("dates needs points with dates, and no covariance or a Separable one.")
    if own_time and (dates is not None or not any(cf.is_time(template, d) for d in template.dims)):
        frame, own_time = frame.isel({own_time[0]: 0}, drop=True), []
    if time is not None and not own_time:
        frame = frame.drop_vars([time], errors="ignore").expand_dims(
            {time: dates_of_map(problem, dates)}
        )
    sizes = (*frame.shape, max(len(geometry.band_labels), 1))
    check_size(sizes, bytes_per_cell=thresholds.POINT_MAP_BYTES_PER_CELL)
    return frame


def dates_of_map(problem: PointProblem, dates: Any) -> np.ndarray:
    """Return the dates that were asked for, or else those of the data."""
    assert problem.coordinates is not None
    own = np.unique(problem.coordinates.columns[str(problem.geometry.dims[0])])
    if dates is None and len(own) > MOST_OWN_DATES:
        raise ValueError(
            f"The points have {len(own):,} different times; name the map's with dates=."
        )
    return own if dates is None else like_coordinates(dates, own)


def date_to_show(problem: Problem) -> Any:
    """Return the date with the most values, if the data are points with dates, and else None."""
    coordinates = problem.coordinates if isinstance(problem, PointProblem) else None
    if coordinates is None or TIME not in problem.geometry.layers:
        return None
    dates, counts = np.unique(
        coordinates.columns[str(problem.geometry.dims[0])], return_counts=True
    )
    return dates[counts.argmax()]


def map_targets(problem: PointProblem, frame: xr.DataArray, trend: Any, like: Any) -> Targets:
    """Return the cells of a map as targets. A Dataset ``like`` may hold their covariates."""
    if trend is not None:
        named = (
            named_point_covariates(trend, frame.size)
            if not isinstance(trend, np.ndarray)
            else {"covariate_0": trend}
        )
        trend = {n: x if is_raster(x) else spread_over(x, frame, n) for n, x in named.items()}
    return targets_at(
        problem, cell_coordinates(frame), trend, like if isinstance(like, xr.Dataset) else None
    )


def spread_over(values: Any, frame: xr.DataArray, name: str) -> np.ndarray:
    """Repeat a covariate of the map's shape along its dates."""
    if np.shape(values) not in (frame.shape, frame.shape[1:]):
        raise ValueError(
            f"The covariate {name} has shape {np.shape(values)}, but the map {frame.shape}."
        )
    return np.broadcast_to(values, frame.shape)


def within_reach(problem: PointProblem, targets: Targets, max_distance: Any) -> np.ndarray:
    """Mark the targets that have a datum within this distance in space, in the model's units."""
    if (
        isinstance(max_distance, bool | str)
        or not np.ndim(max_distance) == 0
        or not max_distance >= 0
    ):
        raise ValueError(f"max_distance is a number of at least 0, not {max_distance!r}.")
    grid, axes = (
        problem.geometry.grid,
        list(range(len(problem.geometry.layers), problem.geometry.grid.ndim)),
    )
    box = (np.array(grid.extent) * grid.periodic)[axes]
    data, places = (
        np.where(
            box > 0,
            own[:, axes] % np.where(box > 0, box, 1) % np.where(box > 0, box, 1),
            own[:, axes],
        )
        for own in (problem.positions, targets.positions)
    )
    tree = scipy.spatial.cKDTree(data, boxsize=box if box.any() else None)
    near = targets.usable.copy()
    near[near] = tree.query(places, workers=-1)[0] <= max_distance
    return near
