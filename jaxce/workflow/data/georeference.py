"""Find where an array lies on the map, so that an output lands where its input was.

An affine transform is held as a 2 x 3 matrix: map (x, y) = matrix @ (column, row, 1), with columns
and rows counted from the outer corner of the first cell.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.bands import BAND
from jaxce.io.geotiff import Placement
from jaxce.io.raster_coordinates import MAP_STEP
from jaxce.workflow.data.lattice import even_lattice, unwrap_longitudes
from jaxce.workflow.data.projection import crs_units_per_unit, find_crs, grid_mapping

_LARGEST_SHIFT = 0.1  # in cells: how far a GeoTIFF may put a cell from its coordinates
_SAME_PLACE = 1e-3  # in cells
_UNKNOWN_CRS = 'LOCAL_CS["unknown",UNIT["unknown",1]]'


def layer_dimension(data: xr.DataArray) -> Hashable | None:
    """Return the axis of dates or of bands whose maps become the bands of a GeoTIFF, or None.

    Raises:
        ValueError: If there are both.
    """
    dims = [dim for dim in data.dims if data.sizes[dim] > 1 and dim != "draw"]
    layers = [dim for dim in dims if dim == BAND or cf.is_time(data, dim)]
    if len(dims) - len(layers) != 2:
        return None
    if len(layers) > 1:
        raise ValueError(
            f"A GeoTIFF has one row of bands, but these data have both {layers[0]!r} and "
            f"{layers[1]!r}; write .nc or .zarr, or a folder if the input is several files."
        )
    return next(iter(layers), None)


def find_placement(data: xr.DataArray) -> Placement:
    """Work out the rows, columns, transform and CRS of a GeoTIFF of the data.

    Raises:
        ValueError: If no GeoTIFF could put the cells where their coordinates say.
    """
    dims = [dim for dim in data.dims if data.sizes[dim] > 1 and dim != "draw"]
    if len(dims) != 2 or any(data[dim].dtype.kind not in "fiu" for dim in dims):
        raise ValueError(
            f"A GeoTIFF holds a map with two axes in space, but these data have the axes "
            f"{tuple(dims)}; write .nc or .csv instead."
        )
    data = _with_axes_from_mesh(data.isel({dim: 0 for dim in data.dims if dim not in dims}))
    rows, columns = data.dims
    if cf.map_direction(data, rows) == "x" or cf.map_direction(data, columns) == "y":
        rows, columns = columns, rows
    data = data.transpose(rows, columns)
    mapping, stored = grid_mapping(data), _stored_matrix(data)
    mesh = _find_mesh(data)
    matrix: np.ndarray | None
    if mesh is not None:
        crs = find_crs(data, *mesh)
        matrix = _matrix_of_mesh(data, mesh)
    elif rows in data.coords and columns in data.coords:
        crs = find_crs(data, columns, rows)
        matrix = _matrix_of_axes(data, crs)
    else:
        crs, matrix = find_crs(data, None, None), None if "gcps" in mapping else stored
    reverse = False
    if stored is not None and matrix is not None and _shift(stored, matrix, data) < _SAME_PLACE:
        matrix = stored
    elif matrix is not None and matrix[1, 1] > 0 and not (matrix[0, 1] or matrix[1, 0]):
        reverse = cf.map_direction(data, rows) == "y" and "rpcs" not in mapping
        if reverse:
            matrix = matrix @ [[1, 0, 0], [0, -1, data.shape[0]], [0, 0, 1]]
    transform = None if matrix is None else tuple(np.roll(matrix, 1, axis=1).ravel().tolist())
    return Placement(
        rows, columns, transform, crs, reverse, mapping.get("gcps"), mapping.get("rpcs")
    )


def with_map_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Add to the results all that another program needs to place them on the map.

    A rotated grid gets the map coordinates ``xc`` and ``yc`` of every cell. Any other has its axes
    marked as x and y, without which GDAL ignores them.
    """
    dataset = dataset.copy()
    sample = next(iter(dataset.data_vars.values()))
    turned = [dataset[dim] for dim in sample.dims if MAP_STEP in dataset[dim].attrs]
    if turned:
        for place, name in enumerate(("xc", "yc")):
            parts = [
                axis.variable.to_base_variable() * axis.attrs[MAP_STEP][place] for axis in turned
            ]
            total = sum(parts[1:], parts[0])
            dataset.coords[name] = (total.dims, total.values, {"long_name": f"map {name[0]}"})
    elif [cf.map_direction(sample, dim) for dim in sample.dims[-2:]] == ["y", "x"]:
        for dim, axis in zip(sample.dims[-2:], "yx", strict=True):
            unmarked = dim in dataset.coords and not {"axis", "standard_name"} & set(
                sample[dim].attrs
            )
            if unmarked and not cf.angle_of_name(dim) and _find_mesh(sample) is None:
                name = cf.geographic_role(sample, dim) or f"projection_{axis}_coordinate"
                dataset.variables[dim].attrs["standard_name"] = name
    mapping = grid_mapping(dataset)
    if "GeoTransform" in mapping and not {"crs_wkt", "grid_mapping_name"} & set(mapping):
        # GDAL reads a stored transform only if a CRS comes with it.
        dataset.variables[cf.crs_name(dataset)].attrs.setdefault("spatial_ref", _UNKNOWN_CRS)
    return dataset


