"""All that the solvers know about a covariance matrix."""

from typing import Protocol

from jax import Array


class Multiplier(Protocol):
    """A symmetric matrix over a grid's cells, as a pytree. Cells are numbered in C order."""

    def matvec(self, columns: Array) -> Array:
        """The product with columns of shape ``(cells, count)``."""
        ...


class Operator(Multiplier, Protocol):
    """A covariance matrix, whose entries can be looked up too."""

    def block(self, cells: Array) -> Array:
        """The matrices ``(..., m, m)`` among cell numbers of shape ``(..., m)``."""
        ...
