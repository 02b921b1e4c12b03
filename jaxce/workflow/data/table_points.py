"""Read the columns of a table in a file as scattered points, or as sites to predict at."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxce.io import cf
from jaxce.io.fields import compact_dates, is_date, is_missing, is_number, to_dates
from jaxce.io.options import (
    Options,
    UnknownVariableError,
    choose_variable,
    find_name,
    listing,
    require,
)
from jaxce.io.table import Table
from jaxce.workflow.data.points import Coordinates, read_coordinates, well_known_text
from jaxce.workflow.data.table_grid import (
    find_column,
    guess_coordinates,
    names_and_units,
    value_candidates,
    warn_of_short_line,
)

# Words in a heading, as in POINT_X or decimalLatitude, that tell which axis of the map it is.
_MAP_WORDS = {
    "x": "x(loc|pos|coord|utm|k?m)?|utm[ex]|e|east(ing)?",
    "y": "y(loc|pos|coord|utm|k?m)?|utm[ny]|n|north(ing)?",
    "lon": "lon|long|lng|longitude",
    "lat": "lat|latitude",
}
_CALENDAR = ("year", "month", "day", "hour")


def with_usual_names(names: Sequence[str]) -> list[str]:
    """Rename the one pair of headings, if there is one, whose words say that it is x and y."""
    names = [name.lower() if cf.is_axis_name(name) else name for name in names]
    if any(map(cf.direction_of_name, names)):
        return names
    words = [re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", n).lower()) for n in names]
    for pair in ("lon", "lat"), ("x", "y"):
        first, second = (
            [
                n
                for n, own in enumerate(words)
                if any(re.fullmatch(_MAP_WORDS[axis], w) for w in own)
            ]
            for axis in pair
        )
        if len(first) == len(second) == 1 and first != second:
            names[first[0]], names[second[0]] = pair
            break
    return names


@dataclass(frozen=True)
class PointTable:
    """A table with one point in each row, and the options with which its fields are read."""

    table: Table
    options: Options

    @classmethod
    def of(cls, table: Table, options: Options) -> "PointTable":
        """Take the rows of a table that are not empty."""
        warn_of_short_line(table)
        return cls(table, options).take((table.fields != "").any(axis=1))

    @cached_property
    def names(self) -> list[str]:
        """The columns' names without their units, or their numbers if there is no header."""
        return names_and_units(self.table)[0]

    @cached_property
    def units(self) -> list[str]:
        """The columns' units, which may be empty."""
        return names_and_units(self.table)[1]

    def take(self, rows: np.ndarray) -> "PointTable":
        """Return these rows, whose numbers are read as those of the whole table are."""
        own = self.table
        part = replace(own, fields=own.fields[rows], lines=own.lines[rows])
        return replace(self, table=replace(part, given_decimal=own.decimal))

    def column(self, wanted: str, flag: str) -> int:
        """Return the place of the column with this name or number, which ``flag`` asked for."""
        return find_column(wanted, self.table, self.names, flag)

    def columns(self, wanted: Sequence[str], flag: str) -> list[int]:
        """Find several columns. A name with commas is a list, unless a column has that name."""
        found = []
        for name in wanted:
            try:
                found.append(self.column(name, flag))
            except UnknownVariableError:
                found += [self.column(part.strip(), flag) for part in name.split(",")]
        return found

    def values(self, column: int) -> np.ndarray:
        """Return a column's numbers, with NaN for gaps."""
        numbers = self.table.numbers(slice(None), column)
        return np.where(np.isin(numbers, self.options.nodata), np.nan, numbers)

    def is_dated(self, column: int) -> bool:
        """Whether the first entry of a column is a date."""
        return is_date(next((f for f in self.table.fields[:, column] if not is_missing(f)), ""))

    def positions(self, column: int, name: str) -> np.ndarray:
        """Return the numbers or dates of the axis ``name``, with NaN or NaT for gaps."""
        if not self.is_dated(column) and not cf.is_time_name(name):
            return self.table.numbers(slice(None), column)
        codes, distinct = pd.factorize(self.table.fields[:, column])
        lines = self.table.lines[np.unique(codes, return_index=True)[1]]
        known = np.array([not is_missing(text) for text in distinct])
        texts, found = distinct[known].tolist(), None
        if self.is_dated(column):
            found = to_dates(texts, lines[known].tolist(), self.options.day_first)
        elif texts:
            found = compact_dates(texts, named_as_time=True)
        if found is None:
            return self.table.numbers(slice(None), column)
        dates = np.full(len(distinct), np.datetime64("NaT"), "M8[ns]")
        dates[known] = found
        return dates[codes]

    def rows_with(self, column: int, wanted: str) -> np.ndarray:
        """Mark the rows that have this text or number in a column, or a date that starts so."""
        fields = self.table.fields[:, column]
        if self.is_dated(column):
            dates = self.positions(column, "time").astype(str)
            return np.char.startswith(dates, wanted.replace(" ", "T")) | (fields == wanted)
        if is_number(wanted) and all(is_number(f) or is_missing(f) for f in set(fields)):
            return self.table.numbers(slice(None), column) == float(wanted.replace(",", "."))
        return fields == wanted

    def axes(self, value: int | None, taken: Sequence[int]) -> dict[str, int]:
        """Return the column of each axis, by the axis's name.

        They are those of ``options.coords``, where ``x=NAME`` names the axis too. Otherwise they
        are guessed among the columns that are not the ``value`` or ``taken`` for something else.
        """
        if self.options.coords == ():
            raise ValueError("--coords none reads a matrix, but points need coordinates.")
        if self.options.coords is None:
            free = ["" if n in taken or n == value else name for n, name in enumerate(self.names)]
            usual = with_usual_names(free)
            columns = guess_coordinates(self.table, np.arange(len(self.table.lines)), usual, value)
            names = [usual[column] for column in columns]
        else:
            parts = [
                ("", each) if find_name(each, self.names) is not None else each.rpartition("=")[::2]
                for each in self.options.coords
            ]
            columns = [self.column(heading.strip(), "--coords") for _, heading in parts]
            own = [self.names[column] if self.table.names else "" for column in columns]
            names = with_usual_names([a.strip() or b for (a, _), b in zip(parts, own, strict=True)])
        names = [
            name if name and not name.isdecimal() else f"dim_{n}" for n, name in enumerate(names)
        ]
        kinds = [cf.direction_of_name(name) or name for name in names]
        if not columns or len(set(kinds)) < len(kinds) or len(set(columns)) < len(columns):
            raise ValueError(
                f"It is not clear which of its columns ({listing(self.names)}) are coordinates; "
                "name one for each axis with --coords."
            )
        return dict(zip(names, columns, strict=True))

    def only_value(self, taken: Sequence[int]) -> int:
        """Return the one column of numbers that is not ``taken`` for something else."""
        return choose_variable(None, self.names, value_candidates(self.table, self.names, taken))

    def coordinates(self, axes: Mapping[str, int], crs: str | None) -> Coordinates:
        """Read these axes. Columns for the year, the month, the day and the hour become dates."""
        columns = {name: self.positions(column, name) for name, column in axes.items()}
        if {"year", "month"} <= set(columns):
            parts = pd.DataFrame(
                {"day": 1} | {n: columns.pop(n) for n in _CALENDAR if n in columns}
            )
            dates = pd.to_datetime(parts, errors="coerce")
            if (wrong := (dates.isna() & parts.notna().all(axis=1)).to_numpy()).any():
                raise ValueError(f"Line {self.table.lines[wrong][0]} has no valid date.")
            columns = {"time": dates.to_numpy(), **columns}
        if crs is not None:
            self._check_crs(axes, crs)
        return read_coordinates(columns, crs=crs)

    def _check_crs(self, axes: Mapping[str, int], crs: str) -> None:
        """Refuse a CRS that the headings contradict, or that leaves x and y in doubt."""
        on_map = {name: column for name, column in axes.items() if cf.direction_of_name(name)}
        if len(on_map) != 2:
            raise ValueError(
                f"With --crs, say which of {listing([self.names[n] for n in axes.values()])} runs "
                "east and which north, as in --coords y=COLUMN,x=COLUMN."
            )
        system = require("pyproj", "A CRS").CRS(well_known_text(crs))
        unit = system.axis_info[0].unit_name
        for name, column in on_map.items():
            in_degrees = cf.angle_of_name(name) and not system.is_geographic
            if in_degrees or (self.units[column] == "km" and unit != "kilometre"):
                raise ValueError(
                    f"Its column {self.names[column]!r} is in {'degrees' if in_degrees else 'km'}, "
                    f"but the unit of --crs is the {unit}. --crs is that of the table; a map in "
                    "another comes from --like."
                )

    def site_axes(self, headings: Mapping[str, str]) -> dict[str, int]:
        """Find the sites' coordinates: under the data's ``headings``, or else by usual names."""
        found = {}
        for axis, heading in headings.items():
            places = (find_name(name, self.names) for name in (heading, axis))
            if (place := next((each for each in places if each is not None), None)) is not None:
                found[axis] = place
        if len(found) == len(headings):
            return found
        if self.table.names is None and len(self.names) == len(headings):
            return {axis: column for column, axis in enumerate(headings)}
        placed = any(map(cf.direction_of_name, found))
        for column, name in enumerate(with_usual_names(self.names)):
            timed = cf.is_time_name(name) or self.is_dated(column)
            if column not in found.values() and (
                timed or (cf.direction_of_name(name) and not placed)
            ):
                found[name] = column
        if not found:
            raise ValueError(
                f"It needs the columns {listing(list(headings.values()))}, but has "
                f"{listing(self.names)}."
            )
        return found
