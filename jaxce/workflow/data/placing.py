"""Place coordinates on a labelled array's axes: by name, across CRSs, and between its cells."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import scipy
import xarray as xr

from jaxce.io import cf
from jaxce.io.options import require
from jaxce.io.raster_coordinates import MAP_STEP
from jaxce.workflow.data.dates import like_coordinates
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.lattice import as_numbers, unwrap_longitudes
from jaxce.workflow.data.points import Coordinates
from jaxce.workflow.data.projection import crs_units_per_unit, find_crs


def map_dims(data: xr.DataArray) -> tuple[Hashable | None, Hashable | None]:
    """Return the dimensions that are the map's x and y, with None for one that is not known."""
    if any(MAP_STEP in data[dim].attrs for dim in data.dims):
        raise ValueError("Points cannot be placed on a rotated raster; warp it to a north-up grid.")
    found = {cf.map_direction(data, dim): dim for dim in data.dims if dim in data.coords}
    return found.get("x"), found.get("y")


def cell_coordinates(data: xr.DataArray) -> Coordinates:
    """Return the position of every cell of an array, in C order and in its CRS's own units."""
    x, y = map_dims(data)
    crs = find_crs(data, x, y) if x and y and cf.crs_name(data) else None
    columns = {}
    for dim, values in zip(data.dims, np.ix_(*[np.arange(n) for n in data.shape]), strict=True):
        own = data[dim].values
        own = own if own.dtype.kind == "M" else as_numbers(own)
        if crs and dim in (x, y):
            own = own * crs_units_per_unit(data[dim], crs)
        role = cf.geographic_role(data, dim)
        name = str(dim)
        if dim in (x, y) and not (cf.angle_of_name(dim) if role else cf.direction_of_name(dim)):
            name = role or ("x" if dim == x else "y")
        columns[name] = np.broadcast_to(own[values], data.shape).ravel()
    return Coordinates(columns, crs)


def in_crs_of(coordinates: Coordinates, data: xr.DataArray) -> Coordinates:
    """Return the coordinates in the CRS and the units of an array, as far as both are known."""
    (x, y), own = map_dims(data), (coordinates.along("x"), coordinates.along("y"))
    if not (x and y and own[0] and own[1]):
        return coordinates
    degrees = all(map(cf.angle_of_name, own))
    source, target = coordinates.crs or ("EPSG:4326" if degrees else None), find_crs(data, x, y)
    if source is not None and target is None and degrees and not cf.angle_of_name(x):
        raise ValueError(
            f"{own[0]!r} and {own[1]!r} are degrees, but {x!r} and {y!r} have no CRS to convert "
            "them to. Give both a CRS, or use the same coordinates for both."
        )
    if source is None or target is None or (coordinates.crs is None and target == source):
        return coordinates
    pyproj, pair = require("pyproj", "A CRS"), [coordinates.columns[str(name)] for name in own]
    if pyproj.CRS(source) != pyproj.CRS(target):
        pair = pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*pair)
    moved = {
        str(name): values / crs_units_per_unit(data[dim], target)
        for name, dim, values in zip(own, (x, y), pair, strict=True)
    }
    return replace(coordinates, columns=coordinates.columns | moved)


def columns_for(
    coordinates: Coordinates, data: xr.DataArray, dims: Sequence[Hashable]
) -> dict[Hashable, np.ndarray]:
    """Return the column that belongs to each of these dimensions of an array.

    Names are matched as they are, or by their meaning. Columns without names go by their order.
    """
    columns, found = in_crs_of(coordinates, data).columns, {}
    curved = any(x.ndim > 1 and cf.geographic_role(data, name) for name, x in data.coords.items())
    if curved and not {dim for dim in dims if not cf.is_time(data, dim)} <= set(data.coords):
        raise ValueError(
            "Points cannot be placed on a grid that has only 2-D latitudes and longitudes. "
            "Give its cells as Points too, or regrid it."
        )
    for dim in dims:
        direction, is_time = cf.map_direction(data, dim), cf.is_time(data, dim)
        alike = [
            name
            for name, values in columns.items()
            if (direction and cf.direction_of_name(name) == direction)
            or (is_time and (values.dtype.kind == "M" or cf.is_time_name(name)))
        ]
        if dim in columns or len(alike) == 1:
            found[dim] = columns[str(dim) if dim in columns else alike[0]]
    if len(found) == len(dims) and (coordinates.is_named or len(columns) == len(dims)):
        return found
    by_order = not coordinates.is_named or all(str(dim).startswith("dim_") for dim in dims)
    if by_order and len(columns) == len(dims):
        if coordinates.along("x") and coordinates.along("y"):
            warn_of_pairing(list(columns), dims)
        return dict(zip(dims, columns.values(), strict=True))
    raise ValueError(
        f"The coordinates need a column for each of {list(dims)}, but have {list(columns)}."
    )


