"""The linear system of the data, with implicit differentiation."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim

from jaxce import thresholds
from jaxce.protocols import Multiplier
from jaxce.solve.conjugate_gradient import RECORDED_STEPS, Recurrence, SolveInfo, conjugate_gradient


class System(eqx.Module):
    """The linear system ``(H C H' + noise) x = b`` of the data.

    Its columns have shape ``(slots, count)``, and are 0 at the empty slots.

    Keeping those slots makes every shape independent of the gaps, so one compilation serves all.

    Attributes:
        round_off: The residual that rounding errors may leave, as in ``conjugate_gradient``.
    """

    operator: Multiplier
    observed: Array
    precondition: Callable[[Array], Array] | None
    tolerance: Array
    max_iterations: Array
    round_off: float = eqx.field(default=0.0, static=True)

    def zero_gaps(self, columns: Array) -> Array:
        """The columns with 0 at the empty slots."""
        return jnp.where(self.observed[:, None], columns, 0)

    def matvec(self, columns: Array) -> Array:
        """Multiply columns with the matrix of the observed slots."""
        return self.zero_gaps(self.operator.matvec(columns))

    def solve(self, rhs: Array, guess: Array | None = None) -> tuple[Array, SolveInfo]:
        """Solve the system from ``guess``, and return the solution and a report for each column."""
        return implicit_solve(self, self.zero_gaps(rhs), guess)[:2]

    def solve_or_nan(self, rhs: Array) -> tuple[Array, SolveInfo, Recurrence]:
        """Solve the system in a way that is safe inside a derivative's rule.

        A column that is far from solved is NaN.

        JAX drops a ``custom_jvp`` rule when it differentiates a loop for the second time, but
        keeps this one.
        """

        # The reports travel as a second block of the solution, which the matrix ignores. As
        # auxiliary outputs they would be batched by any vmap, and so break jacfwd.
        def with_blank_reports(columns: Array) -> tuple[Array, Array]:
            # JAX transposes a solve only if every block depends on the input, so these zeros do.
            nowhere = jnp.zeros((3 + 2 * RECORDED_STEPS, 1), bool)
            return columns, jnp.where(nowhere, columns[:1], 0)

        def matvec(blocks: tuple[Array, Array]) -> tuple[Array, Array]:
            return with_blank_reports(self.matvec(self.zero_gaps(blocks[0])))

        def solve(_matvec: Callable, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
            result, info, recurrence = implicit_solve(self, self.zero_gaps(blocks[0]), None)
            usable = info.converged | (info.residual <= 100 * self.tolerance)
            reports = jnp.vstack([*info, *recurrence], dtype=rhs.dtype)
            return jnp.where(usable[None], result, jnp.nan), reports

        solution, reports = jax.lax.custom_linear_solve(
            matvec, with_blank_reports(self.zero_gaps(rhs)), solve, symmetric=True
        )
        reports = jax.lax.stop_gradient(reports)
        info = SolveInfo(reports[0].astype(jnp.int32), reports[1], reports[2] == 1)
        return solution, info, Recurrence(*jnp.split(reports[3:], 2))


@jax.custom_jvp
def implicit_solve(
    system: System, rhs: Array, guess: Array | None
) -> tuple[Array, SolveInfo, Recurrence]:
    """Solve the system by conjugate gradients, with implicit differentiation.

    A derivative takes one more solve, and no pass back through the iterations.
    """

    def solve(columns: Array, start: Array | None) -> tuple[Array, SolveInfo, Recurrence]:
        return conjugate_gradient(
            system.matvec,
            columns,
            system.precondition,
            tolerance=system.tolerance,
            max_iterations=system.max_iterations,
            guess=start,
            round_off=system.round_off,
        )

    count, width = rhs.shape[1], max(thresholds.ENTRIES_PER_SOLVE // len(rhs), 1)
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
    """Differentiate the solution as ``dx = C^-1 (db - dC x)``.

    This second solve cannot report, so its failure gives NaN.
    """
    system, rhs, _ = primals
    solution, *reports = system.solve_or_nan(rhs)
    change = jax.jvp(lambda op: op.matvec(solution), (system.operator,), (tangents[0].operator,))[1]
    tangent = system.solve_or_nan(tangents[1] - change)[0]
    return (solution, *reports), (tangent, *jax.tree.map(zero_tangent, reports))


def zero_tangent(value: Array) -> Array:
    """Return the zero tangent of a value that is not differentiated."""
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.zeros_like(value, dtype=value.dtype if floating else jax.dtypes.float0)
