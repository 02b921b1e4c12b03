"""The tiled fill for a known covariance: settle the coarse level, then set each tile's task."""

import functools
import warnings
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxce import thresholds
from jaxce.covariance import Covariance
from jaxce.io.limits import check_size
from jaxce.io.run_identity import covariance_identity
from jaxce.sampling.simulation import checked_count
from jaxce.workflow.data.problem import ConvergenceWarning
from jaxce.workflow.fill.maps import result_attributes
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.report.progress import Progress
from jaxce.workflow.tiles.assembly import lazy_dataset
from jaxce.workflow.tiles.checks import (
    check_tiled_model,
    warn_of_imprecise_areas,
    warn_of_large_chunks,
)
from jaxce.workflow.tiles.coarse import CoarseLevel
from jaxce.workflow.tiles.layout import BLEND, Box, Layout, Tile, within
from jaxce.workflow.tiles.model import Model, Poser
from jaxce.workflow.tiles.raster import Raster, refuse_with_tiles
from jaxce.workflow.tiles.running import Store, compute_all, task
from jaxce.workflow.tiles.survey import Survey
from jaxce.workflow.tiles.wanted import Limits, wanted_cells
from jaxce.workflow.tiles.window import (
    Nodes,
    fill_window,
    level_of_scale,
    mean_at_border,
    pull_on_nodes,
)

# In sds: the error that the mean may have, and the move of the nodes at which the passes end. What
# a pass leaves has been measured at a tenth to a half of its move.
ALLOWED_ERROR, LAST_MOVE, LEFT_BY_A_PASS = 0.05, 0.05, 0.5
MOST_PASSES = 10
TRIED_WINDOWS = 4  # By so many it is decided whether the raster needs a local scale.


