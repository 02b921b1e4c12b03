"""ESRI, GRASS and Surfer ASCII grids.

GDAL interprets their headers. Their cells are read as the fields of a table are, because GDAL takes
a word such as NA, or a slip of the keyboard, for 0, and knows no encoding but ASCII.
"""

import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxce.io.damage import check_count, reporting_damage
from jaxce.io.fields import decimal_mark, is_number, to_numbers
from jaxce.io.gdal import open_raster
from jaxce.io.limits import check_size
from jaxce.io.options import Options, require
from jaxce.io.packing import unpack
from jaxce.io.raster_coordinates import with_georeference

if TYPE_CHECKING:
    from rasterio import CRS

_ESRI_ENTRY = r"(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)"
_GRASS_ENTRY = r"(north|south|east|west|rows|cols|null|type|multiplier|proj|zone)\s*:\s*(\S+)"
# Each item names the keys of which a header needs one.
_ESRI_KEYS = ["ncols", "nrows", "xllcorner xllcenter", "yllcorner yllcenter"]
_ESRI_KEYS += ["cellsize dx", "cellsize dy"]
_GRASS_KEYS = ("north", "south", "east", "west", "rows", "cols")
_ESRI_NODATA = -9999.0
_SURFER_BLANK = 1.70141e38


@dataclass(frozen=True)
class _Header:
    """A header in the plain spelling that GDAL needs, and what it says about the cells."""

    driver: str
    text: str
    shape: tuple[float, float]
    nodata: float | None = None
    multiplier: float = 1.0


def is_esri(lines: list[str]) -> bool:
    """Return whether the text starts as an ESRI ASCII grid does."""
    entries, _ = _entries(lines, _ESRI_ENTRY)
    return bool(entries) and is_number(next(iter(entries.values())))


def is_grass(lines: list[str]) -> bool:
    """Return whether the text starts as a GRASS ASCII grid does."""
    return len(set(_entries(lines, _GRASS_ENTRY)[0]) & set(_GRASS_KEYS)) > 2


def is_surfer(lines: list[str]) -> bool:
    """Return whether the text starts as a Surfer ASCII grid does."""
    return lines[0].strip() == "DSAA"


def read_esri(lines: list[str], path: Path, options: Options) -> xr.DataArray:
    """Read an ESRI grid. Without a NODATA line, the format's default of -9999 marks the gaps."""
    entries, start = _entries(lines, _ESRI_ENTRY)
    decimal = _decimal_mark(lines, options)
    numbers = _header_numbers(entries, decimal)
    nodata = numbers.pop("nodata_value", None)
    kept = dict(_required(numbers, keys.split(), "ESRI") for keys in _ESRI_KEYS)
    width, height = (kept.get("cellsize", kept.get(key, 0.0)) for key in ("dx", "dy"))
    if min(width, height) <= 0:
        raise ValueError("Its cellsize must be positive.")
    # GDAL misplaces a grid whose header mixes a corner and a centre.
    for axis, step in ("x", width), ("y", height):
        if f"{axis}llcenter" in kept:
            kept[f"{axis}llcorner"] = kept.pop(f"{axis}llcenter") - step / 2
    text = "".join(f"{key} {number:.17g}\n" for key, number in kept.items())
    header = _Header("AAIGrid", text, (kept["nrows"], kept["ncols"]), nodata)
    values = _cells(lines, start, header, decimal, options)
    if nodata is None and _ESRI_NODATA not in options.nodata and (values == _ESRI_NODATA).any():
        warnings.warn(
            f"{path.name}: {(values == _ESRI_NODATA).sum():,} cell(s) of -9999 were read as gaps, "
            "as in any ESRI ASCII grid without a NODATA_value line.",
            stacklevel=2,
        )
        values[values == _ESRI_NODATA] = np.nan
    return _labelled(values, header, path, options)


def read_grass(lines: list[str], path: Path, options: Options) -> xr.DataArray:
    """Read a GRASS grid, whose mark for a gap may be any word."""
    entries, start = _entries(lines, _GRASS_ENTRY)
    null = entries.pop("null", "*")
    entries.pop("type", None)
    if not is_number(null):
        pattern = re.compile(rf"(?<!\S){re.escape(null)}(?!\S)")
        lines, null = [pattern.sub("nan", line) for line in lines], "nan"
    decimal = _decimal_mark(lines, options)
    entries = {key: _plain_degrees(word) for key, word in entries.items()}
    numbers = _header_numbers(entries | {"null": null}, decimal)
    kept = dict(_required(numbers, [key], "GRASS") for key in _GRASS_KEYS)
    text = "".join(f"{key}: {number:.17g}\n" for key, number in kept.items())
    shape = kept["rows"], kept["cols"]
    header = _Header("GRASSASCIIGrid", text, shape, numbers["null"], numbers.get("multiplier", 1))
    return _labelled(_cells(lines, start, header, decimal, options), header, path, options)


