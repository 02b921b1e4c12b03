"""The figure of scattered data, with a map or with predictions at other points."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxce.covariance import Covariance
from jaxce.io import cf
from jaxce.workflow.data.lattice import as_numbers
from jaxce.workflow.data.layers import BAND
from jaxce.workflow.data.placing import columns_for
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.points import Coordinates
from jaxce.workflow.report import panels
from jaxce.workflow.report.intervals import band_of
from jaxce.workflow.report.point_variogram import point_variograms
from jaxce.workflow.report.shown_data import shown_data
from jaxce.workflow.report.views import describe_place, shown_dims

MOST_BANDS = 3
MOST_POINTS = 1500  # More would hide the map, so they are sampled.
MOST_SITES = 20_000
FEWEST_IN_SLICE = 30
Columns = dict[Hashable, np.ndarray]


@dataclass(frozen=True, eq=False)
class View:
    """The part of the data and of the results that is drawn, along one or two axes.

    Attributes:
        frame: An array with those axes, the vertical one first.
        result: A slice of the map, or the rows of the table that lie near that slice.
        sites: The positions of those rows, or None for a map.
        places: The positions of all data.
        near: True at the data that lie near the slice.
        name: Which slice it is.
    """

    frame: xr.DataArray
    result: xr.Dataset
    sites: Columns | None
    places: Columns
    near: np.ndarray
    name: str

    @classmethod
    def of(cls, problem: PointProblem, result: xr.Dataset) -> "View":
        """Choose the slice that has the most data or, of a table, the most predictions."""
        assert problem.coordinates is not None
        is_map = "filled" in result
        frame = result.filled if is_map else problem.geometry.template
        frame = frame.isel({BAND: 0}, drop=True, missing_dims="ignore")
        places, sites = on_axes(problem.coordinates, frame), None
        if not is_map:
            own = {str(n): x.values for n, x in result.coords.items() if x.dims == ("point",)}
            known = Coordinates(own).known
            result = result.isel(point=known).rename(mean="filled")
            sites = on_axes(Coordinates(own).take(known), frame)
        long = [dim for dim in frame.dims if frame.sizes[dim] > 1] or list(frame.dims[-1:])
        shown, near, names = shown_dims(frame, long), problem.observed[0], []
        for dim in (dim for dim in frame.dims if dim not in shown):
            levels = frame[dim].values if sites is None else np.unique(sites[dim])
            if not len(levels):
                continue
            best, count = fullest_level(levels, places[dim][near] if sites is None else sites[dim])
            near = near_level(places[dim], levels[best], near, count)
            if sites is None:
                result = result.isel({dim: best})
            else:
                rows = near_level(sites[dim], levels[best], np.ones(len(sites[dim]), bool), count)
                result, sites = result.isel(point=rows), {d: x[rows] for d, x in sites.items()}
            names.append(
                describe_place(xr.DataArray(levels, {dim: levels}, [dim]), {dim: best}, True)
            )
        frame = frame.isel({dim: 0 for dim in frame.dims if dim not in shown})
        frame = panels.vertical_axis_first(frame) if frame.ndim == 2 else frame
        return cls(frame, result, sites, places, near, ", ".join(names))


def on_axes(coordinates: Coordinates, frame: xr.DataArray) -> Columns:
    """Return positions along an array's axes: in its CRS, and on its side of the date line."""
    columns = columns_for(coordinates, frame, frame.dims)
    for dim, values in columns.items():
        if cf.geographic_role(frame, dim) == "longitude":
            middle = panels.positions(frame, dim).mean()
            columns[dim] = values - 360 * np.round((values - middle) / 360)
    return columns


