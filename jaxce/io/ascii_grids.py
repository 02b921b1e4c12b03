"""Text formats with a header that describes the grid: ESRI ASCII and GSLIB."""

import math
import re
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.damage import reporting_damage
from jaxce.io.fields import decimal_mark, is_number, is_value, to_numbers
from jaxce.io.geotiff import georeference
from jaxce.io.limits import check_size
from jaxce.io.options import Options, choose_variable, require
from jaxce.io.table import Table
from jaxce.workflow.data.table_grid import points_to_grid

_ESRI_ENTRY = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)\s*",
    re.IGNORECASE,
)


def is_esri(lines: list[str]) -> bool:
    """Whether the text starts as an ESRI ASCII grid does."""
    entry = _ESRI_ENTRY.fullmatch(next(line for line in lines if line.strip()))
    return entry is not None and is_number(entry[2])


def read_esri(lines: list[str], path: Path, options: Options) -> xr.DataArray:
    """The grid, with the CRS of the .prj file beside it.

    GDAL is not used because it reads any word that is not a number as 0.
    """
    if options.coords or options.variable is not None:
        raise ValueError("It is an ESRI ASCII grid, so --coords and --variable do not apply.")
    entries: dict[str, str] = {}
    start = 0
    while start < len(lines) and (
        (entry := _ESRI_ENTRY.fullmatch(lines[start])) or not lines[start].strip()
    ):
        entries |= {entry[1].lower(): entry[2]} if entry else {}
        start += 1
    rows = [line.split() for line in lines[start:]]
    fields = [field for row in rows for field in row]
    decimal = options.decimal or decimal_mark([fields, list(entries.values())], " ")
    numbers = to_numbers(list(entries.values()), range(1, start + 1), decimal)
    header = dict(zip(entries, numbers.tolist(), strict=True))

    def entry_of(*keys: str) -> float:
        for key in keys:
            if math.isfinite(header.get(key, math.nan)):
                return header[key]
        raise ValueError(f"Its ESRI ASCII header lacks {keys[0]}; is the file truncated?")

    shape = int(entry_of("nrows")), int(entry_of("ncols"))
    check_size(shape, max_cells=options.max_cells)
    width, height = entry_of("cellsize", "dx"), entry_of("cellsize", "dy")
    if min(*shape, width, height) <= 0:
        raise ValueError("Its ncols, nrows and cellsize must be positive.")
    left = entry_of("xllcorner", "xllcenter") - width / 2 * ("xllcorner" not in header)
    bottom = entry_of("yllcorner", "yllcenter") - height / 2 * ("yllcorner" not in header)
    _check_count(len(fields), shape)
    where = [line for line, row in enumerate(rows, start + 1) for _ in row]
    values = to_numbers(fields, where, decimal).reshape(shape)
    data = xr.DataArray(values, dims=("y", "x"), attrs={"_FillValue": header.get("nodata_value")})
    transform = (left, width, 0.0, bottom + height * shape[0], 0.0, -height)
    return georeference(data, transform, _projection(path))


def _projection(path: Path) -> object:
    for sidecar in path.with_suffix(".prj"), path.with_suffix(".PRJ"):
        if sidecar.is_file():
            rasterio = require("rasterio", f"Reading {sidecar.name}")
            with (
                reporting_damage(f"a grid with the CRS in {sidecar.name}"),
                rasterio.open(path.resolve(), driver="AAIGrid") as source,
            ):
                return source.crs or rasterio.CRS.from_wkt(sidecar.read_text())
    return None


def _check_count(count: int, shape: tuple[int, ...]) -> None:
    if count != math.prod(shape):
        cause = "is the file truncated?" if count < math.prod(shape) else "correct the header."
        raise ValueError(
            f"Its header promises {' x '.join(map(str, shape))} values, but it holds {count:,}; "
            + cause
        )


def is_gslib(lines: list[str]) -> bool:
    """Whether the text has a title, a number of variables and then that many names."""
    words = lines[1].split() if len(lines) > 2 else []
    if not words or not re.fullmatch("[0-9]{1,4}", words[0]) or not all(map(is_number, words)):
        return False
    names = [line.strip() for line in lines[2 : 2 + int(words[0])]]
    return len(names) == int(words[0]) > 0 and not any(
        all(map(is_value, name.split())) or is_number(name.split()[0]) for name in names
    )


def read_gslib(lines: list[str], options: Options) -> xr.DataArray:
    """A grid whose size is on the first or second line, x running fastest; or else points."""
    count, *sizes = lines[1].split()
    start = 2 + int(count)
    names = [line.strip() for line in lines[2:start]]
    rows = [(number, line.split()) for number, line in enumerate(lines[start:], start + 1)]
    rows = [row for row in rows if row[1]]
    for number, fields in rows:
        if len(fields) != len(names):
            raise ValueError(
                f"Line {number} has {len(fields)} fields, not {len(names)}; is the file truncated?"
            )
    fields_of_rows = np.array([fields for _, fields in rows], dtype=object).reshape(-1, len(names))
    table = Table(
        fields_of_rows, np.array([row[0] for row in rows]), names, given_decimal=options.decimal
    )
    has_coordinates = options.coords is not None or any(map(cf.direction_of_name, names))
    if has_coordinates and rows:
        return points_to_grid(table, options)
    titled = re.search(r"(\d+)[ x]+(\d+)[ x]+(\d+)((?: +[-+.\deE]+){6})?\)?\s*$", lines[0])
    if len(sizes) < 2 and titled:
        sizes = [*titled.groups()[:3], *(titled[4] or "").split()]
    if len(sizes) < 2 or not all(size.isdecimal() for size in sizes[:3]):
        raise ValueError(
            "This GSLIB file gives no grid size; put nx ny nz after the number on its second "
            "line, or name its coordinate columns with --coords."
        )
    shape = tuple(int(size) for size in reversed([*sizes, "1"][:3]))
    check_size(shape, max_cells=options.max_cells)
    _check_count(len(rows), shape)
    column = choose_variable(options.variable, names)
    values = table.numbers(slice(None), column).reshape(shape)
    data = xr.DataArray(values, dims=("z", "y", "x"), name=names[column])
    if len(sizes) >= 9:
        numbers = to_numbers(sizes[3:9], [2] * 6, table.decimal)
        for dim, first, step in zip("xyz", numbers[:3], numbers[3:], strict=True):
            data.coords[dim] = first + step * np.arange(data.sizes[dim])
    return data.squeeze("z", drop=True) if shape[0] == 1 else data
