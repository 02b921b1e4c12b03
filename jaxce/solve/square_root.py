"""Draws with no torus, from products with the covariance matrix alone."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxce.protocols import Operator
from jaxce.solve.conjugate_gradient import column_dots, default_tolerance, quotient
from jaxce.solve.first_derivative import first_derivative_only
from jaxce.solve.vecchia import Vecchia

SPECTRUM = (1e-6, 1e6)
POLES = 28
MAX_ITERATIONS = 5000
NO_SECOND_DERIVATIVE = (
    "These draws have no second derivative in the covariance: no torus is valid for it, so they "
    "come from an iteration. Pass an embedding, such as embedding=jaxce.Wrapped(2.0)."
)


def inverse_root_poles() -> tuple[np.ndarray, np.ndarray]:
    """Return the shifts and weights of a rational approximation of ``t^-1/2`` on ``SPECTRUM``.

    The approximation is ``sum_j weight_j / (t + shift_j)``.

    This is the midpoint rule after a change of variable by Jacobi's elliptic functions. Its
    relative error is below 1e-7.
    """
    low, high = SPECTRUM
    step = scipy.special.ellipkm1(low / high) / POLES
    sn, cn, dn, _ = scipy.special.ellipj(step * (np.arange(POLES // 2) + 0.5), 1 - low / high)
    shifts, weights = low * (sn / cn) ** 2, 2 / np.pi * np.sqrt(low) * step * dn / cn**2
    # The upper poles mirror the lower ones. SciPy's functions are inaccurate up there.
    upper = low * high / shifts, weights * np.sqrt(low * high) / shifts
    return np.append(shifts, upper[0][::-1]), np.append(weights, upper[1][::-1])


class State(NamedTuple):
    """What ``inverse_root`` carries from one iteration to the next.

    The residual for each shift is its entry of ``shares`` times ``residual``.
    """

    result: Array
    residual: Array
    directions: Array
    shares: Array
    growth: Array
    coupling: Array
    error: Array
    largest: Array
    iterations: Array


def inverse_root(
    matvec: Callable[[Array], Array], columns: Array, tolerance: float, max_iterations: int
) -> tuple[Array, Array]:
    """Return ``y = A^-1/2 u`` for each column ``u``, and the number of iterations.

    A column that did not converge is NaN.

    Conjugate gradients solve ``(A + shift) x = u`` for all the poles with one product per step.
    They stop when ``|A y - A^1/2 u| / |u|`` is bounded by ``tolerance``.
    """
    shifts, weights = (jnp.asarray(x[:, None], columns.dtype) for x in inverse_root_poles())
    start = column_dots(columns, columns)

    def step(state: State) -> State:
        square, direction = column_dots(state.residual, state.residual), state.directions[0]
        image = matvec(direction) + shifts[0, 0] * direction
        curvature = quotient(column_dots(direction, image), square)
        active = state.error > tolerance
        alpha = jnp.where(active, 1 / curvature, 0)
        residual = state.residual - alpha[None] * image
        new_square = column_dots(residual, residual)
        beta = jnp.where(active, quotient(new_square, square), 0)
        carried = state.coupling[None] * state.growth / (1 + state.growth)
        growth = alpha[None] * (shifts - shifts[0, 0] + carried)
        shares = state.shares / (1 + growth)
        lengths = weights * alpha[None] / (1 + growth)
        turns = beta[None] / (1 + growth) ** 2
        error = jnp.sum(weights * shares, axis=0) * jnp.sqrt(new_square / start)
        return State(
            result=state.result + jnp.sum(lengths[:, None] * state.directions, axis=0),
            residual=residual,
            directions=shares[:, None] * residual[None] + turns[:, None] * state.directions,
            shares=shares,
            growth=growth,
            coupling=beta * curvature,
            error=jnp.where(active, jnp.where(curvature > 0, error, jnp.nan), state.error),
            largest=jnp.maximum(state.largest, jnp.where(active, curvature + state.coupling, 0)),
            iterations=state.iterations + 1,
        )

    zeros, ones = jnp.zeros_like(start), jnp.ones_like(shifts * start[None])
    final = jax.lax.while_loop(
        lambda state: (state.error > tolerance).any() & (state.iterations < max_iterations),
        step,
        State(
            result=jnp.zeros_like(columns),
            residual=columns,
            directions=ones[:, None] * columns[None],
            shares=ones,
            growth=0 * ones,
            coupling=zeros,
            error=zeros + jnp.inf,
            largest=zeros,
            iterations=jnp.int32(0),
        ),
    )
    # No eigenvalue of Lanczos's tridiagonal matrix exceeds twice its largest diagonal entry.
    converged = (final.error <= tolerance) & (2 * final.largest <= SPECTRUM[1])
    return jnp.where(converged[None], final.result, jnp.nan), final.iterations


class RootSampler(eqx.Module):
    """A sampler that needs only products with the covariance matrix ``C``.

    It draws ``C L' A^-1/2 u`` from white noise ``u``, with ``L`` the complete grid's Vecchia factor
    and ``A = L C L'``.

    Their covariance is ``C L' A^-1 L C = C`` whatever ``L`` is; a good one only saves iterations.
    A draw that did not converge is NaN. Its derivative is ``dC C^-1 x / 2``, which is right for
    any expectation over the draws, but is not the change of the draw with one key.
    """

    operator: Operator
    factor: Vecchia
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        operator: Operator,
        neighbours: Array,
        shape: tuple[int, ...],
        may_be_unused: bool = False,
    ) -> "RootSampler":
        """Build the sampler and its Vecchia factor, from the neighbours of the complete grid.

        A second derivative raises. If it is decided only at run time whether this sampler draws,
        so that it ``may_be_unused``, the second derivative of its draws is NaN instead.
        """
        factor = Vecchia.of(operator, jnp.ones(len(neighbours), bool), neighbours)
        message = None if may_be_unused else NO_SECOND_DERIVATIVE
        return cls(first_derivative_only(operator, message), factor, shape)

    def color(self, noise: Array, max_iterations: int = MAX_ITERATIONS) -> Array:
        """Turn standard normal columns ``(cells, count)`` into draws of the same shape."""
        fixed, factor = jax.lax.stop_gradient((self.operator, self.factor))
        root, _ = inverse_root(
            lambda columns: factor.whiten(fixed.matvec(factor.whiten_transpose(columns))),
            noise,
            default_tolerance(noise.dtype),
            max_iterations,
        )
        draws = self.operator.matvec(factor.whiten_transpose(root))
        return (draws + jax.lax.stop_gradient(draws)) / 2

    def sample(self, key: Array, num: int) -> Array:
        """Draw fields ``(num, *shape)``. Each needs the working memory of ``POLES`` fields."""
        variance = self.factor.variance
        noise = jax.random.normal(key, (len(variance), num), variance.dtype)
        return self.color(noise).T.reshape(num, *self.shape)
