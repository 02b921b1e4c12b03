"""One look at every tile: its checks, its thinned data, and whether it has anything to fill."""

import functools
import hashlib
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxce.workflow.data.labelled import as_labelled
from jaxce.workflow.data.suitability import describe_sentinels
from jaxce.workflow.tiles.layout import Layout, Tile
from jaxce.workflow.tiles.model import Poser
from jaxce.workflow.tiles.raster import Raster
from jaxce.workflow.tiles.running import compute_all, task


class Look(NamedTuple):
    """What one tile holds.

    Attributes:
        thinned: Its data and, if they have any, their errors, on the coarse lattice.
        counts: Its cells that are observed, wanted gaps, masked, and left unfilled.
        border_gaps: The wanted gaps in its last row and in its last column.
        extremes: For each band, how many cells hold its least value and its greatest.
    """

    thinned: np.ndarray
    counts: np.ndarray
    border_gaps: tuple[int, int]
    extremes: list[Counter]
    digest: bytes


def thin(arrays: np.ndarray, step: int) -> np.ndarray:
    """Keep from each block the cell that is nearest its middle and has a datum in ``arrays[0]``.

    So a shore lies where it does on average, and sparse or striped data are not missed.
    """
    beyond = [(0, 0)] * (arrays.ndim - 2) + [(0, -size % step) for size in arrays.shape[-2:]]
    arrays = np.pad(arrays, beyond, constant_values=np.nan)
    *first, rows, columns = arrays.shape
    blocks = arrays.reshape(*first, rows // step, step, columns // step, step).swapaxes(-3, -2)
    blocks = blocks.reshape(*blocks.shape[:-2], step**2)
    offsets = np.arange(step) - step // 2
    distances = np.where(np.isnan(blocks[:1]), np.inf, np.hypot(offsets[:, None], offsets).ravel())
    return np.take_along_axis(blocks, distances.argmin(axis=-1)[..., None], -1)[..., 0]


def by_band(data: np.ndarray, band_axis: int | None) -> np.ndarray:
    """Return the data with their bands along a first axis, which has one if there are none."""
    return data[None] if band_axis is None else np.moveaxis(data, band_axis, 0)


def count_extremes(values: np.ndarray) -> Counter:
    """Count the cells that hold the least value, and those that hold the greatest."""
    ends = (end.reduce(values, axis=None) for end in (np.fmin, np.fmax))
    return Counter({end: np.count_nonzero(values == end) for end in ends if not np.isnan(end)})


def look_at(
    poser: Poser,
    layout: Layout,
    tile: Tile,
    given: np.ndarray,
    error_sd: np.ndarray | None,
    excluded: np.ndarray,
    wanted: np.ndarray,
) -> Look:
    """Check one tile's data, so that a fault shows before the long work, and sum them up."""
    try:
        observed = poser.pose(as_labelled(given).values, error_sd).observed[0]
    except ValueError as error:  # Its counts and indices are this tile's.
        row, column = (cut.start for cut in layout.box(tile))
        raise ValueError(f"In the tile from row {row} and column {column}: {error}") from error
    arrays, gaps = np.stack([given] if error_sd is None else [given, error_sd]), wanted & ~observed
    counts = np.array([each.sum() for each in (observed, gaps, excluded, ~wanted & ~excluded)])
    digest = hashlib.sha256(np.ascontiguousarray(arrays).data)
    digest.update(np.packbits(wanted).data)
    border = int(gaps[..., -1, :].sum()), int(gaps[..., -1].sum())
    extremes = [count_extremes(band) for band in by_band(given, poser.corner.band_axis)]
    return Look(thin(arrays, layout.step), counts, border, extremes, digest.digest())


@dataclass(frozen=True, eq=False)
class Survey:
    """The looks at all tiles."""

    layout: Layout
    looks: dict[Tile, Look]

    @classmethod
    def of(
        cls, raster: Raster, layout: Layout, wanted: dict[Tile, Any], progress: bool
    ) -> "Survey":
        """Read the raster once, tile by tile. ``wanted`` holds the task of each tile's flags."""
        look, tasks = functools.partial(look_at, Poser.of(raster), layout), {}
        for tile, flags in wanted.items():
            box = layout.box(tile)
            arrays = *raster.cut(box), raster.excluded[..., *box], flags
            tasks[tile] = task(functools.partial(look, tile), *arrays)
        survey = cls(layout, compute_all(tasks, "Reading", progress))
        if not survey.counts[0] and raster.mean is None:
            cause = "the mask covers them" if survey.counts[2] else "every cell is a gap"
            raise ValueError(f"The data have no observed cells: {cause}.")
        survey.check_bands(raster)
        return survey

    def check_bands(self, raster: Raster) -> None:
        """Refuse a band without data, and warn of a value that seems to mark gaps.

        The thinned data may miss a mark, or hold only a few, so the tiles' extremes are added.
        """
        for number, band in enumerate(by_band(self.thinned[0], raster.corner.band_axis)):
            levels, counts = np.unique(band[~np.isnan(band)], return_counts=True)
            if not len(levels) and raster.mean is None:
                label = raster.corner.band_labels[number]
                raise ValueError(f"Band {label} has no data, so its mean is unknown; leave it out.")
            exact: Counter = Counter()
            for look in self.looks.values():
                exact.update(look.extremes[number])
            merged = np.concatenate([list(exact), levels])
            tallies = np.concatenate([list(exact.values()), counts * self.layout.step**2])
            levels, first = np.unique(merged, return_index=True)
            if trouble := describe_sentinels(levels, tallies[first].astype(int)):
                warnings.warn(trouble, stacklevel=6)

    @functools.cached_property
    def thinned(self) -> np.ndarray:
        """The data and, if they have any, their errors, on the whole coarse lattice."""
        rows, columns = map(range, self.layout.counts)
        return np.block([[self.looks[row, column].thinned for column in columns] for row in rows])

    @property
    def counts(self) -> np.ndarray:
        """The ``counts`` of all tiles together."""
        return np.sum([look.counts for look in self.looks.values()], axis=0)

    @property
    def digest(self) -> str:
        """A hash of all data, their errors and the wanted cells."""
        return hashlib.sha256(b"".join(look.digest for look in self.looks.values())).hexdigest()
