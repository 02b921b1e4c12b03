"""The system ``A = L C L'`` with the Vecchia factor ``L``: near the identity, and well scaled."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.protocols import Operator
from jaxce.solve.conjugate_gradient import MAX_ITERATIONS, Recurrence, SolveInfo, quotient
from jaxce.solve.system import System, implicit_solve
from jaxce.solve.vecchia import Vecchia


class Whitened(eqx.Module):
    """The whitened covariance matrix ``A = L C L'``.

    A relative residual of its solves is a relative error in the likelihood's own norm.
    """

    operator: Operator
    factor: Vecchia

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns of shape ``(cells, count)``."""
        return self.factor.whiten(self.operator.matvec(self.factor.whiten_transpose(columns)))

    def solve(
        self, rhs: Array, tolerance: AnyArray | float, max_iterations: Array | int = MAX_ITERATIONS
    ) -> tuple[Array, SolveInfo, Recurrence]:
        """Solve ``A x = rhs`` for columns that are 0 at unobserved cells."""
        limits = jnp.asarray(tolerance, rhs.dtype), jnp.asarray(max_iterations, jnp.int32)
        return implicit_solve(System(self, self.factor.observed, None, *limits), rhs, None)


def log_quadrature(recurrence: Recurrence) -> Array:
    """Estimate ``u' log(A) u / u' u`` by Gauss quadrature, for each column ``u`` of a solve.

    The coefficients of conjugate gradients are those of the Lanczos tridiagonal matrix.
    """

    def one(alphas: Array, betas: Array) -> Array:
        used = alphas > 0
        ratios = quotient(betas[1:], alphas[:-1])
        diagonal = jnp.where(used, quotient(1 + 0 * alphas, alphas).at[1:].add(ratios), 1)
        beside = jnp.where(used[1:], quotient(jnp.sqrt(betas[1:]), alphas[:-1]), 0)
        matrix = jnp.diag(diagonal) + jnp.diag(beside, -1)
        vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
        return jnp.sum(vectors[0] ** 2 * jnp.log(values))

    return jax.lax.map(lambda each: one(*each), (recurrence.alphas.T, recurrence.betas.T))
