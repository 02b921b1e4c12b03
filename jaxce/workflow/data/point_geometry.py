"""The axes of scattered data, as a lattice around them. It sets scales, and moves no point."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from jaxce.covariance import Covariance
from jaxce.io import cf
from jaxce.io.raster_coordinates import axis_attributes, crs_attributes
from jaxce.layered.coregional import is_band_model
from jaxce.scattered.sites import Spread
from jaxce.workflow.data.geometry import Geometry, locate
from jaxce.workflow.data.layers import BAND, Dimension, LayerRequest
from jaxce.workflow.data.placing import check_latitudes
from jaxce.workflow.data.points import MOST_SPACE_AXES, Coordinates

MOST_SITES, MOST_DATES, MOST_CELLS = 2**18, 2**12, 2**21
CLOSING_GAP = 90.0  # Longitudes go round the globe if they leave no gap of so many degrees.


def time_column(coordinates: Coordinates, time: Dimension, cov: Covariance | None) -> str | None:
    """Return the column that is time: the one named, one with dates, or one that a model needs."""
    names = list(coordinates.columns)
    if time is not None:
        if time in names or time in range(-len(names), len(names)):
            return time if isinstance(time, str) else names[time]
        raise ValueError(f"The points have no coordinate {time!r}; they have {names}.")
    found = [name for name, own in coordinates.columns.items() if own.dtype.kind == "M"]
    found += [name for name in names if cf.is_time_name(name)]
    if isinstance(cov, Covariance) and cov.layer_axes > is_band_model(cov):
        found.append(names[0])
    return next(iter(found), None)


def axis_attrs(coordinates: Coordinates, name: str) -> dict[str, str]:
    """Return the CF attributes of an axis, from the CRS or else from its name."""
    if coordinates.crs is not None and (direction := cf.direction_of_name(name)):
        return axis_attributes(direction, crs_attributes(coordinates.crs))
    return {"latitude": cf.LATITUDE, "longitude": cf.LONGITUDE}.get(
        cf.angle_of_name(name) or "", {}
    )


def unwrapped(longitudes: np.ndarray) -> tuple[np.ndarray, bool]:
    """Cut the circle at the longitudes' widest gap, and say whether they go round the globe."""
    around = np.sort(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() < CLOSING_GAP:
        west = -180 if longitudes.min() < 0 else 0
        return (longitudes - west) % 360 + west, True
    if np.ptp(longitudes) <= 360 - gaps.max() + 1e-9:
        return longitudes, False
    middle = around[gaps.argmax()] + gaps.max() / 2 - 180
    return longitudes - 360 * np.round((longitudes - middle) / 360), False


def even_times(times: np.ndarray) -> np.ndarray:
    """Return evenly spaced times over the span of these, and about as many as are distinct."""
    count = int(np.clip(len(np.unique(times)), 2, MOST_DATES))
    unit = np.timedelta64(1, "D") if times.dtype.kind == "M" else 1.0
    span = np.ptp(times) if times.max() > times.min() else unit
    return times.min() + span / (count - 1) * np.arange(count)


def space_axes(coordinates: Coordinates, names: list[str], most: int) -> dict[str, xr.Variable]:
    """Return regular axes that span the points, with cells about as far apart as they are."""
    attrs = {name: axis_attrs(coordinates, name) for name in names}
    roles = {attrs[name].get("standard_name"): name for name in names}
    columns, closed = {name: coordinates.columns[name] for name in names}, None
    scales = dict.fromkeys(names, 1.0)
    if latitude := roles.get("latitude"):
        check_latitudes(columns[latitude], latitude)
    if longitude := roles.get("longitude"):
        columns[longitude], closes = unwrapped(columns[longitude])
        closed = longitude if closes else None
    if latitude and longitude:
        middle = (columns[latitude].min() + columns[latitude].max()) / 2
        span = max(np.ptp(columns[latitude]), np.ptp(columns[longitude])) or 1.0
        scales = {name: span / (np.ptp(columns[name]) or 1.0) for name in names}
        scales |= {latitude: 1.0, longitude: max(np.cos(np.radians(middle)), 0.01)}
    points = np.column_stack([columns[name] * scales[name] for name in names])
    extents = np.ptp(points, axis=0)
    step = min(Spread.of(points).distance, extents.max() / 4 or np.inf)
    while np.prod(counts := np.maximum(np.ceil(extents / step) + 1, 3)) > most:
        step *= 1.1
    axes = {}
    for name, count in zip(names, counts.astype(int), strict=True):
        low, high = columns[name].min(), columns[name].max()
        if name == closed:
            low, high = -180 * (low < 0), -180 * (low < 0) + 360 * (1 - 1 / count)
        elif low == high:
            low, high = low - step / scales[name], high + step / scales[name]
        if name == latitude:
            low, high = max(low, -90), min(high, 90)
        axes[name] = xr.Variable(name, np.linspace(low, high, count), attrs[name])
    return axes


def geometry_around(
    coordinates: Coordinates,
    variables: tuple[str, ...],
    time: Dimension,
    cov: Covariance | None,
    descending: Collection[str] = (),
) -> Geometry:
    """Return the geometry of a lattice that spans the points. Several variables are its bands."""
    time = time_column(coordinates, time, cov)
    space = [name for name in coordinates.columns if name != time]
    if len(space) > MOST_SPACE_AXES or any(coordinates.columns[n].dtype.kind == "M" for n in space):
        raise ValueError(
            f"Points have 1 to {MOST_SPACE_AXES} axes of space and at most one of time, but these "
            f"have {list(coordinates.columns)}. Name the coordinates with columns=."
        )
    has_bands = len(variables) > 1
    if isinstance(cov, Covariance) and is_band_model(cov) != has_bands:
        raise ValueError(
            f"The points have {len(variables)} variable(s). Several need a model such as "
            "Separable(Coregional(), Matern()) + Nugget(), and a Coregional needs several."
        )
    axes = (
        {}
        if time is None
        else {time: xr.Variable(time, even_times(coordinates.columns[time]), {"axis": "T"})}
    )
    layers = len(variables) * (1 if time is None else axes[time].size)
    if space:
        axes |= space_axes(coordinates, space, int(np.clip(MOST_CELLS // layers, 64, MOST_SITES)))
    axes = {n: axes[n][:: -1 if n in descending and n != time else 1] for n in coordinates.columns}
    axes = {BAND: xr.Variable(BAND, list(variables))} | axes if has_bands else axes
    lattice = xr.DataArray(np.zeros([axis.size for axis in axes.values()]), axes, list(axes))
    lattice.name = None if has_bands else variables[0]
    if coordinates.crs is not None:
        lattice.coords["spatial_ref"] = xr.Variable((), 0, crs_attributes(coordinates.crs))
    geometry = locate(lattice, layers=LayerRequest(time, None, cov, automatic=True))
    if geometry.stack is not None:
        raise ValueError(
            "The points have both dates and several variables. Write Separable(in time, "
            "Separable(Coregional(), in space))."
        )
    if not any(geometry.grid.periodic):
        return geometry
    if not isinstance(
        cov, Covariance
    ):  # Round the globe no ellipse can be turned, so each axis gets its own range.
        return replace(geometry, unit_groups=tuple((axis,) for axis in range(geometry.grid.ndim)))
    if not all(getattr(family, "aligned", True) for family in cov.families()):
        raise ValueError("Points round the globe take a range for each axis, but no angle.")
    return geometry
