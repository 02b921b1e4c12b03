"""Read one band of any raster that GDAL opens."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxce.io.damage import reporting_damage
from jaxce.io.gdal import local_drivers, open_raster
from jaxce.io.limits import check_size
from jaxce.io.options import Options, choose_variable
from jaxce.io.packing import unpack
from jaxce.io.raster_coordinates import with_georeference

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# GDAL reads a word that is not a number as 0, so these formats go through text_rasters or table.
_TEXT_DRIVERS = {"AAIGrid", "GRASSASCIIGrid", "GSAG", "XYZ"}
# These take any file for bare cells if a header with the same stem lies beside it.
_BARE_DRIVERS = {"ENVI", "EHdr", "GenBin", "PAux"}
_STORAGE_TAGS = ("STATISTICS_", "NETCDF_", "_", "missing_value")


def read_geotiff(path: Path, options: Options) -> xr.DataArray:
    """Read one band of a GeoTIFF."""
    return _read(path, options, "GeoTIFF", ["GTiff"])


def read_raster(path: Path, options: Options) -> xr.DataArray:
    """Read one band, on the dimensions ``y`` and ``x`` with the coordinates of cell centres."""
    return _read(path, options, "a raster", _drivers(is_text=False))


def is_raster(path: Path, *, is_text: bool) -> bool:
    """Return whether GDAL knows the file's format. One that it knows but cannot open counts too."""
    try:
        with open_raster(path, "a raster", _drivers(is_text)):
            return True
    except ValueError as error:
        unknown = "not recognized as" in str(error.__cause__)
        # Some drivers claim a text by its ending alone, and then fail on it.
        return not unknown and not (is_text and error.__cause__)


def _drivers(is_text: bool) -> list[str]:
    left_out = _TEXT_DRIVERS | _BARE_DRIVERS if is_text else _TEXT_DRIVERS
    return [name for name in local_drivers() if name not in left_out]


def _read(path: Path, options: Options, kind: str, drivers: Collection[str]) -> xr.DataArray:
    with open_raster(path, kind, drivers) as source:
        if source.count or not source.subdatasets:
            _check_whole(source, path)
            return _read_band(source, options, kind, options.variable)
        parts = [name for key, name in source.tags(ns="SUBDATASETS").items() if "_NAME" in key]
    names = [part.rpartition(":")[2].strip("/") for part in parts]
    with open_raster(parts[choose_variable(options.variable, names)], kind, drivers) as source:
        return _read_band(source, options, kind, None)


def _read_band(
    source: "DatasetReader", options: Options, kind: str, wanted: str | None
) -> xr.DataArray:
    check_size(source.shape, max_cells=options.max_cells)
    alphas = [band for band, use in enumerate(source.colorinterp) if use.name == "alpha"]
    names = _band_names(source)
    band = _choose_band(names, alphas, wanted)
    if "complex" in source.dtypes[band]:
        raise ValueError("It holds complex values, not real numbers.")
    with reporting_damage(kind):
        stored, valid = source.read(band + 1), source.read_masks(band + 1) > 0
        # GDAL's mask heeds an alpha band only if it holds unsigned integers and there is no nodata.
        for alpha in alphas if band not in alphas else ():
            valid &= source.read(alpha + 1) > 0
    data = xr.DataArray(stored, dims=("y", "x"), name=names[band], attrs=_attributes(source, band))
    data = unpack(with_georeference(data, source, source.crs), options.nodata)
    data.values[~valid] = np.nan
    data.encoding["file_attrs"] = source.tags()
    return data


def _band_names(source: "DatasetReader") -> list[str | None]:
    """Return each band's name, which is usually its description.

    That of a GRIB band tells only its level, so its element is used instead.
    """
    return [
        source.tags(band).get("GRIB_ELEMENT", description)
        for band, description in enumerate(source.descriptions, 1)
    ]


def _choose_band(names: list[str | None], alphas: list[int], wanted: str | None) -> int:
    if wanted is not None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    labels = [
        name if name and names.count(name) == 1 else str(band) for band, name in enumerate(names, 1)
    ]
    fields = [label for band, label in enumerate(labels) if band not in alphas]
    return choose_variable(wanted, labels, fields)


def _attributes(source: "DatasetReader", band: int) -> dict[str, object]:
    tags = source.tags(band + 1)
    attrs = {key: value for key, value in tags.items() if not key.startswith(_STORAGE_TAGS)}
    attrs |= {"scale_factor": source.scales[band], "add_offset": source.offsets[band]}
    attrs["_FillValue"] = source.nodatavals[band]
    if unit := source.units[band] or tags.get("GRIB_UNIT", "").strip("[]"):
        attrs["units"] = unit
    return attrs


def _check_whole(source: "DatasetReader", path: Path) -> None:
    """Refuse a truncated ENVI file, whose lost part GDAL would read as zeros."""
    header = source.tags(ns="ENVI")
    if source.driver != "ENVI" or header.get("file_compression", "0") != "0":
        return
    cells = source.count * source.height * source.width
    promised = int(header.get("header_offset", 0)) + cells * np.dtype(source.dtypes[0]).itemsize
    if path.stat().st_size < promised:
        raise ValueError("It is truncated: it is shorter than its ENVI header says.")
