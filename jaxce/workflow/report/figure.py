"""The figures of a fill and of a simulation."""

import textwrap
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import scipy
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

from jaxce.covariance import Covariance
from jaxce.embedding.host import HostModel
from jaxce.estimate.moments import axis_variogram
from jaxce.measurement.precise_data import precise_data
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.report import panels
from jaxce.workflow.report.intervals import with_interval
from jaxce.workflow.report.local_parameters import first_blend, local_maps
from jaxce.workflow.report.panels import PANEL_WIDTH, panel_height
from jaxce.workflow.report.point_figure import draw_points
from jaxce.workflow.report.shown_data import name_of, shown_grid
from jaxce.workflow.report.stack_figure import draw_stack
from jaxce.workflow.report.views import describe_place, half_observed_slice, shown_dims

MOST_DRAWS = 4


def error_semivariance(variances: np.ndarray, observed: np.ndarray, axis: int) -> np.ndarray:
    """Sum the mean error variance of the pairs of data at lags 0, 1, ... along an axis."""
    size = observed.shape[axis]
    own, seen = (np.moveaxis(x, axis, -1).reshape(-1, size) for x in (variances, observed))
    sums = scipy.signal.fftconvolve(own * seen, seen[:, ::-1].astype(float), axes=1).sum(axis=0)
    return (sums + sums[::-1])[size - 1 :] / 2


