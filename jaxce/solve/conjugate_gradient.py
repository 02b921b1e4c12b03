"""Preconditioned conjugate gradients for several right-hand sides at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import concrete, namespace

Product = Callable[[Array], Array]

MAX_ITERATIONS = 1000
RECORDED_STEPS = 96


class SolveInfo(NamedTuple):
    """How a solve ended.

    Attributes:
        iterations: The number of products with the matrix.
        residual: ``|b - A x| / |b|``, computed afresh from the solution.
        converged: Whether the iteration met its tolerance, and that residual confirms it.
    """

    iterations: Array
    residual: Array
    converged: Array

    def worst(self) -> "SolveInfo":
        """Combine the reports of all right-hand sides into one, which gives the worst of each."""
        return SolveInfo(self.iterations.max(), self.residual.max(), self.converged.all())


class Recurrence(NamedTuple):
    """The step lengths and direction weights of the first iterations, each ``(steps, count)``.

    They are 0 once a column has converged.
    """

    alphas: Array
    betas: Array


class State(NamedTuple):
    """What conjugate gradients carry from one iteration to the next."""

    solution: Array
    residual: Array
    direction: Array
    weighted_square: Array
    active: Array
    unsolved: Array
    iterations: Array
    recurrence: Recurrence
    finished: Array


def default_tolerance(dtype: np.dtype) -> float:
    """Return a relative residual that this precision can reach on all but very smooth fields."""
    return 1e-7 if dtype == np.float64 else 2e-4


def checked_limits(
    tolerance: ArrayLike, max_iterations: ArrayLike, dtype: np.dtype
) -> tuple[Array, Array]:
    """Check a user's tolerance and iteration limit, and return both as arrays.

    They may be Python, NumPy or JAX scalars, and may be traced.
    """
    for name, limit in (("tolerance", tolerance), ("max_iterations", max_iterations)):
        known = concrete(limit)
        if np.ndim(limit) or (known is not None and not np.greater_equal(known, 0)):
            raise ValueError(f"{name} must be one number that is not negative, not {limit!r}.")
    return (
        namespace(tolerance).asarray(tolerance, dtype),
        namespace(max_iterations).asarray(max_iterations, np.int32),
    )


def column_dots(a: Array, b: Array) -> Array:
    """The inner product of each column of ``a`` with the same column of ``b``."""
    return jnp.sum(a * b, axis=0)


def quotient(a: Array, b: Array) -> Array:
    """Return ``a / b``, with 0 where ``b`` is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def conjugate_gradient(
    matvec: Product,
    rhs: Array,
    precondition: Product | None = None,
    *,
    tolerance: float | Array,
    max_iterations: int | Array = MAX_ITERATIONS,
    guess: Array | None = None,
    round_off: float = 0.0,
) -> tuple[Array, SolveInfo, Recurrence]:
    """Solve ``A x = rhs`` for columns of shape ``(size, count)``, each to its own convergence.

    A column stops when its relative residual is below ``tolerance`` and its last step was small
    in the norm of ``A`` too. For a smooth field the residual alone can be tiny while the fine
    scales, which decide the kriging error, are still wrong.

    The residual is then computed afresh, and must confirm the tolerance. It may be as large as
    ``round_off`` if the iteration itself met the tolerance, since then only rounding is left.
    """
    # Unit columns keep the squares below from overflowing or vanishing in single precision.
    scale = jnp.abs(rhs).max(axis=0)
    rhs = quotient(rhs, scale[None])
    rhs_square = column_dots(rhs, rhs)

    def step(state: State) -> State:
        # The running residual keeps falling after round-off has stopped the true one, so a last
        # pass multiplies the solution itself. Being the same product, it is compiled only once.
        number = state.iterations.max()
        last = ~state.active.any() | (number >= max_iterations)
        working = state.active & ~last
        z = state.residual if precondition is None else precondition(state.residual)
        weighted_square = column_dots(state.residual, z)
        beta = jnp.where(working, quotient(weighted_square, state.weighted_square), 0)
        direction = jnp.where(last, state.solution, z + beta[None] * state.direction)
        image = matvec(direction)
        alpha = jnp.where(working, quotient(weighted_square, column_dots(direction, image)), 0)
        solution = state.solution + alpha[None] * direction
        residual = jnp.where(last, rhs - image, state.residual - alpha[None] * image)
        unsolved = column_dots(residual, residual) > (0.9 * tolerance) ** 2 * rhs_square
        if precondition is not None:
            energy = jnp.abs(column_dots(rhs, solution))
            unsolved |= alpha * weighted_square > (20 * tolerance) ** 2 * energy
        recurrence = Recurrence(
            state.recurrence.alphas.at[number].set(alpha, mode="drop"),
            state.recurrence.betas.at[number].set(beta, mode="drop"),
        )
        # A step that is not positive means an indefinite matrix or NaN: going on cannot help.
        active = jnp.where(last, state.active, unsolved & (alpha > 0))
        return State(
            solution=solution,
            residual=residual,
            direction=direction,
            weighted_square=weighted_square,
            active=active,
            unsolved=jnp.where(working, unsolved | ~(alpha > 0), state.unsolved),
            iterations=state.iterations + working,
            recurrence=recurrence,
            finished=last,
        )

    zeros, unused = jnp.zeros_like(rhs), jnp.zeros((RECORDED_STEPS, len(scale)), rhs.dtype)
    start = zeros if guess is None else quotient(jnp.nan_to_num(guess), scale[None])
    final = jax.lax.while_loop(
        lambda state: ~state.finished,
        step,
        State(
            solution=start,
            residual=rhs if guess is None else rhs - matvec(start),
            direction=zeros,
            weighted_square=jnp.zeros_like(scale),
            active=rhs_square != 0,
            unsolved=rhs_square != 0,
            iterations=jnp.zeros(len(scale), jnp.int32),
            recurrence=Recurrence(unused, unused),
            finished=jnp.bool_(False),
        ),
    )
    residual = jnp.sqrt(quotient(column_dots(final.residual, final.residual), rhs_square))
    confirmed = (residual <= tolerance) | (~final.unsolved & (residual <= round_off))
    info = SolveInfo(final.iterations, residual, ~final.active & confirmed)
    return final.solution * scale[None], info, final.recurrence
