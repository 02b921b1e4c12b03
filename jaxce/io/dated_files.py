"""Join several files along time, by their own dates or by those in their names.

The cube's ``encoding["files"]`` has a ``DatedFile`` for each, so that results can be written back
file by file.
"""

import glob
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.bands import BAND, BAND_UNITS
from jaxce.io.dated_names import date_text, find_dates
from jaxce.io.limits import reading_layers
from jaxce.io.same_grid import grid_difference, join_layers

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
# GDAL and GIS programs leave these beside a raster, where a pattern such as ndvi_* finds them.
_SIDECARS = (".aux.xml", ".ovr", ".msk", ".prj", ".hdr", ".tfw", ".pgw", ".wld", ".csv.json")


@dataclass(frozen=True)
class DatedFile:
    """One file of a cube: its dates, whether it has an axis for them, and its own ``encoding``."""

    path: Path
    dates: np.ndarray
    has_axis: bool
    encoding: dict


def is_pattern(path: str | os.PathLike[str]) -> bool:
    """Return whether a path has wildcards, and is not simply the name of a file."""
    return bool(set(str(path)) & set("*?[")) and not Path(path).expanduser().exists()


def list_files(paths: Paths) -> list[Path]:
    """Return the files that these paths and patterns name."""
    files = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        whole = os.path.expanduser(path)
        found = sorted(glob.glob(whole, recursive=True)) if is_pattern(path) else [whole]
        if not found:
            raise FileNotFoundError(f"Cannot read {path}: no file matches it.")
        files += [Path(each) for each in found]
    if not files:
        raise ValueError("The list of files is empty.")
    return [each for each in files if not each.name.lower().endswith(_SIDECARS)] or files


def read_dated_files(files: Sequence[Path], read: Callable[[Path], xr.DataArray]) -> xr.DataArray:
    """Read each file with ``read``, and join them in the order of their dates."""
    layers: list[xr.DataArray] = []
    for file in files:
        with reading_layers(len(files)):
            layer = read(file)
        layers.append(_matched(layer, file, layers[0], files[0]) if layers else layer)
    dim = date_dimension(layers[0]) or "time"
    dated = _with_dates(layers, files, dim)
    _check_distinct([each[dim].values for each in dated], files)
    cube = join_layers(dated, dim)
    cube = cube.isel({dim: np.argsort(cube[dim].values)})
    if BAND in cube.dims and "bands" in layers[0].encoding:
        cube.encoding["bands"] = layers[0].encoding["bands"]
    cube.encoding["files"] = [
        DatedFile(file, with_axis[dim].values, dim in layer.dims, layer.encoding)
        for file, layer, with_axis in zip(files, layers, dated, strict=True)
    ]
    return cube


def date_dimension(data: xr.DataArray) -> Hashable | None:
    """Return the dimension that holds dates, or else one named "time", or None."""
    dated = (dim for dim in data.dims if cf.holds_dates(data[dim].values))
    return next(dated, "time" if "time" in data.dims else None)


def _matched(
    layer: xr.DataArray, file: Path, first: xr.DataArray, first_file: Path
) -> xr.DataArray:
    """Return a file's array with the bands of the first file, or raise if they cannot be joined."""
    if BAND in layer.indexes and layer.sizes[BAND] == first.sizes.get(BAND):
        own, wanted = list(layer[BAND].values), list(first[BAND].values)
        if set(own) == set(wanted):
            layer = layer.sel({BAND: wanted})
        elif not set(own) & set(wanted) and "bands" in layer.encoding:
            # Names such as those of a scene's own source files match by their places.
            layer = layer.assign_coords({BAND: wanted})
            bands = layer.encoding["bands"].values()
            layer.encoding["bands"] = dict(zip(wanted, bands, strict=True))
    dim = date_dimension(first)
    difference = grid_difference(first, layer, dim if dim == date_dimension(layer) else None)
    if difference is not None:
        raise ValueError(f"{file} is not on the grid of {first_file}: {difference}.")
    units = [
        ", ".join(each[BAND_UNITS].values) if BAND_UNITS in each.coords else each.attrs.get("units")
        for each in (first, layer)
    ]
    if all(units) and units[0] != units[1]:
        raise ValueError(f"{file} is in {units[1]}, but {first_file} is in {units[0]}.")
    return layer.transpose(*first.dims)


def _with_dates(
    layers: Sequence[xr.DataArray], files: Sequence[Path], dim: Hashable
) -> list[xr.DataArray]:
    """Give each array an axis of dates: its own, unless they are absent or the same in all."""
    if all(dim in each.coords and cf.holds_dates(each[dim].values) for each in layers):
        own = [each if dim in each.dims else each.expand_dims(dim) for each in layers]
        if len({type(each[dim].values[0]) for each in own}) > 1:
            raise ValueError(f"{files[0]} and the other files do not all have one calendar.")
        if len({each[dim].values[0] for each in own}) > 1 or own[0].sizes[dim] > 1 or len(own) == 1:
            return own
    dated = []
    for layer, file, date in zip(layers, files, _dates_of_names(files), strict=True):
        if layer.sizes.get(dim, 1) > 1:
            raise ValueError(f"{file} has {layer.sizes[dim]} times, but no dates for them.")
        layer = layer.drop_vars([dim], errors="ignore")
        layer = layer if dim in layer.dims else layer.expand_dims(dim)
        dated.append(layer.assign_coords({dim: [date]}))
    return dated


def _dates_of_names(files: Sequence[Path]) -> list[np.datetime64]:
    dates, units = [], {}
    for file, found in zip(files, find_dates([file.name for file in files]), strict=True):
        if found is None:
            raise ValueError(
                f"{file} has no date in its name. Each of several files needs one, such as "
                "2020-01-05, 20200105, A2020005 or 2020-01."
            )
        dates.append(found.date)
        units[found.unit] = file
    if len(units) > 1:
        kinds = ", but ".join(f"{file} names a {unit}" for unit, file in units.items())
        raise ValueError(f"The dates in the files' names are not alike: {kinds}.")
    return dates


def _check_distinct(dates: Sequence[np.ndarray], files: Sequence[Path]) -> None:
    seen: dict[object, Path] = {}
    for file, own in zip(files, dates, strict=True):
        for date in own:
            if date in seen:
                raise ValueError(f"{seen[date]} and {file} both have the date {date_text(date)}.")
            seen[date] = file
