"""The coordinate reference system of an array, and the units in which it counts."""

import re
from collections.abc import Hashable

import xarray as xr

from jaxce.io import cf
from jaxce.io.options import require

_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"cm": 0.01, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "international foot": 0.3048}
_METRES |= dict.fromkeys(("us survey foot", "us survey feet", "us-ft", "foot us"), 1200 / 3937)
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "urad": 1e-6}
_IN_DEGREES = ("latitude_longitude", "rotated_latitude_longitude")
_PROJ_KEYS = ("proj4", "proj4_params", "proj4text", "proj4string", "epsg_code")
_LONGEST_OFFSET = 1e8  # metres; a longer false origin was given in metres, whatever the axes' unit


def grid_mapping(data: xr.DataArray | xr.Dataset) -> dict:
    """Return the attributes of the coordinate that holds the georeference, or an empty dict."""
    name = cf.crs_name(data)
    return {} if name is None else data[name].attrs


def find_crs(data: xr.DataArray, x: Hashable | None, y: Hashable | None) -> str | None:
    """Return the CRS as text, or None.

    ``x`` and ``y`` name the map coordinates, if there are any.
    """
    attrs = dict(grid_mapping(data))
    roles = [name is not None and cf.geographic_role(data, name) for name in (x, y)]
    in_degrees = roles == ["longitude", "latitude"]
    wkt = attrs.get("crs_wkt", attrs.get("spatial_ref"))
    if in_degrees and str(wkt).startswith("PROJ"):
        return "EPSG:4326"  # the projection is not that of these coordinates
    if wkt:
        return wkt
    if in_degrees and attrs.get("grid_mapping_name") not in _IN_DEGREES:
        return "EPSG:4326"
    if "grid_mapping_name" not in attrs:
        return None
    pyproj = require("pyproj", "A CRS")
    # CF gives the false origin in the unit of the coordinates, but pyproj takes it in metres.
    for key, name in ("false_easting", x), ("false_northing", y):
        if key in attrs and name is not None:
            offset = float(attrs[key]) * (_metres_per_unit(data[name], attrs) or 1.0)
            attrs[key] = offset if abs(offset) < _LONGEST_OFFSET else attrs[key]
    try:
        return pyproj.CRS.from_cf(attrs).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError) as error:
        cause = error
    for key in filter(attrs.__contains__, _PROJ_KEYS):
        try:
            return pyproj.CRS(attrs[key]).to_wkt()
        except pyproj.exceptions.CRSError as error:
            cause = error
    raise ValueError(f"The data's CRS is incomplete ({cause}); write .nc instead.")


def crs_units_per_unit(coordinate: xr.DataArray, crs: str | None) -> float:
    """Return the factor from a coordinate's unit to the CRS's, such as 1,000 from km to m."""
    if crs is None:
        return 1.0
    pyproj = require("pyproj", "A CRS")
    try:
        system = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError("The data's CRS is not valid; write .nc instead.") from None
    unit = _unit(coordinate)[1]
    size = system.axis_info[0].unit_conversion_factor  # in metres or radians
    if not system.is_projected:
        return _RADIANS[unit] / size if system.is_geographic and unit in _RADIANS else 1.0
    metres = _metres_per_unit(coordinate, system.to_cf() if unit in _RADIANS else {})
    if metres is None and unit in _RADIANS:
        raise ValueError(
            f"The coordinate {coordinate.name!r} is an angle, but its projection gives no "
            "satellite's height; write .nc instead."
        )
    # "Feet" in a CRS that counts in survey feet are those feet.
    return 1.0 if metres is None or abs(metres / size - 1) < 1e-5 else metres / size


def _unit(coordinate: xr.DataArray) -> tuple[float, str]:
    """Split a coordinate's unit, such as "100 km", into its factor and its singular name."""
    text = str(coordinate.attrs.get("units", "")).strip().lower().replace("_", " ")
    parts = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)?[ *]*(.*?)s?", text, re.DOTALL)
    assert parts is not None  # the pattern matches any text
    return float(parts[1] or 1), parts[2]


def _metres_per_unit(coordinate: xr.DataArray, mapping: dict) -> float | None:
    """Return the number of metres in one unit of a coordinate, or None if it is unknown.

    A geostationary satellite's scan angles are converted by its height.
    """
    factor, unit = _unit(coordinate)
    if unit in _RADIANS and "perspective_point_height" in mapping:
        return factor * _RADIANS[unit] * float(mapping["perspective_point_height"])
    return factor * _METRES[unit] if unit in _METRES else None
