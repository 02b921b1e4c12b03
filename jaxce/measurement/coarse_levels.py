"""The nodes around which noisy data are averaged, level by level. The search runs on the host."""

import equinox as eqx
import numpy as np
import scipy
from jax import Array

from jaxce.measurement.neighbours import Neighbours

THINNING = 16  # Each level has this many times fewer nodes than the one below has data.
AVERAGED = 24  # The data in an average. They overlap a little with those of the next.
LEVELS = 2


class CoarseLevel(eqx.Module):
    """The first data of the order from coarse to fine, as nodes of averages.

    The shapes depend on the number of slots alone, and nodes beyond the data's share are not used.

    Attributes:
        nodes: Their slots on the level below, ``(nodes,)``.
        around: The slots there that each one averages, ``(nodes, k)``.
        table: The neighbours of each among the earlier nodes.
    """

    nodes: Array
    used: Array
    around: Array
    table: Array


def coarse_levels(
    neighbours: Neighbours, observed: np.ndarray, points: np.ndarray
) -> tuple[CoarseLevel, ...]:
    """Find the levels of data at ``points``, ``(slots, d)``, in which distance is Euclidean."""
    order, table, levels = np.asarray(neighbours.order), np.asarray(neighbours.table), []
    for _ in range(LEVELS):
        size, data = len(order) // THINNING, order[observed[order]]
        if size < AVERAGED:
            break
        nodes, numbers = order[:size], np.arange(size, dtype=np.int32)
        used = observed[nodes] & (numbers < len(data) // THINNING) & (len(data) >= AVERAGED)
        around = np.repeat(nodes[:, None], AVERAGED, axis=1)
        if used.any():
            tree = scipy.spatial.cKDTree(points[data], balanced_tree=False, compact_nodes=False)
            around[used] = data[tree.query(points[nodes[used]], AVERAGED, workers=-1)[1]]
        ranks = np.argsort(order).astype(np.int32)[table[nodes]]
        table = np.where(ranks < numbers[:, None], ranks, numbers[:, None])
        levels.append(CoarseLevel(nodes, used, around, table))  # type: ignore[arg-type]
        order, observed, points = numbers, used, points[nodes]
    return tuple(levels)
