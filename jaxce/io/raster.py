"""Read the bands of any raster that GDAL opens."""

import functools
import math
import warnings
from collections.abc import Callable, Collection, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxce.io.bands import Band, join_bands
from jaxce.io.damage import reporting_damage
from jaxce.io.gdal import local_drivers, open_raster
from jaxce.io.lazy import READING_SIDE, dask_arrays, reads_lazily
from jaxce.io.limits import check_size
from jaxce.io.options import Options, choose_variable
from jaxce.io.packing import scale_and_offset, unpack_chunk, with_gaps
from jaxce.io.raster_coordinates import with_georeference

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# GDAL reads a word that is not a number as 0, so these formats go through text_rasters or table.
_TEXT_DRIVERS = {"AAIGrid", "GRASSASCIIGrid", "GSAG", "XYZ"}
# These take any file for bare cells if a header with the same stem lies beside it.
_BARE_DRIVERS = {"ENVI", "EHdr", "GenBin", "PAux"}
_STORAGE_TAGS = ("STATISTICS_", "NETCDF_", "_", "missing_value")
_OWN_RESULTS = ["filled", "sd", "observed"]

Window = tuple[tuple[int, int], tuple[int, int]]  # The first and the end of its rows and columns.


def read_geotiff(path: Path, options: Options) -> xr.DataArray:
    """Read a GeoTIFF, as ``read_raster`` does."""
    return _read(path, options, "GeoTIFF", ["GTiff"])


def read_raster(path: Path, options: Options) -> xr.DataArray:
    """Read the chosen band, or else all. The coordinates ``y`` and ``x`` are cell centres."""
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
            return _read_bands(source, options, kind, options.variable)
        parts = [name for key, name in source.tags(ns="SUBDATASETS").items() if "_NAME" in key]
    names = [part.rpartition(":")[2].strip("/") for part in parts]
    with open_raster(parts[choose_variable(options.variable, names)], kind, drivers) as source:
        return _read_bands(source, options, kind, None)


def _read_bands(
    source: "DatasetReader", options: Options, kind: str, wanted: str | None
) -> xr.DataArray:
    alphas = [band for band, use in enumerate(source.colorinterp) if use.name == "alpha"]
    names = _band_names(source)
    chosen = _choose_bands(names, alphas, wanted)
    if not reads_lazily():
        check_size((len(chosen), *source.shape), max_cells=options.max_cells)
    if any("complex" in source.dtypes[band] for band in chosen):
        raise ValueError("It holds complex values, not real numbers.")
    # GDAL's mask heeds an alpha band only if it holds unsigned integers and there is no nodata.
    alphas = alphas if chosen[0] not in alphas else []
    for alpha in alphas if len(chosen) > 1 else ():
        with reporting_damage(kind):
            shape = np.minimum(source.shape, READING_SIDE) if reads_lazily() else source.shape
            _warn_if_data(source.read(alpha + 1, out_shape=tuple(shape)), alpha, source.count)
    blank = xr.DataArray(np.broadcast_to(np.nan, source.shape), dims=("y", "x"))
    blank, layers = with_georeference(blank, source, source.crs), []
    for band in chosen:
        read = functools.partial(_read_cells, band=band, alphas=alphas, options=options, kind=kind)
        values = _in_chunks(source, read, kind) if reads_lazily() else read(source, None)
        attrs, nodata = _attributes(source, band), source.nodatavals[band]
        labels = xr.DataArray(blank.data, blank.coords, blank.dims, names[band], attrs)
        data = with_gaps(labels, values, {})
        storage = *scale_and_offset(attrs), math.nan if nodata is None else nodata
        data.encoding["band"] = Band(names[band], dict(data.attrs), band + 1, *storage)
        data.encoding["file_attrs"] = source.tags()
        layers.append(data)
    return layers[0] if len(layers) == 1 else join_bands(layers)


def _read_cells(
    source: "DatasetReader",
    window: Window | None,
    band: int,
    alphas: list[int],
    options: Options,
    kind: str,
) -> np.ndarray:
    """Read a window of one band, or all of it, with NaN for gaps and where ``alphas`` hide it."""
    with reporting_damage(kind):
        stored = source.read(band + 1, window=window)
        valid = source.read_masks(band + 1, window=window) > 0
        for alpha in alphas:
            valid &= source.read(alpha + 1, window=window) > 0
    values = unpack_chunk(stored, _attributes(source, band), {}, options.nodata)
    values[~valid] = np.nan
    return values


def _in_chunks(source: "DatasetReader", read: Callable[..., np.ndarray], kind: str) -> Any:
    """Return a band as a Dask array. Each chunk opens the file anew, so any worker can read it."""
    rows, columns = source.block_shapes[0]
    columns *= max(READING_SIDE // columns, 1)
    rows *= max(READING_SIDE**2 // min(columns, source.width) // rows, 1)
    arrays = dask_arrays()
    chunks = arrays.core.normalize_chunks((rows, columns), source.shape)
    each = functools.partial(_read_chunk, source.name, source.driver, kind, read)
    return arrays.map_blocks(each, chunks=chunks, meta=np.empty((0, 0)))


def _read_chunk(
    name: str, driver: str, kind: str, read: Callable[..., np.ndarray], block_info: Any = None
) -> np.ndarray:
    with open_raster(name, kind, [driver]) as source:
        return read(source, tuple(block_info[None]["array-location"]))


def _warn_if_data(opacity: np.ndarray, alpha: int, count: int) -> None:
    """Warn of an alpha band that looks like data, since GDAL marks any fourth band of bytes so."""
    if np.mean((opacity > 0) & (opacity < opacity.max())) > 0.5:
        every = ",".join(str(band + 1) for band in range(count))
        warnings.warn(
            f"Band {alpha + 1} is marked as transparency and is taken as a mask, but looks like "
            f"data; to fill it too, pass --variable {every}",
            stacklevel=2,
        )


def _band_names(source: "DatasetReader") -> list[str | None]:
    """Return each band's name, which is usually its description.

    That of a GRIB band tells only its level, so its element is used instead.
    """
    return [
        source.tags(band).get("GRIB_ELEMENT", description)
        for band, description in enumerate(source.descriptions, 1)
    ]


def _choose_bands(names: list[str | None], alphas: list[int], wanted: str | None) -> list[int]:
    """Return the band that was asked for, or else all that hold data, counted from 0."""
    if wanted is not None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return [int(wanted) - 1]
    labels = [
        name if name and names.count(name) == 1 else str(band) for band, name in enumerate(names, 1)
    ]
    fields = [band for band in range(len(names)) if band not in alphas]
    if wanted is None and fields and names[:3] != _OWN_RESULTS:
        return fields
    return [choose_variable(wanted, labels, [labels[band] for band in fields])]


def _attributes(source: "DatasetReader", band: int) -> dict[Hashable, object]:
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
