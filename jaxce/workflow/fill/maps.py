"""The filled map, its standard deviations and draws."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import xarray as xr

from jaxce import thresholds
from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.io.limits import check_size
from jaxce.measurement.neighbours import Neighbours
from jaxce.version import __version__
from jaxce.workflow.data.problem import Problem, warn_of_unusable
from jaxce.workflow.data.readings import APPROXIMATION
from jaxce.workflow.data.readouts import is_intensity
from jaxce.workflow.data.separation import AT_ONE_BOUND, is_at_one_bound
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.propagation import settled_problem
from jaxce.workflow.fill.results import Maps, Results, results_from
from jaxce.workflow.fill.scaling import SCALE_ATTRIBUTES, scale_maps
from jaxce.workflow.fill.scene import scene_maps
from jaxce.workflow.fill.self_check import check_coverage
from jaxce.workflow.report.progress import Progress
from jaxce.workflow.report.stack_words import model_in_words, treatment


def conditional_maps(
    problem: Problem,
    cov: Covariance,
    seed: int,
    progress: Progress,
    options: FillOptions,
    embedding: Embedding | None = None,
    neighbours: Neighbours | None = None,
) -> Maps:
    """Compute the conditional mean, sd and draws of each scene, which has its own trend.

    A family's stand-ins must have settled. It raises a RuntimeError if a solve does not converge.
    """
    shape, draws = problem.values.shape, options.draws
    check_model(cov, problem.grid, embedding)
    if embedding is not None:
        embedding.check(cov, problem.grid)
    options = options.for_field(problem)
    maps = Maps(np.full(shape, np.nan), np.full(shape, np.nan), np.full((draws, *shape), np.nan))
    for number, scene in enumerate(problem.usable()):
        values = problem.values[scene]
        is_complete = np.isfinite(values[problem.wanted[scene]]).all()
        if is_complete and not options.denoise and problem.readings is None:
            maps.mean[scene], maps.sd[scene], maps.draws[:, scene] = values, 0, values
            continue
        own = jax.tree.map(lambda x, n=number: np.asarray(x)[n], neighbours)
        maps.mean[scene], maps.sd[scene], maps.draws[:, scene] = scene_maps(
            problem, scene, cov, seed, progress, options, embedding, own
        )
    return maps


def trend_maps(problem: Problem, draws: int) -> Maps:
    """Return the maps of data that lie exactly on their trend, which is then certain."""
    mean, usable = np.full(problem.values.shape, np.nan), problem.usable()
    scenes = problem.scenes()
    fitted = np.einsum("sct,st->sc", scenes.columns[..., 1:], scenes.ordinary)
    known = np.broadcast_to(problem.mean, mean.shape)[usable]
    mean[usable] = known + fitted.reshape(known.shape)
    for scene in usable:
        # Round-off must not turn a dry day into one of tiny negative rain.
        seen = problem.values[scene][problem.observed[scene]]
        if seen.size and np.ptp(seen) == 0 and not problem.mean.ndim:
            mean[scene] = seen[0]
    return Maps(mean, np.where(np.isnan(mean), np.nan, 0), np.repeat(mean[None], draws, 0))


def window_for(
    problem: Problem, cov: Covariance | None, embedding: Embedding | None
) -> tuple[slice, ...]:
    """Return the part of the grid to work on.

    A torus that the user chose, or a model that is not stationary, needs all of it.
    """
    movable = embedding is None and (
        not problem.geometry.layers if cov is None else cov.has_spectrum
    )
    return problem.wanted_window() if movable else (slice(None),) * problem.grid.ndim


def as_dataset(
    problem: Problem,
    maps: Maps,
    denoise: bool,
    attrs: dict[str, object],
    levels: tuple[float, ...] = (),
    seed: int = 0,
    scale: np.ndarray | None = None,
) -> xr.Dataset:
    """Put the maps in a Dataset, on the data's own scale and in the input's layout."""
    known = np.ones(())
    if problem.readings is not None:
        needed, known = problem.wanted & (denoise | ~problem.observed), problem.readings.known
        maps = maps._replace(mean=np.where(needed, maps.mean, np.nan))
    results = results_from(problem, maps, known, denoise, levels, seed)
    return label_results(problem, results, denoise, attrs, levels, scale)


def label_results(
    problem: Problem,
    results: Results,
    denoise: bool,
    attrs: dict[str, object],
    levels: tuple[float, ...],
    scale: np.ndarray | None = None,
) -> xr.Dataset:
    """Do the rest of ``as_dataset``, for results that are on the data's own scale."""
    (filled, sd, draws, quantiles), geometry, observed = results, problem.geometry, problem.observed
    if not denoise:
        filled, draws, quantiles = (
            np.where(observed, geometry.values, each) for each in (filled, draws, quantiles)
        )
        sd = np.where(observed, 0.0, sd)
    original = geometry.template.attrs
    subject = original.get("long_name") or geometry.template.name or "values"

    def label_map(array: np.ndarray, what: str, leading: tuple[str, ...] = ()) -> xr.DataArray:
        result = geometry.wrap(np.where(problem.wanted, array, np.nan), leading)
        if is_intensity(problem, denoise):
            result.attrs.pop("units", None)
        return result.assign_attrs(long_name=f"{subject}, {what}")

    def keep_attributes(array: xr.DataArray, *kept: str) -> xr.DataArray:
        names = ("long_name", "grid_mapping", *kept)
        array.attrs = {name: value for name, value in array.attrs.items() if name in names}
        return array

    variables = {
        "filled": label_map(filled, "denoised" if denoise else "filled"),
        "sd": keep_attributes(label_map(sd, "standard deviation"), "units"),
        "observed": keep_attributes(
            geometry.wrap(observed).assign_attrs(long_name="observed cells")
        ),
    }
    if len(draws):
        variables["draws"] = label_map(draws, "conditional draws", ("draw",))
    if levels:
        labelled = label_map(quantiles, "quantiles", ("quantile",))
        variables["quantiles"] = labelled.assign_coords(quantile=list(levels))
    if scale is not None:
        # The input may have a coordinate of that name.
        name = "local_scale" if "scale" in {*geometry.template.coords, *geometry.dims} else "scale"
        variables[name] = keep_attributes(label_map(scale, "")).assign_attrs(SCALE_ATTRIBUTES)
    result = xr.Dataset(variables, attrs=attrs | {"jaxce_version": __version__})
    return result if geometry.shown is None else result.isel({geometry.dims[0]: geometry.shown})


