"""Single panels: a map, a series with its band, and variograms."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from jaxce.io import cf
from jaxce.workflow.data.lattice import unwrap_longitudes
from jaxce.workflow.report.intervals import band_of
from jaxce.workflow.report.shown_data import name_of

ACROSS = ("col", "cols", "column", "columns")
DOWNWARD = ("row", "rows", "line", "depth")
PANEL_WIDTH = 5.2  # inches
MOST_DRAWN = 1500  # cells along an axis; a panel has fewer pixels than that
TRUE_SHAPES = (0.15, 6.0)  # height over width, beyond which a map would be a sliver
DIGIT_WIDTH = 0.65  # of the font's size
GAP_COLOUR, MASK_COLOUR, FILL_COLOUR = "0.88", "0.55", "tab:orange"


class Variogram(NamedTuple):
    """Semivariances along one axis."""

    name: str
    unit: str
    distance: np.ndarray
    empirical: np.ndarray
    fitted: np.ndarray


class RoomyLocator(MaxNLocator):
    """Round ticks, thinned along a horizontal axis until their labels no longer touch."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        ticks, (low, high) = np.asarray(super().__call__()), sorted(axis.get_view_interval())
        shown = ticks[(low <= ticks) & (ticks <= high)]
        if axis.axis_name != "x" or len(shown) < 2:
            return ticks
        points = 72 * axis.axes.bbox.width / axis.figure.dpi * (shown[1] - shown[0]) / (high - low)
        digits = max(len(f"{tick:.10g}") for tick in shown.round(10))
        needed = DIGIT_WIDTH * (digits + 1) * axis.majorTicks[0].label1.get_size()
        return shown[:: math.ceil(needed / points)]


def label(array: xr.DataArray, dim: Hashable) -> str:
    """Return an axis's name, with its unit."""
    if dim not in array.coords:
        return f"{dim} [cells]"
    if array[dim].dtype.kind not in "fiuM":
        return f"{dim} [steps from {array[dim].values[0]}]"
    unit = array[dim].attrs.get("units")
    return f"{dim} [{unit}]" if unit else str(dim)


