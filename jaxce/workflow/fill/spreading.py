"""Spread values over a lattice, each with a bell of its own width, in linear time."""

import math

import numpy as np
import scipy

BELL_WIDTH = 1.5  # The sd, in cells, of the bell at level 0. It doubles with each level.
TAIL_SHARE = 0.06  # Each next wider bell has this share of the mass, which makes a heavy tail.


def top_level(shape: tuple[int, ...]) -> int:
    """Return the level whose bell is about as wide as the lattice."""
    return max(math.ceil(math.log2(max(shape))) - 1, 1)


def spread(
    cells: np.ndarray, levels: np.ndarray, values: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Give each datum a bell of unit mass at its level, and add them up.

    Args:
        cells: The data's indices on the lattice, ``(axes, data)``.
        levels: Whole numbers from 0, ``(data,)``.
        values: What the bells are multiplied with, ``(rows, data)``.

    Returns:
        The sums ``(rows, *shape)``, and at each cell the mean level of the mass that reaches it.
    """
    top, axes = top_level(shape), tuple(range(1, len(shape) + 1))
    levels, total = np.minimum(levels, top), None
    for level in range(top, -1, -1):
        coarse, own = tuple(-(-size >> level) for size in shape), levels <= level
        places = np.ravel_multi_index(tuple(cells[:, own] >> level), coarse)
        mass = TAIL_SHARE ** (level - levels[own]) / 2 ** (level * len(shape))
        sums = np.empty((len(values) + 2, math.prod(coarse)), np.float32)
        for row, value in enumerate([*values[:, own], 1, level]):
            sums[row] = np.bincount(places, mass * value, sums.shape[1])
        sums = sums.reshape(-1, *coarse)
        scipy.ndimage.gaussian_filter(sums, BELL_WIDTH, output=sums, mode="constant", axes=axes)
        total = sums if total is None else np.add(sums, doubled(total, coarse), out=sums)
    assert total is not None
    mean_level = np.divide(total[-1], total[-2], out=np.full(shape, top, "f"), where=total[-2] > 0)
    return total[:-2], mean_level


def doubled(maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate maps ``(rows, ...)`` onto the lattice of this shape, which has half the step."""
    for axis, size in enumerate(shape, 1):
        maps = scipy.ndimage.correlate1d(maps.repeat(2, axis), [0.25, 0.5, 0.25], axis)
        maps = maps[(slice(None),) * axis + (slice(size),)]
    return maps
