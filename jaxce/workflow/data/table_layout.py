"""Tell whether a table is a matrix or a list of points, and read it if it is a matrix."""

import re
import string
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.fields import is_date, is_number, is_value
from jaxce.io.limits import check_size
from jaxce.io.options import Options
from jaxce.io.table import Table
from jaxce.workflow.data.lattice import even_lattice
from jaxce.workflow.data.table_grid import points_to_grid

_ALL = slice(None)


def table_to_grid(table: Table, options: Options) -> xr.DataArray:
    """Return the grid that a table holds."""
    width = table.fields.shape[1]
    if table.is_points or options.coords or options.variable is not None:
        return points_to_grid(table, options)
    names = table.names
    if names is None:
        dated = all(is_date(field) for field in table.fields[:20, 0] if field)
        if dated and width == 2:
            return points_to_grid(replace(table, names=["time", "value"]), options)
        return _unnamed_matrix(table, options)
    if not is_numbering(names) and is_numbering(names[::-1]):
        names = names[::-1]
        table = replace(table, fields=table.fields[:, ::-1], names=names)
    if is_numbering(names) or width == 1:
        _refuse_points(table, options)
        return _matrix(table, options, _ALL, 0).rename(names[0] if width == 1 else None)
    if is_numbering(names[1:]) and (width > 3 or not names[0]):
        if names[0] and any(map(is_date, table.fields[:, 0])):
            return points_to_grid(table, options)  # several series, not a map
        return _matrix(table, options, _ALL, 1)
    if width > 3 and is_numbering(names[:-1]) and not any(map(is_number, table.fields[:, -1])):
        return _matrix(replace(table, fields=table.fields[:, :-1]), options, _ALL, 0)  # remarks
    if options.coords == ():
        return _matrix(table, options, _ALL, 0 if names[0] else 1)
    return points_to_grid(table, options)


def is_numbering(names: list[str]) -> bool:
    """Return whether names only count the columns, as V1, V2, V3 and A, B, C do."""
    if len(names) < 2:
        return False
    letters = string.ascii_lowercase
    sheet = [*letters, *(first + second for first in letters for second in letters)]
    if [name.lower() for name in names] == sheet[: len(names)]:
        return True
    parts = [part for name in names if (part := re.fullmatch(r"(\D*)(\d+)\]?", name.lower()))]
    if len(parts) < len(names) or len({part[1] for part in parts}) > 1:
        return False
    return set(np.diff([int(part[2]) for part in parts])) == {1}


def _unnamed_matrix(table: Table, options: Options) -> xr.DataArray:
    """Read a matrix whose first row and column may hold numbers that label the others."""
    top, side = table.fields[0].tolist(), table.fields[1:, 0].tolist()
    if options.coords == () or not side:
        return _matrix(table, options, _ALL, 0)
    labels = len(top) > 2 and all(map(is_number, top[1:])) and all(map(is_value, side))
    if labels and (not top[0] or not is_value(top[0])):
        columns = table.numbers(slice(1), slice(1, None))[0]
        rows = table.numbers(slice(1, None), 0) if all(map(is_number, side)) else None
        if top[0] or (rows is not None and is_even(rows) and is_even(columns)):
            return _with_margins(table, options, rows, columns)
    if _numbers_the_columns(table):
        warnings.warn(
            f"Line {table.lines[0]} was taken to number the columns; if it holds data, pass "
            "--coords none.",
            stacklevel=2,
        )
        return _matrix(table, options, slice(1, None), 0)
    _refuse_points(table, options)
    return _matrix(table, options, _ALL, 0)


def _numbers_the_columns(table: Table) -> bool:
    """Return whether the first row only numbers the columns.

    It must be 0, 1, 2, as pandas writes, or 1, 2, 3, and be unlike the other rows.
    """
    top = table.fields[0].tolist()
    counting = [str(number) for number in range(len(top) + 1)]
    if len(top) < 3 or top not in (counting[:-1], counting[1:]):
        return False
    rest = table.numbers(slice(1, 20), _ALL)
    fractions = any(re.search("[.,]", field) for field in table.fields[1:20].flat)
    if top[0] == "0" and fractions:
        return True
    return len(top) >= 6 and not is_even(rest[0])


def _with_margins(
    table: Table, options: Options, rows: np.ndarray | None, columns: np.ndarray
) -> xr.DataArray:
    corner = table.fields[0, 0]
    if rows is None or not (is_even(rows) and is_even(columns)):
        raise ValueError(
            f"Line {table.lines[0]} starts with {corner[:40]!r}, which is not a number, and the "
            "first row and column are not evenly spaced coordinates either."
        )
    data = _matrix(table, options, slice(1, None), 1)
    if np.array_equal(rows, np.arange(len(rows))) and np.array_equal(columns[:2], [0, 1]):
        return data
    dims = [name.strip().lower() for name in re.split(r"[\\/]", corner)]
    if len(set(dims) - {""}) != 2 or len(dims) != 2:
        dims = ["x", "y"] if cf.direction_of_name(corner) == "x" else ["y", "x"]
    return cf.declare_degrees(
        xr.DataArray(data.values, coords=[(dims[0], rows), (dims[1], columns)])
    )


def is_even(values: np.ndarray) -> bool:
    """Return whether numbers are evenly spaced, to within their rounding."""
    try:
        return len(values) > 1 and even_lattice(values, "").exact
    except ValueError:
        return False


def _refuse_points(table: Table, options: Options) -> None:
    """Refuse a narrow table without telling names if its first columns look like coordinates."""
    rows = [tuple(row) for row in table.fields[:100_000] if any(row)]
    width = table.fields.shape[1]
    if options.coords is not None or not 2 <= width <= 5 or len(rows) <= width:
        return
    for count in range(1, width):
        levels = [len({row[column] for row in rows}) for column in range(count)]
        if len({row[:count] for row in rows}) < len(rows):
            continue
        if count == 1:
            regular = width == 2 and is_even(table.numbers((table.fields != "").any(axis=1), 0))
        else:
            regular = max(levels) <= len(rows) / 2 and np.prod(levels) <= 2 * len(rows)
        if regular:
            columns = ",".join(str(column + 1) for column in range(count))
            raise ValueError(
                f"Its first columns look like coordinates; pass --coords {columns} if they are, "
                "or --coords none for a matrix."
            )


def _matrix(table: Table, options: Options, rows: slice, first_column: int) -> xr.DataArray:
    if table.short_line is not None:
        raise ValueError(
            f"Line {table.short_line} has fewer fields than the others; write NA for each gap."
        )
    check_size(table.fields[rows, first_column:].shape, max_cells=options.max_cells)
    values = table.numbers(rows, slice(first_column, None))
    empty = (table.fields == "").all(axis=1)
    if first_column:
        values = values[~empty[rows]]
        labels = table.fields[rows, 0][~empty[rows]]
        if all(map(is_number, labels)) and len(labels) > 1:
            even_lattice(table.numbers(rows, 0)[~empty[rows]], "row labels")
    elif empty.any():
        warnings.warn(
            f"{empty.sum()} empty row(s), the first on line {table.lines[empty][0]}, were read as "
            "gaps; delete them if they are not part of the grid.",
            stacklevel=2,
        )
    return xr.DataArray(values[:, 0] if values.shape[1] == 1 else values)