def positions(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Return the positions at which to draw an axis's cells.

    They are its coordinates, continued past the date line, or cell numbers if the coordinates
    cannot be drawn.
    """
    values = array[dim].values
    if values.dtype.kind not in "fiuM":
        return np.arange(len(values))
    if cf.geographic_role(array, dim) == "longitude":
        return unwrap_longitudes(values)
    return values if values.dtype.kind == "M" else values.astype(float)


def vertical_axis_first(array: xr.DataArray) -> xr.DataArray:
    """Transpose a map, if need be, so that its vertical axis comes first."""
    first, second = array.dims
    across = cf.map_direction(array, first) == "x" or str(first).lower() in ACROSS
    return array.T if across or cf.map_direction(array, second) == "y" else array


def true_shape(array: xr.DataArray) -> float | None:
    """Return an upright map's height over its width, or None if its axes share no scale."""
    if any(cf.is_time(array, dim) for dim in array.dims):
        return None
    y, x = (positions(array, dim) for dim in array.dims)
    height, width = (np.ptp(each) * len(each) / max(len(each) - 1, 1) for each in (y, x))
    if [cf.geographic_role(array, dim) for dim in array.dims] == ["latitude", "longitude"]:
        width *= np.cos(np.radians(y.mean()))
    elif len({array[dim].attrs.get("units") for dim in array.dims}) > 1:
        return None
    return height / width if TRUE_SHAPES[0] * width < height < TRUE_SHAPES[1] * width else None


def panel_height(scene: xr.DataArray) -> float:
    """Return the height of a panel in inches, with room for the title and the labels."""
    shape = true_shape(vertical_axis_first(scene)) or 0.75
    return float(np.clip(0.7 * PANEL_WIDTH * shape + 0.9, 2.8, 5.2))


def colour_scale(filled: xr.DataArray) -> dict[str, float]:
    """Return the ends of a colour scale for this map, which a few extreme cells do not stretch."""
    known = filled.values[np.isfinite(filled.values)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0, 1)
    return {"vmin": low, "vmax": high}


def show_sd(axes: Axes, sd: xr.DataArray, masked: xr.DataArray) -> None:
    """Draw a map of standard deviations, on a colour scale from 0."""
    most = float(sd.fillna(0).max()) or 1.0
    show_map(axes, sd, "Standard deviation", masked, cmap="magma", vmin=0, vmax=most)


def show_map(
    axes: Axes, array: xr.DataArray, title: str, masked: xr.DataArray | None = None, **style: Any
) -> None:
    """Draw a map with its colour bar.

    A plain matrix is drawn as it is printed, and a map with coordinates is drawn upright.
    """
    array = vertical_axis_first(array)
    down, across = array.dims
    thin = {dim: slice(None, None, 1 + size // MOST_DRAWN) for dim, size in array.sizes.items()}
    y, x = (positions(array, dim)[thin[dim]] for dim in array.dims)
    cells: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    mesh = axes.pcolormesh(x, y, array.isel(thin).values, **cells, **style)
    if masked is not None and masked.any():
        covered = np.where(vertical_axis_first(masked).isel(thin), 1.0, np.nan)
        axes.pcolormesh(x, y, covered, cmap=ListedColormap([MASK_COLOUR]), **cells)
    sinks = str(down).lower() in DOWNWARD or array[down].attrs.get("positive") == "down"
    if sinks or (down not in array.coords and not cf.is_time(array, down)):
        axes.invert_yaxis()
    axes.set_box_aspect(true_shape(array))
    axes.set(title=title, xlabel=label(array, across), ylabel=label(array, down))
    axes.set_facecolor(GAP_COLOUR)
    set_ticks(axes.xaxis, x)
    set_ticks(axes.yaxis, y)
    bar = axes.inset_axes((1.03, 0.0, 0.04, 1.0))
    axes.figure.colorbar(mesh, cax=bar, label=array.attrs.get("units", ""))


def set_ticks(axis: Any, values: np.ndarray, most: int = 5) -> None:
    """Give an axis few enough ticks to be read, with its coordinates written in full."""
    if values.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=2 * most)
        axis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        whole = bool(np.all(values == np.round(values)))
        axis.set_major_locator(RoomyLocator(most, steps=[1, 2, 5, 10], integer=whole))
        axis.get_major_formatter().set_useOffset(False)
        axis.get_major_formatter().set_scientific(False)


def show_series(axes: Axes, data: xr.DataArray, result: xr.Dataset, title: str) -> None:
    """Draw a series with its gaps shaded, and in them the fill, its interval and a draw."""
    (dim,) = data.dims
    x, filled, sd = positions(data, dim), result.filled.values, result.sd.values
    gaps = np.isnan(data.values) & np.isfinite(filled)
    shown = np.convolve(sd > 0, np.ones(3))[1:-1] > 0  # It joins the data on either side.
    edges = np.concatenate([x[:1], x[:-1] + np.diff(x) / 2, x[-1:]])
    spans = [(edges[start], edges[stop] - edges[start]) for start, stop in runs(gaps)]
    # The small dots that stand for a long series merge into a line.
    size = np.clip(600 / len(x), 1.2, 5)
    axes.plot(x, data.values, ".", color="tab:blue", markersize=size, label=name_of(data), zorder=4)
    if spans:
        whole = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=whole, color=GAP_COLOUR, lw=0.6, label="gaps")
    if shown.any():
        low, high, name = band_of(result)
        band: dict[str, Any] = {"color": FILL_COLOUR, "alpha": 0.35, "linewidth": 0, "label": name}
        axes.fill_between(x, low, high, where=shown, **band)
        axes.plot(x, np.where(shown, filled, np.nan), color=FILL_COLOUR, lw=1.3, label="filled")
        if "draws" in result:
            draw = np.where(shown, result.draws.values[0], np.nan)
            axes.plot(x, draw, color="0.25", linewidth=0.6, label="one draw")
    axes.set(title=title, xlabel=label(data, dim), ylabel=data.attrs.get("units", ""))
    axes.margins(x=0.01)
    set_ticks(axes.xaxis, x)
    axes.legend(fontsize="small", ncols=2)


def runs(flags: np.ndarray) -> np.ndarray:
    """Return the start and stop of each run of true values, with shape ``(runs, 2)``."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def show_variograms(axes: Axes, curves: Sequence[Variogram], title: str, scale: str) -> None:
    """Draw empirical points and fitted lines. Lags are in cells if the axes' units differ."""
    mixed = len({curve.unit for curve in curves}) > 1
    for curve in curves:
        distance = curve.distance / curve.distance[0] if mixed else curve.distance
        (line,) = axes.plot(distance, curve.fitted, label=f"fitted along {curve.name}")
        axes.plot(distance, curve.empirical, ".", color=line.get_color(), markersize=3)
    unit = "cells" if mixed else curves[0].unit
    axes.set(title=title, xlabel=f"lag [{unit}]" if unit else "lag", ylabel="semivariance")
    if scale == "log" and all((curve.fitted > 0).all() for curve in curves):
        axes.set(xscale="log", yscale="log")
    else:
        axes.set(xlim=(0, None), ylim=(0, None))
        axes.locator_params("x", nbins=5)
    axes.legend(fontsize="small")
