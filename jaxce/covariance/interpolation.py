"""Piecewise polynomials that evaluate a costly smooth function at very many points."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PIECES = 128
ORDER = 8
NODES = np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)
TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES))


def evaluate_by_table(function: Callable[..., Array], x: Array, *parameters: Array) -> Array:
    """Evaluate ``function(x, *parameters)`` for ``x > 0`` by piecewise polynomials in ``log x``.

    The function acts on each entry of ``x``, and takes whatever may be traced as a parameter.

    For the functions of this package the error is near 1e-14 when ``x`` spans up to eight decades.
    """
    if x.size <= PIECES * ORDER:
        return function(x, *parameters)
    # In double precision the polynomials' own slope is accurate, and saves a second table.
    method = interpolate if x.dtype == np.float64 else interpolate_with_slope_table
    return method(function, x, *parameters)


def interpolate(function: Callable[..., Array], x: Array, *parameters: Array) -> Array:
    """Fit the polynomials over the span of ``x``, and evaluate them."""
    logarithm = jnp.log(x)
    low, high = jax.lax.stop_gradient((logarithm.min(), logarithm.max()))
    return evaluate_pieces(fit_pieces(function, low, high, *parameters), logarithm, low, high)


def fit_pieces(
    function: Callable[..., Array], low: Array, high: Array, *parameters: Array
) -> Array:
    """Return the coefficients ``(pieces, order)`` for ``log x`` from ``low`` to ``high``."""
    width = (high - low + 1e-3) / PIECES
    nodes = jnp.asarray(np.arange(PIECES)[:, None] + (NODES + 1) / 2, low.dtype)
    values = function(jnp.exp(low + width * nodes), *parameters)
    # Taking out each piece's level keeps the rounding error of the fit at that of the values.
    level = values[:, :1]
    coefficients = jnp.matmul(
        values - level, TO_COEFFICIENTS.T.astype(low.dtype), precision="highest"
    )
    return coefficients.at[:, -1:].add(level)


def evaluate_pieces(
    coefficients: Array, logarithm: Array, low: Array | float, high: Array | float
) -> Array:
    """Evaluate the polynomials of ``fit_pieces`` at ``log x``."""
    position = (logarithm - low) / ((high - low + 1e-3) / PIECES)
    piece = jnp.clip(position.astype(jnp.int32), 0, PIECES - 1)
    local = 2 * (position - piece) - 1
    result = jnp.zeros_like(local)
    for column in coefficients.T:
        result = result * local + column.at[piece].get(mode="promise_in_bounds")
    return result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def interpolate_with_slope_table(
    function: Callable[..., Array], x: Array, *parameters: Array
) -> Array:
    """Interpolate as ``interpolate`` does, but take the derivative in ``x`` from a second table.

    The slope of a polynomial on a short piece magnifies the rounding error of its values about a
    thousand times, which single precision cannot afford.
    """
    return interpolate(function, x, *parameters)


@interpolate_with_slope_table.defjvp
def slope_table_jvp(function: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple:
    """Differentiate in ``x`` by a table of slopes, and in the parameters through the fit.

    The fit is linear in the function's values, so the parameters need no table of their own.
    """
    x, *parameters = primals

    def slope_in_logarithm(x: Array, *parameters: Array) -> Array:
        return jax.jvp(lambda x: function(x, *parameters), (x,), (x,))[1]

    def at_parameters(*parameters: Array) -> Array:
        return interpolate(function, x, *parameters)

    change = jax.jvp(at_parameters, parameters, list(tangents[1:]))[1]
    change += interpolate_with_slope_table(slope_in_logarithm, *primals) * (tangents[0] / x)
    return interpolate_with_slope_table(function, *primals), change
