"""Decode a text file and tell which kind of grid it holds."""

import codecs
import re
import warnings
from dataclasses import replace
from pathlib import Path

import xarray as xr

from jaxce.io import gslib, text_rasters
from jaxce.io.limits import machine_memory
from jaxce.io.options import Options
from jaxce.io.table import Table, split_table

# Formats with a header: how to recognise each, and its reader. Any other text is a table.
_TEXT_FORMATS = (
    (text_rasters.is_esri, text_rasters.read_esri),
    (text_rasters.is_grass, text_rasters.read_grass),
    (text_rasters.is_surfer, text_rasters.read_surfer),
    (gslib.is_gslib, gslib.read_gslib),
)
_CONTROL_CHARACTERS = re.compile("[\0-\x08\x0e-\x1f]")
_STRAY_SHARE = 0.05  # Of the characters. Among random bytes, a tenth are control characters.
_MEMORY_PER_BYTE = 25  # every field becomes a Python string
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_PLAIN = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-"}
_PLAIN |= {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n"}


def read_text(path: Path, options: Options) -> xr.DataArray | Table:
    """Read a text file as the grid that its header describes, or else as a table."""
    size = path.stat().st_size
    if size * _MEMORY_PER_BYTE > machine_memory():
        raise MemoryError(
            f"Reading {size / 1e9:.1f} GB of text needs about {size * _MEMORY_PER_BYTE / 1e9:.0f} "
            "GB, more than this machine has; convert it to netCDF or GeoTIFF."
        )
    lines = _decode(path.read_bytes(), options.encoding).split("\n")
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        raise ValueError("It is empty.")
    if re.match(r'<(!doctype|html|\?xml)|\{\s*("|$)|\[\s*([\[{]|$)', first, re.IGNORECASE):
        raise ValueError(f"It holds HTML, XML or JSON, not a table: it starts with {first[:20]!r}.")
    for recognises, read in _TEXT_FORMATS:
        if recognises(lines):
            return read(lines, path, options)
    if path.suffix.lower() == ".gslib":
        raise ValueError("It lacks a GSLIB header: a title, the number of variables, their names.")
    table = split_table(lines, options)
    unnamed = table.names is None and options.coords is None
    if path.suffix.lower() == ".xyz" and unnamed and table.fields.shape[1] == 3:
        return replace(table, names=["x", "y", "z"])
    return table


def looks_like_text(start: bytes) -> bool:
    """Return whether a file starts with lines of text with numbers, in any usual encoding."""
    encoding = _marked_unicode(start) or _unmarked_unicode(start[:2000])
    text = start.decode(encoding, errors="replace").removesuffix("\x1a")
    has_lines = re.search("[\r\n]", text) and re.search("[0-9]", text)
    return bool(has_lines) and not _CONTROL_CHARACTERS.search(text)


def _marked_unicode(start: bytes) -> str | None:
    return next((name for name, marks in _MARKS.items() if start.startswith(marks)), None)


def _decode(content: bytes, encoding: str | None) -> str:
    marked = _marked_unicode(content)
    chosen = marked or encoding or _unmarked_unicode(content[:2000])
    try:
        text, guessed = content.decode(chosen), False
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        if marked or encoding or chosen != "utf-8":
            raise ValueError(
                f"It is not valid {chosen} at byte {error.start}: it is truncated, or needs "
                "another --encoding."
            ) from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.removesuffix("\x1a")
    _refuse_control_characters(text)
    if guessed:
        warnings.warn(
            "The file is not Unicode and was read as Windows-1252; if its names look wrong, pass "
            "--encoding.",
            stacklevel=2,
        )
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return text


def _refuse_control_characters(text: str) -> None:
    """Refuse a binary file, or name the line of a stray character in what is otherwise text."""
    if not (found := _CONTROL_CHARACTERS.search(text)):
        return
    line = len(re.split("\r*\n|\r", text[: found.start()]))
    around = text[max(found.start() - 1000, 0) : found.start() + 1000]
    if line > 1 and len(_CONTROL_CHARACTERS.findall(around)) < _STRAY_SHARE * len(around):
        raise ValueError(f"Line {line} holds the control character {found[0]!r}; remove it.")
    raise ValueError("It is neither text nor netCDF, .npy, .npz or a raster that GDAL knows.")


def _unmarked_unicode(start: bytes) -> str:
    """Guess the encoding of text that has no byte order mark.

    Digits in UTF-16 have a zero in every other byte.
    """
    for name, high in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if high.count(0) > 0.6 * len(high):
            return name
    return "utf-8"
