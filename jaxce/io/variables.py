"""Choose and load one variable of a netCDF file or Zarr store, with its coordinates."""

import posixpath
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.damage import reporting_damage
from jaxce.io.lazy import in_chunks, reads_lazily
from jaxce.io.limits import check_size
from jaxce.io.options import Options, choose_variable, find_name
from jaxce.io.packing import unpack

# Values are unpacked by unpack, because valid ranges and --nodata refer to the stored numbers.
AS_STORED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "create_default_indexes": False,
}


def select_variable(groups: dict[str, xr.Dataset], options: Options) -> xr.DataArray:
    """Return the chosen variable, not yet loaded, with its coordinates and CRS.

    ``groups`` are keyed by their paths. A variable in one is named ``group/variable``.
    """
    groups = _with_listed_coordinates(groups)
    places: dict[str, tuple[str, Hashable]] = {}
    candidates = []
    for path, group in groups.items():
        prefix = f"{path}/".lstrip("/")
        places |= {f"{prefix}{name}": (path, name) for name in group.data_vars}
        candidates += [f"{prefix}{name}" for name in cf.candidate_variables(group)]
    names = list(places)
    wanted = options.variable and options.variable.lstrip("/")
    if wanted and find_name(wanted, names) is None:
        place = find_name(wanted, [posixpath.basename(name) for name in names])
        wanted = wanted if place is None else names[place]
    path, name = places[names[choose_variable(wanted, names, candidates)]]
    data = groups[path][name].copy(deep=False)
    if data.dtype.kind not in "fiub":
        raise ValueError(f"Its variable {name!r} does not hold real numbers.")
    if not reads_lazily():
        check_size(data.shape, max_cells=options.max_cells)
    for key, item in _possible_coordinates(groups, path, data):
        fits = all(data.sizes.get(dim) == size for dim, size in item.sizes.items())
        if key not in (name, *data.coords) and fits:
            data = data.assign_coords({key: item})
    data.attrs.pop("coordinates", None)
    mapping = str(data.attrs.get("grid_mapping", "")).split(":")[0]
    if found := _find(groups, path, mapping):
        data = data.assign_coords({found[1]: xr.Variable((), 0, groups[found[0]][found[1]].attrs)})
    return data


def _ancestors(path: str) -> list[str]:
    """Return a group's path, then its parent's, and so on up to the root."""
    return [path] if path == "/" else [path, *_ancestors(posixpath.dirname(path))]


def _find(groups: dict[str, xr.Dataset], path: str, reference: str) -> tuple[str, str] | None:
    """Find the group and name of the variable that an attribute in the group ``path`` refers to."""
    for start in _ancestors(path):
        group, name = posixpath.split(posixpath.normpath(posixpath.join(start, reference)))
        if group in groups and name in groups[group].variables:
            return group, name
    return None


def _listed(item: xr.Dataset | xr.DataArray | xr.Variable) -> list[str]:
    return str(item.attrs.get("coordinates", "")).split()


def _with_listed_coordinates(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Make coordinates of the variables that a ``coordinates`` attribute in any group names."""
    marked = dict(groups)
    for path, group in groups.items():
        items: list[xr.Dataset | xr.Variable] = [group, *group.variables.values()]
        for reference in {reference for item in items for reference in _listed(item)}:
            if found := _find(groups, path, reference):
                marked[found[0]] = marked[found[0]].set_coords(found[1])
    return marked


def _possible_coordinates(
    groups: dict[str, xr.Dataset], path: str, data: xr.DataArray
) -> Iterator[tuple[Hashable, xr.Variable]]:
    """Yield the variables that may locate the data.

    Those that the data name come first, and then the others from the nearest group outwards.
    """
    for reference in _listed(data):
        if found := _find(groups, path, reference):
            yield found[1], groups[found[0]].variables[found[1]]
    for ancestor in _ancestors(path):
        for key, item in groups[ancestor].variables.items():
            # Some producers do not list latitude and longitude as coordinates.
            if key in data.dims or (cf.angle_of_name(key) and item.ndim in (1, 2)):
                yield key, item


def load_variable(data: xr.DataArray, attrs: dict, options: Options, kind: str) -> xr.DataArray:
    """Load and unpack a variable, and decode its coordinates. ``attrs`` are the file's."""
    with reporting_damage(kind):
        data = in_chunks(data) if reads_lazily() else data.load()
    data = data.assign_coords(
        {name: _decode_coordinate(item.variable) for name, item in data.coords.items()}
    )
    for dim in data.dims:
        along = [key for key, item in data.coords.items() if item.dims == (dim,)]
        angles = [key for key in along if cf.geographic_role(data, key)]
        if dim not in along and len(angles) == 1:
            data = data.swap_dims({dim: angles[0]})
    data = unpack(data, options.nodata)
    data.encoding["file_attrs"] = {key: attrs[key] for key in attrs if key != "coordinates"}
    return data


def _decode_coordinate(coordinate: xr.Variable) -> xr.Variable:
    """Unpack a coordinate and decode its dates, unless it has a unit such as "months since"."""
    if coordinate.dtype.kind == "T":  # Zarr's text of variable length, which netCDF cannot store
        return xr.Variable(coordinate.dims, np.array(coordinate.values.tolist()), coordinate.attrs)
    stored = xr.Dataset({"values": coordinate.to_base_variable()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            return xr.decode_cf(stored, decode_timedelta=False)["values"].variable.load()
        except (ValueError, OverflowError):
            decoded = xr.decode_cf(stored, decode_times=False, decode_timedelta=False)
            return decoded["values"].variable.load()