def read_surfer(lines: list[str], path: Path, options: Options) -> xr.DataArray:
    """Read a Surfer grid, whose rows are stored from south to north."""
    decimal = _decimal_mark(lines, options)
    words = [line.split() for line in lines[1:5]]
    if [len(pair) for pair in words] != [2] * 4:
        raise ValueError("Its Surfer header lacks four pairs of numbers; is the file truncated?")
    pairs = [to_numbers(pair, [line] * 2, decimal) for line, pair in enumerate(words, 2)]
    text = "DSAA\n" + "".join(f"{first:.17g} {second:.17g}\n" for first, second in pairs)
    header = _Header("GSAG", text, (pairs[0][1], pairs[0][0]), _SURFER_BLANK)
    return _labelled(_cells(lines, 5, header, decimal, options)[::-1], header, path, options)


def _entries(lines: list[str], pattern: str) -> tuple[dict[str, str], int]:
    """Return the keys and values at the top of the text, and the number of lines that they take."""
    entries = {}
    for count, line in enumerate(lines):
        if entry := re.fullmatch(pattern, line.strip(), re.IGNORECASE):
            entries[entry[1].lower()] = entry[2]
        elif line.strip():
            return entries, count
    return entries, len(lines)


def _decimal_mark(lines: list[str], options: Options) -> str | None:
    words = [word for line in lines for word in line.split()]
    return options.decimal or decimal_mark([words[:24], words[24:]], " ")


def _header_numbers(entries: dict[str, str], decimal: str | None) -> dict[str, float]:
    numbers = to_numbers(list(entries.values()), range(1, len(entries) + 1), decimal)
    return dict(zip(entries, numbers.tolist(), strict=True))


def _required(numbers: dict[str, float], keys: list[str], kind: str) -> tuple[str, float]:
    """Return the first of these keys that has a number, and that number."""
    for key in keys:
        if np.isfinite(numbers.get(key, np.nan)):
            return key, numbers[key]
    raise ValueError(f"Its {kind} ASCII header lacks {keys[0]}; is the file truncated?")


def _plain_degrees(word: str) -> str:
    """Rewrite an angle such as 45:30S as -45.5. Any other word stays as it is."""
    if not (angle := re.fullmatch(r"(\d+(?:\.\d+)?(?::\d+(?:\.\d+)?){0,2})([NSEW])", word.upper())):
        return word
    degrees = sum(float(part) / 60**place for place, part in enumerate(angle[1].split(":")))
    return f"{-degrees if angle[2] in 'SW' else degrees:.17e}"


def _cells(
    lines: list[str], start: int, header: _Header, decimal: str | None, options: Options
) -> np.ndarray:
    """Return the values below the header, with NaN for its mark of a gap."""
    if options.coords or options.variable is not None:
        raise ValueError("It is an ASCII grid, so --coords and --variable do not apply.")
    if not all(size >= 1 and float(size).is_integer() for size in header.shape):
        raise ValueError("Its numbers of rows and columns must be positive whole numbers.")
    shape = tuple(int(size) for size in header.shape)
    check_size(shape, max_cells=options.max_cells)
    rows = [line.split() for line in lines[start:]]
    fields = [field for row in rows for field in row]
    check_count(len(fields), shape)
    line_numbers = [line for line, row in enumerate(rows, start + 1) for _ in row]
    values = to_numbers(fields, line_numbers, decimal).reshape(shape)
    if header.nodata is not None:
        # A header and its cells often print one single-precision mark with different digits.
        mark = header.nodata
        tolerance = 1e-3 if abs(mark) > 1e19 else 0.0 if mark.is_integer() else 6e-8
        values[np.isclose(values, mark, rtol=tolerance, atol=0)] = np.nan
    return values


def _labelled(values: np.ndarray, header: _Header, path: Path, options: Options) -> xr.DataArray:
    """Give the values the georeference that GDAL finds in a copy of the header and .prj file."""
    data = xr.DataArray(values, dims=("y", "x"), attrs={"scale_factor": header.multiplier})
    projection = next(filter(Path.is_file, map(path.with_suffix, (".prj", ".PRJ"))), None)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "header.asc")
        copy.write_text(header.text + "0.0 " * 50)
        if projection:
            copy.with_suffix(".prj").write_bytes(projection.read_bytes())
        with open_raster(copy, "an ASCII grid", [header.driver]) as source:
            crs = source.crs or (_read_crs(projection) if projection else None)
            return unpack(with_georeference(data, source, crs), options.nodata)


def _read_crs(path: Path) -> "CRS":
    with reporting_damage(f"a grid with the CRS in {path.name}"):
        return require("rasterio", "A CRS").CRS.from_wkt(path.read_text())