def _find_mesh(data: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """Return the names of the 2-D x and y coordinates that locate the data.

    The result is None if there are none, or if the data's own axes locate them.
    """
    axes = [data[dim] for dim in data.dims[-2:] if dim in data.coords]
    # Axes that merely count the cells place nothing.
    counting = all(
        axis.dtype.kind in "fiu" and set(axis.values - np.arange(axis.size)) in ({0}, {1})
        for axis in axes
    )
    described = all({"units", "standard_name"} & set(axis.attrs) for axis in axes)
    if len(axes) == 2 and not counting and (described or grid_mapping(data)):
        return None
    found = {
        {"xc": "x", "yc": "y"}.get(str(name)) or cf.map_direction(data, name): name
        for name, item in data.coords.items()
        if set(item.dims) == set(data.dims[-2:]) and item.ndim == 2 and item.dtype.kind in "fiu"
    }
    return (found["x"], found["y"]) if "x" in found and "y" in found else None


def _with_axes_from_mesh(data: xr.DataArray) -> xr.DataArray:
    """Replace 2-D coordinates by 1-D axes, if each varies along only one dimension."""
    mesh = _find_mesh(data)
    if mesh is None:
        return data
    axes = {}
    for name, axis, degrees in zip(mesh, "XY", (cf.LONGITUDE, cf.LATITUDE), strict=True):
        attrs = {"axis": axis, **(degrees if cf.angle_of_name(name) else {}), **data[name].attrs}
        for dim, other in data.dims, data.dims[::-1]:
            values = data[name].transpose(dim, other).values
            if np.ptp(values, axis=1).max() < _SAME_PLACE * np.abs(np.diff(values[:, 0])).min():
                axes[dim] = (dim, values[:, 0], attrs)
    return data.drop_vars(mesh).assign_coords(axes) if len(axes) == 2 else data


def _matrix_of_axes(data: xr.DataArray, crs: str | None) -> np.ndarray:
    matrix = np.zeros((2, 3))
    for place, dim in enumerate(reversed(data.dims)):
        edge, step = _edge_and_step(data, dim)
        direction = data[dim].attrs.get(MAP_STEP)
        if direction is None:
            direction = np.eye(2)[place] * crs_units_per_unit(data[dim], crs)
        matrix[:, place] = step * np.asarray(direction)
        matrix[:, 2] += edge * np.asarray(direction)
    return matrix + 0.0  # without negative zeros


def _edge_and_step(data: xr.DataArray, dim: Hashable) -> tuple[float, float]:
    """Return the outer edge of an axis's first cell, and its signed step."""
    centres = data[dim].values
    if cf.geographic_role(data, dim) == "longitude":
        centres = unwrap_longitudes(centres)
    try:
        lattice = even_lattice(centres, str(dim))
    except ValueError:
        raise ValueError(
            f"A GeoTIFF has even steps, but the coordinates of axis {dim!r} are not evenly spaced; "
            "write .nc or .csv instead."
        ) from None
    if lattice.exact:
        return centres.mean(dtype=float) - lattice.step * len(centres) / 2, lattice.step
    # GDAL spreads nearly even coordinates, such as Gaussian latitudes, between the two outermost.
    even, step = np.linspace(float(centres[0]), float(centres[-1]), len(centres), retstep=True)
    if (shift := np.abs(centres - even).max() / abs(step)) > _LARGEST_SHIFT:
        raise ValueError(
            f"A GeoTIFF has even steps, which would move cells of axis {dim!r} by up to "
            f"{shift:.0%} of a step; write .nc or .csv instead."
        )
    return even[0] - step / 2, step


def _matrix_of_mesh(data: xr.DataArray, mesh: tuple[Hashable, Hashable]) -> np.ndarray:
    """Return the transform of 2-D coordinates that lie on a rotated lattice."""
    points = np.stack([data[name].transpose(*data.dims).values for name in mesh]).astype(float)
    across = (points[:, 0, -1] - points[:, 0, 0]) / (data.shape[1] - 1)
    down = (points[:, -1, 0] - points[:, 0, 0]) / (data.shape[0] - 1)
    row, column = np.indices(data.shape, sparse=True)
    errors = points - points[:, :1, :1] - across[:, None, None] * column - down[:, None, None] * row
    if not np.hypot(*errors).max() < _LARGEST_SHIFT * min(np.hypot(*across), np.hypot(*down)):
        raise ValueError(
            f"The coordinates {mesh[0]!r} and {mesh[1]!r} describe a curved grid, which a GeoTIFF "
            "would misplace; write .nc or .csv instead."
        )
    return np.column_stack([across, down, points[:, 0, 0] - (across + down) / 2])


def _stored_matrix(data: xr.DataArray) -> np.ndarray | None:
    """Return the transform that came with the data, or None.

    It is outdated if they have been cropped or flipped since.
    """
    words = str(grid_mapping(data).get("GeoTransform", "")).strip("[]()").replace(",", " ").split()
    try:
        return np.roll(np.array(words, dtype=float).reshape(2, 3), -1, axis=1)
    except ValueError:
        return None


def _shift(matrix: np.ndarray, other: np.ndarray, data: xr.DataArray) -> float:
    """Return the largest distance between the corners that two transforms give, in cells."""
    height, width = data.shape
    corners = [[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]]
    return float(np.abs(np.linalg.solve(other[:, :2], (matrix - other) @ corners)).max())
