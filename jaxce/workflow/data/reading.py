"""Read a grid from a file of any supported format."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io.arrays import read_npy, read_npz
from jaxce.io.geotiff import read_geotiff
from jaxce.io.netcdf import read_netcdf, read_zarr
from jaxce.io.options import Options
from jaxce.io.text import read_text

_TEXT = "text"
_READERS: dict[str, Callable[[Path, Options], xr.DataArray]] = {
    "netCDF": read_netcdf,
    "Zarr": read_zarr,
    "GeoTIFF": read_geotiff,
    "a NumPy array": read_npy,
    "a zip archive": read_npz,
    _TEXT: read_text,
}
_SIGNATURES = {
    "netCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "a NumPy array": (b"\x93NUMPY",),
    "a zip archive": (b"PK\x03\x04", b"PK\x05\x06"),
    "compressed data": (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"),
    "an Office document": (b"\xd0\xcf\x11\xe0",),
    "a picture": (b"\x89PNG", b"\xff\xd8\xff"),
    "a PDF document": (b"%PDF",),
    "HDF4": (b"\x0e\x03\x13\x01",),
    "GRIB": (b"GRIB\0", b"GRIB\xff"),
}
_ENDINGS = {
    "netCDF": (".nc", ".nc3", ".nc4", ".cdf", ".netcdf"),
    "Zarr": (".zarr",),
    "GeoTIFF": (".tif", ".tiff"),
    "a NumPy array": (".npy",),
    "a zip archive": (".npz",),
    _TEXT: (".csv", ".tsv", ".txt", ".asc", ".xyz", ".gslib"),
}
_SENTINELS = [-99, -99.9, -99.99, -999, -999.9, -999.99, -999.25, -9999, -9999.9, -9999.99]
_SENTINELS += [-99999, -999999, -9999999, -32767, -32768, -(2**31), 1 - 2**31]
_SENTINELS += [999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535, 2**31 - 1]


def read(
    path: str | os.PathLike[str],
    *,
    variable: str | int | None = None,
    coords: str | Sequence[str | int] | None = None,
    nodata: float | Sequence[float] | None = None,
    max_cells: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> xr.DataArray:
    """Read a grid from netCDF, Zarr, GeoTIFF, ESRI ASCII, GSLIB, .npy, .npz or a text table.

    Args:
        path: The file, or the folder of a Zarr store.
        variable: The variable, band or column, if there are several. Bands and columns may also be
            given by number, from 1.
        coords: A table's coordinate columns in the order of the axes, as a list or as "y,x", if
            their names do not tell. "none" reads the table as a matrix.
        nodata: One or more values that mark a gap, besides those that the file declares.
        max_cells: The largest grid to accept; by default ``JAXCE_MAX_CELLS`` or 16,384 x 16,384.
        encoding: That of a text file, if it is neither Unicode nor Windows-1252.
        decimal: "." or ",", if a table's numbers can be read either way.
        day_first: Whether 01/02/2024 is in February, if a table's dates can be read either way.

    Returns:
        The values in float64 with NaN for gaps, with the file's coordinates, CRS and attributes.

    Raises:
        ValueError: If the file is damaged, ambiguous or not a regular grid.
        OSError: If it cannot be opened.
        ImportError: If its format needs a library that is not installed.
        MemoryError: If the grid is too large.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "plots.csv").write_text("x;y;yield\\n0;0;1,5\\n1;0;2\\n1;1;3\\n")
        ...     read(Path(folder, "plots.csv")).values.tolist()
        [[1.5, 2.0], [nan, 3.0]]
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}.")
    options = Options(
        variable=None if variable is None else str(variable),
        coords=_column_names(coords),
        nodata=() if nodata is None else tuple(float(mark) for mark in np.ravel(nodata)),
        max_cells=max_cells,
        encoding=encoding,
        decimal=decimal,
        day_first=day_first,
    )
    file = Path(path).expanduser()
    try:
        kind = _format(file)
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if options.coords and kind not in (_TEXT, "a zip archive"):
            raise ValueError(f"--coords names the columns of a table, but this is {kind}.")
        data = _READERS[kind](file, options)
        if data.size == 0:
            raise ValueError(f"It holds no cells: its shape is {data.shape}.")
    except (ValueError, MemoryError) as error:
        family = MemoryError if isinstance(error, MemoryError) else ValueError
        raise family(f"{path}: {' '.join(str(error).split())}") from error
    _warn_of_sentinels(data.values, file.name)
    return data


def _column_names(coords: str | Sequence[str | int] | None) -> tuple[str, ...] | None:
    if coords is None:
        return None
    items = coords.split(",") if isinstance(coords, str) else coords
    names = tuple(str(item).strip() for item in items)
    return () if names == ("none",) else names


def _format(path: Path) -> str:
    """The format by the file's first bytes, which its ending must not contradict."""
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            raise ValueError(f"{path} is a folder, and not a Zarr store.")
        return "Zarr"
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError(f"{path} is empty.")
    ending = path.suffix.lower()
    if ending in (".xlsx", ".xls", ".xlsm", ".ods"):
        raise ValueError(f"{path} is a workbook; save the sheet as CSV.")
    found = next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), _TEXT)
    named = next((kind for kind, endings in _ENDINGS.items() if ending in endings), found)
    if found not in _READERS:
        raise ValueError(
            f"{path} holds {found}; unpack it or convert it to netCDF, GeoTIFF or CSV."
        )
    if found == _TEXT and named != found:
        raise ValueError(f"{path} is not {named}, as its ending says: it starts with {start!r}.")
    if named != found:
        raise ValueError(f"{path} holds {found}, not {named} as its ending says; rename it.")
    return found


def _warn_of_sentinels(values: np.ndarray, name: str) -> None:
    """Warn of a customary mark for gaps that lies far from all other values."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return
    for mark in {finite.min(), finite.max()}:
        rest = finite[finite != mark]
        customary = abs(mark) >= 1e19 or np.isclose(mark, _SENTINELS, rtol=1e-7).any()
        if not customary or not rest.size:
            continue
        low, high = np.quantile(rest, [0.01, 0.99], method="nearest")
        if np.abs(rest - mark).min() > (high - low) / 2:
            warnings.warn(
                f"{name}: {finite.size - rest.size:,} cell(s) hold {mark:.10g}, far from all other "
                f"values; if that marks a gap, pass --nodata={float(mark)!r}".removesuffix(".0"),
                stacklevel=3,
            )
