"""The system ``A = L C L'`` with the Vecchia factor ``L``: near the identity, and well scaled."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.protocols import Operator
from jaxce.solve.conjugate_gradient import MAX_ITERATIONS, Recurrence, SolveInfo, quotient
from jaxce.solve.system import System, implicit_solve
from jaxce.solve.vecchia import Vecchia

# The trapezoid rule in ``log t`` is right to 1e-10 for eigenvalues from 1e-8 to 1e8.
SHIFT_STEP = 0.7
LOG_SHIFTS = SHIFT_STEP * np.arange(-60, 61)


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

    The coefficients of conjugate gradients give the Lanczos tridiagonal matrix ``T``, of whose
    logarithm the first entry is wanted. That is an integral of ``1 / (1 + t) - (T + t)^-1`` over
    ``t``, and the inverse's first entry is a continued fraction, so no eigenvalues are needed.
    """
    alphas, betas = recurrence
    used, ratios = alphas > 0, quotient(betas[1:], alphas[:-1])
    diagonal = jnp.where(used, quotient(1 + 0 * alphas, alphas).at[1:].add(ratios), 1)
    beside_squared = jnp.where(used[1:], quotient(ratios, alphas[:-1]), 0)
    shifts = np.exp(LOG_SHIFTS).astype(alphas.dtype)[:, None]

    def eliminate(taken: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return row[1][None] / (row[0][None] + shifts - taken), None

    none = jnp.zeros_like(shifts * diagonal[:1])
    taken = jax.lax.scan(eliminate, none, (diagonal[1:], beside_squared), reverse=True)[0]
    pivot = diagonal[:1] - taken
    return SHIFT_STEP * jnp.sum(shifts / (1 + shifts) * (pivot - 1) / (pivot + shifts), axis=0)