def warn_of_pairing(columns: Sequence[Hashable], dims: Sequence[Hashable]) -> None:
    """Say how axes were paired when only one side has names, since x and y are easily swapped."""
    warnings.warn(
        f"The axes {list(columns)} are taken as {list(dims)}, by their order. Give the points' "
        "coordinates names, to match them by those.",
        stacklevel=2,
    )


def along_axis(
    data: xr.DataArray, dim: Hashable, values: np.ndarray, onto: np.ndarray
) -> np.ndarray:
    """Map coordinates linearly between and beyond an axis's cells, ``onto`` one number each."""
    own = data[dim].values
    if cf.holds_dates(own) != cf.holds_dates(values):
        need = "dates" if cf.holds_dates(own) else "numbers"
        raise ValueError(f"The coordinates along {dim!r} must be {need}, as the data's are.")
    if cf.holds_dates(own):
        distinct, places = np.unique(values, return_inverse=True)
        values = as_numbers(like_coordinates(distinct, own))[places]
    own, role = as_numbers(own), cf.geographic_role(data, dim)
    if role == "longitude":
        own = unwrap_longitudes(own)
        values = values - 360 * np.round((values - (own.min() + own.max()) / 2) / 360)
    if role == "latitude":
        check_latitudes(values, dim)
    own, onto = np.sort(own), onto[np.argsort(own)]
    slope = (onto[-1] - onto[0]) / (own[-1] - own[0]) if len(own) > 1 else 1.0
    return np.interp(values, own, onto) + slope * (values - np.clip(values, own[0], own[-1]))


def check_latitudes(values: np.ndarray, name: Hashable) -> None:
    """Refuse latitudes beyond the poles."""
    if len(values) and np.abs(values).max() > 90.001:
        raise ValueError(
            f"{name!r} is a latitude, but reaches {values[np.abs(values).argmax()]:g}. Are "
            "latitude and longitude swapped, or are they not in degrees?"
        )


def placed_dims(geometry: Geometry) -> list[Hashable]:
    """Return the dimensions along which a point has a coordinate, in the input's order."""
    band = None if geometry.band_axis is None else geometry.dims[geometry.band_axis]
    return [dim for dim in geometry.template.dims if dim in geometry.dims and dim != band]


def positions_on(geometry: Geometry, coordinates: Coordinates) -> np.ndarray:
    """Return the positions ``(points, axes)`` on a geometry's grid. That along bands is 0."""
    template, grid = geometry.template, geometry.grid
    positions = np.zeros((len(coordinates), grid.ndim))
    for dim, values in columns_for(coordinates, template, placed_dims(geometry)).items():
        axis = geometry.dims.index(dim)
        if dim in template.coords:
            values = along_axis(template, dim, values, grid.positions(axis))
        positions[:, axis] = values
    return positions


def warn_if_outside(geometry: Geometry, coordinates: Coordinates) -> None:
    """Warn if all points lie far outside the data, and say whether two axes seem swapped."""
    dims, template = [geometry.dims[axis] for axis in geometry.map_axes], geometry.template
    if len(dims) != 2 or not all(
        dim in template.coords and template[dim].dtype.kind in "fiu" for dim in dims
    ):
        return
    columns = columns_for(coordinates, template, placed_dims(geometry))

    def near(values: np.ndarray, dim: Hashable) -> np.ndarray:
        own = template[dim].values
        offsets = values - (own.min() + own.max()) / 2
        if cf.geographic_role(template, dim) == "longitude":
            offsets = (offsets + 180) % 360 - 180
        return np.abs(offsets) <= np.ptp(own)

    (first, second), (a, b) = dims, (columns[dim] for dim in dims)
    if len(a) and not np.any(near(a, first) & near(b, second)):
        cause = "Are their units and their CRS the data's?"
        if np.mean(near(b, first) & near(a, second)) > 0.5:
            cause = f"Are {first!r} and {second!r} swapped? The order is {placed_dims(geometry)}."
        warnings.warn(f"All the places lie far outside the data. {cause}", stacklevel=4)


def between_cells(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Interpolate an array linearly at fractional cell numbers ``(axes, points)``.

    Beside a NaN it takes the nearest cell. Outside the array's cells the result is NaN.
    """
    linear, nearest = (
        scipy.ndimage.map_coordinates(np.asarray(values, float), cells, order=order, mode="nearest")
        for order in (1, 0)
    )
    middles = (np.array(values.shape)[:, None] - 1) / 2
    inside = (np.abs(cells - middles) <= middles + 0.5 + 1e-6).all(axis=0)
    return np.where(inside, np.where(np.isnan(linear), nearest, linear), np.nan)


def raster_at(raster: xr.DataArray, coordinates: Coordinates) -> np.ndarray:
    """Return a raster's values at these points, as ``between_cells`` finds them."""
    raster = raster.squeeze()
    columns = columns_for(coordinates, raster, raster.dims)
    if not coordinates.is_named and all(map_dims(raster)):
        warn_of_pairing(list(coordinates.columns), raster.dims)
    cells = [along_axis(raster, d, own, np.arange(raster.sizes[d])) for d, own in columns.items()]
    return between_cells(raster.values, np.array(cells))
