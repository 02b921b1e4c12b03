"""Measure the axes of labelled data: their steps, units and positions."""

import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.limits import check_size
from jaxce.workflow.data.lattice import (
    Lattice,
    all_coordinates,
    as_numbers,
    even_lattice,
    gappy_lattice,
    nearest_lattice,
    unwrap_longitudes,
)

# A warning is given if a cell's true width differs from the assumed one by more than this share.
MAX_WIDTH_ERROR = 0.2
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_SPELLINGS = {"meter": "m", "metre": "m", "kilometer": "km", "kilometre": "km"}


@dataclass(frozen=True)
class Axis:
    """One lattice axis. ``scale`` is the number of ``unit`` in one unit of its coordinate."""

    step: float
    positions: np.ndarray
    unit: str
    time: bool = False  # Or bands. Such an axis shares its unit with no other.
    periodic: bool = False
    scale: float = 1.0


def insert_absent_dates(data: xr.DataArray, dim: Hashable) -> tuple[xr.DataArray, Lattice]:
    """Insert an empty slice for each date that an axis skips.

    Return the new data and the lattice of that axis.
    """
    dates = _coordinates(data, dim)
    gaps = np.diff(as_numbers(dates, dates[0]))
    if not (np.all(gaps > 0) or np.all(gaps < 0)):
        fault = "repeated" if data.get_index(dim).has_duplicates else "out of order"
        raise ValueError(
            f"The times of axis {dim!r} are {fault}; correct them, or take the slices as "
            "separate scenes."
        )
    order = slice(None, None, 1 if gaps[0] > 0 else -1)
    try:
        lattice = gappy_lattice(dates[order], str(dim))
    except ValueError:  # Times that are plain numbers may be as uneven as dates.
        lattice = nearest_lattice(as_numbers(dates[order]))
    warn_of_displacement(data, dim, lattice)
    if lattice.size > len(dates):
        check_size([lattice.size if name == dim else size for name, size in data.sizes.items()])
        original = data[dim]
        data = data.reindex({dim: all_coordinates(dates[order], lattice)[order]})
        data[dim].attrs, data[dim].encoding = original.attrs, original.encoding
    return data, lattice


def layer_times(data: xr.DataArray, dim: Hashable) -> Axis:
    """Measure the true times of layers, which may be uneven and in any order."""
    if dim not in data.coords:
        return Axis(1.0, np.arange(data.sizes[dim], dtype=float), "cells", time=True)
    values = _coordinates(data, dim)
    if data.get_index(dim).has_duplicates:
        repeated = data.get_index(dim)[data.get_index(dim).duplicated()][0]
        raise ValueError(
            f"The times of axis {dim!r} are repeated, such as {repeated}; correct them, merge "
            "those layers, or take the slices as separate scenes."
        )
    steps = np.diff(np.sort(as_numbers(values, values[0])))
    return time_axis(data, dim, float(np.median(steps)) if steps.size else 1.0)


def band_axis(data: xr.DataArray, dim: Hashable) -> Axis:
    """Build the axis of bands, which lie one unit apart whatever their labels are."""
    return Axis(1.0, np.arange(data.sizes[dim], dtype=float), "bands", time=True)


def time_axis(data: xr.DataArray, dim: Hashable, step: float) -> Axis:
    """Measure a time axis with this step of its coordinate, in days if its unit is known."""
    values = data[dim].values
    unit, scale = str(data[dim].attrs.get("units", "")), 1.0
    if values.dtype.kind not in "fiu":
        unit = "days"
    elif (word := unit.split(" since ")[0].lower().removesuffix("s")) in _DAYS:
        unit, scale = "days", _DAYS[word]
    return Axis(step * scale, as_numbers(values) * scale, unit, time=True, scale=scale)


def space_axis(data: xr.DataArray, dim: Hashable) -> Axis:
    """Measure an axis in space: in km if it is geographic, and else in its coordinate's unit."""
    if dim not in data.coords:
        return Axis(1.0, np.arange(data.sizes[dim], dtype=float), "cells", cf.is_time(data, dim))
    values = _coordinates(data, dim)
    role = cf.geographic_role(data, dim)
    if role == "longitude":
        values = unwrap_longitudes(values)
    lattice = even_lattice(values, str(dim))
    warn_of_displacement(data, dim, lattice)
    step = lattice.step
    positions = as_numbers(values).mean() + step * (np.arange(len(values)) - (len(values) - 1) / 2)
    unit = str(data[dim].attrs.get("units", "")).strip()
    axis = Axis(abs(step), positions, _SPELLINGS.get(unit.lower().removesuffix("s"), unit))
    if role is None:
        return axis
    scale = cf.KM_PER_DEGREE
    if role == "longitude":
        axis = replace(axis, periodic=_closes(axis, dim))
        if (latitudes := _latitudes(data)) is None:
            return replace(axis, unit="degrees_east")
        scale *= _width_at_middle(latitudes)
    else:
        _check_latitudes(values, dim)
    return replace(
        axis, step=axis.step * scale, positions=positions * scale, unit="km", scale=scale
    )


