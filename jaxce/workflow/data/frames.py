"""Put a pandas table on its grid, by the rules for a table in a file."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io import cf
from jaxce.io.options import Options, listing
from jaxce.io.table import Table
from jaxce.workflow.data.points import has_geometry
from jaxce.workflow.data.table_grid import points_to_grid, split_unit
from jaxce.workflow.data.table_layout import is_even, is_numbering

# The messages about tables speak of lines and flags, which a table in memory does not have.
_ADVICE = {
    r", or take --points in the command": "",
    r"\bLine\b": "Row",
    r"\bLines\b": "Rows",
    r"(choose one|name it) with --variable": "pass only the coordinates and that column",
    r"with --coords(, or pass --coords none for a matrix)?": "with set_index",
    r"pass --day-first or --month-first": "convert the column with pandas.to_datetime",
}


def frame_to_array(frame: pd.DataFrame | pd.Series) -> xr.DataArray:
    """Return the grid that a DataFrame or Series holds.

    A table with coordinate columns, or one column with a MultiIndex, has one row for each point,
    and absent points are gaps. Any other DataFrame is a matrix, whose labels are not used.

    Example:
        >>> points = pd.DataFrame({"x": [0, 1, 1], "y": [0, 0, 1], "height": [1.5, 2.0, 3.0]})
        >>> frame_to_array(points).values.tolist()
        [[1.5, 2.0], [nan, 3.0]]
    """
    if has_geometry(frame):
        raise ValueError("A GeoDataFrame holds scattered points; pass jaxce.Points(frame, column).")
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.empty:
        raise ValueError(f"The data are empty: their shape is {frame.shape}.")
    names = [str(name) for name in frame.columns]
    columns = [column for _, column in frame.items()]
    levels = _index_columns(frame)
    if not _has_coordinates(names, columns) and (len(columns) > 1 or not levels):
        mapped = frame.index.nlevels > 1 and any(map(cf.direction_of_name, levels))
        if not is_numbering(names) and (mapped or _looks_like_points(frame)):
            raise ValueError(
                f"It is not clear whether the table, with the columns {listing(names)}, has one "
                "row for each point. If so, pass one column with its coordinates as the index, as "
                "in frame.set_index([y, x])[value]. For a matrix, pass its .to_numpy()."
            )
        return _matrix(frame)
    # Index levels are coordinates whatever their names; usual names give the usual order of axes.
    by_name = frame.index.nlevels == 1 or all(map(cf.is_axis_name, levels))
    fields = [_as_text(column) for column in (*levels.values(), *columns)]
    table = Table(
        np.stack(fields, axis=1), np.arange(len(frame)), [*levels, *names], given_decimal="."
    )
    try:
        return points_to_grid(table, Options(coords=None if by_name else tuple(levels)))
    except ValueError as error:
        message = str(error)
        for for_files, for_frames in _ADVICE.items():
            message = re.sub(for_files, for_frames, message)
        raise ValueError(
            f"The table was taken to have one row for each point. {message} For a matrix, pass "
            "its .to_numpy()."
        ) from None


def _index_columns(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the levels of the index that may be coordinates and are not also columns."""
    index = frame.index
    if index.nlevels == 1 and isinstance(index, pd.DatetimeIndex):
        index = index.rename(index.name or "time")
    elif index.nlevels == 1 and not cf.is_axis_name(str(index.name)):
        return {}
    return {
        f"dim_{level}" if name is None else str(name): index.get_level_values(level).to_series()
        for level, name in enumerate(index.names)
        if name is None or name not in frame.columns
    }


def _has_coordinates(names: list[str], columns: list[pd.Series]) -> bool:
    if len(names) < 2 or is_numbering(names):
        return False
    if any(cf.is_axis_name(split_unit(name)[0]) for name in names):
        return True
    if any(column.dtype.kind == "M" for column in columns):
        return True
    first = columns[0]
    return len(names) == 2 < len(first) and first.dtype.kind in "fiu" and is_even(_as_floats(first))


def _looks_like_points(frame: pd.DataFrame) -> bool:
    """Return whether the first two columns each repeat their values, but never as a pair."""
    pair = frame.iloc[:, :2]
    if frame.shape[1] < 3 or pair.isna().any(axis=None) or pair.duplicated().any():
        return False
    counts = pair.nunique()
    return bool(
        counts.max() <= len(frame) / 2
        and counts.prod() <= 50 * len(frame)
        and len(frame) > 3 * frame.shape[1]
    )


def _matrix(frame: pd.DataFrame) -> xr.DataArray:
    """Read the table as a matrix of values.

    Columns of text are passed on as they are, to be refused as any array of text is.
    """
    if all(dtype.kind in "fiub" for dtype in frame.dtypes):
        return xr.DataArray(_as_floats(frame))
    return xr.DataArray(frame.to_numpy())


def _as_floats(values: pd.DataFrame | pd.Series) -> np.ndarray:
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def _as_text(column: pd.Series) -> np.ndarray:
    """Write the column as the text fields of a file, keeping every digit of its numbers."""
    if column.dtype.kind in "fb":
        column = pd.Series(_as_floats(column))
    gaps = column.isna().tolist()
    fields = ["" if gap else str(item) for item, gap in zip(column.tolist(), gaps, strict=True)]
    return np.array(fields, dtype=object)
