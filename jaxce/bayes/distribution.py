"""The NumPyro distribution of a stationary Gaussian field on a torus."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxce.embedding import Circulant


class TorusNormal(Distribution):
    """``Normal(loc, C)`` for a circulant ``C`` in 1 to 4 dimensions, at the cost of its FFTs.

    The event shape is the torus's. If the embedding is invalid, draws are NaN and the log density
    is minus infinity.

    Args:
        loc: The mean. It broadcasts against the torus; axes before the torus's are a batch.
        circulant: From ``jaxce.embed``, or a batch of them from ``jax.vmap`` over it.

    Example:
        >>> C = jaxce.embed(jaxce.Exponential(1.0, 3.0), jaxce.Grid((8, 6)), jaxce.Standard(2))
        >>> field = TorusNormal(jnp.zeros((5, 1, 1)), C)
        >>> field.batch_shape, field.event_shape
        ((5,), (16, 12))
    """

    arg_constraints: ClassVar = {"loc": constraints.real}
    reparametrized_params: ClassVar = ["loc"]
    pytree_data_fields = ("loc", "circulant")

    def __init__(
        self, loc: ArrayLike, circulant: Circulant, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(circulant, Circulant):
            raise TypeError(f"Expected the result of jaxce.embed, not {circulant!r}.")
        self.loc, self.circulant = jnp.asarray(loc), circulant
        torus = circulant.shape
        try:
            shape = jnp.broadcast_shapes(self.loc.shape, (*jnp.shape(circulant.valid), *torus))
        except ValueError:
            shape = ()
        if shape[-len(torus) :] != torus:
            raise ValueError(
                f"loc has shape {self.loc.shape}, which does not fit the torus {torus}. "
                f"A batch of numbers needs {len(torus)} more axes of length 1."
            )
        super().__init__(shape[: -len(torus)], torus, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        """All real fields."""
        return constraints.independent(constraints.real, len(self.event_shape))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape ``(*sample_shape, *batch_shape, *torus)``."""
        noise = jax.random.normal(key, self.shape(sample_shape), self.circulant.eigenvalues.dtype)
        return self.loc + self.each(Circulant.color, noise, gives_field=True)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log density of complete fields ``(..., *torus)``."""
        residual = self.circulant.checked(value) - self.loc
        return self.each(Circulant.log_prob, residual, gives_field=False)

    @property
    def mean(self) -> Array:
        """``loc`` at every cell."""
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        """The variance of every cell."""
        variance = self.circulant.total(self.circulant.eigenvalues) / self.circulant.size
        return jnp.broadcast_to(variance[(..., *[None] * len(self.event_shape))], self.shape())

    def each(self, method: Callable, fields: Array, *, gives_field: bool) -> Array:
        """Apply a method of one circulant, broadcasting the batch of circulants over the fields."""
        torus = self.circulant.shape
        cells, waves = (",".join(f"{name}{a}" for a in range(len(torus))) for name in "nk")
        return jnp.vectorize(
            lambda eigenvalues, valid, x: method(Circulant(eigenvalues, valid, torus), x),
            signature=f"({waves}),(),({cells})->({cells if gives_field else ''})",
        )(self.circulant.eigenvalues, self.circulant.valid, fields)
