"""The geometry that a model gives the grid. On the host, from concrete parameters."""

import jax
import numpy as np

from jaxce.arrays import concrete
from jaxce.covariance.base import Covariance
from jaxce.covariance.parameters import has_unknowns
from jaxce.covariance.radial import range_matrix
from jaxce.grid import Grid


def range_matrices(cov: Covariance, grid: Grid) -> list[tuple[Covariance, np.ndarray]]:
    """Each family whose range is known, with its matrix ``R`` in cells."""
    found = []
    for family in cov.families():
        shape = getattr(family, "range", None), getattr(family, "angle", 0.0)
        known = None if has_unknowns(shape) else concrete(shape)
        if known is not None:
            matrix = range_matrix(np, known[0], known[1], grid.ndim)
            found.append((family, matrix / np.array(grid.spacing)[:, None]))
    return found


def reach_in_cells(cov: Covariance, grid: Grid) -> np.ndarray:
    """Per axis, how many cells the longest range spans; one unit if no family has a range."""
    spans = [np.linalg.norm(matrix, axis=1) for _, matrix in range_matrices(cov, grid)]
    return np.max(spans, axis=0) if spans else 1 / np.array(grid.spacing)


def local_metric(cov: Covariance | None, grid: Grid) -> np.ndarray:
    """The matrix ``M``, of determinant 1, for which small ``|M lag|`` means high correlation.

    Of several families it follows the one that changes most from one cell to the next.
    """

    def roughness(pair: tuple[Covariance, np.ndarray]) -> float:
        known = concrete((getattr(pair[0], "variance", None), getattr(pair[0], "smoothness", None)))
        variance, smoothness = jax.tree.map(float, known) or (None, None)
        cells = max(abs(np.linalg.det(pair[1])) ** (1 / grid.ndim), 1.0)
        return (1.0 if variance is None else variance) / cells ** min(2 * (smoothness or 0.5), 2)

    pairs = [] if cov is None else range_matrices(cov, grid)
    metric = np.linalg.inv(max(pairs, key=roughness)[1]) if pairs else np.diag(grid.spacing)
    return metric / abs(np.linalg.det(metric)) ** (1 / grid.ndim)
