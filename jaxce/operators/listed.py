"""A stationary matrix that is known only at the lags that some rows of a likelihood use."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxce.operators.convolution import look_up


class ListedLags(eqx.Module):
    """A stationary matrix among some cells, from a list of their lags. It cannot multiply.

    Attributes:
        values: The covariance at each listed lag.
        places: Each cell's place in a flat table of all lags. A lag is a difference of two.
        numbers: For each such difference that is not negative, its number in the list.
    """

    values: Array
    places: Array
    numbers: Array

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among cell numbers of shape ``(..., m)``."""
        places = look_up(self.places, cells)
        lags = jnp.abs(places[..., :, None] - places[..., None, :])
        return look_up(self.values, look_up(self.numbers, lags))
