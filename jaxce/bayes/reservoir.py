"""A fixed number of a chain's latent fields, spread over the whole of a run of any length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Reservoir(NamedTuple):
    """A uniform random subset of the draws so far, of which each is a field and its parameters.

    Which draws are kept depends on their numbers alone, so a run can be stopped and extended.
    """

    fields: Array
    values: Array

    @classmethod
    def empty(cls, count: int, field: Array, values: Array) -> "Reservoir":
        """Return room for ``count`` draws with these shapes."""
        return cls(jnp.zeros((count, *field.shape)), jnp.zeros((count, *values.shape)))

    def including(self, number: Array, field: Array, values: Array) -> "Reservoir":
        """Offer the draw of this number, counted from 0. One with a negative number is ignored."""
        count = len(self.fields)
        drawn = jax.random.randint(jax.random.key(number), (), 0, number + 1)
        place = jnp.where(number < 0, count, jnp.where(number < count, number, drawn))
        return Reservoir(
            self.fields.at[place].set(field, mode="drop"),
            self.values.at[place].set(values, mode="drop"),
        )
