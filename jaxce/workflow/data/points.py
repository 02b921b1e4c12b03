"""Scattered data as the user gives them: ``Points``, and coordinates in any of their forms."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxce.io import cf
from jaxce.io.options import listing, require
from jaxce.measurement.cells_with_errors import check_errors

MOST_SPACE_AXES = 3


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The positions of some points.

    Attributes:
        columns: By axis, numbers in float64 or NumPy dates. An array's axes are "dim_0" and so on.
        crs: The CRS of the axes x and y in well-known text, if it is known.
    """

    columns: dict[str, np.ndarray]
    crs: str | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def is_named(self) -> bool:
        """Whether the axes have names, and not only an order."""
        return list(self.columns) != [f"dim_{axis}" for axis in range(len(self.columns))]

    @property
    def known(self) -> np.ndarray:
        """True at the points that have a position."""
        return np.all([np.isfinite(column) for column in self.columns.values()], axis=0)

    def take(self, rows: np.ndarray) -> "Coordinates":
        """Return these rows."""
        return replace(self, columns={name: own[rows] for name, own in self.columns.items()})

    def along(self, direction: str) -> str | None:
        """Return the name of the axis "x" or "y" of the map, if a column has a usual one."""
        return next((n for n in self.columns if cf.direction_of_name(n) == direction), None)


def as_numbers_or_dates(column: Any, name: str, dates: bool = True) -> np.ndarray:
    """Convert a column to float64 or, if it may hold ``dates``, to NumPy dates in UTC."""
    if np.ndim(column) != 1:
        raise ValueError(f"{name} must be one column, but has the shape {np.shape(column)}.")
    series = pd.Series(column)
    if series.dtype.kind == "m":
        return (series / pd.Timedelta(days=1)).to_numpy(float)
    if series.dtype.kind != "M":
        numbers = pd.to_numeric(series, errors="coerce")
        if dates and "date" in name.lower() and numbers.between(1.8e7, 2.2e7).any():
            raise ValueError(f"{name} seems to hold dates as numbers; write them as 2020-01-31.")
        if not (unread := numbers.isna() & series.notna()).any() and numbers.dtype.kind != "c":
            return numbers.to_numpy(float, na_value=np.nan)
        fault = f"{name} holds {series[unread].head(1).tolist()}, which is not a number."
    try:
        if dates:
            stamps = pd.to_datetime(series, utc=True, format="ISO8601")
            return stamps.dt.tz_localize(None).to_numpy("M8[ns]")
    except (ValueError, TypeError):
        raise ValueError(f"{fault} Nor is it a date such as 2020-01-31.") from None
    raise ValueError(f"{name} holds dates, not numbers." if series.dtype.kind == "M" else fault)


def is_table(given: object) -> bool:
    """Whether this has columns with names."""
    return isinstance(given, Mapping | pd.DataFrame) or hasattr(given, "data_vars")


def has_geometry(given: object) -> bool:
    """Whether this is a GeoDataFrame or a GeoSeries. Asking does not import geopandas."""
    return isinstance(given, pd.DataFrame | pd.Series) and hasattr(type(given), "to_crs")


def column_of(table: Any, name: object) -> Any:
    """Return a table's column, or raise an error that lists those that it has."""
    if not is_table(table) or name not in table:
        have = listing([str(each) for each in table]) if is_table(table) else "none"
        raise ValueError(f"There is no column {name!r}; the coordinates have these: {have}.")
    return table[name]


