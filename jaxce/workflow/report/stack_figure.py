"""The figure of a filled stack: a few of its layers, and one cell's series through all of them."""

from collections.abc import Hashable, Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxce.io.bands import BAND_UNITS
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.report import panels
from jaxce.workflow.report.layer_series import interval_of, show_bands, show_dates
from jaxce.workflow.report.shown_data import name_of, shown_grid
from jaxce.workflow.report.views import (
    TELLING_SHARE,
    describe_place,
    half_observed_slice,
    shown_dims,
)

SHARES_OF_GAPS = (0.5, 0.85, 0.2)  # The layers that are shown have about these, by preference.
MOST_MAP_HEIGHT, LINE_HEIGHT, SERIES_HEIGHT = 3.9, 2.4, 3.2  # inches
MOST_SCALE_RATIO = 20  # Bands whose spreads differ by more cannot share an axis.
Place = dict[Hashable, int]


def draw_stack(problem: Problem, result: xr.Dataset) -> tuple[Figure, str]:
    """Draw a fill of a problem with layers, and name the slice of its other axes that is shown."""
    geometry = problem.geometry
    kinds = dict(zip(geometry.dims, geometry.layers, strict=False))
    data = shown_grid(problem, result)
    masked = geometry.wrap(problem.excluded)
    space = shown_dims(data, geometry.dims[len(kinds) :])
    where = half_observed_slice(data.isnull().where(~masked), [*kinds, *space])
    caption = describe_place(data, where)
    data, masked, result = data.isel(where), masked.isel(where), result.isel(where)
    # The result may be at other dates than the data.
    dates = {dim: result[dim] for dim in kinds if kinds[dim] == "time" and dim in result.indexes}
    shown, masked = data.reindex(dates), masked.reindex(dates, fill_value=False)
    gaps = shown.isnull().where(result.filled.notnull() | shown.notnull())
    layers, along = choose_layers(gaps, space), next(iter(kinds))
    band = {dim: index for dim, index in layers[0].items() if dim != along}
    cell = choose_cell(data.isel(band), result.filled.isel(band), along)

    figure, rows, series = _lay_out(shown.isel(layers[0]), len(layers))
    for row, layer in zip(rows, layers, strict=True):
        title = describe_place(shown, layer, every=True)
        scene, maps = _with_own_units(shown.isel(layer), result.isel(layer))
        if scene.ndim == 1:
            panels.show_series(row[0], scene, maps, title)
        else:
            _draw_layer(row, scene, maps, masked.isel(layer), title, cell)
    title = f"At {describe_place(data, cell | band)}" + " (the circle)" * (len(space) > 1)
    line, fill = _with_own_units(data.isel(cell | band), result.isel(cell | band))
    series_of_cell = interval_of(fill, problem.transform)
    if kinds[along] == "time":
        show_dates(series, line, series_of_cell, title)
    else:
        show_bands(series, *_on_one_scale(line, series_of_cell, data), title)
    return figure, caption


def choose_layers(gaps: xr.DataArray, space: Sequence[Hashable]) -> list[Place]:
    """Choose layers with few, some and many gaps, on different dates and bands if possible.

    ``gaps`` is 1 at a gap that was filled, 0 at a datum and NaN elsewhere.
    """
    share = gaps.sum(space) / gaps.count(space).clip(min=1)
    # A layer without gaps shows nothing that was filled, so it comes last.
    penalty, chosen = 2.0 * (share.values == 0), []
    for wanted in SHARES_OF_GAPS[: share.size]:
        best = np.unravel_index(np.argmin(np.abs(share.values - wanted) + penalty), share.shape)
        for indices, index in zip(np.indices(share.shape), best, strict=True):
            penalty += 0.3 * (indices == index)
        penalty[best] = np.inf
        chosen.append(tuple(map(int, best)))
    return [dict(zip(share.dims, each, strict=True)) for each in sorted(chosen)]


