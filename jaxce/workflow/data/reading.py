"""Read a grid, or a stack of grids, from files of any supported format."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io.bands import BAND, join_bands
from jaxce.io.dated_files import Paths, is_pattern, list_files, read_dated_files
from jaxce.io.formats import Format, find_format, is_workbook
from jaxce.io.lazy import is_lazy
from jaxce.io.limits import reading_layers
from jaxce.io.options import Options, UnknownVariableError
from jaxce.io.packing import unpack
from jaxce.io.table import Table
from jaxce.workflow.data.suitability import warn_of_sentinels
from jaxce.workflow.data.table_grid import ScatteredError
from jaxce.workflow.data.table_layout import table_to_grid


def read(
    path: Paths,
    *,
    variable: str | int | Sequence[str | int] | None = None,
    coords: str | Sequence[str | int] | None = None,
    nodata: float | Sequence[float] | None = None,
    max_cells: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
) -> xr.DataArray:
    """Read a grid from netCDF, Zarr, a raster that GDAL opens, GSLIB, .npy, .npz or a table.

    Args:
        path: The file, or the folder of a Zarr store. A list of files, or a pattern such as
            "ndvi_*.tif", gives a stack along "time", by their own dates or those in their names.
        variable: The variable, band or column, if there are several. Bands and columns may also be
            given by number, from 1. Several, as a list or as "red,nir", are stacked along "band".
            So by default are all bands of a raster, or along "time" if their names are dates.
        coords: A table's coordinate columns in the order of the axes, as a list or as "y,x", if
            their names do not tell. "none" reads the table as a matrix.
        nodata: One or more values that mark a gap, besides those that the file declares.
        max_cells: The largest grid to accept; by default ``JAXCE_MAX_CELLS`` or 16,384 x 16,384.
        encoding: The encoding of a text file, if it is neither Unicode nor Windows-1252.
        decimal: "." or ",", if a table's numbers can be read either way.
        day_first: Whether 01/02/2024 is in February, if a table's dates can be read either way.
        sheet: The sheet of an Excel workbook, by name or by number from 1, if several hold numbers.

    Returns:
        The values in float64 with NaN for gaps, with the file's coordinates, CRS and attributes.

    Raises:
        ValueError: If the file is damaged, ambiguous or not a regular grid. Scattered points
            go in ``Points`` instead.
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
    options = reading_options(coords, nodata, max_cells, encoding, decimal, day_first, sheet)
    names = [] if variable is None else [str(name) for name in np.ravel(variable)]
    if isinstance(path, str | os.PathLike) and not is_pattern(path):
        data = _read_file(os.fspath(path), names, options)
    else:
        data = read_dated_files(list_files(path), lambda file: _read_file(file, names, options))
    if is_lazy(data):  # Whoever reads the values looks for marks among them.
        return data
    if "bands" in data.encoding and BAND in data.dims:
        # A mark for gaps stands out only among the values of its own band.
        for place, label in enumerate(data[BAND].values):
            warn_of_sentinels(data.isel({BAND: place}).values, f"Band {label}")
    else:
        warn_of_sentinels(data.values)
    return data


def reading_options(
    coords: str | Sequence[str | int] | None = None,
    nodata: float | Sequence[float] | None = None,
    max_cells: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
) -> Options:
    """Check these keywords of ``read``, and put them in the form that the readers take."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}.")
    return Options(
        coords=_column_names(coords),
        nodata=() if nodata is None else tuple(float(mark) for mark in np.ravel(nodata)),
        max_cells=max_cells,
        encoding=encoding,
        decimal=decimal,
        day_first=day_first,
        sheet=None if sheet is None else str(sheet),
    )


def read_table(path: str, options: Options) -> Table | None:
    """Return the fields of the table in a file, or None if it holds something else."""
    file, kind = _checked_format(path, options)
    with naming_file(path):
        found = kind.read(file, options) if kind.holds_tables else None
    return found if isinstance(found, Table) else None


@contextmanager
def naming_file(path: str | Path) -> Iterator[None]:
    """Make each error about a file's contents one line that starts with its path."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        family = MemoryError if isinstance(error, MemoryError) else ValueError
        kept = type(error) if isinstance(error, ScatteredError) else family
        raise kept(f"{path}: {' '.join(str(error).split())}") from error


def _checked_format(path: str | Path, options: Options) -> tuple[Path, Format]:
    """Find a file and its format, and refuse the options that this format has no use for."""
    file = Path(path).expanduser()
    try:
        kind = find_format(file)
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
    with naming_file(path):
        if options.coords and not kind.takes_coords:
            raise ValueError(f"--coords names the columns of a table, but this is {kind.name}.")
        if options.sheet is not None and not is_workbook(file):
            raise ValueError(f"--sheet names a sheet of a workbook, but this is {kind.name}.")
    return file, kind


def _read_file(path: str | Path, names: Sequence[str], options: Options) -> xr.DataArray:
    """Read the variables with these names, or the file's default. Errors start with its path."""
    file, kind = _checked_format(path, options)
    with naming_file(path):
        layers = _read_variables(file, kind, names or [None], options)
        return layers[0] if len(layers) == 1 else join_bands(layers)


def _read_variables(
    file: Path, kind: Format, names: Sequence[str | None], options: Options
) -> list[xr.DataArray]:
    """Read each variable. A name with commas is a list, unless a variable has that very name."""
    layers = []
    with reading_layers(len(names)):
        for name in names:
            try:
                layers.append(_read_variable(file, kind, replace(options, variable=name)))
            except UnknownVariableError:
                if name is None or "," not in name:
                    raise
                parts = [part.strip() for part in name.split(",")]
                layers += _read_variables(file, kind, parts, options)
    return layers


def _read_variable(file: Path, kind: Format, options: Options) -> xr.DataArray:
    data = kind.read(file, options)
    if isinstance(data, Table):
        data = unpack(table_to_grid(data, options), options.nodata)
    if data.size == 0:
        raise ValueError(f"It holds no cells: its shape is {data.shape}.")
    return data


def _column_names(coords: str | Sequence[str | int] | None) -> tuple[str, ...] | None:
    if coords is None:
        return None
    items = coords.split(",") if isinstance(coords, str) else coords
    names = tuple(str(item).strip() for item in items)
    return () if names == ("none",) else names
