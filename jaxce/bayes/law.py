"""The family of one ``observe`` statement, with its known numbers and its data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, broadcasts_to, is_traced, namespace, with_rank
from jaxce.bayes.batches import Shape, first_member
from jaxce.families import Censored, Family
from jaxce.families.arguments import check_scene, with_parameters
from jaxce.measurement.observations import gaps_as_nan


class Law(eqx.Module):
    """How the data come from the field. All its arrays begin with the scenes' batch axes.

    The methods that take a field are for a single scene.

    Attributes:
        known: The exposure or the trials, with axes as a scene's mean has. It is 0 for bounds,
            whose errors belong to the scene.
        data: The data as they were given, once there are any.
    """

    family: Family
    known: AnyArray
    data: Any = None

    @classmethod
    def of(cls, family: Family, known: Any, batch: Shape, grid_shape: Shape) -> "Law":
        """Check the family's parameters and known numbers, and give them the batch axes."""
        kind, dtype = type(family).__name__, jnp.result_type(float)
        family = with_parameters(family, dtype)

        def shaped(value: Any, name: str, shape: Shape) -> AnyArray:
            if not broadcasts_to(np.shape(value), shape):
                raise ValueError(f"{name} has shape {np.shape(value)}, which does not fit {shape}.")
            own = value if is_traced(value) else np.asarray(value)
            return with_rank(own.astype(dtype), len(shape))

        known = gaps_as_nan(0.0 if isinstance(family, Censored) else known)
        name = f"A parameter of {kind}, which has one value for each scene,"
        return cls(
            jax.tree.map(lambda value: shaped(value, name, batch), family),
            shaped(known, str(family.known_name), batch + grid_shape),
        )

    @property
    def has_bounds(self) -> bool:
        """Whether the data are the field itself, except where they are censored."""
        return isinstance(self.family, Censored)

    def check(self, data: AnyArray, batch_rank: int) -> None:
        """Refuse data that the family cannot give, unless tracing hides them."""
        shape = np.broadcast_shapes(data.shape, self.known.shape)
        data, known = (namespace(x).broadcast_to(x, shape) for x in (data, self.known))
        check_scene(first_member(self.family, batch_rank), data, known, has_trend=False)

    def sample(self, key: Array, field: Array) -> Array:
        """Draw data for a field. They are NaN where it is, or where the known number is."""
        known = jnp.broadcast_to(self.known, field.shape)
        drawn = self.family.sample(key, jnp.nan_to_num(field), jnp.nan_to_num(known))
        return jnp.where(jnp.isnan(field + known), jnp.nan, drawn)

    def log_density(self, field: Array, observed: Array) -> Array:
        """Return the log density of the observed data. Bounds only restrict the field."""
        if self.has_bounds:
            return jnp.zeros(())
        # A gap repeats a datum, since any made-up one could put NaN into the gradient.
        first = jnp.argmax(observed)
        data, field, known = (
            jnp.where(observed, x, jnp.nan_to_num(x.ravel()[first]))
            for x in jnp.broadcast_arrays(self.data, field, self.known)
        )
        return jnp.where(observed, self.family.log_density(data, field, known), 0).sum()

    def sides(self, observed: Array) -> Array:
        """Return -1 where a datum is censored from below, 1 where from above, and else 0."""
        if not isinstance(self.family, Censored):
            return jnp.zeros(observed.shape, int)
        return jnp.where(observed, self.family.sides(self.data), 0)

    def admitted(self, field: Array, observed: Array) -> Array:
        """Return the nearest values of the field that the data allow, with NaN in the gaps."""
        if self.has_bounds:
            field = jnp.where(self.sides(observed) * (field - self.data) > 0, field, self.data)
        return jnp.where(observed, field, jnp.nan)
