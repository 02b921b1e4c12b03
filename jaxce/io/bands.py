"""Join the bands of a raster, or several variables of a file, into one cube.

The cube's ``encoding["bands"]`` has a ``Band`` for each label, so that results can be written back
as the input was laid out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from jaxce.io.dated_names import find_dates
from jaxce.io.same_grid import grid_difference, join_layers

BAND = "band"
BAND_UNITS = "band_units"  # a coordinate, if the bands' units differ


@dataclass(frozen=True)
class Band:
    """A band as its file describes and stores it. A variable has no ``number``."""

    name: str | None
    attrs: dict = field(default_factory=dict)
    number: int | None = None
    scale: float = 1.0
    offset: float = 0.0
    nodata: float = math.nan


def join_bands(layers: Sequence[xr.DataArray]) -> xr.DataArray:
    """Stack arrays along a first dimension "band", or "time" if a raster's bands are dated.

    The labels are the names of the bands, or their numbers unless each has a name of its own.
    """
    bands = [each.encoding.get("band") or Band(str(each.name), each.attrs) for each in layers]
    _check_layers(layers, bands)
    dim, labels = _labels(bands)
    cube = join_layers([each.transpose(*layers[0].dims) for each in layers], dim)
    cube = cube.assign_coords({dim: labels})
    units = [str(each.attrs.get("units", "")) for each in layers]
    if dim == BAND and len(set(units)) > 1:
        cube = cube.assign_coords({BAND_UNITS: (dim, units)})
    cube.encoding["bands"] = dict(zip(cube[dim].values, bands, strict=True))
    return cube if dim == BAND else cube.isel({dim: np.argsort(labels)})


def _check_layers(layers: Sequence[xr.DataArray], bands: Sequence[Band]) -> None:
    names = [band.name or band.number for band in bands]
    for place, (name, layer) in enumerate(zip(names, layers, strict=True)):
        if (name, bands[place].number) in [(names[n], bands[n].number) for n in range(place)]:
            raise ValueError(f"--variable names {name} twice.")
        if BAND in {*layer.dims, *layer.coords}:
            raise ValueError(f"Its variable {name} has bands of its own; choose one variable.")
        if bands[place].number is None and (difference := grid_difference(layers[0], layer)):
            raise ValueError(f"Its variable {name} is not on the grid of {names[0]}: {difference}.")


def _labels(bands: Sequence[Band]) -> tuple[str, np.ndarray]:
    """Return the name of the dimension that these bands make, and their labels along it."""
    names = [band.name or "" for band in bands]
    if bands[0].number is None:
        return BAND, np.array(names)
    # Four digits alone are as likely a wavelength as a year.
    dates = [each.date for each in find_dates(names) if each and each.unit != "year"]
    if len(set(dates)) == len(bands):
        return "time", np.array(dates)
    named = all(names) and len(set(names)) == len(names)
    return BAND, np.array(names if named else [band.number for band in bands])