def choose_cell(data: xr.DataArray, filled: xr.DataArray, along: Hashable) -> Place:
    """Choose a filled cell that about half of the layers observe, near the middle of the map."""
    share = data.isnull().mean([along])
    unfilled = filled.isnull().mean([along]).transpose(*share.dims).values
    offsets = [
        np.abs(indices / size - 0.5)
        for indices, size in zip(np.indices(share.shape), share.shape, strict=True)
    ]
    # A cell without gaps has no interval to show, which is worse than one without data.
    penalty = (share.values == 1) + 2 * (share.values == 0) + 4 * unfilled
    distance = np.abs(share.values - TELLING_SHARE) + penalty
    best = np.unravel_index(np.argmin(distance + 0.05 * sum(offsets)), share.shape)
    return dict(zip(share.dims, map(int, best), strict=True))


def _lay_out(scene: xr.DataArray, count: int) -> tuple[Figure, list[list[Axes]], Axes]:
    """Return a figure, a row of panels for each of so many layers, and the series' panel."""
    columns = 3 if scene.ndim == 2 else 1
    height = min(panels.panel_height(scene), MOST_MAP_HEIGHT) if columns == 3 else LINE_HEIGHT
    heights = [height] * count + [SERIES_HEIGHT]
    figure = plt.figure(
        figsize=(max(columns, 2) * panels.PANEL_WIDTH, sum(heights) + 0.4),
        layout=ConstrainedLayoutEngine(w_pad=0.15, h_pad=0.06),
    )
    grid = figure.add_gridspec(count + 1, columns, height_ratios=heights)
    rows = [[figure.add_subplot(grid[row, n]) for n in range(columns)] for row in range(count)]
    return figure, rows, figure.add_subplot(grid[count, :])


def _with_own_units(data: xr.DataArray, result: xr.Dataset) -> tuple[xr.DataArray, xr.Dataset]:
    """Give one band's data and results that band's unit, where the bands' units differ."""
    if BAND_UNITS not in data.coords or data[BAND_UNITS].ndim:
        return data, result
    units = {"units": str(data[BAND_UNITS].values)}
    labelled = {name: result[name].assign_attrs(units) for name in ("filled", "sd")}
    return data.assign_attrs(units), result.assign(labelled)


def _draw_layer(
    row: Sequence[Axes],
    data: xr.DataArray,
    maps: xr.Dataset,
    masked: xr.DataArray,
    title: str,
    cell: Place,
) -> None:
    """Draw the data and the fill on one colour scale, and the sd, and circle the cell on each."""
    scale = panels.colour_scale(maps.filled)
    panels.show_map(row[0], data, f"{name_of(data).capitalize()}, {title}", masked, **scale)
    panels.show_map(row[1], maps.filled, "Filled", masked, **scale)
    panels.show_sd(row[2], maps.sd, masked)
    y, x = (panels.positions(data, dim)[cell[dim]] for dim in panels.vertical_axis_first(data).dims)
    for axes in row:
        axes.plot(
            x, y, "o", markersize=9, fillstyle="none", color="red", scalex=False, scaley=False
        )


def _on_one_scale(
    line: xr.DataArray, series: xr.Dataset, data: xr.DataArray
) -> tuple[xr.DataArray, xr.Dataset]:
    """Standardise each of a cell's bands by its ``data``, unless all can share an axis."""
    others = [dim for dim in data.dims if dim not in line.dims]
    mean, spread = data.mean(others).variable, data.std(others).variable
    alike = spread.max() <= MOST_SCALE_RATIO * spread.min() and BAND_UNITS not in data.coords
    if alike:
        return line, series
    spread = spread.where(spread > 0, 1.0)
    line = ((line - mean) / spread).assign_attrs(line.attrs, units="sd from the band's mean")
    return line, series.map(lambda values: (values - mean) / spread).assign_attrs(series.attrs)
