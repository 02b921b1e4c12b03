"""Tell whether the input is a grid or scattered points, and read points as the flags say."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from jaxce.cli.family_flags import KNOWN_FLAGS
from jaxce.cli.inputs import as_number, files_of, read_inputs, read_map, split_source
from jaxce.cli.selection import split_choice
from jaxce.io import cf
from jaxce.io.dated_files import is_pattern
from jaxce.io.formats import is_workbook
from jaxce.io.options import find_name, listing
from jaxce.io.raster_coordinates import MAP_STEP
from jaxce.measurement.observations import trend_terms
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.placing import positions_on
from jaxce.workflow.data.point_geometry import geometry_around
from jaxce.workflow.data.points import Coordinates, Points
from jaxce.workflow.data.reading import naming_file, read_table, reading_options
from jaxce.workflow.data.table_grid import ScatteredError, UnevenGridError
from jaxce.workflow.data.table_points import PointTable

GRID_FLAGS = ("mask", "regions", "replicates", "bands", "spacing")
READING_FLAGS = ("coords", "nodata", "encoding", "decimal", "day_first", "sheet")
TEXT_FLAGS = ("encoding", "decimal", "day_first")


@dataclass(frozen=True)
class PointFlags:
    """The flags that say that there are points, and how to read them."""

    points: bool
    crs: str | None
    stations: str | None
    station_coords: str | None
    station_error_sd: str | None


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A polynomial trend as covariates, so that others can go beside it."""

    degree: str
    geometry: Geometry

    def at(self, coordinates: Coordinates) -> dict[str, np.ndarray]:
        """Return each term at these places, with NaN where there is no position."""
        known = coordinates.known
        positions = np.full((len(known), self.geometry.grid.ndim), np.nan)
        positions[known] = positions_on(self.geometry, coordinates.take(known))
        terms = trend_terms(self.degree, self.geometry.grid, list(positions.T))
        return {name: np.asarray(term) for name, term in terms.items() if name != "mean"}


@dataclass(frozen=True, eq=False)
class Data:
    """What a command is to model.

    Attributes:
        data: A grid, points, or a list of a scene and its stations.
        keywords: Those of ``jaxce.fit`` that describe the data.
        files: All files that were read.
        points: The rows of the table, if there is one.
        headings: The table's name for each axis.
        units: The unit of each variable of the table, which may be empty.
        columns: For each covariate that is a column, the raster that continues it, or None.
        polynomial: The trend beside the covariates, if there are both.
        known_column: The name of the column that holds the exposure or the trials.
        known_raster: The raster that has them away from the points.
    """

    data: Any
    keywords: dict[str, Any]
    files: list[str]
    points: Points | None = None
    headings: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    columns: dict[str, xr.DataArray | None] = field(default_factory=dict)
    polynomial: Polynomial | None = None
    known_column: str | None = None
    known_raster: xr.DataArray | None = None


def read_data(
    options: dict[str, Any],
    asking: Mapping[str, object],
    *,
    has_sites: bool = False,
    order: Sequence[str] = (),
    **grid_options: Any,
) -> Data:
    """Read the input as a grid, unless a flag or its own coordinates say that it is points.

    Args:
        options: The command's flags for reading and for describing the data.
        asking: The command's own flags that need points, with their values.
        has_sites: Whether there are sites to predict at, which a grid may have too.
        order: The order of the axes, if the flags leave it open.
        grid_options: Further keywords of ``read_inputs``.
    """
    options = dict(options)
    flags = PointFlags(**{each.name: options.pop(each.name) for each in fields(PointFlags)})
    if flags.stations is not None:
        return _with_stations(flags, options, grid_options)
    if flags.station_coords is not None or flags.station_error_sd is not None:
        raise click.UsageError("--station-coords and --station-error-sd need --stations.")
    asking = {"--points": flags.points or None, **asking, "--crs": None if has_sites else flags.crs}
    asked = [flag for flag, value in asking.items() if value is not None]
    path, *others = options["paths"]
    is_one_file = not others and not is_pattern(path)
    table = None
    if is_one_file and (asked or has_sites or "=" in (options["coords"] or "")):
        table = open_table(path, **{name: options[name] for name in READING_FLAGS})
    if table is None and asked:
        raise ValueError(f"{asked[0]} is for one table of points, and the input is not one.")
    if table is None:
        try:
            return Data(*read_inputs(**options, **grid_options), known_column=_known_name(options))
        except ScatteredError as error:
            if not is_one_file:
                raise
            if isinstance(error, UnevenGridError):
                cause = str(error).partition(";")[0]
                warnings.warn(f"{cause}. So its rows are taken as scattered points.", stacklevel=2)
        table = open_table(path, **{name: options[name] for name in READING_FLAGS})
    assert table is not None
    _refuse_grid_flags(options)
    return _from_table(table, path, flags.crs, options, order)