def variograms(problem: Problem, cov: Covariance) -> list[panels.Variogram]:
    """Compute the empirical and the model's variogram along each axis.

    The empirical one is that of the data less their least squares trend. What the data's own
    errors add is taken off, and data whose errors are much larger than the field are left out.
    """
    grid, scenes = problem.grid, problem.scenes()
    model = HostModel(cov, grid)
    precise = precise_data(scenes, grid, problem.geometry.band_axis)
    residuals, observed = (np.reshape(each, (-1, *grid.shape)) for each in precise)
    errors = scenes.measurement.noise_variances()
    curves = []
    for axis, size in enumerate(grid.shape):
        reach = tuple((size - 1) * (a == axis) for a in range(grid.ndim))
        origin = [-int(lags[0]) for lags in model.lags(reach)]
        along = tuple(slice(at, None) if a == axis else at for a, at in enumerate(origin))
        line = model.within(reach)[along]
        empirical, pairs = axis_variogram(residuals, observed, axis + 1)
        if errors is not None:
            added = error_semivariance(np.reshape(errors, observed.shape), observed, axis + 1)
            empirical = empirical - added / np.maximum(pairs, 1)
        lags = np.arange(1, size // 2 + 1)
        curves.append(
            panels.Variogram(
                name=str(problem.geometry.dims[axis]),
                unit=problem.geometry.units[axis],
                distance=lags * grid.spacing[axis],
                empirical=np.where(pairs > 0, empirical, np.nan)[lags],
                fitted=line[0] - line[lags],
            )
        )
    return curves


def draw_fit(problem: Problem, cov: Covariance | None, result: xr.Dataset) -> Figure:
    """Draw a fill of this problem: its points, a few of its layers, or else one slice."""
    result = with_interval(problem, result)
    if problem.readings is not None and not (cov and first_blend(cov)):
        # These data do not show the field's variogram. Nor do their stand-ins, of which the
        # precise ones are those of high counts, or those between the bounds.
        cov = None
    if isinstance(problem, PointProblem):
        figure, place = draw_points(problem, cov, result)
    elif "filled" not in result:
        raise ValueError("The figure of a grid shows what fill gives, not a table from predict.")
    elif problem.geometry.layers:
        figure, place = draw_stack(problem, result)
    else:
        figure, place = draw_slice(problem, cov, result)
    doubt = "THE FIT DID NOT CONVERGE" * (not result.attrs.get("jaxce_converged", 1))
    data = problem.geometry.template
    name = str(data.attrs.get("long_name") or data.name or "")
    family = f"family: {result.attrs['jaxce_family']}" if "jaxce_family" in result.attrs else ""
    figure.suptitle(", ".join(filter(None, [name, family, place, doubt])), wrap=True)
    for text in figure.findobj(Text):
        # Dollar signs in a file's names and units are not formulas.
        text.set_text(text.get_text().replace("$", r"\$"))
    return figure


def draw_slice(problem: Problem, cov: Covariance | None, result: xr.Dataset) -> tuple[Figure, str]:
    """Draw one slice, beside the variograms if there is one covariance, and name that slice."""
    geometry = problem.geometry
    data = shown_grid(problem, result)
    masked = geometry.wrap(problem.excluded)
    gaps = data.isnull().where(~masked)
    where = half_observed_slice(gaps, shown_dims(data, geometry.dims))
    others = [dim for dim in where if dim in geometry.dims]
    scene, maps = data.isel(where), result.isel(where)
    if cov is not None and not (cov.has_spectrum or first_blend(cov)):
        cov = None  # It has neither a variogram nor maps of its parameters to show.
    variogram_column = [["linear"], ["short"]] if cov is not None else [[], []]
    if scene.ndim == 1:
        rows, height = [["series", "series"], ["gap", "sd"]], 3.8
    else:
        last = "draw" if "draws" in result else "spread"
        rows, height = [["data", "filled"], ["sd", last]], panel_height(scene)
    rows = [row + extra for row, extra in zip(rows, variogram_column, strict=True)]
    heights = [height, height] + [3.0] * bool(others)
    figure, axes = plt.subplot_mosaic(
        rows + [["series"] * len(rows[0])] * bool(others),  # type: ignore[arg-type]
        figsize=(PANEL_WIDTH * len(rows[0]), sum(heights) + 0.4),
        height_ratios=heights,
        layout=ConstrainedLayoutEngine(w_pad=0.15, h_pad=0.06),
    )
    if scene.ndim == 1:
        draw_series(axes, scene, maps)
    else:
        draw_maps(axes, scene, maps, masked.isel(where))
    if others:
        cell = half_observed_slice(
            gaps.isel({d: i for d, i in where.items() if d != others[0]}), others
        )
        cell = {dim: index for dim, index in (where | cell).items() if dim != others[0]}
        title = f"At {describe_place(data, {dim: cell[dim] for dim in scene.dims})}"
        panels.show_series(axes["series"], data.isel(cell), result.isel(cell), title)
    if cov is not None and first_blend(cov):
        local = local_maps(cov, geometry.dims, geometry).isel(where, missing_dims="ignore")
        draw_local([axes["linear"], axes["short"]], local, masked.isel(where))
    elif cov is not None:
        draw_variograms(
            axes, variograms(problem, cov), problem.transform, problem.error_sd is not None
        )
    return figure, describe_place(data, where)


def draw_maps(
    axes: dict[str, Axes], data: xr.DataArray, maps: xr.Dataset, masked: xr.DataArray
) -> None:
    """Draw the data, the fill and one draw on one colour scale, and the sd on another."""
    known = maps.filled.values[np.isfinite(maps.filled.values)]
    scale = panels.colour_scale(maps.filled)
    key = "light grey: gaps" if (data.isnull() & ~masked).any() else "no gaps"
    key += ", dark: masked" * bool(masked.any())
    panels.show_map(axes["data"], data, f"{name_of(data).capitalize()} ({key})", masked, **scale)
    panels.show_map(axes["filled"], maps.filled, "Filled", masked, **scale)
    panels.show_sd(axes["sd"], maps.sd, masked)
    if "draws" in maps:
        panels.show_map(axes["draw"], maps.draws.isel(draw=0), "One draw", masked, **scale)
        return
    gaps, histogram = np.isnan(data.values), axes["spread"]
    bins = np.histogram_bin_edges(known, 40).tolist()
    for name, cells, colour in ("data", ~gaps, "tab:blue"), ("filled", gaps, panels.FILL_COLOUR):
        values = (data if name == "data" else maps.filled).values[cells]
        histogram.hist(values[np.isfinite(values)], bins, color=colour, alpha=0.6, label=name)
    histogram.set(title="Values", xlabel=data.attrs.get("units", ""), ylabel="cells")
    histogram.legend(fontsize="small")


def draw_series(axes: dict[str, Axes], data: xr.DataArray, result: xr.Dataset) -> None:
    """Draw the whole series, a close view of its longest gap, and the sd."""
    (dim,) = data.dims
    panels.show_series(axes["series"], data, result, "Data and fill")
    gaps = panels.runs(np.isnan(data.values) & np.isfinite(result.filled.values))
    start, stop = gaps[np.argmax(gaps[:, 1] - gaps[:, 0])] if len(gaps) else (0, 0)
    margin = max(stop - start, 20)
    near = {dim: slice(max(start - margin, 0), stop + margin)}
    x = panels.positions(data, dim)
    numbered = {} if dim in data.coords else {dim: x}
    close = data.assign_coords(numbered).isel(near), result.isel(near)
    panels.show_series(axes["gap"], *close, "The longest gap" if len(gaps) else "The start")
    axes["sd"].fill_between(x, result.sd.values, step="mid", color=panels.FILL_COLOUR)
    axes["sd"].set(title="Standard deviation", xlabel=panels.label(data, dim), ylim=(0, None))
    axes["sd"].set_ylabel(data.attrs.get("units", ""))
    panels.set_ticks(axes["sd"].xaxis, x)


def draw_local(places: Sequence[Axes], local: xr.Dataset, masked: xr.DataArray) -> None:
    """Draw the regions and a local parameter, since a nonstationary field has no one variogram."""
    name = next((each for each in ("range", "range_1") if each in local), list(local)[-1])
    for panel, shown, title in zip(
        places, ("region", name), ("Region", f"Local {name}"), strict=True
    ):
        array = local[shown]
        if array.ndim == 2:
            panels.show_map(panel, array, title, masked, cmap="cividis")
        else:
            panel.plot(panels.positions(array, array.dims[0]), array.values)
            panel.set(title=title, xlabel=panels.label(array, array.dims[0]))


def draw_variograms(
    axes: dict[str, Axes],
    curves: list[panels.Variogram],
    transform: str | None,
    has_errors: bool = False,
) -> None:
    """Draw variograms on linear and log scales, or in one panel per unit if the axes have two."""
    dots = "less trend and errors" if has_errors else "data less trend"
    title = f"Variogram{f' of the {transform}' if transform else ''} (dots: {dots})"
    units = list(dict.fromkeys(curve.unit for curve in reversed(curves)))
    if len(units) == 2:
        for place, unit in zip(("linear", "short"), units, strict=True):
            panels.show_variograms(
                axes[place], [c for c in curves if c.unit == unit], title, "linear"
            )
    else:
        panels.show_variograms(axes["linear"], curves, title, "linear")
        panels.show_variograms(axes["short"], curves, "The same on log scales", "log")


def draw_fields(draws: xr.DataArray, title: str) -> Figure:
    """Draw the first few fields as lines, or as maps of their first slice."""
    draws = draws.isel(draw=slice(MOST_DRAWS))
    long = [dim for dim in draws.dims[1:] if draws.sizes[dim] > 1] or [draws.dims[-1]]
    where = {dim: 0 for dim in draws.dims[1:] if dim not in long[-2:]}
    title = ", ".join(filter(None, [title, describe_place(draws, where)]))
    fields = list(draws.isel(where))
    if len(long) == 1:
        figure, line = plt.subplots(figsize=(2 * PANEL_WIDTH, 4), layout="constrained")
        line.plot(panels.positions(draws, long[0]), np.transpose(fields), linewidth=0.8)
        line.set_xlabel(panels.label(draws, long[0]))
    else:
        rows, columns = (2, 2) if len(fields) == MOST_DRAWS else (1, len(fields))
        size = PANEL_WIDTH * columns, panel_height(fields[0]) * rows + 0.4
        figure, grid = plt.subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False
        )
        most = float(np.abs(fields).max()) or 1.0
        for number, (axes, field) in enumerate(zip(grid.flat, fields, strict=True), 1):
            panels.show_map(axes, field, f"Draw {number}", cmap="RdBu_r", vmin=-most, vmax=most)
    figure.suptitle(textwrap.fill(title, int(10 * figure.get_figwidth())))
    return figure