def read_coordinates(
    given: Any, names: Sequence[str] | None = None, crs: Any = None
) -> Coordinates:
    """Read an array ``(count, axes)``, or the columns of a table that have these ``names``.

    Without ``names``, all of a table's are read. A geometry gives the axes y and x.
    """
    if isinstance(given, Coordinates):
        return given
    columns: dict[Any, Any] = {}
    if has_geometry(given):
        shapes = given.geometry
        if others := set(shapes.geom_type.dropna()) - {"Point"}:
            raise ValueError(f"The geometry holds a {others.pop()}; only points can be kriged.")
        if crs is not None and given.crs is not None and given.crs != crs:
            raise ValueError("crs differs from the geometry's own; convert that with to_crs.")
        columns = {name: column_of(given, name) for name in names or ()}
        columns, crs = columns | {"y": shapes.y, "x": shapes.x}, crs or given.crs
    elif is_table(given):
        columns = {name: column_of(given, name) for name in names or list(given)}
        if list(columns) == list(range(len(columns))):  # A DataFrame of a plain array.
            columns = {f"dim_{axis}": column for axis, column in columns.items()}
    elif isinstance(given, pd.Series) and isinstance(given.name, str):
        columns = {given.name: given}
    else:
        array = (
            np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else np.asarray(given)
        )
        if array.ndim not in (1, 2):
            raise ValueError(f"Coordinates have the shape (points, axes), not {array.shape}.")
        array = array[:, None] if array.ndim == 1 else array
        axes = names or ()
        if len(axes) not in (0, array.shape[1]) or array.shape[1] > MOST_SPACE_AXES + 1:
            raise ValueError(
                f"Coordinates have a row for each point and a column for each axis, but their "
                f"shape is {array.shape}."
            )
        columns = dict(
            zip(axes or [f"dim_{n}" for n in range(array.shape[1])], array.T, strict=True)
        )
    read = {str(n): as_numbers_or_dates(own, f"Coordinate {n!r}") for n, own in columns.items()}
    if len({len(column) for column in read.values()}) != 1:
        raise ValueError("The coordinates need at least one column, and all of one length.")
    found = Coordinates(read, None if crs is None else well_known_text(crs))
    if crs is not None and not (found.along("x") and found.along("y")):
        raise ValueError("With a CRS, name two coordinates x and y, as by columns=['x', 'y'].")
    return found


def well_known_text(crs: Any) -> str:
    """Return a CRS, given in any form that pyproj reads, in well-known text."""
    pyproj = require("pyproj", "A CRS")
    try:
        return pyproj.CRS.from_user_input(crs).to_wkt()
    except pyproj.exceptions.CRSError:
        raise ValueError(f"crs is not a known CRS, such as 'EPSG:4326': {crs!r}.") from None


def usual_axes(table: Any, taken: Sequence[object]) -> list[str]:
    """Return the columns of a table that are coordinates by their names or their dates."""
    free = [name for name in table if name not in taken]
    dated = [n for n in free if getattr(table[n], "dtype", np.dtype(object)).kind == "M"]
    times = dated or [n for n in free if str(n).lower() in ("time", "date", "datetime")]
    space = [] if has_geometry(table) else [n for n in free if cf.direction_of_name(n)]
    directions = sorted(str(cf.direction_of_name(name)) for name in space)
    if len(times) > 1 or (directions != ["x", "y"] and not has_geometry(table)):
        raise ValueError(
            f"Say with columns= which are the coordinates: {listing([str(n) for n in free])}."
        )
    heights = [name for name in free if str(name).lower() in ("z", "depth")]
    if heights or (has_geometry(table) and table.geometry.z.nunique() > 1):
        warnings.warn(
            f"The points' {(heights or ['z'])[0]} is not taken as a coordinate. To choose, give "
            "columns= the names of all that are.",
            stacklevel=3,
        )
    return [*(name for name in times if pd.Series(table[name]).nunique() > 1), *space]


def read_variables(given: Any, table: Any, what: str) -> dict[str, np.ndarray]:
    """Read one or several variables, given as arrays, as a table, or as names of its columns."""
    named = isinstance(given, list | tuple) and given and all(isinstance(n, str) for n in given)
    if isinstance(given, str) or named:
        given = {name: column_of(table, name) for name in np.atleast_1d(given).tolist()}
    elif not is_table(given):
        name = getattr(given, "name", None)
        array = given if np.ndim(given) < 2 or np.ma.isMA(given) else np.asarray(given)
        several = {str(n): own for n, own in enumerate(array.T)} if np.ndim(array) == 2 else None
        given = several or {name if isinstance(name, str) else "values": array}
    return {str(name): as_numbers_or_dates(given[name], what, dates=False) for name in given}


