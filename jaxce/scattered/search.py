"""The neighbours of scattered points. The search runs on the host."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxce.arrays import concrete
from jaxce.compilation import compiled
from jaxce.covariance import Covariance
from jaxce.layered.band_trend import band_axis_of
from jaxce.layered.neighbours import CANDIDATES, choose, known_model, space_metric
from jaxce.layered.stack import space_of
from jaxce.measurement.ordering import nearest_table
from jaxce.scattered.entries import PointEntries
from jaxce.scattered.sites import Sites, Spread, coarse_to_fine


class View(NamedTuple):
    """Points in coordinates in which near ones are strongly correlated.

    Attributes:
        box: The period of each coordinate, or 0 if it has none.
    """

    points: np.ndarray
    box: np.ndarray


def space_view(cov: Covariance, sites: Sites) -> View:
    """Return the points' places in space, in the metric of the model's ranges."""
    space, metric = space_of(sites.grid, cov.layer_axes), space_metric(cov, sites.grid)
    cells = np.asarray(concrete(sites.positions), float)[:, cov.layer_axes :] / space.spacing
    if not any(space.periodic):
        return View(cells @ metric.T, np.zeros(space.ndim))
    steps = np.linalg.norm(metric, axis=0)  # A tree cannot wrap around an oblique axis.
    box = steps * space.shape * space.periodic
    periods = steps * space.shape
    # The second remainder catches a first one that rounds up to the period.
    return View(np.where(space.periodic, cells * steps % periods % periods, cells * steps), box)


def views_of(cov: Covariance, sites: Sites) -> list[View]:
    """Return one view of points in space, or several of points with dates or bands.

    In those, a step across layers counts for ever more. So their nearest points range from the
    same place in other layers to other places in the same layer.
    """
    space, layers = space_view(cov, sites), cov.layer_axes
    if not layers:
        return [space]
    across = np.asarray(concrete(sites.positions), float)[:, :layers]
    spread, extent = Spread.of(space.points), float(np.ptp(space.points, axis=0).max() or 1)
    least = spread.distance / 2 / np.maximum(np.ptp(across, axis=0), 1e-300)
    least = np.where(np.ptp(across, axis=0) > 0, least, 1)
    most = 2 * extent / np.array([Spread.of(own[:, None]).distance for own in across.T])
    weights = [least, most]
    if band_axis_of(cov, sites.grid.ndim) != 0:
        # As far as the next place lies the next datum of the same place, if it has several.
        by_visit = least[0] * len(across) / spread.places
        for weight in by_visit, math.sqrt(least[0] * most[0]), *most[: layers - 1]:
            weights.insert(1, np.array([weight, *least[1:]]))
    box = np.concatenate([np.zeros(layers), space.box])
    return [View(np.column_stack([across * each, space.points]), box) for each in weights]


def order_of(views: list[View], wanted: np.ndarray) -> np.ndarray:
    """Return the numbers of the ``wanted`` points, from coarse to fine."""
    numbers = np.flatnonzero(wanted)
    return numbers[coarse_to_fine(views[len(views) // 2].points[numbers])]


@compiled
def entries_of(cov: Covariance, sites: Sites) -> PointEntries:
    """Build ``PointEntries`` in one program."""
    return PointEntries.of(cov, sites)


def nearest_earlier(
    cov: Covariance,
    sites: Sites,
    views: list[View],
    order: np.ndarray,
    count: int,
    skipped: np.ndarray,
) -> np.ndarray:
    """Give each point ``count`` neighbours among those before it in ``order``, the best first.

    A point that is not in the order may have any of them. One that is ``skipped`` gets none.
    """
    listed = np.zeros(len(sites), bool)
    listed[order] = True
    width = count if len(views) == 1 else max(CANDIDATES, 2 * count) // len(views)
    tables = [
        nearest_table(
            listed,
            order,
            points.__getitem__,
            box if box.any() else None,
            width,
            skipped,
            thorough=True,
        )
        for points, box in views
    ]
    if len(views) == 1:
        return tables[0]
    candidates = np.stack(tables, axis=-1).reshape(len(sites), -1)
    known = known_model(cov)
    if known is None:
        return without_repeats(candidates)[:, :count]
    table = np.repeat(np.arange(len(sites), dtype=np.int32)[:, None], count, axis=1)
    # The search runs at once, even while a program is traced.
    with jax.core.eval_context(), jax.enable_x64(True):
        entries = entries_of(known, sites)
        choose(
            table,
            entries,
            lambda own, _: candidates[own],
            np.flatnonzero(~skipped),
            candidates.shape[1],
        )
    return table


def without_repeats(table: np.ndarray) -> np.ndarray:
    """Keep each row's first mention of a neighbour, and fill the row up with its own number."""
    own, order = np.arange(len(table), dtype=table.dtype)[:, None], np.argsort(table, kind="stable")
    repeated = np.zeros(table.shape, bool)
    np.put_along_axis(repeated, order, np.diff(np.sort(table), prepend=-1) == 0, axis=1)
    table = np.where(repeated, own, table)
    return np.take_along_axis(table, np.argsort(table == own, kind="stable"), axis=1)
