"""The cells of a large grid that have their neighbours at the same offsets.

The order from coarse to fine halves the grid along one axis after another. Each halving is a
level, and the finest four hold 15 cells in 16. Away from gaps and borders, all cells of a level
have the same neighbours relative to themselves. Under a stationary covariance they then have the
same weights too, and need neither a search nor a factorisation of their own.
"""

import math
from collections.abc import Sequence

import numpy as np

LEVELS = 4
CANDIDATES = 4000  # The number of offsets from which a stencil takes the nearest.


def nearest_earlier(shape: Sequence[int], axis: int, metric: np.ndarray, count: int) -> np.ndarray:
    """Return the offsets ``(count, d)`` from a cell of a level to its nearest earlier ones.

    The level has the odd cells along ``axis``, in C order, and follows the even ones.
    """
    reach = np.minimum(math.ceil(CANDIDATES ** (1 / len(shape)) / 2), np.subtract(shape, 1))
    offsets = np.indices(2 * reach + 1).reshape(len(shape), -1).T - reach
    earlier = offsets[(offsets[:, axis] % 2 == 1) | (np.arange(len(offsets)) < len(offsets) // 2)]
    return earlier[np.argsort(np.linalg.norm(earlier @ metric.T, axis=1), kind="stable")[:count]]


def regular_cells(
    observed: np.ndarray, levels: Sequence[tuple[int, np.ndarray]], metric: np.ndarray, count: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each level, return its cells whose whole stencil is observed, and the stencil.

    ``levels`` has the axis and the cells of each halving, finest first. Cells are flat numbers, and
    a stencil holds ``count`` differences of those, nearest first.
    """
    found, strides = [], np.ones(observed.ndim, int)
    flat_strides = [math.prod(observed.shape[axis + 1 :]) for axis in range(observed.ndim)]
    for axis, cells in levels:
        on_lattice = tuple(slice(None, None, stride) for stride in strides)
        lattice, regular = observed[on_lattice], np.zeros(observed.shape, bool)
        offsets = nearest_earlier(lattice.shape, axis, metric * strides, count)
        reach = np.abs(offsets).max(axis=0)
        padded, complete = np.pad(lattice, np.c_[reach, reach]), lattice.copy()
        for corner in offsets + reach:
            complete &= padded[tuple(map(slice, corner, corner + lattice.shape))]
        # Beside a gap, a level also has cells from other places. They are never regular.
        np.moveaxis(complete, axis, 0)[::2] = False
        regular[on_lattice] = complete
        stencil = ((offsets * strides) @ flat_strides).astype(np.int32)
        if len(stencil) == count:
            found.append((cells[regular.ravel()[cells]].astype(np.int32), stencil))
        strides[axis] *= 2
    return found
