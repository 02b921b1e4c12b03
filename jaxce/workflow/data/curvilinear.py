"""Grids that are placed by further coordinates, such as 2-D latitudes and longitudes."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.workflow.data.axes import Axis
from jaxce.workflow.data.lattice import TOLERANCE, even_lattice, unwrap_longitudes


def with_straight_coordinates(data: xr.DataArray) -> xr.DataArray:
    """Make latitude and longitude the coordinates of the data's axes, if they form a meshgrid."""
    pair = _latitude_and_longitude(data)
    if pair is None:
        return data
    latitude, longitude = xr.broadcast(*pair)
    for along, across in latitude.dims, latitude.dims[::-1]:
        rows, columns = _profile(latitude, along), _profile(longitude, across)
        if rows is not None and columns is not None:
            straight = {
                along: (along, rows, {"axis": "Y", **latitude.attrs, **cf.LATITUDE}),
                across: (across, columns, {"axis": "X", **longitude.attrs, **cf.LONGITUDE}),
            }
            return data.assign_coords(straight)
    return data


def curved_axes(data: xr.DataArray, dims: Sequence[Hashable]) -> dict[Hashable, Axis]:
    """Measure the two axes of a curved or rotated grid by their typical cell sizes.

    For any other grid the result is empty.
    """
    degrees = _latitude_and_longitude(data)
    pair = degrees or _rotated_coordinates(data)
    if pair is None or not set(pair[0].dims + pair[1].dims) <= set(dims):
        return {}
    north, east = xr.broadcast(*pair)
    points, unit = np.stack([north.values, east.values]).astype(float), ""
    if degrees or _has_degrees(data):
        points, unit = _on_globe(*points), "km"
    sizes = [np.linalg.norm(np.diff(points, axis=axis), axis=0) for axis in (1, 2)]
    if not all((size > 0).sum() > np.isfinite(size).sum() / 2 for size in sizes):
        return {}
    low, typical, high = np.transpose([np.nanpercentile(size, [1, 50, 99]) for size in sizes])
    if unit:
        warnings.warn(
            f"The grid is curved, and is taken as regular with its typical cells of "
            f"{typical[0]:.4g} x {typical[1]:.4g} km; the true sizes are {min(low / typical):.2f} "
            f"to {max(high / typical):.2f} times those. Pass spacing= to choose others.",
            stacklevel=2,
        )
    return {
        dim: Axis(float(step), step * np.arange(data.sizes[dim]), unit)
        for dim, step in zip(north.dims, typical, strict=True)
    }


def _latitude_and_longitude(data: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Find a latitude and a longitude that together locate the cells of two dimensions.

    The result is None if there are none, or if the dimensions' own coordinates do more than count
    cells.
    """
    found = {}
    for name, coordinate in data.coords.items():
        role = cf.geographic_role(data, name) or cf.angle_of_name(name)
        if role and name not in data.dims and coordinate.dtype.kind in "fiu":
            # Weather models repeat them at every time.
            once = dict.fromkeys(coordinate.dims[:-2], 0)
            found[role] = coordinate.isel(once).squeeze().reset_coords(drop=True)
    if len(found) < 2:
        return None
    latitude, longitude = found["latitude"], found["longitude"]
    dims = {*latitude.dims, *longitude.dims}
    if len(dims) != 2 or not all(_only_counts_cells(data, dim) for dim in dims):
        return None
    return latitude.where(abs(latitude) <= 90.001), longitude.where(abs(longitude) <= 720)


def _rotated_coordinates(data: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return the 2-D coordinates "yc" and "xc" that rioxarray gives a rotated raster, or None."""
    if not all(name in data.coords and data[name].ndim == 2 for name in ("yc", "xc")):
        return None
    unplaced = all(_only_counts_cells(data, dim) for dim in data["yc"].dims)
    return (data["yc"], data["xc"]) if unplaced else None


def _has_degrees(data: xr.DataArray) -> bool:
    """Return whether the CRS is geographic, so that a rotated raster's coordinates are degrees."""
    return cf.geographic_role(data.rename(yc="latitude"), "latitude") is not None


def _only_counts_cells(data: xr.DataArray, dim: Hashable) -> bool:
    axis = data[dim]
    if axis.dtype.kind not in "fiu" or str(axis.attrs.get("units", "1")) not in ("", "1"):
        return False
    return bool(np.all(np.abs(np.diff(axis.values.astype(float))) == 1))


def _profile(coordinate: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """Return the coordinate's values along ``dim``.

    The result is None unless they are about evenly spaced and change along no other dimension.
    """
    table = coordinate.transpose(dim, ...).values
    try:
        step = even_lattice(unwrap_longitudes(table[:, 0]), str(dim)).step
    except ValueError:
        return None
    return table[:, 0] if np.ptp(table, axis=1).max() <= TOLERANCE * abs(step) else None


def _on_globe(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Convert degrees to Cartesian positions in km, with x, y and z along a new first axis."""
    north, east = np.radians(latitude), np.radians(longitude)
    unit = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.degrees(cf.KM_PER_DEGREE) * np.stack(unit)
