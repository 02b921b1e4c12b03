"""Read and write netCDF files."""

import json
import re
import warnings
from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.damage import reporting_damage
from jaxce.io.options import Options
from jaxce.io.variables import AS_STORED, load_variable, select_variable


def read_netcdf(path: Path, options: Options) -> xr.DataArray:
    """Read one variable of a netCDF file. Those in groups are named ``group/variable``."""
    with ExitStack() as stack:
        with reporting_damage("netCDF"):
            groups = xr.open_groups(path, engine="netcdf4", **AS_STORED)
        for group in groups.values():
            stack.callback(group.close)
        data = select_variable(groups, options)
        _check_whole(path, groups["/"])
        return load_variable(data, groups["/"].attrs, options, "netCDF")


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
    as_cf(dataset, compression={"zlib": True, "complevel": 1}).to_netcdf(path, engine="netcdf4")


def as_cf(dataset: xr.Dataset, compression: dict[str, object]) -> xr.Dataset:
    """Return a copy with the names, attributes and encodings that a CF file stores."""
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
            item.encoding = dict(compression)
            if crs is not None:
                item.encoding["grid_mapping"] = crs
    names = {key: _legal_name(key) for key in (*dataset.variables, *dataset.dims)}
    return dataset.rename({key: name for key, name in names.items() if name != key})


def _legal_name(name: Hashable) -> str:
    """Put an underscore in a name for each character that netCDF forbids where it stands."""
    return re.sub(r"^[^\w\x80-\U0010ffff]|[/\x00-\x1f\x7f]| $", "_", str(name)) or "_"


def _storable(attrs: dict) -> dict:
    """Convert attributes to the types that netCDF has. Values of other types become JSON text."""

    def convert(value: object) -> object:
        if isinstance(value, str):
            return value
        items = value if isinstance(value, list | tuple) else [value]
        numeric = all(np.asarray(item).dtype.kind in "fiu" for item in items)
        return value if numeric and np.asarray(value).ndim <= 1 else json.dumps(value, default=str)

    reserved = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "coordinates")
    return {
        _legal_name(key): convert(value)
        for key, value in attrs.items()
        if value is not None and key not in reserved
    }
