"""What a chain remembers of its filled maps, in memory that does not grow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Moments(NamedTuple):
    """Welford's running moments of so many ``maps``, and a ring of the latest thinned ones."""

    maps: Array
    mean: Array
    squares: Array
    ensemble: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...], ensemble: int) -> "Moments":
        """Before the first map."""
        return cls(jnp.int32(0), jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((ensemble, *shape)))

    def including(self, field: Array, counts: Array, thinning: int) -> "Moments":
        """With one more map, if it ``counts``."""
        count = self.maps + counts
        change = jnp.where(counts, field - self.mean, 0)
        share = 1 / jnp.maximum(count, 1).astype(field.dtype)
        ensemble = self.ensemble
        if len(ensemble):
            kept = counts & (self.maps % thinning == 0)
            place = jnp.where(kept, self.maps // thinning % len(ensemble), len(ensemble))
            ensemble = ensemble.at[place].set(field, mode="drop")
        squares = self.squares + (1 - share) * change**2
        return Moments(count, self.mean + share * change, squares, ensemble)
