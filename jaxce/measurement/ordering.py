"""The coarse-to-fine order of the observed cells, and their neighbours. Runs on the host."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from jaxce.measurement.stencils import LEVELS, regular_cells

GROWTH = 1.4  # Cells are searched in stages, each in a tree of this many times the earlier cells.
QUERY_ROWS = 2**17
ENOUGH_FOUND = 0.75  # The share of its neighbours with which a thorough search leaves a slot.


def halvings(observed: np.ndarray, steps: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Halve the grid until one cell is left. Return each halving's axis and the cells it drops.

    Of two boxes that merge, one observed cell goes on. The last entry holds the one that remains.

    In reverse this is an order from coarse to fine. Its early cells are spread over the whole
    grid, so that a few neighbours each carry the long range too. ``steps`` is the length of a cell
    along each axis, which keeps the boxes square.
    """
    winners = np.where(observed, np.arange(observed.size).reshape(observed.shape), -1)
    steps, levels = np.array(steps, float), []
    while winners.size > 1:
        open_axes = np.array(winners.shape) > 1
        for axis in np.flatnonzero(open_axes & (steps < 1.5 * steps[open_axes].min())):
            winners = np.moveaxis(winners, axis, 0)
            if len(winners) % 2:
                winners = np.concatenate([winners, np.full_like(winners[:1], -1)])
            first, second = winners[0::2], winners[1::2]
            levels.append((int(axis), second[(first >= 0) & (second >= 0)]))
            winners = np.moveaxis(np.where(first >= 0, first, second), 0, axis)
            steps[axis] *= 2
    return [*levels, (0, winners[winners >= 0])]


def neighbour_table(
    observed: np.ndarray,
    metric: np.ndarray,
    periods: Sequence[int | None],
    count: int,
    with_twins: bool = False,
    with_gaps: bool = True,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Find ``count`` observed cells for each cell to regress on.

    The results are that table, ``(cells, count)``, the order of the observed cells and, if they
    are asked for, the ``twins`` of ``Neighbours``.

    An observed cell gets its nearest earlier ones. A missing cell gets near ones and some from
    each coarser scale, since the nearest alone all lie on one shore of its gap. A place that
    stays empty holds the cell's own number, as do all of a gap's without ``with_gaps``.
    """
    steps = np.linalg.norm(metric, axis=0)
    levels = halvings(observed, steps)
    finest = levels[:-1][:LEVELS] if with_twins else []
    # A level is in a random order, unless its stencil needs that of storage.
    random = np.random.default_rng(0)
    order = np.concatenate(
        [
            np.sort(cells) if number < len(finest) else random.permutation(cells)
            for number, (_, cells) in reversed(list(enumerate(levels)))
        ]
    )
    # A tree can wrap around the axes, but not around oblique ones.
    box = np.array([period or 0 for period in periods]) * steps if any(periods) else None

    def locate(cells: np.ndarray) -> np.ndarray:
        indices = np.stack(np.unravel_index(cells, observed.shape), axis=1)
        return indices @ metric.T if box is None else indices * steps

    regular = regular_cells(observed, finest, metric, count)
    known = np.zeros(observed.size, bool) if with_gaps else ~observed.ravel()
    twins = np.arange(observed.size, dtype=np.int32)
    for cells, _ in regular:
        known[cells], twins[cells] = True, cells[:1]
    table = nearest_table(observed.ravel(), order, locate, box, count, known)
    for cells, stencil in regular:
        table[cells] = cells[:, None] + stencil
    return table, order, twins if with_twins else None


def nearest_table(
    observed: np.ndarray,
    order: np.ndarray,
    locate: Callable[[np.ndarray], np.ndarray],
    box: np.ndarray | None,
    count: int,
    known: np.ndarray | None = None,
    *,
    thorough: bool = False,
) -> np.ndarray:
    """Build the table that ``neighbour_table`` describes, for slots at any positions.

    ``locate`` maps slot numbers to their points. Slots that are true in ``known`` are passed over.

    Distances wrap around ``box``, along the axes where its length is not 0. In a cluster, a slot's
    nearest ones may all come later; a ``thorough`` search then looks farther.
    """
    table = np.repeat(np.arange(observed.size, dtype=np.int32)[:, None], count, axis=1)

    def nearest(end: int, cells: np.ndarray, number: int, into: slice, first_rank: int) -> None:
        """Fill these cells' columns ``into`` from the first ``end`` cells of the order."""
        # Queries in storage order find their part of the tree in the cache.
        sequence = np.argsort(cells, kind="stable")
        sequence = sequence if known is None else sequence[~known[cells[sequence]]]
        if not len(sequence):
            return
        tree = scipy.spatial.cKDTree(
            points[:end], boxsize=box, balanced_tree=False, compact_nodes=False
        )
        width, size = into.stop - into.start, QUERY_ROWS
        while len(sequence):
            short = []
            for part in np.split(sequence, range(size, len(sequence), size)):
                rows = cells[part]
                ranks = tree.query(locate(rows), range(1, min(number, end) + 1), workers=-1)[1]
                later = ranks >= (first_rank + part)[:, None]
                kept = np.argsort(later, axis=1, kind="stable")[:, :width]
                found = np.where(later, rows[:, None], order[ranks])
                chosen = np.take_along_axis(found, kept, 1)
                table[rows, into.start : into.start + kept.shape[1]] = chosen
                short.append(part[(~later).sum(axis=1) < ENOUGH_FOUND * width])
            sequence = np.concatenate(short) if thorough and number < end else sequence[:0]
            number, size = 4 * number, max(size // 4, 1)

    points, start = locate(order), 0
    while start < len(order):
        end = min(max(int(start * GROWTH), 3 * count), len(order))
        number = int(count * GROWTH) + 2 if start else end
        nearest(end, order[start:end], number, slice(0, count), start)
        start = end

    missing = np.flatnonzero(~observed)
    if len(order) and len(missing):
        scales = [len(order) // 8**s for s in (1, 2, 3) if len(order) // 8**s >= count >= 6]
        share = count // 6
        near = count - share * len(scales)
        nearest(len(order), missing, near, slice(0, near), len(order))
        for number, end in enumerate(scales):
            columns = slice(near + number * share, near + (number + 1) * share)
            nearest(end, missing, share, columns, len(order))
        found = np.sort(table[missing], axis=1)
        table[missing] = np.where(np.diff(found, prepend=-1) == 0, missing[:, None], found)
    return table
