"""Put a table of coordinates and values on its regular grid."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io import cf
from jaxce.io.fields import compact_dates, is_date, is_missing, is_number, to_dates, to_numbers
from jaxce.io.limits import check_size
from jaxce.io.options import Options, UnknownVariableError, choose_variable, find_name, listing
from jaxce.io.table import Table
from jaxce.workflow.data.lattice import Lattice, all_coordinates, gappy_lattice

# These are coordinates only if points would otherwise repeat; they can as well be the value.
_FURTHER_AXES = {"z", "k", "depth", "level", "layer", "height", "altitude", "zlev", "t"}
_ROW_LABELS = {"", "id", "index", "fid", "objectid", "unnamed: 0"}
_SPARSE_SHARE = 0.02  # Points that fill less of their lattice may be on it only by their rounding.
_FEWEST_SCATTERED = 4  # Fewer points that span a huge lattice are more likely a fault.
AS_POINTS = "Scattered points go in jaxce.Points, or take --points in the command."


class ScatteredError(ValueError):
    """The points of a table lie on no lattice."""


class UnevenGridError(ScatteredError):
    """The points of a table share rows and columns as a grid's do, but those are not even."""


class _NoPositionError(ValueError):
    """A row lacks a coordinate."""


@dataclass(frozen=True)
class _Axis:
    name: str
    unit: str
    levels: np.ndarray  # the distinct coordinates, ascending
    level_of_row: np.ndarray


def points_to_grid(table: Table, options: Options) -> xr.DataArray:
    """Build the grid of a table that has one row for each point. Absent points are gaps."""
    rows = np.flatnonzero((table.fields != "").any(axis=1))
    names, units = names_and_units(table)
    if options.coords is None:
        wanted = options.variable
        known = None if wanted is None else find_column(wanted, table, names, "--variable")
        columns = guess_coordinates(table, rows, names, known)
    else:
        columns = [find_column(name, table, names, "--coords") for name in options.coords]
    if options.variable is None:
        candidates = value_candidates(table, names, columns)
        if not candidates:
            _refuse_empty_columns(table, names, range(len(names)))
        value = choose_variable(None, names, candidates)
    else:
        value = find_column(options.variable, table, names, "--variable")
        _refuse_empty_columns(table, names, [value])
    if len({*columns, value}) <= len(columns):
        raise ValueError("--coords and --variable must name different columns.")
    warn_of_short_line(table)
    values = table.numbers(rows, value)
    attrs = {"units": units[value]} if units[value] else {}
    if not columns:
        return xr.DataArray(table.numbers(slice(None), value), name=names[value], attrs=attrs)

    def axes_of(chosen: np.ndarray) -> list[_Axis]:
        axes = []
        for place, column in enumerate(columns):
            name = names[column].lower() if cf.is_axis_name(names[column]) else names[column]
            if options.coords and options.coords[place].lower() == name.lower():
                name = options.coords[place]
            name = name if table.names and name else f"dim_{place}"
            axes.append(_axis(table, chosen, column, name, units[column], options))
        return _join_calendar(axes)

    try:
        axes = axes_of(rows)
    except _NoPositionError:
        # Among scattered points such a row is no fault, so that is the first thing to say.
        placed = [row for row in rows if not any(map(_is_no_position, table.fields[row, columns]))]
        if placed:
            _lattices(axes_of(np.array(placed)), options)
        raise
    data = _scatter(axes, values, table.lines[rows], options)
    return cf.declare_degrees(
        data.rename(names[value] if table.names else None).assign_attrs(attrs)
    )


def value_candidates(table: Table, names: list[str], taken: Sequence[int]) -> list[str]:
    """Return the columns that hold numbers, and are neither row labels nor ``taken``."""
    return [
        name
        for column, name in enumerate(names)
        if column not in taken
        and name.lower() not in _ROW_LABELS
        and any(map(is_number, table.fields[:, column]))
    ]


def warn_of_short_line(table: Table) -> None:
    """Warn if a row of points has fewer fields than the others."""
    if table.short_line is not None:
        warnings.warn(
            f"Line {table.short_line} is short of fields; its last ones were read as gaps.",
            stacklevel=3,
        )


def names_and_units(table: Table) -> tuple[list[str], list[str]]:
    """Return the columns' names and, apart from them, the units that follow them in brackets.

    Unnamed columns are numbered.
    """
    width = table.fields.shape[1]
    names = list(table.names or [str(column + 1) for column in range(width)])
    units = list(table.units or [""] * width)
    for column, name in enumerate(names):
        names[column], unit = split_unit(name)
        units[column] = unit or units[column]
    return names, units


def split_unit(heading: str) -> tuple[str, str]:
    """Split a heading such as ``depth (m)`` into its name and its unit, which may be empty."""
    parts = re.fullmatch(r"(.+?)\s*[\[(](.+)[\])]", heading)
    return (parts[1], parts[2]) if parts else (heading, "")


