"""Predictions at any places, mixed over draws of the parameters."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.io.limits import check_size
from jaxce.workflow.data.point_problem import PointProblem, as_points
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.targets import Targets
from jaxce.workflow.fill.options import BYTES_PER_DRAWN_CELL, FillOptions
from jaxce.workflow.fill.point_results import point_table
from jaxce.workflow.fill.prediction import joined
from jaxce.workflow.fill.results import Maps, Results, results_from
from jaxce.workflow.posterior.maps import DENOISING_DRAWS, MEMBER_SD_ERROR, thin_draws
from jaxce.workflow.posterior.model import DataModel
from jaxce.workflow.report.progress import Progress

PARAMETER_DRAWS = DENOISING_DRAWS
ERROR = "jaxce_approximation_error"


def terms_at(problem: Problem, cov: Covariance, targets: Targets) -> np.ndarray:
    """Return the trend's terms ``(terms, bands, targets)``. They are 0 where one is not usable."""
    shape = len(problem.terms()), max(len(problem.geometry.band_labels), 1)
    terms = np.zeros((*shape, len(targets.usable)))
    if terms.size and targets.usable.any():
        own = problem if isinstance(problem, PointProblem) else as_points(problem, 0)
        whole, points = joined(own, cov, targets)
        rows = [term[0, points] for term in whole.terms().values()]
        terms[..., targets.usable] = np.reshape(rows, (*shape, -1))
    return terms


def table_given(
    problem: Problem,
    model: DataModel,
    values: np.ndarray,
    targets: Targets,
    terms: np.ndarray,
    options: FillOptions,
    seed: int,
) -> xr.Dataset:
    """Predict on the transformed scale, given one draw of the covariance and of the trend.

    The trend is not estimated anew, which would ignore its prior. ``terms`` is from ``terms_at``.
    """
    cov, usable, count = model.covariance(values), problem.usable(), len(model.terms)
    coefficients, residuals = np.full((len(problem.values), count), np.nan), problem.values.copy()
    if count:
        coefficients[usable] = values[model.first_coefficient :].reshape(count, -1).T
        residuals[usable] -= model.mean(values)
    centred = replace(problem, values=residuals, trend=None, transform=None)
    table = point_table(centred, cov, replace(targets, covariates={}), options, seed, False)
    trend = np.tensordot(coefficients, terms, 1).reshape(table["mean"].shape)
    for name, variable in table.items():  # A replicate without a trend of its own becomes NaN.
        variable.values += 0 * trend if name == "sd" else trend
    return table


def mixed_table(
    problem: Problem,
    model: DataModel,
    values: np.ndarray,
    targets: Targets,
    options: FillOptions,
    count: int,
    seed: int,
    progress: Progress,
) -> xr.Dataset:
    """Return the table of ``point_table`` for the mixture over ``count`` draws of the parameters.

    ``values`` holds all their draws, ``(chain, draw, values)``.
    """
    typical, random = model.covariance(np.median(values, axis=(0, 1))), np.random.default_rng(seed)
    terms = terms_at(problem, typical, targets)
    shape = len(problem.values), *terms.shape[1:]
    check_size(shape, bytes_per_cell=BYTES_PER_DRAWN_CELL * options.draws + 1)

    def given(row: np.ndarray, own: FillOptions) -> xr.Dataset:
        progress.bar.update()
        own = replace(own, quantiles=None)
        return table_given(problem, model, row, targets, terms, own, int(random.integers(2**31)))

    with workflow_settings(problem.values.size + len(targets.usable)):
        progress.stage("Kriging for each draw")
        # The errors of the members' sds are independent, and average out.
        sd_error = MEMBER_SD_ERROR * min(math.sqrt(count / PARAMETER_DRAWS), 1)
        member, rows = replace(options, draws=0, sd_error=sd_error), thin_draws(values, count)
        first = given(rows[0], member)
        change, square, error = 0.0, first["sd"].values ** 2, first.attrs[ERROR]
        for row in rows[1:]:
            table = given(row, member)
            departure = table["mean"].values - first["mean"].values
            change, square = change + departure, square + departure**2 + table["sd"].values ** 2
            error += table.attrs[ERROR]
        progress.stage("Conditional draws")
        drawing = replace(options, draws=1, sd_error=0.5)
        draws = [given(row, drawing)["draws"][0] for row in thin_draws(values, options.draws)]

    mean, variance = first["mean"].values + change / count, square / count - (change / count) ** 2
    maps = Maps(mean, variance.clip(min=0) ** 0.5, np.reshape(draws, (len(draws), *mean.shape)))
    results = results_from(problem, maps, 1.0, options.denoise, options.levels, seed)
    return as_table(first, results, options.levels, error / count)


def as_table(
    layout: xr.Dataset, results: Results, levels: tuple[float, ...], error: float
) -> xr.Dataset:
    """Put a mixture's results, and the ``ERROR`` of its kriging, in the layout of one member."""
    table = layout[["mean", "sd"]].copy(data={"mean": results.mean, "sd": results.sd})
    dims, attrs = table["mean"].dims, table["mean"].attrs
    if len(results.draws):
        table["draws"] = ("draw", *dims), results.draws, attrs
    if levels:
        table["quantiles"] = ("quantile", *dims), results.quantiles, attrs
        table.coords["quantile"] = list(levels)
    return table.assign_attrs({ERROR: round(error, 4)})
