"""The geometry that the ranges of a model's families give the grid."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxce.arrays import concrete
from jaxce.covariance.parameters import Parameter, Unturned, has_unknowns
from jaxce.grid import Grid


def range_matrix(xp: ModuleType, ranges: Parameter, angle: Parameter, ndim: int) -> Any:
    """Return the range matrix ``R``, whose columns are the lags at a scaled distance of 1.

    Its shape is ``(ndim, ndim)``, and ``xp`` is either NumPy or ``jax.numpy``.
    """
    ranges = xp.asarray(ranges)
    if ranges.ndim == 2:
        matrix = ranges
    else:
        matrix = xp.eye(ndim, dtype=ranges.dtype) * ranges.reshape(1, -1)
    if isinstance(angle, Unturned) or ndim == 1:
        return matrix
    cos, sin = xp.cos(angle), xp.sin(angle)
    turned = xp.stack([cos * matrix[0] - sin * matrix[1], sin * matrix[0] + cos * matrix[1]])
    return xp.concatenate([turned, matrix[2:]])


def range_matrices(
    families: Sequence[eqx.Module], grid: Grid
) -> list[tuple[eqx.Module, np.ndarray]]:
    """Pair each family whose range is known with its range matrix ``R``, in cells."""
    found = []
    for family in families:
        shape = getattr(family, "range", None), getattr(family, "angle", 0.0)
        known = None if has_unknowns(shape) else concrete(shape)
        if known is not None:
            matrix = range_matrix(np, known[0], known[1], grid.ndim)
            found.append((family, matrix / np.array(grid.spacing)[:, None]))
    return found


def reach_in_cells(families: Sequence[eqx.Module], grid: Grid) -> np.ndarray:
    """Return how many cells the longest range spans along each axis.

    If no family has a range, a length of one unit stands in for it.
    """
    spans = [np.linalg.norm(matrix, axis=1) for _, matrix in range_matrices(families, grid)]
    return np.max(spans, axis=0) if spans else 1 / np.array(grid.spacing)


def range_metric(families: Sequence[eqx.Module], grid: Grid) -> np.ndarray:
    """The matrix ``M``, of determinant 1, for which small ``|M lag|`` means high correlation.

    Of several families it follows the one that changes most from one cell to the next.
    """

    def roughness(pair: tuple[eqx.Module, np.ndarray]) -> float:
        known = concrete((getattr(pair[0], "variance", None), getattr(pair[0], "smoothness", None)))
        variance, smoothness = jax.tree.map(float, known) or (None, None)
        cells = max(abs(np.linalg.det(pair[1])) ** (1 / grid.ndim), 1.0)
        return (1.0 if variance is None else variance) / cells ** min(2 * (smoothness or 0.5), 2)

    pairs = range_matrices(families, grid)
    metric = np.linalg.inv(max(pairs, key=roughness)[1]) if pairs else np.diag(grid.spacing)
    return metric / abs(np.linalg.det(metric)) ** (1 / grid.ndim)
