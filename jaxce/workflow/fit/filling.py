"""``fill``: a fit, and then its maps."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from jax.sharding import Mesh

from jaxce import thresholds
from jaxce.compilation import background_compilation
from jaxce.covariance import Covariance
from jaxce.embedding.choice import check_model
from jaxce.estimate.unknowns import needs_fit
from jaxce.workflow.data.input_types import Data, Spacing
from jaxce.workflow.data.point_problem import PointProblem, refuse_grid_options
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.targets import Targets, refuse_map_options
from jaxce.workflow.fill.maps import fill_problem, window_for
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.point_results import MapRequest, point_table
from jaxce.workflow.fit.fitting import fit_problem
from jaxce.workflow.fit.options import FitOptions, split_keywords
from jaxce.workflow.fit.posing import check_family_options, pose_for
from jaxce.workflow.fit.regions import checked_regions
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.tiled_filling import fit_and_fill_tiles, pose_raster
from jaxce.workflow.tiles.raster import needs_tiles, refuse_with_tiles
from jaxce.workflow.tiles.wanted import Limits


def fill(
    data: Data,
    covariance: Covariance | None = None,
    *,
    draws: int = 0,
    denoise: bool = False,
    quantiles: Sequence[float] | None = None,
    sd_error: float = 0.03,
    parameter_uncertainty: bool = False,
    max_distance: float | None = None,
    holes_only: bool = False,
    dates: Any = None,
    fill_unseen: bool = False,
    resolution: Spacing | None = None,
    like: xr.DataArray | xr.Dataset | None = None,
    tiles: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fit a Gaussian field to the data and fill their gaps: ``fit(data, ...).fill(...)``.

    Unlike ``fit``, it may stop estimating once further steps would move the map by under 2% of
    its sd, as an RMS over the gaps. The attribute ``jaxce_map_movement`` then holds that fraction.

    Args:
        draws: How many plausible complete maps to draw.
        denoise: Give the field without its nugget and without the data's errors, everywhere.
            For counts and flags, give the intensity or the probability.
        quantiles: Levels between 0 and 1, such as ``(0.025, 0.975)``. They add the variable
            ``quantiles``, along "quantile".
        sd_error: The relative RMS Monte Carlo error allowed in ``sd``.
        parameter_uncertainty: Mix the maps over 8 to 32 likely values of the covariance's
            parameters, each of which costs a solve. It matters for few data or a long range.
        max_distance: Leave cells unfilled that are farther than this from any datum, in the grid's
            units. In a stack with a time axis it is measured within each map.
        holes_only: Leave gaps unfilled that touch the border of the map.
        dates: For a stack, the dates of the result's layers, which need not be the data's.
        fill_unseen: Also fill the sites of a stack at which no date has a datum, such as land.
        resolution: For ``Points``, the size of the map's cells in the coordinates' units. By
            default there are a few cells for each point.
        like: For ``Points``, a raster whose cells and CRS the map takes instead.
        tiles: Fill a raster in tiles with at most so many cells along a side, and return a lazy
            Dataset of Dask arrays. A Dask array that is too large for memory gets tiles anyway.
        mesh: The devices to spread the draws over; by default all local ones.
        options: Those of ``jaxce.fit``, such as ``mask``, ``family`` and ``local_scale``.

    Returns:
        A Dataset on the input's coordinates. ``filled`` is the conditional mean, and the data
        where they were observed. ``sd`` is that of the value that would have been observed: it
        includes the nugget and the uncertainty of the trend, but no ``error_sd``, and that of the
        covariance's parameters only on request. ``observed`` marks the data, and ``draws`` has
        a first dimension "draw". If a local scale was used, ``scale`` is its map. The automatic
        model also hides some data, and the attribute ``jaxce_coverage`` is the share of them that
        its 95% intervals held.

    Example:
        >>> out = fill(np.array([1.0, np.nan, 3.0]), jaxce.Exponential(1.0, 2.0), progress=False)
        >>> out.filled.values.round(3).tolist()
        [1.0, 2.0, 3.0]
    """
    data_keywords, others = split_keywords(options)
    fitting = FitOptions.from_keywords(covariance, progress=progress, **others)
    in_parts = holes_only or max_distance is not None or options.get("replicates") is not None
    room = thresholds.bytes_per_cell(needs_fit(covariance), in_parts)
    filling = FillOptions(draws, denoise, sd_error, mesh, quantiles, parameter_uncertainty)
    if tiles is not None or needs_tiles(
        data, thresholds.bytes_per_cell(needs_fit(covariance), False)
    ):
        refuse_with_tiles(dates=dates, resolution=resolution, like=like)
        raster = pose_raster(data, covariance, fitting, **data_keywords)
        limits = Limits(max_distance, holes_only, fill_unseen)
        return fit_and_fill_tiles(raster, tiles, limits, covariance, fitting, filling)[-1]
    problem = pose_for(data, covariance, fitting, **data_keywords, bytes_per_cell=room)
    if isinstance(problem, PointProblem):
        refuse_grid_options(holes_only=holes_only, fill_unseen=fill_unseen)
        request = MapRequest.of(
            problem, resolution=resolution, like=like, dates=dates, max_distance=max_distance
        )
        return request.as_map(
            fit_and_predict(problem, covariance, fitting, filling, request.targets)[1], problem
        )
    refuse_map_options(resolution, like)
    problem = problem.limited_to(max_distance, holes_only, fill_unseen).at_dates(dates)
    return fit_and_fill(problem, covariance, fitting, filling)[1]


def fit_and_predict(
    problem: PointProblem,
    covariance: Covariance | None,
    fitting: FitOptions,
    filling: FillOptions,
    targets: Targets,
) -> tuple[Fit | None, xr.Dataset]:
    """Do what ``fit_and_fill`` does, for points and the table of predictions at these targets."""
    filling.check(problem)
    check_family_options(problem, fitting)
    if isinstance(covariance, Covariance) and not needs_fit(covariance):
        check_model(covariance, problem.geometry.grid)
        filling = filling.as_chosen_by(fitting)
        return None, point_table(
            problem, covariance, targets, filling, fitting.seed, fitting.progress
        )
    fitted = fit_problem(problem, covariance, fitting, filling)
    return fitted, fitted._predict(fitted._as_fitted(problem), targets, filling, fitting.seed)


def fit_and_fill(
    problem: Problem, covariance: Covariance | None, fitting: FitOptions, filling: FillOptions
) -> tuple[Fit | None, xr.Dataset]:
    """Fit and fill posed data. Returns the fit, or None if nothing was estimated, and the maps."""
    filling.check(problem)
    check_family_options(problem, fitting)
    if isinstance(covariance, Covariance):
        if filling.for_field(problem).denoise:
            covariance.check_denoising()
        if not needs_fit(covariance):
            checked_regions(fitting.regions, covariance, problem, "scoring", None)
            known = fitting.embedding, fitting.seed, fitting.progress
            return None, fill_problem(problem, covariance, filling.as_chosen_by(fitting), *known)
    part = problem
    if problem.geometry.layers:
        part = problem.at_own_dates()
    elif fitting.regions is None:  # Regions are mapped on the whole grid.
        part = problem.part(slice(None), window_for(problem, covariance, fitting.embedding))
    with background_compilation():  # The fill's programs go on compiling after the fit has ended.
        fitted = fit_problem(part, covariance, fitting, filling)
        return fitted, fitted._fill(fitted._as_fitted(problem), filling, fitting.seed)
