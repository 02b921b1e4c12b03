"""Blend the maps of neighbouring windows, and give them the input's labels as a lazy Dataset."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.lazy import dask_arrays
from jaxce.workflow.fill.maps import as_dataset
from jaxce.workflow.fill.results import Maps, results_from
from jaxce.workflow.fill.scaling import sparing_own_errors
from jaxce.workflow.tiles.layout import Tile, within
from jaxce.workflow.tiles.model import Model
from jaxce.workflow.tiles.raster import Raster
from jaxce.workflow.tiles.running import task


def blend(
    model: Model, tile: Tile, pieces: dict[Tile, np.ndarray | Path]
) -> tuple[Maps, np.ndarray]:
    """Join the results of ``fill_window`` that overlap on a tile. Any local scale comes second.

    The windows' own errors are independent of each other. So they are weighted by the roots of the
    shares, which keeps their variance.
    """
    layout, count = model.layout, model.options.draws
    box, layers = layout.box(tile), model.poser.grid.shape[:-2]
    shares = np.zeros([cut.stop - cut.start for cut in box])
    total = np.zeros((2 + 2 * count + (model.overall_scale is not None), *layers, *shares.shape))
    powers = np.ones(len(total))
    powers[2 + count : 2 + 2 * count] = 0.5
    for other, piece in pieces.items():
        maps = np.load(piece, mmap_mode="r") if isinstance(piece, Path) else piece
        here, there = within(layout.zone(other), box), within(box, layout.zone(other))
        share = layout.weights(other, box)[here]
        shares[here] += share
        for row, power in enumerate(powers):
            total[row][here] += share**power * maps[row][there]
    for row, power in enumerate(powers):
        total[row] /= shares**power
    (mean, variance), shared, own, scale = np.split(total, [2, 2 + count, 2 + 2 * count])
    return Maps(mean, np.sqrt(variance), mean + shared + own), scale


def finish_tile(
    model: Model,
    tile: Tile,
    others: list[Tile],
    given: np.ndarray,
    error_sd: np.ndarray | None,
    wanted: np.ndarray,
    *pieces: np.ndarray | Path,
) -> np.ndarray:
    """Return a tile's mean, sd, draws, quantiles and any local scale, along a first axis."""
    options, observed = model.options, ~np.isnan(given)
    rows = np.repeat(given[None], 2 + options.draws + len(options.levels), axis=0)
    rows[1] = np.where(observed, 0.0, np.nan)
    scale = np.full((int(model.overall_scale is not None), *given.shape), np.nan)
    if pieces:
        cells = wanted & (options.denoise | ~observed)
        maps, scale = blend(model, tile, dict(zip(others, pieces, strict=True)))
        law = model.poser.pose(given, error_sd)
        if len(scale) and options.denoise and law.error_sd is not None:
            scale = sparing_own_errors(scale, maps.sd[None], law.error_sd)
        maps = Maps(*(own[..., cells] for own in maps.scaled(scale[0] if len(scale) else None)))
        found = results_from(law, maps, 0.0, options.denoise, options.levels, model.seed)
        rows[:, cells] = [found.mean, found.sd, *found.draws, *found.quantiles]
        scale[:, ~wanted] = np.nan
    return np.concatenate([rows, scale])


def lazy_dataset(
    model: Model, raster: Raster, wanted: dict[Tile, Any], pieces: dict[Tile, Any]
) -> xr.Dataset:
    """Return what ``fill`` gives, from the task or the file of each tile that had work to do."""
    arrays, layout, options = dask_arrays(), model.layout, model.options
    is_scaled = model.overall_scale is not None
    count = 2 + options.draws + len(options.levels) + is_scaled

    def block(tile: Tile) -> Any:
        given, errors = raster.cut(layout.box(tile))
        others = [other for other in layout.around(tile) if other in pieces and tile in pieces]
        finish = functools.partial(finish_tile, model, tile, others)
        needed = (errors if options.denoise else None, wanted[tile]) if others else (None, None)
        rows = task(finish, given, *needed, *map(pieces.get, others))
        return arrays.from_delayed(rows, (count, *given.shape), float)

    rows = arrays.block(
        [[block((i, j)) for j in range(layout.counts[1])] for i in range(layout.counts[0])]
    )
    maps = {
        "filled": rows[0],
        "sd": rows[1],
        "observed": ~np.isnan(raster.values).rechunk(rows.chunks[1:]),
        "draws": rows[2 : 2 + options.draws],
        "quantiles": rows[2 + options.draws : count - is_scaled],
    }
    # The result for a blank corner has the names, the attributes and the order of dimensions.
    blank, like, dims = raster.corner.values, raster.labelled, raster.corner.dims
    nothing = Maps(blank, blank, np.repeat(blank[None], options.draws, axis=0))
    labels = as_dataset(
        model.poser.pose(blank[0], None),
        nothing,
        options.denoise,
        {},
        options.levels,
        0,
        blank if is_scaled else None,
    )
    variables = {}  # The last row is the scale, whose name depends on the input's.
    for name, own in labels.data_vars.items():
        leading = own.dims[: own.ndim - like.ndim]
        array = xr.DataArray(maps.get(str(name), rows[-1]), dims=(*leading, *dims), attrs=own.attrs)
        array = array.expand_dims([d for d in like.dims if d not in dims]).transpose(*own.dims)
        variables[name] = cf.link_crs(array.assign_coords(like.coords))
    result = xr.Dataset(variables, attrs=labels.attrs)
    return result.assign_coords(quantile=list(options.levels)) if options.levels else result