def _known_name(options: Mapping[str, Any]) -> str | None:
    """Return the name of the variable that holds a grid's exposure or trials, if it has one."""
    sources = [options[name] for name in KNOWN_FLAGS if options[name] is not None]
    return split_source(sources[0])[1] if sources and as_number(sources[0]) is None else None


def _refuse_grid_flags(options: Mapping[str, object]) -> None:
    for name in GRID_FLAGS:
        if options[name] is not None:
            flag = "--replicates or --slices" if name == "replicates" else f"--{name}"
            raise click.UsageError(f"{flag} is for grids, not for points.")


def refuse_rotated(raster: xr.DataArray, flag: str) -> None:
    """Refuse a raster whose axes are not the map's, since points cannot be placed along them."""
    if any(MAP_STEP in raster[dim].attrs for dim in raster.dims):
        raise ValueError(f"{flag} needs a raster that is not rotated; warp it north-up first.")


def open_table(path: str, **reading: Any) -> PointTable | None:
    """Read a file as a table of points, or return None if it holds no table."""
    options = reading_options(**reading)
    table = read_table(path, options)
    return None if table is None else PointTable.of(table, options)


def _from_table(
    table: PointTable, path: str, crs: str | None, options: dict[str, Any], order: Sequence[str]
) -> Data:
    """Read the points of the input, and their covariates."""
    files, terms, columns, taken = files_of(path), dict[str, Any](), {}, []
    text = {name: options[name] for name in TEXT_FLAGS}
    with naming_file(path):
        for name, value in map(split_choice, options["select"]):
            taken.append(column := table.column(name, "--select"))
            if not (rows := table.rows_with(column, value)).any():
                have = listing(sorted(set(table.table.fields[:, column])))
                raise ValueError(f"--select {name}={value} matches no row; {name} has {have}.")
            table = table.take(rows)

    def read_source(flag: str, source: str) -> tuple[str, Any, xr.DataArray | None]:
        """Read FILE, COLUMN or COLUMN=FILE: its name, what the points get, and any raster."""
        if split_source(source)[0] is not None:
            name, raster = read_map(flag, source, files, **text)
            return name, raster, raster
        name, _, continued = source.partition("=")
        with naming_file(path):
            column = table.column(name, f"{flag}, if it is no file,")
            name, values = table.names[column], table.values(column)
        taken.extend([] if cf.is_axis_name(name) else [column])
        return name, values, read_map(flag, continued, files, **text)[1] if continued else None

    for source in options["covariates"]:
        name, terms[name], raster = read_source("--covariate", source)
        if terms[name] is not raster:
            columns[name] = raster
    knowns: dict[str, Any] = {
        n: as_number(options[n]) for n in KNOWN_FLAGS if options[n] is not None
    }
    known_column = known_raster = None
    for name in [name for name, number in knowns.items() if number is None]:
        known_column, knowns[name], known_raster = read_source(f"--{name}", options[name])
    if len(terms) < len(options["covariates"]):
        raise ValueError(f"Two of the covariates {', '.join(options['covariates'])} have one name.")
    in_time = options["time"] is not None or any(map(cf.is_time_name, order))
    with naming_file(path):
        found = _points(table, options["variable"], options["error_sd"], crs, in_time, taken, order)
    assert found.points is not None
    points, time, polynomial = found.points, options["time"], None
    if time is not None:
        axes = [axis for axis, own in found.headings.items() if find_name(time, [own]) == 0]
        time = axes[0] if axes else int(time) if time.isdecimal() else time
    if terms and options["trend"] is not None:
        placed = points.coordinates.take(~np.isnan(points.values).all(axis=1))
        polynomial = Polynomial(options["trend"], geometry_around(placed, ("value",), time, None))
        terms = polynomial.at(points.coordinates) | terms
    keywords = {"trend": terms or options["trend"], "time": time, "replicates": None}
    found = replace(found, known_column=known_column, known_raster=known_raster)
    return replace(
        found, keywords=keywords | knowns, files=files, columns=columns, polynomial=polynomial
    )


