"""The builder that turns a covariance into its matrix on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

from jax import Array

from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.grid import Grid
from jaxce.operators.sums import OperatorSum
from jaxce.operators.toeplitz import Toeplitz
from jaxce.protocols import Operator


@dataclass(frozen=True)
class OperatorBuilder:
    """The builder that is passed to ``Covariance.operator``."""

    grid: Grid
    embedding: Embedding | None

    def stationary(self, cov: Covariance) -> Operator:
        """The matrix of a covariance that has a spectrum."""
        if self.embedding is None:
            return Toeplitz.exact(cov, self.grid)
        return Toeplitz.within(self.embedding.circulant(cov, self.grid), self.grid)

    def sum(self, parts: Sequence[Operator], white_variance: Array | None = None) -> Operator:
        """The matrix of independent fields, plus white noise with a variance for each cell."""
        return OperatorSum(tuple(parts), white_variance)


def grid_operator(cov: Covariance, grid: Grid, embedding: Embedding | None = None) -> Operator:
    """Build the grid's covariance matrix: that of the embedding if one is given, else exact."""
    return cov.operator(OperatorBuilder(grid, embedding))
