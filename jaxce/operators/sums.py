"""The covariance matrix of a sum of independent fields."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxce.operators.convolution import look_up
from jaxce.protocols import Operator


class OperatorSum(eqx.Module):
    """The sum of some operators, and of white noise with a variance for each cell."""

    parts: tuple[Operator, ...]
    noise: Array | None

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns of shape ``(cells, count)``."""
        white = [] if self.noise is None else [self.noise.reshape(-1, 1) * columns]
        first, *others = *white, *(part.matvec(columns) for part in self.parts)
        return sum(others, first)

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among flat cell numbers of shape ``(..., m)``."""
        white = [] if self.noise is None else [white_block(self.noise, cells)]
        first, *others = *white, *(part.block(cells) for part in self.parts)
        return sum(others, first)


def white_block(variances: Array, cells: Array) -> Array:
    """The entries ``(..., m, m)`` of a diagonal matrix among row numbers ``(..., m)``."""
    same = cells[..., :, None] == cells[..., None, :]
    return jnp.where(same, look_up(variances, cells)[..., None], 0)


def diagonal(operator: Operator, size: int) -> Array:
    """The variances on an operator's diagonal, ``(size,)``."""
    return operator.block(jnp.arange(size, dtype=jnp.int32)[:, None])[:, 0, 0]
