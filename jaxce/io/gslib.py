"""GSLIB files: a title, the number of variables, their names, and one row for each cell."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.damage import check_count
from jaxce.io.fields import is_number, is_value, to_numbers
from jaxce.io.limits import check_size
from jaxce.io.options import Options, choose_variable
from jaxce.io.packing import unpack
from jaxce.io.table import Table

_SIZES_IN_TITLE = re.compile(
    r"(?<![\d.])(\d+)[ x]+(\d+)[ x]+(\d+)((?: [-+.\deE]+){6})?\)?$", re.ASCII
)


def is_gslib(lines: list[str]) -> bool:
    """Return whether the text has a title, a number of variables and then that many names."""
    place = _count_line(lines)
    words = lines[place].split() if len(lines) > place + 1 else []
    if not words or not re.fullmatch("[0-9]{1,4}", words[0]) or not all(map(is_number, words)):
        return False
    names = [line.strip() for line in lines[place + 1 : place + 1 + int(words[0])]]
    return len(names) == int(words[0]) > 0 and not any(
        all(map(is_value, name.split())) or is_number(name.split()[0]) for name in names
    )


def read_gslib(lines: list[str], path: Path, options: Options) -> xr.DataArray | Table:
    """Read a grid whose size is in the header, with x running fastest, or a table of points."""
    table = _table(lines, options)
    names, count = table.names or [], len(table.fields)
    if count and (options.coords is not None or any(map(cf.direction_of_name, names))):
        return table
    words, in_title = _grid_words(lines)
    if len(words) < 2 or not all(size.isdecimal() and int(size) for size in words[:3]):
        raise ValueError(
            "This GSLIB file gives no grid size; put nx ny nz after the number on its second "
            "line, or name its coordinate columns with --coords."
        )
    shape = tuple(int(size) for size in reversed([*words, "1"][:3]))
    check_size(shape, max_cells=options.max_cells)
    realisations = _count_realisations(words, count, shape)
    check_size((realisations, *shape), max_cells=options.max_cells)
    column = choose_variable(options.variable, names)
    values = table.numbers(slice(None), column).reshape(realisations, *shape)
    data = xr.DataArray(values, dims=("realisation", "z", "y", "x"), name=names[column])
    data.coords["realisation"] = np.arange(realisations) + 1
    if len(words) >= 9:
        origin, spacing = to_numbers(words[3:9], [2 - in_title] * 6, table.decimal).reshape(2, 3)
        if not np.isfinite([origin, spacing]).all():
            raise ValueError("The origin and the cell sizes in its header must be numbers.")
        if in_title:
            origin, spacing = _origin_and_spacing(origin, spacing, shape[0] > 1)
        for dim, first, step in zip("xyz", origin, spacing, strict=True):
            data.coords[dim] = first + step * np.arange(data.sizes[dim])
    single = [dim for dim in ("realisation", "z") if data.sizes[dim] == 1]
    return unpack(data.squeeze(single, drop=True), options.nodata)


def _count_line(lines: list[str]) -> int:
    """Return the index of the line that gives the number of variables.

    A line "grid" and lines for the size, origin and spacing may come before it.
    """
    return 5 if len(lines) > 1 and lines[1].strip().lower() == "grid" else 1


def _table(lines: list[str], options: Options) -> Table:
    place = _count_line(lines)
    start = place + 1 + int(lines[place].split()[0])
    names = [line.strip() for line in lines[place + 1 : start]]
    rows = {number: line.split() for number, line in enumerate(lines[start:], start + 1)}
    rows = {number: fields for number, fields in rows.items() if fields}
    for number, fields in rows.items():
        if len(fields) != len(names):
            raise ValueError(
                f"Line {number} has {len(fields)} fields, not {len(names)}; is the file truncated?"
            )
    cells = np.array(list(rows.values()), dtype=object).reshape(-1, len(names))
    return Table(cells, np.array(list(rows)), names, given_decimal=options.decimal, is_points=True)


def _grid_words(lines: list[str]) -> tuple[list[str], bool]:
    """Return nx, ny, nz and the words that follow them, and whether they come from the title."""
    if _count_line(lines) > 1:
        size, origin, spacing = (line.split() for line in lines[2:5])
        if not 1 <= len(size) == len(origin) == len(spacing) <= 3:
            raise ValueError("Lines 3 to 5 must give the grid's size, origin and cell sizes.")
        absent = 3 - len(size)
        return [*size, *["1"] * absent, *origin, *["0"] * absent, *spacing, *["1"] * absent], False
    words = lines[1].split()[1:]
    if len(words) < 2 and (title := _SIZES_IN_TITLE.search(" ".join(lines[0][-400:].split()))):
        return [*title.groups()[:3], *(title[4] or "").split()], True
    return words, False


def _count_realisations(words: list[str], count: int, shape: tuple[int, ...]) -> int:
    """Count the grids in the file. A header may give their number after the sizes or cell sizes."""
    declared = len(words) in (4, 10) and words[-1].isdecimal() and int(words[-1]) > 0
    realisations = int(words[-1]) if declared else max(count // math.prod(shape), 1)
    check_count(count, shape if realisations == 1 else (realisations, *shape))
    if realisations > 1:
        warnings.warn(
            f"The file holds {realisations} realisations, along the axis 'realisation'; they are "
            "taken as separate scenes only with --replicates or --slices.",
            stacklevel=2,
        )
    return realisations


def _origin_and_spacing(
    first: np.ndarray, second: np.ndarray, has_depth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Tell the origin from the cell sizes in a title, where programs put them in either order."""
    one, other = first[: 2 + has_depth], second[: 2 + has_depth]
    centred = np.array_equal(2 * one, other) and second[2] != 0  # half a cell from the corner
    if (one <= 0).any() or np.array_equal(one, other) or centred:
        return first, second
    if (other == 0).any():
        return second, first
    sizes_first = (other < 0).any() or np.array_equal(one, 2 * other) or second[2] == 0 < first[2]
    origin, spacing = (second, first) if sizes_first else (first, second)
    warnings.warn(
        "The title is ambiguous: the origin may come before or after the cell sizes (spacing). The "
        f"origin was taken as {origin.tolist()} and the spacing as {spacing.tolist()}; to settle "
        "it, put nx ny nz, the origin and the spacing after the number on line 2.",
        stacklevel=2,
    )
    return origin, spacing
