"""The pieces of the one model that every method is written against.

    data = H (trend + field) + noise,        field ~ Normal(0, C)

An ``Operator`` is ``C``, and a ``Sampler`` draws the field; a covariance makes both. A
``Measurement`` is ``H`` and the noise. All are pytrees, such as Equinox modules, so that they pass
through ``jit``, ``vmap`` and ``grad``. Cells are numbered in C order.
"""

from typing import Protocol

import numpy as np
from jax import Array

from jaxce.grid import Grid


class Multiplier(Protocol):
    """A symmetric matrix that is known by its products."""

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns of shape ``(size, count)``."""
        ...


class Entries(Protocol):
    """A symmetric matrix whose entries can be looked up."""

    def block(self, cells: Array) -> Array:
        """Return the blocks ``(..., m, m)`` among row numbers ``(..., m)``, which may repeat."""
        ...


class Operator(Multiplier, Entries, Protocol):
    """A covariance matrix, which can multiply and whose entries can be looked up."""


class Sampler(Protocol):
    """An object that draws zero-mean fields on a grid."""

    def sample(self, key: Array, num: int) -> Array:
        """Draw independent fields, with shape ``(num, *grid.shape)``."""
        ...


class Measurement(Protocol):
    """How the data of one scene come from the field on a grid.

    The data lie in a fixed number of slots, of which some may be empty, so that one compiled
    program serves every pattern of gaps. What the methods give for an empty slot is ignored, but
    must be finite.
    """

    @property
    def observed(self) -> Array:
        """True at the slots that hold a datum, ``(slots,)``."""
        ...

    @property
    def reads_cells(self) -> bool:
        """Whether ``H`` is the identity: slot ``i`` is cell ``i``. It is static under ``jit``."""
        ...

    def apply(self, fields: Array) -> Array:
        """Return ``H x``, which maps columns ``(cells, count)`` to columns ``(slots, count)``."""
        ...

    def transpose(self, columns: Array) -> Array:
        """Return ``H' y`` for columns ``(slots, count)`` that are 0 at the empty slots."""
        ...

    def block(self, operator: Operator, slots: Array) -> Array:
        """Return the entries ``(..., m, m)`` of ``H C H'`` among slot numbers ``(..., m)``."""
        ...

    def noise_variances(self) -> Array | None:
        """The variance of each slot's independent error, ``(slots,)``; None if there is none."""
        ...

    def positions(self, grid: Grid) -> np.ndarray:
        """Return each slot's position in the grid's units, ``(slots, d)``. It runs on the host."""
        ...


class Preconditioner(Protocol):
    """An approximate inverse of the data's covariance matrix."""

    def __call__(self, columns: Array) -> Array:
        """Multiply with columns ``(slots, count)``. The result is 0 at the empty slots."""
        ...

    def prediction_errors(self, operator: Operator, columns: Array) -> tuple[Array, Array]:
        """Return the error of a cheap prediction of each slot from other data, and its variance.

        The better the prediction, the fewer draws a standard deviation needs. A preconditioner that
        has no predictor may predict 0.
        """
        ...
