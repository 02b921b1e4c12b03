"""A raster's georeference as coordinates, with the attributes that rioxarray also uses."""

import json
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.options import require

if TYPE_CHECKING:
    from rasterio import CRS, Affine
    from rasterio.io import DatasetReader

# An attribute of each axis of a rotated grid: the move in the CRS's x and y for one of its units.
MAP_STEP = "map_step_per_unit"
_NEGLIGIBLE_TURN = 1e-4  # in cells, across the whole grid
_SQUARE_ENOUGH = 5.0  # degrees off a right angle, at which distances err by up to 4%


def with_georeference(
    data: xr.DataArray, source: "DatasetReader", crs: "CRS | None"
) -> xr.DataArray:
    """Give a (y, x) array the transform, control points and RPCs of a raster, and a CRS."""
    points, points_crs = source.gcps
    transform = source.transform
    located = not transform.is_identity or bool(crs and not points and not source.rpcs)
    crs = crs or points_crs
    mapping = crs_attributes(crs.to_wkt()) if crs else {}
    if located:
        if transform.is_degenerate or not np.isfinite(transform).all():
            raise ValueError("Its cells have no area: its transform is damaged.")
        axes = _rotated_axes if _is_rotated(transform, data) else _upright_axes
        data = data.assign_coords(axes(data, transform, crs, mapping))
        if crs or transform.b or transform.d:
            mapping["GeoTransform"] = " ".join(map(repr, transform.to_gdal()))
    if points:
        features = [
            {
                "type": "Feature",
                "properties": {key: getattr(point, key) for key in ("id", "info", "row", "col")},
                "geometry": {"type": "Point", "coordinates": [point.x, point.y, point.z]},
            }
            for point in points
        ]
        mapping["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
    if source.rpcs:
        mapping["rpcs"] = json.dumps(source.rpcs.to_dict())
    return data.assign_coords(spatial_ref=xr.Variable((), 0, mapping)) if mapping else data


def crs_attributes(wkt: str) -> dict[str, object]:
    """Return the attributes of a CF grid mapping for a CRS in well-known text."""
    mapping = require("pyproj", "A CRS").CRS.from_wkt(wkt).to_cf()
    return mapping | {"crs_wkt": wkt, "spatial_ref": wkt}


def axis_attributes(direction: str, mapping: dict[str, object]) -> dict[str, str]:
    """Return the CF attributes of the axis "x" or "y" of a north-up grid with this grid mapping."""
    attrs = {"axis": direction.upper()}
    if not mapping:
        return attrs
    crs = require("pyproj", "A CRS").CRS.from_wkt(mapping["crs_wkt"])
    degrees = cf.LONGITUDE if direction == "x" else cf.LATITUDE
    if mapping.get("grid_mapping_name") == "rotated_latitude_longitude":
        return attrs | {"standard_name": f"grid_{degrees['standard_name']}", "units": "degrees"}
    if crs.is_geographic:
        return attrs | degrees
    if crs.is_projected:
        unit = crs.axis_info[0].unit_name
        attrs["standard_name"] = f"projection_{direction}_coordinate"
        attrs["units"] = "m" if unit == "metre" else unit
    return attrs


def _is_rotated(transform: "Affine", data: xr.DataArray) -> bool:
    rows, columns = data.shape
    return bool(
        abs(transform.b) * rows > _NEGLIGIBLE_TURN * abs(transform.a)
        or abs(transform.d) * columns > _NEGLIGIBLE_TURN * abs(transform.e)
    )


def _centres(data: xr.DataArray, dim: str, edge: float, step: float, attrs: dict) -> xr.Variable:
    return xr.Variable(dim, edge + step * (np.arange(data.sizes[dim]) + 0.5), attrs)


def _upright_axes(
    data: xr.DataArray, transform: "Affine", crs: "CRS | None", mapping: dict[str, object]
) -> dict[str, xr.Variable]:
    return {
        "y": _centres(data, "y", transform.f, transform.e, axis_attributes("y", mapping)),
        "x": _centres(data, "x", transform.c, transform.a, axis_attributes("x", mapping)),
    }


def _rotated_axes(
    data: xr.DataArray, transform: "Affine", crs: "CRS | None", mapping: dict[str, object]
) -> dict[str, xr.Variable]:
    """Return coordinates that measure along the grid's rows and columns from the CRS's origin.

    They carry no ``axis`` or ``standard_name``, so no program takes them for map coordinates.
    """
    moves = np.array([[transform.a, transform.b], [transform.d, transform.e]])
    lengths, unit = moves, axis_attributes("x", mapping).get("units")
    if crs and crs.is_geographic:
        latitude = transform.f + moves[1] @ data.shape[::-1] / 2
        lengths = moves * cf.KM_PER_DEGREE * np.array([[math.cos(math.radians(latitude))], [1]])
        unit = "km"
    steps = np.hypot(*lengths) * [1, -1]
    skew = math.degrees(math.asin(min(abs(lengths[:, 0] @ lengths[:, 1] / steps.prod()), 1)))
    if skew > _SQUARE_ENOUGH:
        warnings.warn(
            f"The grid is sheared by {skew:.0f} degrees. Distances are true along its rows and "
            "columns, but not along its diagonals.",
            stacklevel=2,
        )
    directions = moves / steps
    edges = np.linalg.solve(directions, [transform.c, transform.f])
    axes = {}
    for dim, line, place in ("y", "column", 1), ("x", "row", 0):
        attrs = {"long_name": f"distance along a {line}", MAP_STEP: directions[:, place]}
        attrs |= {"units": unit} if unit else {}
        axes[dim] = _centres(data, dim, edges[place], steps[place], attrs)
    return axes
