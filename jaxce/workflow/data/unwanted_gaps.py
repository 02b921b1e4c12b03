"""The gaps that ``max_distance`` and ``holes_only`` leave unfilled."""

import numbers
from collections.abc import Sequence

import numpy as np
import scipy

from jaxce.grid import Grid


def unwanted_gaps(
    observed: np.ndarray,
    gaps: np.ndarray,
    grid: Grid,
    map_axes: Sequence[int],
    max_distance: float | None,
    holes_only: bool,
) -> np.ndarray:
    """Mark the ``gaps`` that are left unfilled. Arrays have the shape ``(scenes, *grid.shape)``.

    Distances and borders are those of each map, which spans the grid's ``map_axes``.
    """
    if max_distance is not None and not (
        isinstance(max_distance, numbers.Real) and float(max_distance) >= 0
    ):
        raise ValueError(f"max_distance must be a number, at least 0, not {max_distance!r}.")
    if not isinstance(holes_only, bool | np.bool_):
        raise ValueError(f"holes_only is True or False, not {holes_only!r}.")
    unwanted = np.zeros(gaps.shape, bool)
    spacing = [grid.spacing[axis] for axis in map_axes]
    periodic = [grid.periodic[axis] for axis in map_axes]
    sources, targets = [axis + 1 for axis in map_axes], range(-len(map_axes), 0)
    seen, missing, left = (np.moveaxis(x, sources, targets) for x in (observed, gaps, unwanted))
    for layer in np.ndindex(seen.shape[: -len(map_axes)]):
        if max_distance is not None:
            # The slack keeps a cell that lies at exactly this distance but for round-off.
            distance = distance_to_data(seen[layer], spacing, periodic)
            left[layer] |= distance > max_distance * (1 + 1e-9)
        if holes_only:
            left[layer] |= gaps_at_border(missing[layer], periodic)
    return unwanted & gaps


def distance_to_data(
    observed: np.ndarray, spacing: Sequence[float], periodic: Sequence[float]
) -> np.ndarray:
    """Return the distance from each cell to the nearest observed one.

    It is also measured across the seam of a periodic axis.
    """
    if not observed.any():
        return np.full(observed.shape, np.inf)
    margins = [
        (size // 2) * bool(closed) for size, closed in zip(observed.shape, periodic, strict=True)
    ]
    wrapped = np.pad(observed, [(margin, margin) for margin in margins], mode="wrap")
    distance = scipy.ndimage.distance_transform_edt(~wrapped, sampling=spacing)
    return distance[tuple(slice(m, m + n) for m, n in zip(margins, observed.shape, strict=True))]


def gaps_at_border(gaps: np.ndarray, periodic: Sequence[float]) -> np.ndarray:
    """Mark the gaps that reach the border through gaps that share a side.

    The seam of a periodic axis is not a border.
    """
    labels, count = scipy.ndimage.label(gaps)
    outside = count + 1
    links = []
    for axis, closed in enumerate(periodic):
        first, last = (labels.take(end, axis).ravel() for end in (0, -1))
        beyond = np.full_like(first, outside)
        links += [(first, last)] if closed else [(first, beyond), (last, beyond)]
    pairs = np.concatenate(links, axis=1)
    pairs = pairs[:, (pairs > 0).all(0)]
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (outside + 1,) * 2)
    groups = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return groups[labels] == groups[outside]
