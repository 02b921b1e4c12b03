"""Zarr stores, as xarray, GDAL and the zarr library write them."""

import base64
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxce.io.damage import reporting_damage
from jaxce.io.gdal import offline_rasterio
from jaxce.io.limits import check_size
from jaxce.io.options import Options, require
from jaxce.io.packing import unpack
from jaxce.io.raster import read_raster
from jaxce.io.raster_coordinates import axis_attributes, crs_attributes
from jaxce.io.variables import AS_STORED, load_variable, select_variable

if TYPE_CHECKING:
    from zarr import Array


def is_zarr(folder: Path) -> bool:
    """Return whether a folder is a Zarr store."""
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def read_zarr(path: Path, options: Options) -> xr.DataArray:
    """Read one variable of a Zarr store, or the array that is the store."""
    zarr = require("zarr", "Reading Zarr")
    with reporting_damage("Zarr"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        store = zarr.open(path, mode="r")
        if not isinstance(store, zarr.Array):
            groups = xr.open_groups(path, engine="zarr", consolidated=False, **AS_STORED)
    if isinstance(store, zarr.Array):
        return _read_bare_array(store, options)
    if any(path.glob("*/zarr.json")) and not any(group.variables for group in groups.values()):
        return read_raster(path, options)  # some versions of GDAL write a draft of Zarr 3
    data = _with_gdal_crs(select_variable(groups, options))
    # In Zarr 3 xarray does not take the value of unwritten cells for a gap, but GDAL does.
    if data.encoding.get("fill_value"):
        data.attrs.setdefault("_FillValue", data.encoding["fill_value"])
    data = load_variable(data, groups["/"].attrs, options, "Zarr")
    data.encoding["zarr_format"] = store.metadata.zarr_format
    return data


def _read_bare_array(array: "Array", options: Options) -> xr.DataArray:
    if array.dtype.kind not in "fiub":
        raise ValueError(f"It holds values of type {array.dtype}, not real numbers.")
    check_size(array.shape, max_cells=options.max_cells)
    attrs: dict = dict(array.attrs)
    attrs.pop("_ARRAY_DIMENSIONS", None)
    with reporting_damage("Zarr"):
        stored = np.asarray(array[...])
        if isinstance(attrs.get("_FillValue"), str):  # xarray's spelling of a float in Zarr 3
            attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")[0]
    if array.fill_value:
        attrs.setdefault("_FillValue", array.fill_value)
    elif array.fill_value == 0 and 0 not in options.nodata and (zeros := (stored == 0).sum()):
        # The zarr library gives every array a fill value of 0 unless it is told otherwise.
        warnings.warn(
            f"{zeros:,} cell(s) hold 0, the array's default fill value, and were kept as data; if "
            "they are gaps, pass --nodata=0",
            stacklevel=2,
        )
    return unpack(_with_gdal_crs(xr.DataArray(stored, attrs=attrs)), options.nodata)


def _with_gdal_crs(data: xr.DataArray) -> xr.DataArray:
    """Return the array with a CF grid mapping in place of GDAL's attribute ``_CRS``."""
    described = data.attrs.pop("_CRS", None)
    if not isinstance(described, dict) or "wkt" not in described:
        return data
    with offline_rasterio("A CRS") as rasterio, reporting_damage("Zarr with a CRS"):
        mapping = crs_attributes(rasterio.CRS.from_wkt(described["wkt"]).to_wkt())
    for direction, dim in zip("xy", reversed(data.dims), strict=False):
        if dim in data.coords:
            data[dim].attrs = axis_attributes(direction, mapping) | data[dim].attrs
    return data.assign_coords(spatial_ref=xr.Variable((), 0, mapping))
