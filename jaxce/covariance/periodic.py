"""Sums of a function over all its periodic images, at the cost of two images per axis."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from jaxce.arrays import SameArray, along

# By the number of wrapped axes: the images on each side, and the interpolation nodes per axis.
FAR_FIELD = {1: (12, 28), 2: (6, 16), 3: (4, 8), 4: (3, 4)}
COMPLETE_REACH = 20  # Over so many images the fade is slow enough to leave a constant remainder.

# A function that evaluates ``f`` at every combination of lags, given as one vector per axis.
Table = Callable[[Sequence[np.ndarray]], SameArray]


def periodic_sum(
    table: Table[SameArray],
    lags: Sequence[np.ndarray],
    periods: Sequence[int | None],
    reach: int = 0,
) -> SameArray:
    """Return ``sum_j f(h + j * period)`` at every combination ``h`` of the whole-number ``lags``.

    ``table`` evaluates ``f`` on such combinations; an axis whose period is None is not wrapped.
    The two nearest images per axis are summed exactly. The others are at least a period away
    from the peak of ``f``, so their sum is smooth, and is interpolated from a few nodes. A NumPy
    table keeps the work on the host. The sum fades out within ``reach`` images on each side.
    """
    wrapped = {axis: period for axis, period in enumerate(periods) if period}
    if not wrapped:
        return table(lags)
    reach, count = reach or FAR_FIELD[len(wrapped)][0], FAR_FIELD[len(wrapped)][1]
    lags = [lag % wrapped[axis] if axis in wrapped else lag for axis, lag in enumerate(lags)]
    nodes = [
        chebyshev_cells(wrapped[axis], count) if axis in wrapped else lag
        for axis, lag in enumerate(lags)
    ]
    far = image_sum(table, nodes, wrapped, reach) - image_sum(table, nodes, wrapped, 1)
    for axis in wrapped:
        basis = lagrange_basis(nodes[axis], lags[axis]).astype(far.dtype)
        if isinstance(far, np.ndarray):
            far = np.moveaxis(np.tensordot(basis, far, (1, axis)), 0, axis)
        else:
            far = jnp.moveaxis(jnp.tensordot(basis, far, (1, axis), precision="highest"), 0, axis)
    return image_sum(table, lags, wrapped, 1) + far


def complete_periodic_sum(
    table: Table[SameArray], lags: Sequence[np.ndarray], periods: Sequence[int | None]
) -> SameArray:
    """Return ``periodic_sum`` plus the distant images, which matter once a range reaches a period.

    So far from its peak ``f`` changes little within a period, so their sum is an integral. For
    that, ``table`` must take fractional lags. With over two wrapped axes it would cost too much.
    """
    wrapped = {axis: period for axis, period in enumerate(periods) if period}
    if not 1 <= len(wrapped) <= 2:
        return periodic_sum(table, lags, periods)
    # Steps of a fifth of a period near the origin, which grow until 3,000 periods are covered.
    even = np.arange(-146, 147) * 0.05
    periods_away, widths = 4 * np.sinh(even), 4 * np.cosh(even) * 0.05
    summed = fade_out(np.abs(periods_away), COMPLETE_REACH)
    volume, kept = (math.prod(along(x, a, len(lags)) for a in wrapped) for x in (widths, summed))
    values = table([periods_away * wrapped[a] if a in wrapped else x for a, x in enumerate(lags)])
    weights = np.asarray(volume * (1 - kept), values.dtype)
    distant = (values * weights).sum(tuple(wrapped), keepdims=True)
    return periodic_sum(table, lags, periods, COMPLETE_REACH) + distant


def image_sum(table: Table, lags: Sequence[np.ndarray], periods: dict[int, int], reach: int) -> Any:
    """Sum the table over ``reach`` images on each side, for lags between 0 and the period."""
    shifts = np.arange(-reach, reach)[:, None]
    images = [
        (lag + shifts * periods[axis]).ravel() if axis in periods else lag
        for axis, lag in enumerate(lags)
    ]
    values = table(images)
    for axis, period in periods.items():
        if reach > 1:
            weights = fade_out(np.abs(images[axis]) / period, reach)
            values *= along(weights, axis, len(lags)).astype(values.dtype)
        split = (*values.shape[:axis], 2 * reach, len(lags[axis]), *values.shape[axis + 1 :])
        values = values.reshape(split).sum(axis)
    return values


def fade_out(periods_away: np.ndarray, reach: int) -> np.ndarray:
    """Return weights for the images that fall smoothly from 1 to 0 within ``reach`` periods.

    An abrupt end leaves a kink in a heavy-tailed sum, and with it negative eigenvalues. These
    weights add up to a constant over the images, so what they cut off is nearly constant too.
    """
    middle = round(1.4 * reach) / 2
    return scipy.special.erfc(4.5 * (periods_away - middle) / (reach - middle)) / 2


def chebyshev_cells(period: int, count: int) -> np.ndarray:
    """Chebyshev nodes between 0 and the period, rounded to whole cells."""
    return np.unique(np.round(period * np.sin(np.linspace(0, np.pi / 2, count)) ** 2)).astype(int)


def lagrange_basis(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix ``(points, nodes)`` that interpolates from the nodes by a polynomial."""
    at_points, at_nodes = (
        np.polynomial.chebyshev.chebvander(2 * x / nodes[-1] - 1, len(nodes) - 1)
        for x in (points, nodes)
    )
    return np.linalg.solve(at_nodes.T, at_points.T).T