def spaced_axis(data: xr.DataArray, dim: Hashable, step: float) -> Axis:
    """Build an axis with the spacing that the user gave, in place of what its coordinates say."""
    positions = np.arange(data.sizes[dim]) * step
    periodic = False
    if cf.geographic_role(data, dim) == "longitude" and data[dim].dtype.kind in "fiu":
        degrees = as_numbers(unwrap_longitudes(data[dim].values))
        width = np.ptp(degrees) / (len(degrees) - 1)
        periodic = bool(width > 0) and _closes(Axis(width, degrees, ""), dim)
    return Axis(step, positions, "", cf.is_time(data, dim), periodic)


def unit_groups(axes: Sequence[Axis]) -> tuple[tuple[int, ...], ...]:
    """Group the numbers of the axes that have one unit, and so may share a range.

    Each time axis is a group of its own.
    """
    groups: dict[object, list[int]] = {}
    for number, axis in enumerate(axes):
        groups.setdefault(number if axis.time else axis.unit, []).append(number)
    return tuple(tuple(group) for group in groups.values())


def warn_of_displacement(data: xr.DataArray, dim: Hashable, lattice: Lattice) -> None:
    """Say how far the cells of a nearly regular axis are moved to make it regular."""
    if lattice.exact:
        return
    step = abs(lattice.step)
    unit = "days" if data[dim].dtype.kind not in "fiu" else str(data[dim].attrs.get("units", ""))
    unit = f" {unit.split(' since ')[0]}".rstrip()
    warnings.warn(
        f"Axis {dim!r} is not evenly spaced, and is taken as regular with a step of {step:.4g}"
        f"{unit}. The largest displacement is {lattice.error * step:.2g}{unit}, or "
        f"{lattice.error:.1%} of a step. The result keeps the true coordinates.",
        stacklevel=2,
    )


def warn_of_undeclared_degrees(data: xr.DataArray, dims: Sequence[Hashable]) -> None:
    """Warn if axes are named like latitude and longitude but are not declared as such."""
    names = [
        dim
        for dim in dims
        if dim in data.coords
        and cf.angle_of_name(dim)
        and "units" not in data[dim].attrs
        and not cf.geographic_role(data, dim)
    ]
    if len(names) == 2:
        warnings.warn(
            f"Axes {names[0]!r} and {names[1]!r} have no units, so distances are in their own "
            "numbers; give them the units 'degrees_north' and 'degrees_east' for ranges in km.",
            stacklevel=2,
        )


def _coordinates(data: xr.DataArray, dim: Hashable) -> np.ndarray:
    values = data[dim].values
    if values.dtype.kind not in "fium" and not cf.holds_dates(values):
        raise ValueError(
            f"Axis {dim!r} has labels such as {str(values[0])!r}, not numbers or dates; convert "
            "them, select one, or take its slices as separate scenes."
        )
    if not np.isfinite(as_numbers(values)).all():
        raise ValueError(f"Axis {dim!r} has a missing or infinite coordinate.")
    return values


def _closes(longitude: Axis, dim: Hashable) -> bool:
    excess = len(longitude.positions) - 360 / longitude.step
    if excess > 0.5:
        warnings.warn(
            f"Axis {dim!r} goes more than once round the globe, so it is not taken as periodic; "
            "drop the repeated longitudes.",
            stacklevel=2,
        )
    return bool(abs(excess) < 0.05)


def _latitudes(data: xr.DataArray) -> np.ndarray | None:
    for name, coordinate in data.coords.items():
        if coordinate.ndim <= 1 and cf.geographic_role(data, name) == "latitude":
            return _check_latitudes(np.ravel(coordinate.values).astype(np.float64), name)
    return None


def _check_latitudes(values: np.ndarray, name: Hashable) -> np.ndarray:
    if not np.abs(values).max() <= 90.001:
        raise ValueError(f"Axis {name!r} is declared as latitude, but goes beyond 90 degrees.")
    return values


def _width_at_middle(latitudes: np.ndarray) -> float:
    """Return the length of a degree of longitude at the middle latitude, over the equator's."""
    south, north = latitudes.min(), latitudes.max()
    middle = (south + north) / 2
    width = math.cos(math.radians(middle))
    ratios = np.cos(np.radians(latitudes)) / width
    if np.abs(ratios - 1).max() > MAX_WIDTH_ERROR:
        warnings.warn(
            f"The scene spans latitudes {south:g} to {north:g}, where cells are {ratios.min():.2f} "
            f"to {ratios.max():.2f} times as wide as at the middle latitude that scales them all; "
            "for truer east-west distances, fit narrower bands or a projected grid.",
            stacklevel=2,
        )
    return width
