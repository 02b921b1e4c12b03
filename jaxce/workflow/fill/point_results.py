"""Predictions as Datasets: a table along "point", or a map."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance, Nugget
from jaxce.io import cf
from jaxce.io.limits import check_size
from jaxce.scattered.entries import check_formula
from jaxce.version import __version__
from jaxce.workflow.data.layers import BAND
from jaxce.workflow.data.point_problem import PointProblem, as_points
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readouts import is_intensity
from jaxce.workflow.data.separation import AT_ONE_BOUND, is_at_one_bound
from jaxce.workflow.data.targets import Targets, map_frame, map_targets, within_reach
from jaxce.workflow.fill.maps import result_attributes
from jaxce.workflow.fill.options import BYTES_PER_DRAWN_CELL, FillOptions
from jaxce.workflow.fill.prediction import in_every_band, predict_at
from jaxce.workflow.fill.propagation import settled_problem
from jaxce.workflow.fill.results import Maps, results_from
from jaxce.workflow.fill.scaling import SCALE_ATTRIBUTES, scale_at
from jaxce.workflow.fill.self_check import check_coverage
from jaxce.workflow.report.progress import Progress


def point_table(
    problem: Problem,
    cov: Covariance | None,
    targets: Targets,
    options: FillOptions,
    seed: int,
    progress: bool,
) -> xr.Dataset:
    """Predict at the targets, and return ``mean``, ``sd`` and any ``draws`` on the data's scale.

    Without a covariance, the data lie exactly on their trend.
    """
    geometry, count = problem.geometry, len(targets.usable)
    shape = len(problem.values), max(len(geometry.band_labels), 1), count
    check_size(shape, bytes_per_cell=BYTES_PER_DRAWN_CELL * options.draws + 1)
    if cov is not None and is_at_one_bound(problem):
        warnings.warn(AT_ONE_BOUND, stacklevel=4)
        cov = None
    if cov is not None:
        check_formula(cov)
    known = targets.known_or_usual(problem, options.denoise)
    values, error = np.full((2 + options.draws, *shape), np.nan), 0.0
    with workflow_settings(problem.values.size + count), Progress(progress) as shown:
        if cov is not None:
            problem = settled_problem(problem, cov, seed, shown)
        gaussian, kriging = replace(problem, readings=None), options.for_field(problem)
        for scene in problem.usable():
            own = gaussian if isinstance(gaussian, PointProblem) else as_points(gaussian, scene)
            found = predict_at(own, cov, targets, kriging, seed + int(scene), shown)
            rows = np.vstack(found[:3]).reshape(len(values), shape[1], targets.usable.sum())
            values[:, scene][..., targets.usable], error = rows, max(error, found.error)
        scale, checked = None, dict[str, object]()
        if cov is not None:
            places = in_every_band(problem, targets)
            if (usable := scale_at(problem, cov, options.local_scale, shown, places)) is not None:
                scale = np.full(shape, np.nan)
                scale[..., targets.usable] = usable.reshape(*shape[:2], targets.usable.sum())
            if options.self_check:
                checked = check_coverage(problem, cov, options.local_scale, None, seed, shown)
    results = results_from(
        problem.without_randomness() if cov is None else problem,
        Maps(values[0], values[1], values[2:]).scaled(scale),
        known,
        options.denoise,
        options.levels,
        seed,
    )
    band = None if geometry.band_axis is None else geometry.dims[geometry.band_axis]
    leading = [dim for dim in (geometry.stack, band) if dim is not None]
    dims, sizes = (*leading, "point"), (*(geometry.template.sizes[dim] for dim in leading), count)
    mean, sd = (x.reshape(sizes) for x in results[:2])
    units = {k: v for k, v in geometry.template.attrs.items() if k == "units"}
    units = {} if is_intensity(problem, options.denoise) else units
    variables = {"mean": (dims, mean, units), "sd": (dims, sd, units)}
    for name, dim, rows in (
        ("draws", "draw", results.draws),
        ("quantiles", "quantile", results.quantiles),
    ):
        if len(rows):
            variables[name] = (dim, *dims), rows.reshape(len(rows), *sizes), units
    if scale is not None:
        variables["scale"] = dims, scale.reshape(sizes), SCALE_ATTRIBUTES
    coords: dict[Any, Any] = {
        n: ("point", own) for n, own in targets.coordinates.columns.items() if n not in leading
    }
    coords |= {
        dim: geometry.template[dim].variable for dim in leading if dim in geometry.template.coords
    }
    coords |= {"quantile": list(options.levels)} if options.levels else {}
    attrs = result_attributes(problem, cov or Nugget(0.0), seed) | checked
    attrs |= {"jaxce_approximation_error": round(error, 4), "jaxce_version": __version__}
    return xr.Dataset(variables, coords, attrs)


@dataclass(frozen=True, eq=False)
class MapRequest:
    """A map of scattered data, checked before any long work.

    Attributes:
        frame: An array with the map's dimensions and coordinates.
        wanted: True at its cells that are to get a value, in C order.
    """

    frame: xr.DataArray
    targets: Targets
    wanted: np.ndarray

    @classmethod
    def of(
        cls,
        problem: PointProblem,
        *,
        resolution: Any = None,
        like: Any = None,
        dates: Any = None,
        max_distance: float | None = None,
        trend: Any = None,
    ) -> "MapRequest":
        """Lay out the map that these keywords of ``fill`` ask for."""
        frame = map_frame(problem, resolution, like, dates)
        targets = map_targets(problem, frame, trend, like)
        limited = max_distance is not None
        return cls(
            frame,
            targets,
            within_reach(problem, targets, max_distance) if limited else targets.usable,
        )

    def as_map(self, table: xr.Dataset, problem: PointProblem) -> xr.Dataset:
        """Give a table of predictions at the targets the layout of the map."""
        frame, subject = self.frame, problem.geometry.template.name or "values"

        def on_frame(column: xr.DataArray, what: str) -> xr.DataArray:
            values = np.where(self.wanted, column.values, np.nan)
            coords = dict(frame.coords) | {
                d: column[d].variable for d in column.dims if d in (BAND, "quantile")
            }
            dims = (*column.dims[:-1], *frame.dims)
            result = xr.DataArray(values.reshape(*column.shape[:-1], *frame.shape), coords, dims)
            # As in a stack, the dates come before the bands.
            dates = [dim for dim in frame.dims[:1] if cf.is_time(frame, dim)]
            result = result.transpose("draw", "quantile", *dates, ..., missing_dims="ignore")
            return cf.link_crs(result.assign_attrs(long_name=f"{subject}, {what}"))

        variables = {
            "filled": on_frame(table["mean"], "predicted"),
            "sd": on_frame(table["sd"], "standard deviation"),
        }
        variables["observed"] = cf.link_crs(
            xr.zeros_like(variables["sd"], bool).assign_attrs(long_name="observed cells")
        )
        if "draws" in table:
            variables["draws"] = on_frame(table["draws"], "conditional draws")
        if "quantiles" in table:
            variables["quantiles"] = on_frame(table["quantiles"], "quantiles")
        if "scale" in table:
            variables["scale"] = on_frame(table["scale"], "").assign_attrs(SCALE_ATTRIBUTES)
        return xr.Dataset(variables, attrs=table.attrs)