def constant_dataset(
    problem: Problem, cov: Covariance, options: FillOptions, seed: int
) -> xr.Dataset:
    """Return what ``fill`` gives for data that lie exactly on their trend."""
    maps, attrs = trend_maps(problem, options.draws), result_attributes(problem, cov, seed)
    return as_dataset(problem.without_randomness(), maps, options.denoise, attrs, options.levels)


def fill_problem(
    problem: Problem,
    cov: Covariance,
    options: FillOptions,
    embedding: Embedding | None,
    seed: int,
    progress: bool,
    neighbours: Neighbours | None = None,
) -> xr.Dataset:
    """Fill the problem with a known covariance, and return the Dataset that ``fill`` gives."""
    warn_of_unusable(problem, "are left unfilled; as a lattice axis they would be filled")
    if is_at_one_bound(problem):
        warnings.warn(AT_ONE_BOUND, stacklevel=4)
        return constant_dataset(problem, cov, options, seed)
    window = window_for(problem, cov, embedding)
    part = problem.part(slice(None), window)
    check_size(part.grid.shape, bytes_per_cell=thresholds.KRIGING_BYTES_PER_CELL)
    if neighbours is not None and neighbours.order.shape[1] != part.grid.size:
        neighbours = None  # They were found for the whole grid.
    with workflow_settings(part.values.size), Progress(progress) as shown:
        part = settled_problem(part, cov, seed, shown)
        maps = conditional_maps(part, cov, seed, shown, options, embedding, neighbours)
        scale, checked = None, dict[str, object]()
        if np.any(part.wanted & (maps.sd > 0)) or options.local_scale:
            scale = scale_maps(part, cov, options.local_scale, shown, embedding, neighbours)
            if options.self_check:
                checked = check_coverage(part, cov, options.local_scale, embedding, seed, shown)
        maps = maps.scaled(scale)
    if problem.readings is not None and part.readings is not None:
        problem = replace(problem, readings=replace(problem.readings, family=part.readings.family))

    def on_whole_grid(array: np.ndarray) -> np.ndarray:
        whole = np.full((*array.shape[: -len(window)], *problem.grid.shape), np.nan)
        whole[(slice(None),) * (array.ndim - len(window)) + window] = array
        return whole

    if part.grid != problem.grid:
        maps = Maps(*map(on_whole_grid, maps))
        scale = None if scale is None else on_whole_grid(scale)
    attrs = result_attributes(problem, cov, seed) | checked
    return as_dataset(problem, maps, options.denoise, attrs, options.levels, seed, scale)


def result_attributes(problem: Problem, cov: Covariance, seed: int) -> dict[str, object]:
    """Return the attributes of a result, which record how its maps were made."""
    geometry, words = problem.geometry, dict[str, object]()
    if geometry.layers:
        parts = model_in_words(cov, geometry.layers, geometry.units)
        words["jaxce_layers"] = treatment(geometry.layers, geometry.dims, geometry.stack)
        words["jaxce_model"] = "\n".join(f"{what}: {size}" for what, size in parts)
    if geometry.layers and not problem.is_scattered:
        left = (problem.unseen & problem.unwanted).any(tuple(range(1 + len(geometry.layers))))
        words["jaxce_unseen_sites"] = int(left.sum())
    if problem.readings is not None:
        words |= {"jaxce_family": problem.readings.name, "jaxce_approximation": APPROXIMATION}
    return words | {
        "jaxce_covariance": repr(cov),
        "jaxce_range_units": ", ".join(problem.geometry.units),
        "jaxce_trend": problem.trend_name,
        "jaxce_transform": problem.transform or "none",
        "jaxce_seed": seed,
        "jaxce_converged": 1,
    }
