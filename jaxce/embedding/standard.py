"""The standard embedding of Wood and Chan."""

import functools
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxce.arrays import SameArray, along
from jaxce.covariance import Covariance
from jaxce.embedding.base import ExactEmbedding, fold, lag_table, lags_within
from jaxce.grid import Grid


class TaperedEmbedding(ExactEmbedding):
    """An embedding that multiplies the covariance by weights that do not depend on it."""

    def lags(self, grid: Grid) -> list[np.ndarray]:
        """Per axis, the lags that have any weight."""
        raise NotImplementedError

    def weights(self, grid: Grid) -> list[np.ndarray]:
        """Return the weights, as factors that broadcast against a table at ``lags(grid)``."""
        raise NotImplementedError

    def base_from_table(self, table: SameArray, grid: Grid) -> SameArray:
        """Weight a table at ``lags(grid)`` and fold it onto the torus, in NumPy or in JAX."""
        factors = [weights.astype(table.dtype) for weights in self.weights(grid)]
        weighted = functools.reduce(lambda product, factor: product * factor, factors, table)
        return fold(weighted, self.lags(grid), self.torus(grid))

    def base(self, cov: Covariance, grid: Grid) -> Array:
        return self.base_from_table(lag_table(cov, grid, self.lags(grid)), grid)


def halfway_shares(lags: Sequence[np.ndarray], axis: int, length: int) -> np.ndarray:
    """Weights that split the lag half way round an even torus between its two directions.

    They differ for a rotated model, and only their mean keeps the matrix symmetric.
    """
    return along(np.where(2 * np.abs(lags[axis]) == length, 0.5, 1.0), axis, len(lags))


class Standard(TaperedEmbedding):
    """The covariance at the shortest lag around the torus. Exact when ``valid``.

    The default factor is 2. A smaller torus is valid where the covariance has died out, to
    1e-12 of the variance (1e-6 in single precision), across the padding.

    Example:
        >>> grid = jaxce.Grid((32, 32))
        >>> [bool(jaxce.embed(jaxce.Exponential(1.0, r), grid, Standard(2)).valid) for r in (4, 32)]
        [True, False]
    """

    def default_factor(self) -> float:
        return 2.0

    def lags(self, grid: Grid) -> list[np.ndarray]:
        return lags_within([length // 2 for length in self.torus(grid)], grid)

    def weights(self, grid: Grid) -> list[np.ndarray]:
        lags, axes = self.lags(grid), enumerate(self.torus(grid))
        return [halfway_shares(lags, axis, m) for axis, m in axes if not grid.periodic[axis]]