def _refuse_empty_columns(table: Table, names: list[str], columns: Iterable[int]) -> None:
    """Raise if one of these columns, which would hold the values, has only gaps."""
    for column in columns:
        if names[column].lower() not in _ROW_LABELS and all(
            map(is_missing, table.fields[:, column])
        ):
            raise ValueError(f"Its column {names[column]!r} is empty: it holds no number.")


def find_column(wanted: str, table: Table, names: list[str], flag: str) -> int:
    """Return the place of the column with this name, or with this number from 1."""
    for spellings in table.names or [], names:
        if (column := find_name(wanted, spellings)) is not None:
            return column
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    kind = ValueError if flag == "--coords" else UnknownVariableError
    raise kind(f"It has no single column {wanted!r}; {flag} takes: {listing(names)}.")


def guess_coordinates(
    table: Table, rows: np.ndarray, names: list[str], value: int | None
) -> list[int]:
    """Guess the coordinate columns from their names, and order them as time, depth, y, x."""
    fields = table.fields[rows]
    usable = [
        column
        for column, name in enumerate(names)
        if column != value
        and name.lower() not in _ROW_LABELS
        and any(is_number(field) or is_date(field) for field in fields[:, column])
    ]
    dated = [column for column in usable if is_date(fields[0, column])]
    further = [column for column in usable if names[column].lower() in _FURTHER_AXES]
    columns = [
        column
        for column in usable
        if column in dated or (cf.is_axis_name(names[column]) and column not in further)
    ]
    room = len(usable) - (value is None)

    def distinct(chosen: list[int]) -> int:
        return len(pd.DataFrame(fields[:, chosen]).drop_duplicates()) if chosen else 1

    if len(columns) > room:
        series = [names[column].lower() for column in columns] == ["x", "y"]
        if not series or distinct(columns[:1]) < len(rows):
            _refuse_empty_columns(table, names, range(len(names)))
        if series:
            columns = columns[:1]
    for column in further:
        # A measured value also tells repeated points apart, but leaves the grid nearly empty.
        if len(columns) < room and distinct(columns) <= len(rows) * 0.75:
            columns.append(column)
    if not columns and room == 1:
        # An unknown name is taken for a coordinate only if its column counts steadily.
        steps = np.diff(table.numbers(rows, usable[0]))
        if len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], atol=0):
            columns = usable[:1]
    if not columns and room == 0:
        return []
    if len(columns) > room:
        raise ValueError(
            f"None of its columns ({listing(names)}) holds numbers besides the coordinates; if "
            "one of those is the value, name it with --variable."
        )
    counts = [distinct([column]) for column in columns]
    redundant = len(columns) > 2 and any(
        counts[one] > 1 and counts[one] == counts[other] == distinct([columns[one], columns[other]])
        for one in range(len(columns))
        for other in range(one)
        if counts[one] < len(rows)
        # The x of a station tells its y, on however many dates it appears.
        and {cf.direction_of_name(names[columns[each]]) for each in (one, other)} != {"x", "y"}
    )
    if not columns or redundant:
        raise ValueError(
            f"It is not clear which of its columns ({listing(names)}) are coordinates; name them "
            "with --coords, or pass --coords none for a matrix."
        )

    def rank(column: int) -> int:
        name = names[column].lower()
        if column in dated or cf.is_time_name(name):
            return 0
        if column in further:
            return 1
        return 3 if cf.direction_of_name(name) == "x" or name.startswith(("col", "j")) else 2

    return sorted(columns, key=rank)


def _axis(
    table: Table, rows: np.ndarray, column: int, name: str, unit: str, options: Options
) -> _Axis:
    codes, distinct = pd.factorize(table.fields[rows, column])
    texts = distinct.tolist()
    lines = table.lines[rows][np.unique(codes, return_index=True)[1]].tolist()
    for text, line in zip(texts, lines, strict=True):
        if _is_no_position(text):
            raise _NoPositionError(f"Line {line} has no value for the coordinate {name!r}.")
    if any(map(is_date, texts)):
        return _Axis(name, "", *_levels(to_dates(texts, lines, options.day_first), codes))
    values = to_numbers(texts, lines, table.decimal)
    if cf.angle_of_name(name) == "longitude":
        values = _across_date_line(values)
    if np.all(values == np.round(values)) and np.abs(values).max() < 2**53:
        values = values.astype(np.int64)
        dates = compact_dates(values.astype(str).tolist(), cf.is_time_name(name))
        if dates is not None and not cf.direction_of_name(name):
            values, unit = dates, ""
    return _Axis(name, unit, *_levels(values, codes))


def _is_no_position(field: str) -> bool:
    return is_missing(field) or field.lower().endswith("inf")