class Points:
    """Data at scattered points, for ``fit``, ``fill``, ``validate`` and ``sample_posterior``.

    The model is ``value = trend + field(position) + nugget + error``. Points may cluster or repeat,
    and keep their true positions. A row without a position, or without any value, is left out with
    a warning.

    Args:
        coordinates: An array ``(count, axes)`` in the axes' order, a table with a column for each
            axis, or a GeoDataFrame. There are 1 to 3 axes of space, and perhaps one of dates.
            Columns called "lon" and "lat" are degrees, and ranges are then in km.
        values: ``(count,)``, or a table or array ``(count, variables)`` with NaN where a variable
            was not measured. It may also name one or several columns of ``coordinates``.
        error_sd: The known sd of each value's own error, which may be 0: one number, or in any
            form that ``values`` may have.
        columns: Which columns are the coordinates. By default all are; but if ``values`` names
            columns, only those with dates or with usual names, such as "x" and "y".
        crs: That of x and y, such as "EPSG:32632". Maps then carry it.

    Attributes:
        variables: The names of the variables.
        left_out: The number of rows that lack a position or a value.

    Example:
        >>> Points([[0.0, 0.0], [3.0, 4.0], [1.0, 1.0]], [1.5, 2.5, 2.0], error_sd=0.1)
        Points(3 at dim_0, dim_1: values)
    """

    def __init__(
        self,
        coordinates: Any,
        values: Any,
        error_sd: Any = None,
        *,
        columns: Sequence[str] | None = None,
        crs: Any = None,
    ) -> None:
        variables = read_variables(values, coordinates, "values")
        columns = [columns] if isinstance(columns, str) else columns
        by_name = isinstance(values, str | list | tuple) and isinstance(next(iter(values), 0), str)
        is_frame = has_geometry(coordinates) and is_table(coordinates)
        if columns is None and (by_name or is_frame):
            columns = usual_axes(coordinates, list(variables))
        self.coordinates = read_coordinates(coordinates, columns, crs)
        self.variables, count = tuple(variables), len(self.coordinates)
        if {len(own) for own in variables.values()} != {count}:
            lengths = sorted({len(own) for own in variables.values()})
            raise ValueError(f"There are {count} positions, but {lengths} values.")
        self.values = np.column_stack(list(variables.values()))
        if np.isinf(self.values).any():
            raise ValueError("The values hold an infinite one; mark a missing value with NaN.")
        self.values[~self.coordinates.known] = np.nan
        self.error_sd = None if error_sd is None else self._errors(error_sd, coordinates)
        self.left_out = int(np.isnan(self.values).all(axis=1).sum())
        if self.left_out == count:
            raise ValueError(f"None of the {count} rows has both a position and a value.")
        if self.left_out:
            unplaced = int(np.sum(~self.coordinates.known))
            warnings.warn(
                f"{self.left_out:,} of {count:,} rows are left out: {unplaced:,} without a "
                f"position and {self.left_out - unplaced:,} without a value.",
                stacklevel=2,
            )

    def _errors(self, error_sd: Any, table: Any) -> np.ndarray:
        """Return the errors in the shape of the values, with 0 where there is no value."""
        if isinstance(error_sd, str) or is_table(error_sd) or np.ndim(error_sd):
            read = read_variables(error_sd, table, "error_sd")
            names = self.variables if set(read) == set(self.variables) else read
            error_sd = np.column_stack([read[name] for name in names])
            if error_sd.shape not in (self.values.shape, (len(self.values), 1)):
                raise ValueError(
                    f"error_sd has shape {error_sd.shape}, but values {self.values.shape}."
                )
        errors = np.broadcast_to(np.asarray(error_sd, float), self.values.shape)
        check_errors(errors, self.values)
        return np.where(np.isnan(self.values), 0, errors)

    def __len__(self) -> int:
        return len(self.values) - self.left_out

    def __repr__(self) -> str:
        axes, variables = ", ".join(self.coordinates.columns), ", ".join(self.variables)
        return f"Points({len(self):,} at {axes}: {variables})"


def is_scattered(data: object) -> bool:
    """Whether the data are ``Points``, or a list of them that may also hold a scene."""
    parts = data if isinstance(data, list | tuple) else [data]
    return any(isinstance(part, Points) for part in parts[:2])
