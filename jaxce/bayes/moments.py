"""What a chain remembers of its filled maps, in memory that does not grow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Moments(NamedTuple):
    """Welford's running moments of the filled maps, and a ring buffer of the latest thinned ones.

    ``maps`` is their number, and ``squares`` is the sum of their squared deviations from ``mean``.
    """

    maps: Array
    mean: Array
    squares: Array
    ensemble: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...], ensemble: int) -> "Moments":
        """Return the moments of no maps, with room for ``ensemble`` maps of this shape."""
        return cls(jnp.int32(0), jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((ensemble, *shape)))

    def including(self, field: Array, counts: Array, thinning: int) -> "Moments":
        """Return the moments with ``field`` added, or unchanged if ``counts`` is false."""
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