def _levels(values: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    levels, inverse = np.unique(values, return_inverse=True)
    if levels.dtype.kind == "f":
        # 0.3 and 0.30000000000000004 are one coordinate.
        new = np.concatenate([[True], np.diff(levels) > 1e-13 * np.abs(levels).max()])
        levels, inverse = levels[new], (np.cumsum(new) - 1)[inverse]
    return levels, inverse[codes]


def _across_date_line(longitudes: np.ndarray) -> np.ndarray:
    """Continue longitudes past the seam, if most of the globe lies between their two ends."""
    ordered = np.sort(longitudes)
    gaps = np.diff(ordered)
    if len(gaps) and gaps.max() > 180 and np.ptp(ordered) < 360:
        return np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360, longitudes)
    return longitudes


def _join_calendar(axes: list[_Axis]) -> list[_Axis]:
    """Join columns for the year, the month and perhaps the day and hour into one time axis."""
    parts = {
        axis.name.lower(): axis.levels[axis.level_of_row]
        for axis in axes
        if axis.name.lower() in ("year", "month", "day", "hour")
    }
    if not {"year", "month"} <= set(parts):
        return axes
    dates = pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce")
    if dates.hasnans:
        raise ValueError(f"Its columns {listing(list(parts))} do not all make dates.")
    time = _Axis("time", "", *np.unique(dates.to_numpy(), return_inverse=True))
    return [time, *(axis for axis in axes if axis.name.lower() not in parts)]


def _lattices(axes: list[_Axis], options: Options) -> list[Lattice]:
    """Return the lattice of each axis, or raise a ``ScatteredError`` if the points lie on none."""
    points = pd.DataFrame({place: axis.level_of_row for place, axis in enumerate(axes)})
    space = [
        place
        for place, axis in enumerate(axes)
        if axis.levels.dtype.kind != "M" and not cf.is_time_name(axis.name)
    ]
    crossings = math.prod(len(axes[place].levels) for place in space)

    def refusal(cause: str) -> ScatteredError:
        like_grid = len(space) > 1 and 2 * len(points[space].drop_duplicates()) >= crossings
        return (UnevenGridError if like_grid else ScatteredError)(f"{cause} {AS_POINTS}")

    try:
        lattices = [gappy_lattice(a.levels, a.name, np.bincount(a.level_of_row)) for a in axes]
    except ValueError as error:
        raise refusal(str(error)) from None
    shape, count = [lattice.size for lattice in lattices], len(points)
    sparse = count < _SPARSE_SHARE * math.prod(shape)
    # Any rounded coordinates lie on the lattice of their last digit.
    scattered = (
        "Its points are scattered, not on a regular grid: they fill hardly any of its cells."
    )
    try:
        check_size(shape, max_cells=options.max_cells)
    except MemoryError:
        if sparse and count >= _FEWEST_SCATTERED:
            raise refusal(scattered) from None
        raise
    unshared = sum(len(axis.levels) > 0.75 * count for axis in axes) > 1
    if sparse and (unshared or points.duplicated().any()):
        raise refusal(scattered)
    return lattices


def _scatter(
    axes: list[_Axis], values: np.ndarray, lines: np.ndarray, options: Options
) -> xr.DataArray:
    lattices = _lattices(axes, options)
    points = pd.DataFrame({place: axis.level_of_row for place, axis in enumerate(axes)})
    if (repeated := points.duplicated().to_numpy()).any():
        second = repeated.argmax()
        first = (points == points.iloc[second]).all(axis=1).to_numpy().argmax()
        raise ValueError(
            f"Lines {lines[first]} and {lines[second]} repeat one point of "
            f"({listing([axis.name for axis in axes])}); remove or average repeats, or name a "
            f"further coordinate with --coords. {AS_POINTS}"
        )
    for axis, lattice in zip(axes, lattices, strict=True):
        _warn_of_rounding(axis, lattice)
    shape = [lattice.size for lattice in lattices]
    grid = np.full(shape, np.nan)
    pairs = list(zip(axes, lattices, strict=True))
    grid[tuple(lattice.index[axis.level_of_row] for axis, lattice in pairs)] = values
    if len(values) < _SPARSE_SHARE * grid.size:
        warnings.warn(
            f"The {len(values):,} points fill under 2% of the grid of shape {grid.shape} that "
            f"their coordinates imply; check that they are gridded. {AS_POINTS}",
            stacklevel=2,
        )
    coords = [
        (
            axis.name,
            all_coordinates(axis.levels, lattice),
            {"units": axis.unit} if axis.unit else {},
        )
        for axis, lattice in pairs
    ]
    return xr.DataArray(grid, coords=coords)


def _warn_of_rounding(axis: _Axis, lattice: Lattice) -> None:
    if lattice.exact and lattice.error > 0.001:
        warnings.warn(
            f"The coordinates of {axis.name!r} are up to {lattice.error:.1%} of a step off a "
            "regular grid, which was put down to rounding.",
            stacklevel=2,
        )
