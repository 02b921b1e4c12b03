"""netCDF files and Zarr stores."""

import json
import warnings
from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.damage import reporting_damage
from jaxce.io.limits import check_size
from jaxce.io.options import Options, choose_variable, require
from jaxce.io.packing import unpack

# Values are unpacked by unpack, because valid ranges and --nodata refer to the stored numbers.
_AS_STORED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "create_default_indexes": False,
}


def read_netcdf(path: Path, options: Options) -> xr.DataArray:
    """One variable of a netCDF file; those in groups are named ``group/variable``."""
    with ExitStack() as stack:
        with reporting_damage("netCDF"):
            groups = xr.open_groups(path, engine="netcdf4", **_AS_STORED)
        for group in groups.values():
            stack.callback(group.close)
        data = _select(groups, options)
        _check_whole(path, groups["/"])
        if "_FillValue" not in data.attrs and data.dtype.itemsize > 1:
            unwritten = require("netCDF4", "netCDF").default_fillvals[data.dtype.str[1:]]
            data.attrs["_FillValue"] = np.array(unwritten, data.dtype)
        return _load(data, groups["/"].attrs, options, "netCDF")


def read_zarr(path: Path, options: Options) -> xr.DataArray:
    """One variable of a Zarr store, or the array that is the store."""
    zarr = require("zarr", "Reading Zarr")
    with reporting_damage("Zarr"):
        store = zarr.open(path, mode="r")
        if isinstance(store, zarr.Array):
            check_size(store.shape, max_cells=options.max_cells)
            return unpack(xr.DataArray(store[...], attrs=dict(store.attrs)), options.nodata)
        groups = xr.open_groups(path, engine="zarr", consolidated=False, **_AS_STORED)
    return _load(_select(groups, options), groups["/"].attrs, options, "Zarr")


def _select(groups: dict[str, xr.Dataset], options: Options) -> xr.DataArray:
    """The chosen variable, not yet loaded, with its coordinates and CRS."""
    places: dict[str, tuple[xr.Dataset, Hashable]] = {}
    candidates = []
    for path, group in groups.items():
        prefix = f"{path}/".lstrip("/")
        places |= {f"{prefix}{name}": (group, name) for name in group.data_vars}
        candidates += [f"{prefix}{name}" for name in cf.candidate_variables(group)]
    names = list(places)
    group, name = places[names[choose_variable(options.variable, names, candidates)]]
    data = group[name]
    if data.dtype.kind not in "fiub":
        raise ValueError(f"Its variable {name!r} does not hold real numbers.")
    check_size(data.shape, max_cells=options.max_cells)
    mapping = str(data.attrs.get("grid_mapping", "")).split(":")[0]
    for source in group, groups["/"]:
        for key, item in source.variables.items():
            # Some producers name a coordinate differently from its dimension.
            on_axis = key in data.dims or (cf.angle_of_name(key) and item.ndim == 1)
            fits = all(data.sizes.get(dim) == size for dim, size in item.sizes.items())
            if key not in (name, *data.coords) and on_axis and fits:
                data = data.assign_coords({key: item})
            elif key == mapping:
                data = data.assign_coords({key: xr.Variable((), 0, item.attrs)})
    return data


def _load(data: xr.DataArray, attrs: dict, options: Options, kind: str) -> xr.DataArray:
    with reporting_damage(kind):
        data = data.load()
    data = data.assign_coords({name: _decoded(item.variable) for name, item in data.coords.items()})
    for dim in data.dims:
        along = [key for key, item in data.coords.items() if item.dims == (dim,)]
        angles = [key for key in along if cf.geographic_role(data, key)]
        if dim not in along and len(angles) == 1:
            data = data.swap_dims({dim: angles[0]})
    data = unpack(data, options.nodata)
    data.encoding["file_attrs"] = dict(attrs)
    return data


def _decoded(coordinate: xr.Variable) -> xr.Variable:
    """A coordinate unpacked and as dates, unless it has a unit such as "months since"."""
    stored = xr.Dataset({"values": coordinate.to_base_variable()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            return xr.decode_cf(stored, decode_timedelta=False)["values"].variable.load()
        except (ValueError, OverflowError):
            decoded = xr.decode_cf(stored, decode_times=False, decode_timedelta=False)
            return decoded["values"].variable.load()


def _check_whole(path: Path, dataset: xr.Dataset) -> None:
    """Refuse a truncated netCDF 3 file, whose lost part the netCDF library would read as zeros."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        signature = file.read(4)
        if not signature.startswith(b"CDF"):
            return
        whole = path.stat().st_size > sum(
            item.nbytes for item in dataset.variables.values() if item.dtype.kind in "fiu"
        )
        if whole and signature != b"CDF\x05":
            file.seek(0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                try:
                    netcdf_file(file, mmap=True).close()
                except (ValueError, IndexError, TypeError):
                    whole = False
    if not whole:
        raise ValueError("It is truncated: it is shorter than its netCDF header says.")


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write CF netCDF 4, unpacked, whatever packing the input had."""
    dataset = dataset.copy()
    dataset.attrs = _storable({**dataset.attrs, "Conventions": "CF-1.11"})
    crs = cf.crs_name(dataset)
    for name, item in dataset.variables.items():
        item.attrs = _storable(item.attrs)
        item.attrs.pop("bounds", None)
        kept = {key: item.encoding[key] for key in ("units", "calendar") if key in item.encoding}
        if name in dataset.coords:
            item.attrs.pop("_FillValue", None)
            item.encoding = {"_FillValue": None}
            if cf.holds_dates(item.values):
                item.encoding |= {**kept, "dtype": "float64"}
        else:
            item.encoding = {"zlib": True, "complevel": 1}
            if crs is not None:
                item.encoding["grid_mapping"] = crs
    slashed = {key for key in (*dataset.variables, *dataset.dims) if "/" in str(key)}
    dataset = dataset.rename({key: str(key).replace("/", "_") for key in slashed})
    dataset.to_netcdf(path, engine="netcdf4")


def _storable(attrs: dict) -> dict:
    """Attributes in the types that netCDF has; others become JSON text."""

    def convert(value: Any) -> Any:
        if isinstance(value, str):
            return value
        items = value if isinstance(value, list | tuple) else [value]
        numeric = all(np.asarray(item).dtype.kind in "fiu" for item in items)
        return value if numeric and np.ndim(value) <= 1 else json.dumps(value, default=str)

    reserved = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "coordinates")
    return {
        str(key).replace("/", "_"): convert(value)
        for key, value in attrs.items()
        if value is not None and key not in reserved
    }
