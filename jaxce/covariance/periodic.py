"""Sums of a function over all its periodic images, at the cost of two images per axis."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from jaxce.arrays import along

# By the number of wrapped axes: the images on each side, and the interpolation nodes per axis.
FAR_FIELD = {1: (12, 28), 2: (6, 16), 3: (4, 8), 4: (3, 4)}

Table = Callable[[Sequence[np.ndarray]], Any]


def periodic_sum(table: Table, lags: Sequence[np.ndarray], periods: Sequence[int | None]) -> Any:
    """``sum_j f(h + j * period)`` at every combination of the whole-number ``lags``.

    ``table`` evaluates ``f`` on such combinations; an axis whose period is None is not wrapped.
    The two nearest images per axis are summed exactly. The others are at least a period away
    from the peak of ``f``, so their sum is smooth, and is interpolated from a few nodes. A NumPy
    table keeps the work on the host.
    """
    wrapped = {axis: period for axis, period in enumerate(periods) if period}
    if not wrapped:
        return table(lags)
    reach, count = FAR_FIELD[len(wrapped)]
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


def image_sum(table: Table, lags: Sequence[np.ndarray], periods: dict[int, int], reach: int) -> Any:
    """The sum over ``reach`` images on each side, for lags between 0 and the period."""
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
    """Weights that end the sum smoothly.

    An abrupt end leaves a kink in a heavy-tailed sum, and with it negative eigenvalues. These
    weights add up to a constant over the images, so what they cut off is nearly constant too.
    """
    middle = round(1.4 * reach) / 2
    return scipy.special.erfc(4.5 * (periods_away - middle) / (reach - middle)) / 2


def chebyshev_cells(period: int, count: int) -> np.ndarray:
    """Chebyshev nodes between 0 and the period, rounded to whole cells."""
    return np.unique(np.round(period * np.sin(np.linspace(0, np.pi / 2, count)) ** 2)).astype(int)


def lagrange_basis(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix ``(points, nodes)`` of polynomial interpolation."""
    at_points, at_nodes = (
        np.polynomial.chebyshev.chebvander(2 * x / nodes[-1] - 1, len(nodes) - 1)
        for x in (points, nodes)
    )
    return np.linalg.solve(at_nodes.T, at_points.T).T
