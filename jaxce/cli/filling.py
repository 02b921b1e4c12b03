"""``jaxce fill``."""

import functools
import math
import os
from typing import TYPE_CHECKING, Any

import click
import xarray as xr

import jaxce
from jaxce import thresholds
from jaxce.cli.fitting import (
    estimate,
    layers_for,
    pop_estimator_options,
    posterior_fill_options,
    status,
)
from jaxce.cli.inputs import Inputs, files_of
from jaxce.cli.outputs import Outputs
from jaxce.cli.point_filling import fill_points
from jaxce.cli.point_inputs import TEXT_FLAGS, read_data
from jaxce.cli.point_targets import Layout
from jaxce.cli.reporting import shows_progress
from jaxce.cli.tiled_filling import TileFlags, fill_tiles
from jaxce.estimate.unknowns import needs_fit
from jaxce.families.choice import GAUSSIAN, named_family
from jaxce.io.lazy import reading_lazily
from jaxce.io.limits import check_size
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.input_types import Spacing
from jaxce.workflow.data.layers import LayerRequest
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readings import describe_family
from jaxce.workflow.fill.maps import window_for
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.filling import fit_and_fill
from jaxce.workflow.fit.fitting import fit_problem
from jaxce.workflow.fit.options import FitOptions, split_keywords
from jaxce.workflow.fit.posing import pose_for
from jaxce.workflow.fit.record import Setting
from jaxce.workflow.fit.slices import fill_each_scene
from jaxce.workflow.tiles.raster import UnsuitableForTilesError, refuse_with_tiles
from jaxce.workflow.tiles.wanted import Limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fill(
    *,
    output: str,
    plot: str | None,
    draws: int,
    quantiles: tuple[float, ...] | None,
    denoise: bool,
    parameter_uncertainty: bool,
    max_distance: float | None,
    holes_only: bool,
    dates: tuple[str, ...],
    fill_unseen: bool,
    resolution: Spacing | None,
    like: str | None,
    at: str | None,
    model: str | None,
    slices: str | None,
    tiles: int | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
    **options: Any,
) -> int:
    """Fit or load a model, fill the data, and write the maps and the figure."""
    estimating = pop_estimator_options(options)
    _check_combination(estimating, model, slices, options["replicates"])
    days = [date.strip() for each in dates for date in each.split(",")] or None
    text = {name: options[name] for name in TEXT_FLAGS}
    layout = Layout(resolution, like, at, days, max_distance, options["crs"], text)
    layout.check(output)
    if model is not None and options["regions"] is not None:
        raise click.UsageError("--regions does not go with --model, which holds its own.")
    outputs = Outputs(
        output, plot, overwrite, quiet, quantiles or (), bool(estimating.get("local_scale"))
    )
    outputs.check(inputs=[*files_of(*options["paths"]), *filter(None, [model])])
    saved = None if model is None else jaxce.load(model)
    if saved is not None:
        estimating.setdefault("seed", saved.seed)
        if "local_scale" in estimating:
            saved = saved._with_local_scale(estimating.pop("local_scale"))
        _check_same_law(
            saved._setting, estimating.pop("family", None), estimating.pop("bounds", None)
        )
    layers = layers_for(estimating, options["regions"])
    if saved is not None or slices is not None:
        layers = LayerRequest(covariance=layers.covariance if saved is None else saved.covariance)
    covariance, progress = estimating.pop("covariance", None), shows_progress(quiet)
    if slices is not None:
        options["replicates"] = slices
    in_parts = holes_only or max_distance is not None or options["replicates"] is not None
    estimates = saved is None and needs_fit(covariance)
    room = thresholds.bytes_per_cell(estimates, in_parts)
    of_points = saved is not None and saved._setting.scattered
    read = functools.partial(
        read_data,
        options,
        {"--resolution": resolution, "--like": like, "This --model": model if of_points else None},
        has_sites=at is not None,
        order=saved._setting.dims if saved is not None else (),
        layers=layers,
        bytes_per_cell=room,
    )
    filling = FillOptions(
        draws, denoise, quantiles=quantiles, parameter_uncertainty=parameter_uncertainty
    )
    flags = TileFlags(tiles, workers, scheduler)

    def by_tiles() -> int:
        refuse_with_tiles(**{"--slices": slices, "--dates": days, "--at": at})
        with reading_lazily():
            lazy = read()
        if lazy.points is not None:
            raise UnsuitableForTilesError(
                "Input of points does not go with tiles, which are for rasters."
            )
        inputs = Inputs(lazy.data, lazy.keywords, lazy.files)
        own, limits = saved or covariance, Limits(max_distance, holes_only, fill_unseen)
        return fill_tiles(inputs, flags, limits, outputs, filling, own, estimating, progress)

    def by_tiles_instead(too_large: MemoryError) -> int:
        if os.environ.get("JAXCE_MAX_CELLS"):  # The user has said what is too large.
            raise too_large
        try:
            return by_tiles()
        except (UnsuitableForTilesError, ImportError, MemoryError) as error:
            also = f" Nor can it be filled by tiles: {error}" * (str(error) != str(too_large))
            raise MemoryError(f"{too_large}{also}") from error

    if any(flag is not None for flag in flags):
        return by_tiles()
    try:
        given = read()
    except MemoryError as error:
        return by_tiles_instead(error)
    if given.points is not None or at is not None:
        if holes_only or fill_unseen or slices is not None:
            raise click.UsageError(
                "--holes-only, --fill-unseen and --slices are for filling a grid, not for points."
            )
        return fill_points(given, layout, outputs, filling, covariance, saved, estimating, progress)
    if dates and (slices is not None or estimating.get("method") == "mcmc"):
        raise click.UsageError("--dates goes with neither --slices nor --method mcmc.")
    data, data_keywords, files = given.data, given.keywords, given.files
    if not dates:
        outputs.check(data, files, draws)

    posing, others = split_keywords(data_keywords | estimating)
    fitting = None
    if others.get("method") != "mcmc":
        fitting = FitOptions.from_keywords(covariance, progress=progress, **others)
    if saved is not None:
        problem = saved._pose(data, **posing, bytes_per_cell=room)
    elif fitting is None or slices is not None:
        problem = pose(data, **posing, covariance=covariance, bytes_per_cell=room)
    else:
        problem = pose_for(data, covariance, fitting, **posing, bytes_per_cell=room)
    problem, shown = problem.limited_to(max_distance, holes_only, fill_unseen), data
    if dates:
        problem = problem.at_dates(days)
        shown = _at_shown_dates(data, problem)
        outputs.check(shown, files, draws)
    filling = outputs.with_figure_levels(filling, problem)
    filling.check(problem)
    if in_parts and options["replicates"] is None and fitting is not None:
        # The reader could not know how large the part with the wanted gaps would be.
        part = problem.values[0][
            window_for(problem, saved.covariance if saved else covariance, None)
        ]
        try:
            check_size(part.shape, bytes_per_cell=thresholds.bytes_per_cell(estimates, False))
        except MemoryError as error:
            return by_tiles_instead(error)

    if fitting is None:
        posterior = estimate(data, covariance=covariance, progress=progress, **posing, **others)
        outputs.say(f"{posterior.summary()}\n")
        limits: dict[str, Any] = {"max_distance": max_distance, "holes_only": holes_only}
        limits |= {"fill_unseen": True} if fill_unseen else {}
        result = posterior.fill(**posterior_fill_options(filling), **limits)
        covariance = None  # There is no single one for the figure's variogram.
    elif slices is not None:
        result = fill_each_scene(problem, saved or covariance, fitting, filling)
        covariance = None
    elif saved is not None:
        result = saved._fill(problem, filling, fitting.seed, progress)
        covariance = saved.covariance
    else:
        fitted, result = fit_and_fill(problem, covariance, fitting, filling)
        if fitted is None and "method" in others:  # A fixed model's likelihood was asked for.
            fitted = fit_problem(problem, covariance, fitting)
        if fitted is not None:
            outputs.say_fit(fitted)
            problem, covariance = fitted._as_fitted(problem), fitted.covariance

    def figure() -> "Figure":
        from jaxce.workflow.report.figure import draw_fit

        return draw_fit(problem, covariance, result)

    outputs.say_counts(*_counts(problem, result))
    result.attrs["jaxce_converged"] = int(not status())
    outputs.write(result, figure, like=shown)
    return status()


