"""The formats that are read, and how each is recognised."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from jaxce.io.arrays import read_npy, read_npz
from jaxce.io.netcdf import read_netcdf
from jaxce.io.options import Options
from jaxce.io.raster import is_raster, read_geotiff, read_raster
from jaxce.io.table import Table
from jaxce.io.text import looks_like_text, read_text
from jaxce.io.workbook import read_workbook
from jaxce.io.zarr import is_zarr, read_zarr


@dataclass(frozen=True)
class Format:
    """A kind of file. It starts with one of its ``signatures``, if it has any."""

    name: str
    read: Callable[[Path, Options], xr.DataArray | Table]
    endings: tuple[str, ...] = ()
    signatures: tuple[bytes, ...] = ()
    takes_coords: bool = False
    holds_tables: bool = False


_TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".asc", ".xyz", ".gslib")
_TEXT = Format("text", read_text, _TEXT_ENDINGS, takes_coords=True, holds_tables=True)
_WORKBOOK = Format(
    "a workbook", read_workbook, (".xlsx", ".xlsm"), takes_coords=True, holds_tables=True
)
_ZARR = Format("Zarr", read_zarr, (".zarr",))
_RASTER = Format("a raster", read_raster)
_FORMATS = (
    Format(
        "netCDF",
        read_netcdf,
        (".nc", ".nc3", ".nc4", ".cdf", ".netcdf"),
        (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    ),
    Format("GeoTIFF", read_geotiff, (".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    Format("a NumPy array", read_npy, (".npy",), (b"\x93NUMPY",)),
    Format("a zip archive", read_npz, (".npz",), (b"PK\x03\x04", b"PK\x05\x06"), True),
    _ZARR,
    _TEXT,
)
# Rasters that are HDF5 files with a georeference that only GDAL knows.
_HDF5_RASTERS = (".bag", ".kea")
# What a file that nothing reads may be instead.
_OTHER_CONTENTS = {
    "compressed data": (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"),
    "an Office document": (b"\xd0\xcf\x11\xe0",),
    "a picture": (b"\x89PNG", b"\xff\xd8\xff"),
    "a PDF document": (b"%PDF",),
    "HDF4": (b"\x0e\x03\x13\x01",),
    "GRIB": (b"GRIB\0", b"GRIB\xff"),
}


def is_workbook(path: Path) -> bool:
    """Return whether a file's ending is that of a workbook that can be read."""
    return path.suffix.lower() in _WORKBOOK.endings


def find_format(path: Path) -> Format:
    """Tell a file's format from its first bytes, and raise if its ending contradicts them."""
    if path.is_dir():
        if is_zarr(path):
            return _ZARR
        if any(path.glob("[hH][dD][rR].[aA][dD][fF]")):  # an ArcInfo binary grid
            return _RASTER
        raise ValueError(f"{path} is a folder, and not a Zarr store.")
    with path.open("rb") as file:
        start = file.read(65536)
    if not start:
        raise ValueError(f"{path} is empty.")
    ending = path.suffix.lower()
    if is_workbook(path):
        return _WORKBOOK
    if ending in (".xls", ".xlsb", ".ods"):
        raise ValueError(
            f"{path} is a workbook of a kind that is not read; save it as .xlsx or CSV."
        )
    if ending in _HDF5_RASTERS:
        return _RASTER
    found = next((each for each in _FORMATS if start.startswith(each.signatures)), None)
    named = next((each for each in _FORMATS if ending in each.endings), None)
    if found is None:
        return _format_without_signature(path, start, named)
    if named not in (None, found):
        raise ValueError(
            f"{path} holds {found.name}, not {named.name} as its ending says; rename it."
        )
    return found


def _format_without_signature(path: Path, start: bytes, named: Format | None) -> Format:
    is_text = looks_like_text(start)
    try:
        if named is None and is_raster(path, is_text=is_text):
            return _RASTER
    except ImportError:
        if not is_text and b"\0" in start:
            raise
    for contents, signatures in _OTHER_CONTENTS.items():
        if start.startswith(signatures):
            raise ValueError(
                f"{path} holds {contents}, which cannot be read under this name; unpack or "
                "rename it, or convert it to netCDF, GeoTIFF or CSV."
            )
    if named not in (None, _TEXT):
        raise ValueError(
            f"{path} is not {named.name}, as its ending says: it starts with {start[:8]!r}."
        )
    return _TEXT
