"""Pictures of maps and variograms."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxce.io import cf

ACROSS = ("x", "lon", "longitude", "easting", "col", "column")
DOWNWARD = ("row", "line")


class Variogram(NamedTuple):
    """Semivariances along one axis."""

    name: str
    unit: str
    distance: np.ndarray
    empirical: np.ndarray
    fitted: np.ndarray


def telling_slice(gaps: xr.DataArray) -> dict[Hashable, int]:
    """Indices that leave at most two dimensions: those of the slice nearest to half observed."""
    long = [dim for dim in gaps.dims if gaps.sizes[dim] > 1]
    spatial = [dim for dim in long if dim not in gaps.coords or not cf.is_time(gaps, dim)]
    kept = (spatial if len(spatial) >= 2 else long)[-2:]
    share = gaps.mean(kept)
    best = np.unravel_index(np.argmin(np.abs(share.values - 0.45)), share.shape)
    return dict(zip(share.dims, map(int, best), strict=True))


def label(array: xr.DataArray, dim: Hashable) -> str:
    """An axis's name, with its unit."""
    unit = array[dim].attrs.get("units") if dim in array.coords else None
    return f"{dim} [{unit}]" if unit else str(dim)


def positions(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """An axis's coordinates, going on past the date line; cell numbers if they cannot be drawn."""
    values = array[dim].values
    if values.dtype.kind not in "fiuM":
        return np.arange(len(values))
    steps = np.diff(values).astype(float)
    return values if (steps > 0).all() or (steps < 0).all() else np.unwrap(values, period=360)


def show_map(axes: Axes, array: xr.DataArray, title: str, **style: Any) -> None:
    """A map with its colour bar. Plain matrices are drawn as printed, and coordinates upright."""
    if str(array.dims[0]).lower() in ACROSS:
        array = array.T
    down, across = array.dims
    y, x = positions(array, down), positions(array, across)
    mesh = axes.pcolormesh(x, y, array.values, shading="nearest", rasterized=True, **style)
    if down not in array.coords or str(down).lower() in DOWNWARD:
        axes.invert_yaxis()
    if x.dtype.kind != "M" and y.dtype.kind != "M":
        geographic = "north" in str(array[down].attrs.get("units", "")).lower()
        aspect = 1 / max(np.cos(np.radians(np.mean(y))), 0.2) if geographic else 1.0
        if 0.2 < aspect * np.ptp(y) / np.ptp(x) < 5:
            axes.set_aspect(aspect)
    axes.set(title=title, xlabel=label(array, across), ylabel=label(array, down), facecolor="0.85")
    axes.locator_params(nbins=5)
    axes.figure.colorbar(mesh, ax=axes, shrink=0.8, label=array.attrs.get("units", ""))


def show_series(axes: Axes, array: xr.DataArray, title: str, **_: Any) -> None:
    """One-dimensional values."""
    axes.plot(positions(array, array.dims[0]), array.values, linewidth=0.8)
    axes.set(title=title, xlabel=label(array, array.dims[0]), ylabel=array.attrs.get("units", ""))


def show_variograms(axes: Axes, curves: Sequence[Variogram], scale: str) -> None:
    """Empirical points and fitted lines, in cells if the axes' units differ."""
    mixed = len({curve.unit for curve in curves}) > 1
    for curve in curves:
        distance = curve.distance / curve.distance[0] if mixed else curve.distance
        (line,) = axes.plot(distance, curve.fitted, label=f"fitted along {curve.name}")
        axes.plot(distance, curve.empirical, ".", color=line.get_color(), markersize=3)
    unit = "cells" if mixed else curves[0].unit
    axes.set(xlabel=f"lag [{unit}]" if unit else "lag", ylabel="semivariance")
    axes.set(xscale=scale, yscale=scale)
    axes.set_title("Variogram (dots: data)" if scale == "linear" else "The same at short lags")
    axes.legend(fontsize="small")


def fill_figure(data: xr.DataArray, result: xr.Dataset, curves: Sequence[Variogram] = ()) -> Figure:
    """The data, the filled map, its sd and a draw, for one slice; and the variograms if given."""
    where = telling_slice(data.isnull())
    panels = {"Data": data, "Filled": result.filled, "Standard deviation": result.sd}
    if "draws" in result:
        panels["One draw"] = result.draws.isel(draw=0)
    panels = {title: array.isel(where) for title, array in panels.items()}
    figure, grid = plt.subplots(
        2, 3 if curves else 2, figsize=(15 if curves else 10, 8), layout="constrained"
    )
    places = list(grid[:, :2].flat)
    known = panels["Filled"].values[np.isfinite(panels["Filled"].values)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0, 1)
    for axes, (title, array) in zip(places, panels.items(), strict=False):
        style = (
            {"cmap": "magma", "vmin": 0}
            if title.startswith("Standard")
            else {"vmin": low, "vmax": high}
        )
        (show_map if array.ndim == 2 else show_series)(axes, array, title, **style)
    for axes in places[len(panels) :]:
        axes.set_axis_off()
    if curves:
        show_variograms(grid[0, 2], curves, "linear")
        show_variograms(grid[1, 2], curves, "log")
    chosen = [f"{d} = {str(data[d].values[i])[:19]}" for d, i in where.items() if data.sizes[d] > 1]
    name = str(data.attrs.get("long_name") or data.name or "")
    figure.suptitle(", ".join(filter(None, [name, *chosen])))
    return figure
