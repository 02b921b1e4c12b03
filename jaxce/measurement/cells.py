"""The measurement of a grid with gaps."""

import equinox as eqx
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, namespace
from jaxce.grid import Grid
from jaxce.protocols import Operator


class Cells(eqx.Module):
    """A measurement that reads some cells as they are, and leaves the others as gaps.

    Every cell has a slot. Each array, also of a subclass, has the cells as its last axis.

    Attributes:
        observed: True at the cells that were read, ``(cells,)``.
    """

    observed: Array

    @classmethod
    def of(cls, data: AnyArray) -> "Cells":
        """Mark the cells of one scene that are not NaN. The mask is concrete if the data are."""
        return cls(~namespace(data).isnan(data).ravel())

    @property
    def reads_cells(self) -> bool:
        """Always true, since slot ``i`` is cell ``i``."""
        return True

    def apply(self, fields: Array) -> Array:
        """Return the fields unchanged, since ``H`` is the identity."""
        return fields

    def transpose(self, columns: Array) -> Array:
        """Return the columns unchanged, since ``H'`` is the identity."""
        return columns

    def block(self, operator: Operator, slots: Array) -> Array:
        """Return the operator's own entries, since ``H C H'`` is ``C``."""
        return operator.block(slots)

    def noise_variances(self) -> Array | None:
        """Return None: cells are read without error, and a nugget belongs to the covariance."""
        return None

    def positions(self, grid: Grid) -> np.ndarray:
        """The positions of all cells, ``(cells, d)``."""
        return grid.coordinates().reshape(-1, grid.ndim)
