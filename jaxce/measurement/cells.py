"""The measurement of a grid with gaps."""

import equinox as eqx
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, namespace
from jaxce.grid import Grid
from jaxce.protocols import Operator


class Cells(eqx.Module):
    """Some cells are read as they are, and the others are gaps. Every cell has a slot.

    Attributes:
        observed: True at the cells that were read, ``(cells,)``.
    """

    observed: Array

    @classmethod
    def of(cls, data: AnyArray) -> "Cells":
        """The cells of one scene that are not NaN. They stay concrete if the data are."""
        return cls(~namespace(data).isnan(data).ravel())

    @property
    def reads_cells(self) -> bool:
        """Slot ``i`` is cell ``i``."""
        return True

    def apply(self, fields: Array) -> Array:
        """``H x``, which is ``x``."""
        return fields

    def transpose(self, columns: Array) -> Array:
        """``H' y``, which is ``y``."""
        return columns

    def block(self, operator: Operator, slots: Array) -> Array:
        """The operator's own entries."""
        return operator.block(slots)

    def noise_variances(self) -> Array | None:
        """Cells are read without error, since a nugget belongs to the covariance."""
        return None

    def positions(self, grid: Grid) -> np.ndarray:
        """The positions of all cells, ``(cells, d)``."""
        return grid.coordinates().reshape(-1, grid.ndim)