@dataclass(frozen=True, eq=False)
class TiledFill:
    """A raster that has been surveyed, with the maps that are asked for.

    Attributes:
        store: Where finished work is kept. With one, all tiles are computed at once.
    """

    raster: Raster
    survey: Survey
    wanted: dict[Tile, Any]
    options: FillOptions
    progress: bool
    store: Store | None

    @classmethod
    def of(
        cls,
        raster: Raster,
        tiles: int | None,
        limits: Limits,
        options: FillOptions,
        progress: bool,
        store: Store | None = None,
    ) -> "TiledFill":
        """Check the options and survey the raster."""
        shape = raster.grid.shape
        refuse_with_tiles(mesh=options.mesh, parameter_uncertainty=options.parameter_uncertainty)
        options.check(Poser.of(raster).pose(raster.corner.values[0], None))
        tiles = thresholds.tile_side(shape) if tiles is None else tiles
        layout = Layout.of(shape, checked_count(tiles, "tiles", 4 * BLEND))
        window = *shape[:-2], *(cut.stop for cut in layout.window((0, 0)))
        try:
            room = thresholds.KRIGING_BYTES_PER_CELL + 40 * options.draws
            check_size(window, bytes_per_cell=room)
        except MemoryError as error:
            raise MemoryError(
                f"One tile with its halo is too large; use smaller tiles. {error}"
            ) from None
        warn_of_large_chunks(raster, layout)
        wanted = wanted_cells(raster, layout, limits, progress)
        survey = Survey.of(raster, layout, wanted, progress)
        axes = raster.grid, raster.corner.layers, raster.corner.unit_groups
        facts = survey.digest, layout, axes, raster.mean, raster.transform, raster.bounds
        return cls(raster, survey, wanted, options, progress, store and store.given(*facts))

    @property
    def busy(self) -> list[Tile]:
        """The tiles that have anything to compute."""
        counted = slice(0 if self.options.denoise else 1, 2)
        return [tile for tile, look in self.survey.looks.items() if look.counts[counted].any()]

    def fill(self, cov: Covariance, trend: str | None, seed: int) -> xr.Dataset:
        """Settle the coarse level, and return the lazy result."""
        raster, layout = self.raster.with_trend(trend), self.survey.layout
        check_tiled_model(cov, raster, self.options)
        # Another process may load a JAX array in single precision.
        cov = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, cov)
        model = Model(Poser.of(raster), layout, cov, self.options, seed)
        given, *errors = self.survey.thinned
        thinned = model.poser.pose(given, errors[0] if errors else None, layout.step)
        thinned = replace(thinned, trend=raster.trend, mean=np.asarray(raster.mean or 0.0, float))
        facts = covariance_identity(cov), raster.trend, self.options, seed
        store, pieces, error = self.store and self.store.given(*facts), dict[Tile, Any](), 0.0
        if self.busy:
            warn_of_imprecise_areas(thinned, layout.step)
            with Progress(self.progress) as shown:
                level = CoarseLevel(model, thinned, shown)
            error = max(self.settle(level, store), self.mismatch(level))
            model = level.model = replace(model, overall_scale=self.overall_scale(level))
            calls = {tile: self.call(fill_window, level, tile, errors=True) for tile in self.busy}
            pieces = {tile: task(*call) for tile, call in calls.items() if store is None}
            if store is not None:
                pieces = store.finish("tile", calls, "Filling", self.progress)
        if error > ALLOWED_ERROR:
            warnings.warn(
                f"The tiled mean may differ from that of the whole grid by {error:.0%} of an sd. "
                "Larger tiles have a wider halo, and a Nugget helps a very smooth field.",
                ConvergenceWarning,
                stacklevel=4,
            )
        attrs = result_attributes(thinned, cov, seed)
        attrs.pop("jaxce_unseen_sites", None)  # Those of the thinned data would be too few.
        attrs |= {"jaxce_tiles": list(layout.sides), "jaxce_tile_error": round(error, 4)}
        return lazy_dataset(model, raster, self.wanted, pieces).assign_attrs(attrs)

    def call(
        self, work: Any, level: CoarseLevel, tile: Tile, *more: object, errors: bool = False
    ) -> tuple:
        """Return a function of ``window.py`` for this tile, and the arrays that it takes."""
        bound = functools.partial(work, level.model, tile, level.nodes_in(tile, errors), *more)
        return bound, *self.raster.cut(self.survey.layout.window(tile))

    def settle(self, level: CoarseLevel, store: Store | None) -> float:
        """Correct the nodes until they hardly move, and return the error that is left, in sds.

        Only tiles on the shores of wide gaps take part, unless the trend needs all data too.
        """
        layout, with_trend = self.survey.layout, level.trend_doubt > ALLOWED_ERROR
        near = sorted({other for tile in self.busy for other in layout.around(tile)})
        shores = [
            tile for tile in near if level.where[..., *layout.blocks(layout.zone(tile))].any()
        ]
        tiles = layout.tiles if with_trend else shores
        tiles = [tile for tile in tiles if level.problem.observed[level.cut(tile)].any()]
        move, basis = 0.0, level.basis if with_trend else level.basis[:0]
        for number in range(1, MOST_PASSES + 1) if tiles else ():
            calls = {
                t: self.call(pull_on_nodes, level, t, level.thinned_in(t), basis[level.cut(t)])
                for t in tiles
            }
            shown = f"Joining the tiles, pass {number}", self.progress
            if store is None:
                found = compute_all({tile: task(*call) for tile, call in calls.items()}, *shown)
            else:
                files = store.finish(f"pass-{number}", calls, *shown)
                found = {tile: np.load(path) for tile, path in files.items()}
            pulls, on_trend = np.zeros(level.where.sum()), np.zeros(len(level.basis))
            for tile, own in found.items():
                numbers = level.numbers_in(tile)
                pulls[numbers] += own[: len(numbers)]
                on_trend[: len(basis)] += own[len(numbers) :]
            if (move := level.correct(pulls, on_trend)) <= LAST_MOVE:
                break
        return max(LEFT_BY_A_PASS * move, 0.0 if with_trend else level.trend_doubt)

    def overall_scale(self, level: CoarseLevel) -> float | None:
        """Return the level of the local scale, or None if it is off or no tried window needs it."""
        wanted = self.options.local_scale
        tiles = [tile for tile, look in self.survey.looks.items() if look.counts[0]]
        if wanted is False or not tiles:
            return None
        random = np.random.default_rng(level.model.seed)
        tried = [tiles[number] for number in random.permutation(len(tiles))[:TRIED_WINDOWS]]
        tasks = {tile: task(*self.call(level_of_scale, level, tile)) for tile in tried}
        found = list(filter(None, compute_all(tasks, "The local scale", self.progress).values()))
        if wanted is None:  # The automatic model has been fitted, so its level is right.
            return 1.0 if found else None
        return float(np.sqrt(np.mean(np.square(found or 1.0))))

    def mismatch(self, level: CoarseLevel) -> float:
        """Return how far two windows differ, in sds, along the border that has the most gaps.

        Borders between tiles with data come first, since without any the nodes decide alone.
        """
        layout, looks, denoise = self.survey.layout, self.survey.looks, self.options.denoise
        borders = [
            (bool(look.counts[0]), gaps, tile, after, axis)
            for tile, look in looks.items()
            for axis, after in enumerate([(tile[0] + 1, tile[1]), (tile[0], tile[1] + 1)])
            if after in looks and layout.window(tile) != layout.window(after)
            if ((gaps := look.border_gaps[axis]) or (denoise and look.counts[0]))
        ]
        if not borders:
            return 0.0
        *_, tile, after, axis = max(borders)
        line = list(layout.box(tile))
        line[axis] = slice(line[axis].stop - 1, line[axis].stop)
        work = denoised_at_border if denoise else mean_at_border
        tasks = {own: task(*self.call(work, level, own, line)) for own in (tile, after)}
        (mean, variance), (other, _) = compute_all(tasks, "Checking", self.progress).values()
        nearest: tuple = np.ix_(*(np.arange(cut.start, cut.stop) // layout.step for cut in line))
        sd, gaps = np.maximum(np.sqrt(variance), level.sd[..., *nearest]), variance > 0
        return float(np.max(np.abs(mean - other)[gaps] / sd[gaps], initial=0))


def denoised_at_border(
    model: Model, tile: Tile, nodes: Nodes, border: Box, *arrays: Any
) -> np.ndarray:
    """Do what ``mean_at_border`` does, for the field without its noise, at the data too."""
    rough = replace(model, options=FillOptions(denoise=True, sd_error=0.1))
    return fill_window(rough, tile, nodes, *arrays)[within(border, model.layout.zone(tile))]
