"""Layers at dates that the user names, which need not be among those of the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io import cf
from jaxce.io.limits import check_size
from jaxce.workflow.data import axes
from jaxce.workflow.data.geometry import Geometry, lattice_of
from jaxce.workflow.data.layers import TIME


def like_coordinates(dates: Any, known: np.ndarray) -> np.ndarray:
    """Convert the user's dates to the kind and the calendar of the ``known`` coordinates."""
    listed = np.atleast_1d(np.asarray(getattr(dates, "values", dates)))
    if listed.ndim != 1 or not listed.size:
        raise ValueError(f"dates is one date or a list of them, not {dates!r}.")
    try:
        if cf.holds_dates(known) and listed.dtype.kind in "fiub":
            raise ValueError("they are numbers, but the data have dates")
        if known.dtype.kind == "M":
            stamps = pd.to_datetime(listed, utc=True, format="mixed").tz_localize(None)
            converted = stamps.values
        elif cf.holds_dates(known):
            converted = np.array([in_calendar(date, known[0].calendar) for date in listed])
        elif known.dtype.kind == "m":
            converted = pd.to_timedelta(listed).values
        elif cf.holds_dates(listed):
            raise ValueError("they are dates, but the data's times are numbers")
        else:
            converted = listed.astype(float)
    except (ValueError, TypeError) as error:
        raise ValueError(f"dates cannot be read as times of these data: {error}") from None
    if pd.isna(converted).any() or len(set(converted.tolist())) < len(converted):
        raise ValueError("dates has a date that is missing or repeated.")
    return converted


def in_calendar(date: Any, calendar: str) -> Any:
    """Return the cftime date with the same year, month, day and time of day in this calendar."""
    text = date.isoformat() if hasattr(date, "isoformat") else str(date)
    return xr.date_range(text[:26], periods=1, calendar=calendar, use_cftime=True)[0]


def with_dates(geometry: Geometry, dates: Any) -> Geometry:
    """Return the geometry with an empty last layer for each new date. It shows only ``dates``."""
    if TIME not in geometry.layers:
        raise ValueError(
            "dates needs a stack with an axis of time, and either no covariance or a Separable one."
        )
    dim, template = geometry.dims[0], geometry.template
    own = template.get_index(dim)
    if dim in template.coords and not geometry.has_own_times:
        raise ValueError("dates cannot be placed when spacing replaces the data's own times.")
    asked = like_coordinates(dates, np.asarray(own))
    index = own.append(pd.Index(asked[own.get_indexer(asked) < 0]))
    check_size([len(index) if name == dim else size for name, size in template.sizes.items()])
    times = xr.Variable(dim, np.asarray(index), template[dim].attrs)
    longer = template.assign_coords({dim: template[dim].variable}).reindex({dim: times.values})
    longer = longer.assign_coords({dim: times})
    step = 1.0 if dim in template.coords else geometry.grid.spacing[0]
    measured = axes.layer_times(longer, dim)
    positions = step * measured.positions
    added = [(0, 0), (0, len(index) - len(own)), *[(0, 0)] * (geometry.grid.ndim - 1)]
    values = np.pad(geometry.values, added, constant_values=np.nan)
    grid = geometry.grid
    return replace(
        geometry,
        values=values,
        grid=lattice_of(values.shape[1:], grid.spacing, grid.periodic, positions),
        positions=(positions, *geometry.positions[1:]),
        template=longer,
        shown=index.get_indexer(asked),
    )


def continued(array: np.ndarray, excluded: np.ndarray, layers: int, name: str) -> np.ndarray:
    """Extend a map ``(scenes, dates, ...)`` to more ``layers``, if it is the same on all dates."""
    lasting = np.take_along_axis(array, excluded.argmin(axis=1, keepdims=True), axis=1)
    if array.shape[1] < layers and np.any((array != lasting) & ~excluded):
        raise ValueError(
            f"{name} changes with time, so it is unknown at new dates. Add those dates to the "
            f"data as empty layers, and give {name} there too."
        )
    return np.concatenate([array, np.repeat(lasting, layers - array.shape[1], 1)], axis=1)
