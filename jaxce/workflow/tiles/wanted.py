"""The cells that get a value, as ``Problem.limited_to`` has them, found tile by tile."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxce.grid import Grid
from jaxce.workflow.data.unwanted_gaps import unwanted_gaps
from jaxce.workflow.tiles.layout import Layout, Tile, within
from jaxce.workflow.tiles.model import Poser
from jaxce.workflow.tiles.raster import Raster
from jaxce.workflow.tiles.running import compute_all, task

LONGEST_MARGIN = 1024  # In cells. A tile is read with this margin at most, or one of its own side.


class Limits(NamedTuple):
    """Which gaps to fill. The docstring of ``jaxce.fill`` explains each."""

    max_distance: float | None
    holes_only: bool
    fill_unseen: bool


def label_gaps(given: np.ndarray, excluded: np.ndarray) -> np.ndarray:
    """Number the gaps of each map from 1. Cells that share a side belong to one gap."""
    links = np.zeros((3,) * given.ndim, bool)
    links[(1,) * (given.ndim - 2)] = scipy.ndimage.generate_binary_structure(2, 1)
    return scipy.ndimage.label(np.isnan(given) & ~excluded, links)[0]


def labels_at_edges(given: np.ndarray, excluded: np.ndarray) -> list[list[np.ndarray]]:
    """Return a tile's labels in its first and last row, and in its first and last column."""
    labels = label_gaps(given, excluded)
    return [[labels.take(end, axis).ravel() for end in (0, -1)] for axis in (-2, -1)]


def open_gaps(raster: Raster, layout: Layout, progress: bool) -> dict[Tile, np.ndarray]:
    """Return each tile's labels of the gaps that reach the map's border, by way of any tiles."""
    tasks = {
        tile: task(labels_at_edges, *(x[..., *layout.box(tile)] for x in arrays))
        for tile in layout.tiles
        for arrays in [(raster.values, raster.excluded)]
    }
    edges = compute_all(tasks, "Tracing the gaps", progress)
    labels = {tile: np.unique(np.concatenate([*own[0], *own[1]])) for tile, own in edges.items()}
    starts = np.cumsum([1, *map(len, labels.values())])  # Number 0 is the outside.
    firsts, links = dict(zip(labels, starts, strict=False)), []

    def numbers(tile: Tile, axis: int, end: int) -> np.ndarray:
        own = edges[tile][axis][end]
        return np.where(own > 0, firsts[tile] + np.searchsorted(labels[tile], own), -1)

    for tile in layout.tiles:
        for axis, after in enumerate([(tile[0] + 1, tile[1]), (tile[0], tile[1] + 1)]):
            last = numbers(tile, axis, 1)
            pairs = [(last, numbers(after, axis, 0) if after in edges else 0 * last)]
            pairs += [(numbers(tile, axis, 0), 0 * last)] * (tile[axis] == 0)
            links += [np.unique(np.array(pair), axis=1) for pair in pairs]
    joined = np.concatenate(links, axis=1)
    joined = joined[:, (joined >= 0).all(axis=0)]
    graph = scipy.sparse.coo_array((np.ones(joined.shape[1]), tuple(joined)), (starts[-1],) * 2)
    groups = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return {
        tile: own[groups[firsts[tile] :][: len(own)] == groups[0]] for tile, own in labels.items()
    }


def wanted_in_tile(
    spacing: tuple[float, ...],
    inside: tuple,
    max_distance: float | None,
    open_labels: np.ndarray | None,
    seen_only: bool,
    given: np.ndarray,
    excluded: np.ndarray,
) -> np.ndarray:
    """Return a tile's flags. ``given`` has a margin around it, which ``inside`` cuts away."""
    observed, axes = ~np.isnan(given), (given.ndim - 2, given.ndim - 1)
    flags = observed[None], ~observed[None], Grid(given.shape, spacing), axes
    wanted = ~excluded & ~unwanted_gaps(*flags, max_distance, False)[0][inside]
    if open_labels is not None:
        wanted &= ~np.isin(label_gaps(given[inside], excluded), open_labels)
    return wanted & observed[inside].any(tuple(range(axes[0]))) if seen_only else wanted


def wanted_cells(
    raster: Raster,
    layout: Layout,
    limits: Limits,
    progress: bool,
) -> dict[Tile, Any]:
    """Return for each tile the task that gives its wanted cells, the observed ones included."""
    corner, spacing, margin = raster.corner, raster.grid.spacing, 0
    max_distance, holes_only, fill_unseen = limits
    blank = Poser.of(raster).pose(corner.values[0], None)
    blank.limited_to(*limits)  # It refuses bad values.
    if max_distance is not None and math.isfinite(max_distance):
        margin = math.ceil(max_distance / min(spacing[-2:]))
        if margin > (most := max(LONGEST_MARGIN, *layout.sides)):
            raise ValueError(
                f"max_distance spans {margin:,} cells, but with these tiles it may span {most:,}. "
                "Use larger tiles, or leave it out."
            )
    labels = open_gaps(raster, layout, progress) if holes_only else {}
    seen_only = raster.has_dates and not fill_unseen
    if seen_only:  # One date cannot tell land from clouds.
        dates = (~np.isnan(raster.values)).any(axis=tuple(range(1, raster.grid.ndim)))
        seen_only = bool(dates.sum() > 1)
    if max_distance is None and not holes_only and not seen_only:  # The data need not be read.
        return {t: task(np.logical_not, raster.excluded[..., *layout.box(t)]) for t in layout.tiles}
    tasks = {}
    for tile in layout.tiles:
        box, outer = layout.box(tile), layout.box(tile, margin)
        rules = spacing, within(box, outer), max_distance, labels.get(tile), seen_only
        flags = functools.partial(wanted_in_tile, *rules)
        tasks[tile] = task(flags, raster.values[..., *outer], raster.excluded[..., *box])
    return tasks
