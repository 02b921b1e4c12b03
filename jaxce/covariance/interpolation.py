"""Evaluate a costly smooth function of one variable at very many points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PIECES = 128
ORDER = 8
NODES = np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)
TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES))


def tabulated(function: Callable[[Array], Array], x: Array) -> Array:
    """``function(x)`` for positive ``x``, by piecewise polynomials in ``log x``.

    For the functions of this package the error is near 1e-14 when ``x`` spans up to eight decades.
    """
    if x.size <= PIECES * ORDER:
        return function(x)
    logarithm = jnp.log(x)
    low, high = jax.lax.stop_gradient((logarithm.min(), logarithm.max()))
    width = (high - low + 1e-3) / PIECES
    nodes = jnp.asarray(np.arange(PIECES)[:, None] + (NODES + 1) / 2, x.dtype)
    values = function(jnp.exp(low + width * nodes))
    # Taking out each piece's level keeps the rounding error of the fit at that of the values.
    level = values[:, :1]
    coefficients = jnp.matmul(
        values - level, TO_COEFFICIENTS.T.astype(x.dtype), precision="highest"
    )
    coefficients = coefficients.at[:, -1:].add(level)
    position = (logarithm - low) / width
    piece = jnp.clip(position.astype(jnp.int32), 0, PIECES - 1)
    local = 2 * (position - piece) - 1
    result = jnp.zeros_like(local)
    for column in coefficients.T:
        result = result * local + column.at[piece].get(mode="promise_in_bounds")
    return result
