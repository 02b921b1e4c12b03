"""A free matrix of covariances among bands."""

from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxce.covariance import Covariance
from jaxce.covariance.field_model import Builder, SamplerBuilder
from jaxce.covariance.kinds import Index, Real
from jaxce.covariance.matrix_kind import Matrix, Pivot
from jaxce.covariance.parameters import Parameter, as_parameter, unknown_mask
from jaxce.grid import Grid
from jaxce.protocols import Operator, Sampler

ONLY_ACROSS = "Coregional goes across the layers, as in Separable(Coregional(), Matern())."


class BandMatrix(Matrix):
    """A matrix whose size may be left open, since the stack will give it."""

    def check_axes(self, name: str, shape: Index, ndim: int) -> None:
        """Accept every shape. ``Coregional.check_grid`` compares it with the stack's."""

    def free_numbers(self, unknown: np.ndarray) -> list[tuple[Index, Real]]:
        # An open size still has something to estimate.
        return super().free_numbers(unknown) if unknown.ndim else [((), Pivot())] * bool(unknown)


class Coregional(Covariance):
    """``C(i, j) = matrix[i, j]`` between the bands ``i`` and ``j``, as ``across`` of a Separable.

    Args:
        matrix: Positive semidefinite, ``(bands, bands)``. If left out, it is estimated.
        rank: The rank of the estimate; by default full. A lower rank has fewer numbers to
            estimate, and needs another term, such as a ``Nugget``, beside it.

    Example:
        >>> bands = jaxce.Coregional([[4.0, -1.0], [-1.0, 1.0]])
        >>> cov = jaxce.Separable(bands, jaxce.Exponential(1.0, 8.0))
        >>> jaxce.dense_covariance(cov, jaxce.Grid((2, 1))).tolist()
        [[4.0, -1.0], [-1.0, 1.0]]
    """

    matrix: Parameter = eqx.field(
        default=None, converter=as_parameter, metadata={"parameter": BandMatrix()}
    )
    rank: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.rank is not None and (not isinstance(self.rank, int | np.integer) or self.rank < 1):
            raise ValueError(f"rank is a whole number of at least 1, not {self.rank!r}.")

    def __repr__(self) -> str:
        text = super().__repr__()
        if self.rank is None:
            return text
        return f"{text[:-1]}{', ' * (text[-2] != '(')}rank={self.rank})"

    def check_dimensions(self, ndim: int) -> None:
        if ndim != 1:
            raise ValueError(ONLY_ACROSS)

    def check_grid(self, grid: Grid) -> None:
        """Refuse a matrix or a rank that does not fit the number of bands."""
        shape, bands = unknown_mask(self.matrix).shape, grid.size
        if shape and shape[0] != bands:
            raise ValueError(
                f"Coregional's matrix has {shape[0]} rows, but there are {bands} bands."
            )
        if (self.rank or 0) > bands:
            raise ValueError(f"Coregional's rank is {self.rank}, but there are only {bands} bands.")

    def with_starting_resolution(self, grid: Grid) -> Self:
        """Give a matrix whose size was left open one row for each band."""
        if self.matrix is not None:
            return self
        return self.with_fields(matrix=((None,) * (self.rank or grid.size),) * grid.size)

    def covariance(self, lags: Array) -> Array:
        raise TypeError(ONLY_ACROSS)

    def operator(self, builder: Builder[Operator]) -> Operator:
        raise ValueError(ONLY_ACROSS)

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        raise ValueError(ONLY_ACROSS)


def is_band_model(across: Covariance) -> bool:
    """Whether a covariance across layers holds a free matrix, and so belongs to bands."""
    return any(isinstance(family, Coregional) for family in across.families())