def fullest_level(levels: np.ndarray, values: np.ndarray) -> tuple[int, int]:
    """Return the level that is the nearest for the most values, and for how many.

    Of levels that tie, it is the middle one.
    """
    order = np.argsort(levels)
    ascending = as_numbers(levels[order])
    nearest = np.searchsorted((ascending[1:] + ascending[:-1]) / 2, as_numbers(values))
    counts = np.bincount(nearest, minlength=len(levels))
    best = np.flatnonzero(counts == counts.max())
    return int(order[best[len(best) // 2]]), int(counts.max())


def near_level(values: np.ndarray, level: Any, among: np.ndarray, count: int) -> np.ndarray:
    """Mark those ``among`` the values that share the nearest one, or else about ``count`` near."""
    distances = np.abs(as_numbers(values) - as_numbers(np.array([level])))
    ascending = np.sort(distances[among])
    if not len(ascending):
        return among
    is_shared = np.sum(ascending == ascending[0]) > 2
    last = 0 if is_shared else min(max(count, FEWEST_IN_SLICE), len(ascending) // 4)
    return among & (distances <= ascending[last])


def sample(rows: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of these rows, chosen at random."""
    return rows if len(rows) <= most else np.random.default_rng(0).choice(rows, most, False)


def dot_area(count: int) -> float:
    """Return the area of a dot, in square points, at which so many leave most of a panel free."""
    return float(np.clip(5000 / max(count, 1), 4, 36))


def draw_points(
    problem: PointProblem, cov: Covariance | None, result: xr.Dataset
) -> tuple[Figure, str]:
    """Draw the data over the results, their sd, a draw and the variograms, and name the slice.

    Each of the first few variables gets a row.
    """
    view, labels = View.of(problem, result), problem.geometry.band_labels
    values, name = shown_data(problem, result)
    bands = min(len(labels), MOST_BANDS) or 1
    curves = [[]] * bands if cov is None else point_variograms(problem, cov, bands)
    maps = 2 + ("draws" in result and view.frame.ndim == 2)
    count = maps + max(map(len, curves))
    columns = count if bands > 1 or count < 4 else math.ceil(count / 2)
    rows = bands * math.ceil(count / columns)
    height = panels.panel_height(view.frame) if view.frame.ndim == 2 else 3.8
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(panels.PANEL_WIDTH * columns, height * rows + 0.4),
        layout=ConstrainedLayoutEngine(w_pad=0.15, h_pad=0.06),
        squeeze=False,
    )
    for band, own in enumerate(grid.reshape(bands, -1)):
        points = np.flatnonzero(view.near & (problem.bands is None or problem.bands == band))
        drawn = sample(points[np.isfinite(values[0, points])], MOST_POINTS)
        places = [view.places[dim][drawn] for dim in view.frame.dims]
        total = len(problem.positions) if problem.bands is None else np.sum(problem.bands == band)
        key = f"{len(drawn):,} of " * int(len(drawn) < total) + f"{total:,} {name}"
        results = view.result.isel({BAND: band}, missing_dims="ignore")
        draw = draw_maps if view.frame.ndim == 2 else draw_series
        draw(list(own[:maps]), view, results, places, values[0, drawn], key)
        for axes, curve in zip(own[maps:], curves[band], strict=False):
            show_variogram(axes, curve, problem)
        for axes in own[maps + len(curves[band]) :]:
            axes.remove()
        if labels:
            own[0].set_title(f"{labels[band]}: {own[0].get_title()}")
    left_out = f"the first {bands} of {len(labels)} variables" * (len(labels) > bands)
    return figure, ", ".join(filter(None, [view.name, left_out]))


def draw_maps(
    axes: list[Axes],
    view: View,
    result: xr.Dataset,
    places: list[np.ndarray],
    values: np.ndarray,
    key: str,
) -> None:
    """Draw the data, the predictions and a draw on one colour scale, and the sd on another."""
    scale: dict[str, Any] = panels.colour_scale(result.filled)
    if len(values):
        low, high = np.percentile(values, [2, 98])
        scale = {"vmin": min(scale["vmin"], low), "vmax": max(scale["vmax"], high)}
    (y, x), area = places, dot_area(len(values))
    rim = {"edgecolors": "white" if view.sites is None else "black", "linewidths": area**0.5 / 9}
    title = "Filled" if view.sites is None else "Predicted (squares)"
    show_values(axes[0], view, result.filled, f"{title}, with {key}", **scale)
    most = float(result.sd.fillna(0).values.max(initial=0)) or 1.0
    show_values(axes[1], view, result.sd, "Standard deviation", cmap="magma", vmin=0, vmax=most)
    if len(axes) > 2:
        show_values(axes[2], view, result.draws.isel(draw=0), "One draw", **scale)
    if view.sites is None:
        for each in axes:  # A map keeps its own extent, though some data may lie beyond it.
            each.set(xlim=each.get_xlim(), ylim=each.get_ylim())
    axes[0].scatter(x, y, area, values, **rim, **scale, rasterized=True)
    axes[1].scatter(x, y, area / 4, "tab:cyan", linewidths=0, rasterized=True)


def show_values(axes: Axes, view: View, values: xr.DataArray, title: str, **style: Any) -> None:
    """Draw a map, or a table's values as squares at their sites."""
    if view.sites is None:
        panels.show_map(axes, values.transpose(*view.frame.dims), title, **style)
        return
    # An empty map gives the panel its shape, its labels and its colour bar.
    panels.show_map(axes, (np.nan * view.frame).assign_attrs(values.attrs), title, **style)
    axes.use_sticky_edges = False
    rows = sample(np.arange(values.size), MOST_SITES)
    y, x = (view.sites[dim][rows] for dim in view.frame.dims)
    area = 1.5 * dot_area(len(rows))
    axes.scatter(
        x, y, area, values.values[rows], marker="s", linewidths=0, rasterized=True, **style
    )


def draw_series(
    axes: list[Axes],
    view: View,
    result: xr.Dataset,
    places: list[np.ndarray],
    values: np.ndarray,
    key: str,
) -> None:
    """Draw the data with the predictions, their interval and a draw, and beside them the sd."""
    (dim,), (place,), colour = view.frame.dims, places, panels.FILL_COLOUR
    x = panels.positions(view.frame, dim) if view.sites is None else view.sites[dim]
    order = np.argsort(x)
    x, mean, sd = x[order], result.filled.values[order], result.sd.values[order]
    size = dot_area(len(values)) ** 0.5
    axes[0].plot(place, values, ".", color="tab:blue", markersize=size, label=key, zorder=4)
    low, high, name = band_of(result)
    if view.sites is None:
        axes[0].fill_between(x, low[order], high[order], color=colour, alpha=0.35, lw=0, label=name)
        axes[0].plot(x, mean, color=colour, label="filled")
    else:
        axes[0].plot(x, mean, "s", color=colour, markersize=3, label="mean")
        axes[0].vlines(x, low[order], high[order], color=colour, linewidth=0.8, label=name)
    line = "-" if view.sites is None else "."
    if "draws" in result:
        axes[0].plot(x, result.draws.values[0, order], line, color="0.25", lw=0.6, label="one draw")
    axes[0].legend(fontsize="small", ncols=2)
    axes[1].plot(x, sd, line, color=colour)
    axes[1].plot(place, np.zeros(len(place)), "|", color="tab:blue", markersize=12)
    axes[1].set_ylim(0, None)
    for each, title in zip(axes, ("Data and predictions", "Standard deviation"), strict=True):
        unit = result.filled.attrs.get("units", "")
        each.set(title=title, xlabel=panels.label(view.frame, dim), ylabel=unit)
        panels.set_ticks(each.xaxis, x)


def show_variogram(axes: Axes, curve: panels.Variogram, problem: PointProblem) -> None:
    """Draw the data's variogram as dots, and the model's for the same pairs as a line."""
    dots = "data less trend" + " and errors" * (problem.error_sd is not None)
    axes.plot(curve.distance, curve.empirical, "o", markersize=4, label=dots)
    axes.plot(curve.distance, curve.fitted, color=panels.FILL_COLOUR, label="model, same pairs")
    subject = f" of the {problem.transform}" if problem.transform else ""
    axes.set(title=f"Variogram{subject} along {curve.name}", ylabel="semivariance", xlim=(0, None))
    axes.set_xlabel(f"distance [{curve.unit}]" if curve.unit else "distance")
    axes.set_ylim(min(curve.empirical.min(), 0), None)
    axes.locator_params("x", nbins=5)
    axes.legend(fontsize="small")
