"""All that the solvers know about a covariance matrix."""

from typing import Protocol

from jax import Array


class Operator(Protocol):
    """The covariance matrix of a grid's cells, as a pytree. Cells are numbered in C order."""

    def matvec(self, columns: Array) -> Array:
        """The product with columns of shape ``(cells, count)``."""
        ...

    def block(self, cells: Array) -> Array:
        """The matrices ``(..., m, m)`` among cell numbers of shape ``(..., m)``."""
        ...
