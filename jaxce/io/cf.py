"""What the CF conventions say about a variable: its axes and its CRS."""

import math
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

_TIME_NAMES = {"t", "time", "times", "date", "dates", "datetime", "timestamp"}
_TIME_NAMES |= {"year", "month", "week", "day", "hour"}
_AXIS_NAMES = {
    "x": {"x", "lon", "long", "lng", "longitude", "easting"},
    "y": {"y", "lat", "latitude", "northing"},
}
KM_PER_DEGREE = math.radians(6371.0088)  # on a sphere of the Earth's mean radius
LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}


def crs_name(data: xr.DataArray | xr.Dataset) -> Hashable | None:
    """Return the name of the coordinate that holds the CRS and the georeference, or None."""
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform", "gcps", "rpcs"}
    return next((name for name, item in data.coords.items() if marks & set(item.attrs)), None)


def link_crs(data: xr.DataArray) -> xr.DataArray:
    """Point the variable at its CRS, in place, in the way that xarray and rioxarray expect."""
    data.attrs.pop("grid_mapping", None)
    if (name := crs_name(data)) is not None:
        data.encoding["grid_mapping"] = name
    return data


def holds_dates(values: np.ndarray) -> bool:
    """Return whether these are NumPy dates, or cftime dates of any calendar."""
    if values.dtype.kind == "O" and values.size:
        return hasattr(values.flat[0], "calendar")
    return values.dtype.kind == "M"


def is_time(data: xr.DataArray, dim: Hashable) -> bool:
    """Return whether a dimension is time, by its values, its attributes or its name."""
    axis = data[dim]
    return (
        holds_dates(axis.values)
        or axis.dtype.kind == "m"
        or " since " in str(axis.attrs.get("units"))
        or axis.attrs.get("axis") == "T"
        or axis.attrs.get("standard_name") == "time"
        or is_time_name(dim)
    )


def map_direction(data: xr.DataArray, name: Hashable) -> str | None:
    """Return "x" or "y" for a coordinate that runs along that axis of a map, and else None."""
    attrs = data[name].attrs
    units, standard = str(attrs.get("units")).lower(), attrs.get("standard_name")
    for direction, compass, angle in ("x", "e(ast)?", "longitude"), ("y", "n(orth)?", "latitude"):
        if (
            re.fullmatch(f"degrees?[_ ]?{compass}", units)
            or standard in (angle, f"projection_{direction}_coordinate")
            or attrs.get("axis") == direction.upper()
        ):
            return direction
    return direction_of_name(name)


def direction_of_name(name: Hashable) -> str | None:
    """Return "x" or "y" if the name is a usual one for that axis of a map, and else None."""
    return next((key for key, names in _AXIS_NAMES.items() if str(name).lower() in names), None)


def is_time_name(name: Hashable) -> bool:
    """Return whether a name is a usual one for time."""
    return str(name).lower() in _TIME_NAMES


def is_axis_name(name: str) -> bool:
    """Return whether a name is a usual one for a coordinate of any kind."""
    counts_cells = re.fullmatch(r"rows?|cols?|columns?|i|j|dim_\d", name.lower())
    return bool(counts_cells or is_time_name(name) or direction_of_name(name))


def angle_of_name(name: Hashable) -> str | None:
    """Return "latitude" or "longitude" if the name is a usual one for that, and else None."""
    direction = direction_of_name(name) if str(name).lower().startswith("l") else None
    return {"x": "longitude", "y": "latitude", None: None}[direction]


def geographic_role(data: xr.DataArray, name: Hashable) -> str | None:
    """Return "latitude" or "longitude" if a coordinate's attributes or the CRS say so, or None."""
    direction = map_direction(data, name)
    if direction is None or name not in data.coords:
        return None
    role = "longitude" if direction == "x" else "latitude"
    attrs = data[name].attrs
    units = str(attrs.get("units", "")).lower()
    if attrs.get("standard_name") == f"grid_{role}" or not (units == "" or "deg" in units):
        return None
    declared = (
        attrs.get("standard_name") == role
        or re.fullmatch("degrees?[_ ]?(e|east|n|north)", units)
        or (units and angle_of_name(name))
    )
    return role if declared or _has_geographic_crs(data) else None


def _has_geographic_crs(data: xr.DataArray) -> bool:
    name = crs_name(data)
    attrs = {} if name is None else data[name].attrs
    if "grid_mapping_name" in attrs:
        return attrs["grid_mapping_name"] == "latitude_longitude"
    return str(attrs.get("crs_wkt", attrs.get("spatial_ref"))).startswith("GEOG")


def candidate_variables(dataset: xr.Dataset) -> list[str]:
    """Return the variables that could be the field: not bounds, flags, ancillaries or a CRS."""
    numeric = {
        str(name): item
        for name, item in dataset.data_vars.items()
        if item.dtype.kind in "fiub" and item.size > 1
    }
    supporting = {
        word
        for item in dataset.variables.values()
        for key in ("bounds", "climatology", "ancillary_variables")
        for word in str(item.attrs.get(key, "")).split()
    }
    fields = [
        name
        for name, item in numeric.items()
        if name not in supporting
        and not name.endswith(("_bnds", "_bounds"))
        and "flag_meanings" not in item.attrs
        and angle_of_name(name) is None
    ]
    return fields or list(numeric)


def declare_degrees(data: xr.DataArray) -> xr.DataArray:
    """Mark axes as latitude and longitude, in place, for formats in which only names can say so."""
    axes = {angle_of_name(dim): data[dim] for dim in data.dims if dim in data.coords}
    limits = {"latitude": 90, "longitude": 360}
    if all(
        role in axes
        and axes[role].dtype.kind in "fiu"
        and re.match("deg|°", axes[role].attrs.get("units", "deg").lower())
        and np.abs(axes[role].values).max() <= limit
        for role, limit in limits.items()
    ):
        axes["latitude"].attrs.update(LATITUDE)
        axes["longitude"].attrs.update(LONGITUDE)
    return data
