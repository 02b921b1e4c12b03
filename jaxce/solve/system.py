"""The linear system of the observed cells, with implicit differentiation."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim

from jaxce.operators.protocols import Multiplier
from jaxce.solve.conjugate_gradient import Recurrence, SolveInfo, conjugate_gradient

TOGETHER = 2**24  # The most entries solved for at once; the iteration keeps about ten copies.


class System(eqx.Module):
    """``C_oo x = b``, on columns of shape ``(cells, count)`` that are 0 at unobserved cells.

    Keeping those cells makes every shape independent of the gaps, so one compilation serves all.
    """

    operator: Multiplier
    observed: Array
    precondition: Callable[[Array], Array] | None
    tolerance: Array
    max_iterations: Array

    def mask(self, columns: Array) -> Array:
        """The columns with 0 at unobserved cells."""
        return jnp.where(self.observed[:, None], columns, 0)

    def matvec(self, columns: Array) -> Array:
        """``C_oo x``."""
        return self.mask(self.operator.matvec(columns))

    def solve(self, rhs: Array, guess: Array | None = None) -> tuple[Array, SolveInfo]:
        """The solution, started from ``guess``, and a report per column."""
        return implicit_solve(self, self.mask(rhs), guess)[:2]


@jax.custom_jvp
def implicit_solve(
    system: System, rhs: Array, guess: Array | None
) -> tuple[Array, SolveInfo, Recurrence]:
    """A solve whose derivative is one more solve, and not a pass back through the iterations."""

    def solve(columns: Array, start: Array | None) -> tuple[Array, SolveInfo, Recurrence]:
        return conjugate_gradient(
            system.matvec,
            columns,
            system.precondition,
            tolerance=system.tolerance,
            max_iterations=system.max_iterations,
            guess=start,
        )

    count, width = rhs.shape[1], max(TOGETHER // len(rhs), 1)
    if count <= width:
        return solve(rhs, guess)

    def add_group(number: Array, results: tuple) -> tuple:
        group = jax.tree.map(lambda x: dynamic_slice_in_dim(x, number * width, width, 1), inputs)
        return jax.tree.map(
            lambda whole, part: dynamic_update_slice_in_dim(whole, part, number * width, -1),
            results,
            solve(*group),
        )

    inputs = rhs, guess
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *inputs))
    return jax.lax.fori_loop(0, math.ceil(count / width), add_group, empty)


@implicit_solve.defjvp
def implicit_solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    """``dx = C^-1 (db - dC x)``. This solve cannot report, so its failure gives NaN."""
    system, rhs, guess = primals
    solution, *reports = implicit_solve(system, rhs, guess)
    change = jax.jvp(lambda op: op.matvec(solution), (system.operator,), (tangents[0].operator,))[1]

    def solve(_matvec: Callable, columns: Array) -> Array:
        result, report, _ = implicit_solve(system, system.mask(columns), None)
        return jnp.where(report.residual <= 100 * system.tolerance, result, jnp.nan)

    tangent = jax.lax.custom_linear_solve(
        lambda columns: system.matvec(system.mask(columns)),
        system.mask(tangents[1] - change),
        solve,
        symmetric=True,
    )
    return (solution, *reports), (tangent, *jax.tree.map(zero_tangent, reports))


def zero_tangent(value: Array) -> Array:
    """The tangent of something that is not differentiated."""
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.zeros_like(value, dtype=value.dtype if floating else jax.dtypes.float0)
