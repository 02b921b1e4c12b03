"""Read one sheet of an Excel workbook as a table. No formula or macro is run."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxce.io.damage import reporting_damage
from jaxce.io.limits import check_size, machine_memory
from jaxce.io.options import Options, find_name, listing, require
from jaxce.io.table import Table, split_table

_MEMORY_PER_BYTE = 10  # of the unpacked XML
_BYTES_PER_CELL = 100
_KIND = "a workbook"


def read_workbook(path: Path, options: Options) -> Table:
    """Read the sheet that was asked for, or else the only one with data, as if saved as text."""
    with reporting_damage(_KIND), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size * _MEMORY_PER_BYTE > machine_memory():
        raise MemoryError(f"It unpacks to {size / 1e9:.1f} GB, too much for this machine to read.")
    with _opened(path, formulas=False) as book:
        title = _choose_sheet(book, options.sheet)
        rows = _rows(book[title])
    with _opened(path, formulas=True) as book:
        _check_formulas(book[title], rows)
    width, decimal = max(map(len, rows), default=0), options.decimal or "."
    if not width:
        raise ValueError(f"Its sheet {title!r} is empty.")
    check_size((len(rows), width), bytes_per_cell=_BYTES_PER_CELL)
    lines = [
        "\t".join([_as_field(value, decimal) for value in row] + [""] * (width - len(row)))
        for row in rows
    ]
    return split_table(lines, replace(options, decimal=decimal), separator="\t")


@contextmanager
def _opened(path: Path, formulas: bool) -> Iterator[Any]:
    """Open the workbook, with either its formulas or their stored results."""
    openpyxl = require("openpyxl", "Reading a workbook")
    with warnings.catch_warnings():
        # It warns of styles and other features that would be lost if the file were saved again.
        warnings.filterwarnings("ignore", module="openpyxl")
        with reporting_damage(_KIND):
            book = openpyxl.load_workbook(path, read_only=True, data_only=not formulas)
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs write a wrong size.
            yield book


def _choose_sheet(book: Any, wanted: str | None) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        if (place := find_name(wanted, titles)) is not None:
            return titles[place]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
            return titles[int(wanted) - 1]
        raise ValueError(f"It has no sheet {wanted!r}; --sheet takes one of: {listing(titles)}.")
    with reporting_damage(_KIND):
        used = [
            sheet.title
            for sheet in book.worksheets
            if any(isinstance(value, int | float) for row in sheet.values for value in row)
        ]
    if len(used := used or titles) != 1:
        raise ValueError(f"It holds several sheets ({listing(used)}); choose one with --sheet.")
    return used[0]


def _rows(sheet: Any) -> list[list[object]]:
    """Return the values of a sheet, without the empty cells that end a row or the sheet."""
    rows = []
    with reporting_damage(_KIND):
        for row in map(list, sheet.values):
            while row and row[-1] is None:
                row.pop()
            rows.append(row)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _check_formulas(sheet: Any, results: list[list[object]]) -> None:
    """Warn of formulas without a stored result, which only a spreadsheet could work out."""
    with reporting_damage(_KIND):
        lacking = [
            cell.coordinate
            for number, row in enumerate(sheet.rows)
            for place, cell in enumerate(row)
            if cell.data_type == "f"
            and (number >= len(results) or results[number][place : place + 1] in ([], [None]))
        ]
    if lacking:
        warnings.warn(
            f"{len(lacking):,} formula(s), the first in {lacking[0]}, have no stored result and "
            "were read as gaps. If they should have one, save the workbook from a spreadsheet.",
            stacklevel=2,
        )


def _as_field(value: object, decimal: str) -> str:
    """Write a cell as a field of tab-separated text, with every digit of a number."""
    if isinstance(value, int | float):
        return repr(value + 0).replace(".", decimal)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    text = "" if value is None else " ".join(str(value).split())
    return '"{}"'.format(text.replace('"', '""')) if '"' in text else text