def _check_combination(
    estimating: dict[str, Any], model: str | None, slices: str | None, replicates: str | None
) -> None:
    for name in estimating:
        if model is not None and name not in ("seed", "family", "bounds", "local_scale"):
            flag = name.replace("_", "-")
            raise click.UsageError(f"--{flag} does not go with --model, which is already fitted.")
    if slices is not None and replicates is not None:
        raise click.UsageError("Give either --slices or --replicates, not both.")
    if slices is not None and estimating.get("method") == "mcmc":
        raise click.UsageError("--slices does not go with --method mcmc.")


def _check_same_law(saved: Setting, family: Any, bounds: tuple[float, float] | None) -> None:
    """Refuse a family or bounds that are not those of a saved fit. A name fits any parameters."""
    given = named_family(family)
    is_same = type(given) is type(saved.family)
    if is_same and not isinstance(family, str | None):
        fixed = {name: value for name, value in vars(given).items() if value is not None}
        is_same = fixed.items() <= vars(saved.family).items()
    differing = {
        "--family": family is not None and not is_same,
        "--bounds": bounds not in (None, saved.bounds or (-math.inf, math.inf)),
    }
    for flag in (flag for flag, differs in differing.items() if differs):
        own = (
            describe_family(saved.family, saved.bounds)
            if saved.family or saved.bounds
            else GAUSSIAN
        )
        raise click.UsageError(f"{flag} contradicts --model, whose data are {own}. Leave it out.")


def _at_shown_dates(data: xr.DataArray, problem: Problem) -> xr.DataArray:
    """Return the input at the dates that the results will have."""
    geometry = problem.geometry
    dim = geometry.dims[0]
    numbered = data.assign_coords({dim: data[dim]})  # It may have had no coordinate.
    like = numbered.reindex({dim: geometry.template[dim].values[geometry.shown]})
    like.encoding = data.encoding
    return like


def _counts(problem: Problem, result: xr.Dataset) -> tuple[int, int, int, int]:
    shown = slice(None) if problem.geometry.shown is None else problem.geometry.shown
    observed, masked = int(result.observed.sum()), int(problem.excluded[:, shown].sum())
    filled = int((result.filled.notnull() & ~result.observed).sum())
    return observed, filled, masked, result.filled.size - observed - masked - filled
