"""The preconditioner that inverts a circulant."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.embedding import Circulant
from jaxce.grid import Grid
from jaxce.operators.sums import diagonal
from jaxce.operators.toeplitz import Toeplitz
from jaxce.protocols import Operator


class Precision(eqx.Module):
    """The observed block of a circulant's inverse, which needs no set-up."""

    inverse: Toeplitz
    observed: Array

    @classmethod
    def of(cls, circulant: Circulant, grid: Grid, observed: Array) -> "Precision":
        """Invert the eigenvalues, with a floor at their round-off."""
        eigenvalues = jax.lax.stop_gradient(circulant.eigenvalues)
        floor = 8 * jnp.finfo(eigenvalues.dtype).eps * eigenvalues.max()
        reciprocals = 1 / jnp.maximum(abs(eigenvalues), floor)
        inverse = Circulant(reciprocals, circulant.valid, circulant.shape)
        return cls(Toeplitz.within(inverse, grid), observed)

    def __call__(self, columns: Array) -> Array:
        return jnp.where(self.observed[:, None], self.inverse.matvec(columns), 0)

    def prediction_errors(self, operator: Operator, columns: Array) -> tuple[Array, Array]:
        """Return the columns and their variances: with no local predictor, the prediction is 0."""
        return columns, diagonal(operator, len(columns))
