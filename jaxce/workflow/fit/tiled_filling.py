"""The fill of a raster by tiles, with a model that is fitted once, to a sample of its cells."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxce import thresholds
from jaxce.covariance import Covariance
from jaxce.estimate.unknowns import slots_of
from jaxce.io.run_identity import covariance_identity
from jaxce.layered.coregional import is_band_model
from jaxce.workflow.data.geometry import locate
from jaxce.workflow.data.layers import LayerRequest
from jaxce.workflow.data.points import Points
from jaxce.workflow.data.problem import separate_ranges
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.fitting import fit_problem
from jaxce.workflow.fit.loading import load
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.posing import LAYERED_METHODS, pose_for
from jaxce.workflow.fit.record import CONSTANT
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.tiles.checks import check_tiled_model
from jaxce.workflow.tiles.filling import TiledFill
from jaxce.workflow.tiles.raster import Raster, UnsuitableForTilesError, refuse_with_tiles
from jaxce.workflow.tiles.running import Store, compute_all, task
from jaxce.workflow.tiles.wanted import Limits

BLOCKS = 48  # Enough that no one kind of terrain decides the short scales.


def pose_raster(
    data: Any, covariance: Covariance | None, fitting: FitOptions, **keywords: Any
) -> Raster:
    """Do what ``pose_for`` does, for a fill by tiles."""
    refuse_with_tiles(regions=fitting.regions, embedding=fitting.embedding)
    if fitting.method not in LAYERED_METHODS:
        raise ValueError(
            f"With tiles the model is fitted by {', '.join(LAYERED_METHODS)}, not "
            f"{fitting.method!r}."
        )
    layers = LayerRequest(keywords.get("time"), keywords.get("bands"), covariance, automatic=True)
    find = functools.partial(locate, spacing=keywords.get("spacing"), layers=layers)
    return Raster.of(data, find, **keywords)


def sample_tile(
    seed: list[int], blocks: int, side: int, singles: int, *arrays: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pick a tile's observed sites in so many square ``blocks``, and ``singles`` anywhere.

    Return their places ``(sites, 2)``, and what the arrays hold there ``(arrays, ..., sites)``.
    """
    stacked, random = np.stack([x for x in arrays if x is not None]), np.random.default_rng(seed)
    seen = ~np.isnan(stacked[0]).reshape(-1, *stacked.shape[-2:]).all(axis=0)
    sites, chosen = np.argwhere(seen), np.zeros_like(seen)
    chosen[*random.choice(sites, min(singles, len(sites)), replace=False).T] = True
    for row, column in np.maximum(random.choice(sites, blocks) - side // 2, 0):
        chosen[row : row + side, column : column + side] = True
    return np.argwhere(chosen & seen), stacked[..., chosen & seen]


def sample_points(work: TiledFill, cov: Covariance | None, seed: int) -> Points:
    """Return blocks of cells, which show the short scales, and single cells for the long ones."""
    raster, layout, grid = work.raster, work.survey.layout, work.raster.grid
    sites = max(thresholds.TILED_FIT_CELLS // math.prod(grid.shape[:-2]), 16 * BLOCKS)
    side, random = math.isqrt(sites // 2 // BLOCKS), np.random.default_rng(seed)
    data = np.array([look.counts[0] for look in work.survey.looks.values()])
    counts = (random.multinomial(count, data / data.sum()) for count in (BLOCKS, sites // 2))
    tasks = {
        tile: task(
            functools.partial(sample_tile, [seed, *tile], blocks, side, singles),
            *raster.cut(layout.box(tile)),
        )
        for tile, blocks, singles in zip(layout.tiles, *counts, strict=True)
        if blocks or singles
    }
    found = compute_all(tasks, "Sampling", work.progress)
    places = np.concatenate([own + np.multiply(t, layout.sides) for t, (own, _) in found.items()])
    arrays = np.concatenate([own for _, own in found.values()], axis=-1)
    # Bands become variables. Any other layers are one more coordinate.
    has_bands = raster.corner.band_axis is not None if cov is None else is_band_model(cov)
    arrays = np.moveaxis(arrays, -2, -1) if has_bands else arrays[..., None]
    columns = dict(zip(("row", "column"), (places * grid.spacing[-2:]).T, strict=True))
    if arrays.ndim > 3:
        times = {"time": np.repeat(grid.positions(0), len(places))}
        columns = times | {name: np.tile(own, grid.shape[0]) for name, own in columns.items()}
    arrays = arrays.reshape(len(arrays), -1, arrays.shape[-1])
    kept = ~np.isnan(arrays[0]).all(axis=1)
    return Points({name: own[kept] for name, own in columns.items()}, *arrays[:, kept])


def fit_sample(work: TiledFill, covariance: Covariance | None, fitting: FitOptions) -> Fit:
    """Fit the model to a sample of the raster, unless an earlier run has kept that fit."""
    raster, path = work.raster, None
    if not work.survey.counts[0]:
        raise ValueError("The data have no observed cells, so they give no covariance.")
    # The sample's coordinates have no units, so only the raster can tell if its axes share one.
    covariance = covariance and separate_ranges(covariance, raster.corner)
    if work.store is not None:
        start = covariance and (covariance_identity(covariance), repr(covariance))
        facts = start, raster.trend, replace(fitting, progress=False)
        if (path := work.store.given(*facts).path("fit.json")).exists():
            return load(path)
    law = {name: getattr(raster, name) for name in ("trend", "mean", "transform", "bounds")}
    problem = pose_for(sample_points(work, covariance, fitting.seed), covariance, fitting, **law)
    fitted = fit_problem(problem, covariance, fitting, work.options)
    if fitted.method == CONSTANT:
        raise ValueError(
            "The sampled cells do not vary, so they give no covariance. Give one whose parameters "
            "are all fixed."
        )
    if path is not None:
        fitted.save(path, overwrite=True)
    return fitted


def with_units_of(raster: Raster, fitted: Fit) -> Fit:
    """Give the fit of a sample, whose coordinates have no units, those of its raster."""
    setting, own = fitted._setting, raster.corner.units
    known = {"time": own[0], "row": own[-2], "column": own[-1]}
    units = tuple(map(known.get, setting.dims, setting.units))
    return fitted._changed(_setting=setting._replace(units=units))


def fit_and_fill_tiles(
    raster: Raster,
    tiles: int | None,
    limits: Limits,
    covariance: Covariance | None,
    fitting: FitOptions,
    filling: FillOptions,
    store: Store | None = None,
) -> tuple[Fit | None, TiledFill, xr.Dataset]:
    """Do what ``fit_and_fill`` does, by tiles. The surveyed raster is returned too."""
    if covariance is not None:
        check_tiled_model(covariance, raster, filling)
        has_bands = raster.corner.band_axis is not None
        if has_bands and slots_of(covariance) and not is_band_model(covariance):
            raise UnsuitableForTilesError(
                "With tiles, the covariance across bands is estimated only as a Coregional. Use "
                "that, or give all parameters as fixed values."
            )
    work = TiledFill.of(
        raster, tiles, limits, filling.as_chosen_by(fitting), fitting.progress, store
    )
    if covariance is not None and not slots_of(covariance):
        return None, work, work.fill(covariance, raster.trend, fitting.seed)
    fitted = with_units_of(raster, fit_sample(work, covariance, fitting))
    return fitted, work, fitted._fill_tiles(work, fitted._setting.trend, fitting.seed)
