"""The panel of one cell of a stack: its data, and its fill with a 95% interval, layer by layer."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxce.covariance.kinds import Z_95
from jaxce.io import cf
from jaxce.io.dated_names import date_text
from jaxce.workflow.data.lattice import as_numbers
from jaxce.workflow.report import panels
from jaxce.workflow.report.intervals import LABEL
from jaxce.workflow.report.shown_data import name_of

MOST_DATE_LABELS, MOST_BAND_LABELS = 7, 20
LONGEST_STEP = 5  # In usual steps between dates. No line crosses a longer pause.
MOST_BARS = 100  # Beyond so many dates, bars would hide one another.


def interval_of(result: xr.Dataset, transform: str | None) -> xr.Dataset:
    """Return ``filled``, and the ends ``low`` and ``high`` of its 95% interval.

    Unless the result has an interval of its own, it is symmetric on the scale on which the data
    were modelled.
    """
    if "low" in result.data_vars:
        return result[["filled", "low", "high"]]
    filled, sd = result.filled, result.sd
    if transform == "log":
        spread = np.sqrt(np.log1p((sd / filled) ** 2))
        ends = [filled * np.exp(side * Z_95 * spread - spread**2 / 2) for side in (-1, 1)]
    elif transform == "sqrt":
        square = (filled**2 - sd**2 / 2).clip(min=0) ** 0.5  # of the mean of the root
        spread = (filled - square).clip(min=0) ** 0.5
        ends = [(square**0.5 + side * Z_95 * spread).clip(min=0) ** 2 for side in (-1, 1)]
    else:
        ends = [filled + side * Z_95 * sd for side in (-1, 1)]
    return xr.Dataset(
        {"filled": filled, "low": ends[0], "high": ends[1]}, attrs={LABEL: "95% interval"}
    )


def show_dates(axes: Axes, data: xr.DataArray, series: xr.Dataset, title: str) -> None:
    """Draw a cell's data and the ``series`` of ``interval_of``, each at its true times."""
    (dim,) = data.dims
    if dim in series.indexes:
        series = series.sortby(dim)
    times = series[dim].values
    other_calendar = times.dtype.kind == "O" and cf.holds_dates(times)
    as_days = other_calendar or times.dtype.kind == "m"
    data_x, x = (
        as_numbers(each[dim].values) if as_days else panels.positions(each, dim)
        for each in (data, series.filled)
    )
    shade: dict[str, Any] = {"color": panels.FILL_COLOUR, "alpha": 0.2, "linewidth": 0}
    if len(x) > MOST_BARS:
        shade |= {"alpha": 0.35, "label": series.attrs[LABEL]}
    if np.isin(data_x, x).all():  # A line between chosen dates would pass by the data.
        ends = _ends_of_pauses(x)
        broken = np.insert(x, ends, x[ends])
        filled, low, high = (
            np.insert(series[name].values, ends, np.nan) for name in ("filled", "low", "high")
        )
        axes.fill_between(broken, low, high, **shade)
        axes.plot(broken, filled, color=panels.FILL_COLOUR, linewidth=1.0)
    _show_points(axes, data_x, data, x, series, bars=not axes.collections or len(x) <= MOST_BARS)
    axes.set(title=title, xlabel=str(dim) if other_calendar else panels.label(data, dim))
    if other_calendar:  # matplotlib knows only the standard calendar.
        dates = np.concatenate([data[dim].values, times])
        days = np.concatenate([data_x, x])
        even = np.linspace(days.min(), days.max(), MOST_DATE_LABELS)
        ticks = np.unique(np.abs(days[:, None] - even).argmin(0))
        axes.set_xticks(days[ticks], [date_text(date) for date in dates[ticks]])
    elif as_days:
        axes.set_xlabel(f"{dim} [days]")
    else:
        panels.set_ticks(axes.xaxis, x, most=8)


def show_bands(axes: Axes, data: xr.DataArray, series: xr.Dataset, title: str) -> None:
    """Draw a cell's data and the ``series`` of ``interval_of``, band beside band."""
    (dim,) = data.dims
    x = np.arange(data.size)
    axes.plot(x, series.filled.values, color="0.8", linewidth=1.0)
    _show_points(axes, x, data, x, series, bars=True)
    named = slice(None, None, 1 + (len(x) - 1) // MOST_BAND_LABELS)
    axes.set_xticks(x[named], [str(label) for label in data[dim].values[named]])
    axes.set(title=title, xlabel=str(dim))


def _ends_of_pauses(x: np.ndarray) -> np.ndarray:
    """Return the layers that follow a long pause, across which a band would claim too much."""
    steps = np.diff(x).astype(float)
    return 1 + np.flatnonzero(steps > LONGEST_STEP * np.median(steps) if len(steps) else [])


def _show_points(
    axes: Axes,
    data_x: np.ndarray,
    data: xr.DataArray,
    x: np.ndarray,
    series: xr.Dataset,
    bars: bool,
) -> None:
    """Draw the data as dots, and the fill as dots wherever it is uncertain."""
    size = float(np.clip(400 / max(len(x), len(data_x)), 2, 6))
    axes.plot(
        data_x, data.values, "o", color="tab:blue", markersize=size, label=name_of(data), zorder=4
    )
    # A rare count has an interval without width, and yet is no datum.
    is_datum = np.isin(x, data_x[np.isfinite(data.values)])
    unsure = (series.high > series.low).values | (np.isfinite(series.filled.values) & ~is_datum)
    if unsure.any():
        filled, low, high = (series[name].values[unsure] for name in ("filled", "low", "high"))
        axes.plot(x[unsure], filled, "o", color=panels.FILL_COLOUR, markersize=size, label="filled")
        if bars:
            axes.vlines(x[unsure], low, high, color=panels.FILL_COLOUR, label=series.attrs[LABEL])
    axes.set_ylabel(data.attrs.get("units", ""))
    axes.margins(x=0.02)
    axes.legend(fontsize="small", ncols=3)