def _points(
    table: PointTable,
    variables: Sequence[str],
    error_sd: str | None,
    crs: str | None,
    in_time: bool,
    taken: Sequence[int] = (),
    order: Sequence[str] = (),
) -> Data:
    """Find the columns of the values, their errors and their coordinates, and read them.

    A date that all rows share is no axis, unless ``--coords`` names it, or the model or the scene
    that the points go with lies ``in_time``.
    """
    values, errors = table.columns(variables, "--variable"), as_number(error_sd)
    of_errors = [] if error_sd is None or errors is not None else [error_sd]
    error_columns = table.columns(of_errors, "--error-sd")
    axes = table.axes(next(iter(values), None), [*taken, *error_columns, *values[1:]])
    values = values or [table.only_value([*taken, *error_columns, *axes.values()])]
    if table.options.coords is None and not in_time and not set(order) >= set(axes):
        axes = _without_shared_date(table, axes)
    if table.options.coords is None and set(order) >= set(axes):
        axes = {name: axes[name] for name in order if name in axes}
    if len({*values, *axes.values()}) < len(values) + len(axes):
        raise ValueError("--coords and --variable must name different columns, each once.")
    if len(error_columns) not in (0, 1, len(values)):
        raise ValueError("--error-sd takes one column, or one for each of the variables.")
    points = Points(
        table.coordinates(axes, crs),
        {table.names[column]: table.values(column) for column in values},
        np.column_stack([table.values(n) for n in error_columns]) if error_columns else errors,
    )
    headings = {axis: table.names[column] for axis, column in axes.items()}
    units = {table.names[column]: table.units[column] for column in values}
    return Data(points, {}, [], points, headings, units)


def _without_shared_date(table: PointTable, axes: dict[str, int]) -> dict[str, int]:
    """Leave out the axis of dates, which may take several columns, if it has only one."""
    others = {name: column for name, column in axes.items() if not cf.direction_of_name(name)}
    if not 0 < len(others) < len(axes):
        return axes
    read = table.coordinates(others, None).columns
    dates = {n: own for n, own in read.items() if own.dtype.kind == "M" or cf.is_time_name(n)}
    if not dates or any(len(np.unique(own[np.isfinite(own)])) > 1 for own in dates.values()):
        return axes
    undated = read.keys() - dates.keys()
    return {name: column for name, column in axes.items() if name not in others or name in undated}


def _with_stations(
    flags: PointFlags, options: dict[str, Any], grid_options: dict[str, Any]
) -> Data:
    """Read a scene, and the table of stations that measure the same field."""
    assert flags.stations is not None
    _refuse_grid_flags(options)
    if flags.points:
        raise click.UsageError("--stations goes beside a scene, and so not with --points.")
    for name in KNOWN_FLAGS:
        if options[name] is not None and as_number(options[name]) is None:
            raise click.UsageError(f"With --stations, --{name} is one number for all data.")
    path, column = split_source(flags.stations)
    path, column = (flags.stations, None) if path is None else (path, column)
    reading = {name: options[name] for name in TEXT_FLAGS}
    if is_workbook(Path(path)):
        reading["sheet"], options = options["sheet"], options | {"sheet": None}
    scene, keywords, files = read_inputs(**options, **grid_options)
    refuse_rotated(scene, "--stations")
    try:
        table = open_table(path, coords=flags.station_coords, **reading)
        if table is None:
            raise ValueError(f"--stations takes a table, and {path} is not one.")
        in_time = any(cf.is_time(scene, dim) for dim in scene.dims)
        with naming_file(path):
            variables = [column] if column else []
            found = _points(table, variables, flags.station_error_sd, flags.crs, in_time)
    except ValueError as error:
        text = str(error).replace("--variable", "--stations TABLE:COLUMN")
        text = text.replace("--coords", "--station-coords")
        raise ValueError(text.replace("--error-sd", "--station-error-sd")) from error
    units = dict.fromkeys(found.units, str(scene.attrs.get("units", "")))
    return replace(
        found, data=[scene, found.points], keywords=keywords, files=[*files, path], units=units
    )
