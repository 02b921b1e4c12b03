"""The NumPyro distribution of a stationary Gaussian field on a torus."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.kl import kl_divergence
from numpyro.distributions.util import validate_sample

from jaxce.arrays import with_rank
from jaxce.bayes.batches import Shape, batch_shape_of, over_batch, with_more_axes
from jaxce.embedding import Circulant


class TorusNormal(Distribution):
    """``Normal(loc, C)`` for a circulant ``C`` in 1 to 4 dimensions, at the cost of its FFTs.

    The event shape is the torus's. If the embedding is invalid, draws are NaN and the log density
    is minus infinity. It passes through ``jit``, ``vmap`` and NumPyro's ``scan``, and NumPyro's
    ``kl_divergence`` takes two of them.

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
        loc, torus = jnp.asarray(loc), circulant.shape
        circulant = jax.tree.map(jnp.asarray, circulant)
        try:
            shape = np.broadcast_shapes(loc.shape, (*circulant.valid.shape, *torus))
        except ValueError:
            shape = ()
        if shape[-len(torus) :] != torus:
            raise ValueError(
                f"loc has shape {loc.shape}, which does not fit the torus {torus}. "
                f"A batch of numbers needs {len(torus)} more axes of length 1."
            )
        batch = shape[: -len(torus)]
        # Every array gets all the batch axes, so that one more in front is a batch axis of each.
        self.loc = with_rank(loc, len(shape))
        self.circulant = with_more_axes(circulant, len(batch) - circulant.valid.ndim)
        super().__init__(batch, torus, validate_args=validate_args)

    @property
    def batch_shape(self) -> Shape:
        """The batch shape. It is read from the arrays, to which ``vmap`` and ``scan`` add axes."""
        return batch_shape_of((self.loc, self.circulant), self.circulant.valid.ndim)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        """The support, which is all real fields."""
        return constraints.independent(constraints.real, self.event_dim)

    def expand(self, batch_shape: Sequence[int]) -> "TorusNormal":
        """Return the distribution with a larger batch, whose members share the circulant."""
        shape, own = tuple(batch_shape), self.batch_shape
        if len(shape) < len(own):
            raise ValueError(f"Cannot broadcast distribution of shape {own} to shape {shape}")
        shape = np.broadcast_shapes(shape, own) + self.loc.shape[len(own) :]
        loc = jnp.broadcast_to(self.loc, shape)
        return TorusNormal(loc, self.circulant, validate_args=self._validate_args)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draw fields of shape ``(*sample_shape, *batch_shape, *torus)``."""
        noise = jax.random.normal(key, self.shape(sample_shape), self.circulant.eigenvalues.dtype)
        return self.each(lambda loc, circulant, x: loc + circulant.color(x), noise)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log density of complete fields ``(..., *torus)``."""
        fields = self.circulant.check_field(value)
        return self.each(lambda loc, circulant, x: circulant.log_prob(x - loc), fields)

    @property
    def mean(self) -> Array:
        """The mean, which is ``loc`` repeated at every cell."""
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def mode(self) -> Array:
        """The mode, which equals the mean."""
        return self.mean

    @property
    def variance(self) -> Array:
        """The variance of every cell."""
        variance = self.each(lambda _, own: own.total(own.eigenvalues) / own.size)
        return jnp.broadcast_to(variance[(..., *[None] * self.event_dim)], self.shape())

    def entropy(self) -> Array:
        """Return the entropy, ``(cells * log(2 pi e) + log det C) / 2``."""
        constant = self.circulant.size * math.log(2 * math.pi * math.e)
        return self.each(lambda _, circulant: (constant + circulant.logdet()) / 2)

    def each(self, function: Callable[..., Array], *fields: Array) -> Array:
        """Call ``function(loc, circulant, *fields)`` for each member of the batch.

        The batch axes of the fields broadcast against the distribution's.
        """
        own = self.batch_shape
        shape = np.broadcast_shapes(own, *(x.shape[: -self.event_dim] for x in fields))
        members = with_more_axes((self.loc, self.circulant), len(shape) - len(own))
        others = (with_rank(x, len(shape) + self.event_dim) for x in fields)
        return over_batch(function, shape, *members, *others)


@promote_batch_shape.register
def after_scan(stacked: TorusNormal) -> TorusNormal:
    """Return the distribution unchanged: its batch shape already has the axis of ``scan``."""
    return stacked


@kl_divergence.register(TorusNormal, TorusNormal)
def torus_divergence(p: TorusNormal, q: TorusNormal) -> Array:
    """Compute ``KL(p || q)`` as a sum over frequencies, since the FFT diagonalises both."""
    if p.event_shape != q.event_shape:
        raise ValueError(f"The tori differ: {p.event_shape} and {q.event_shape}.")

    def cross_entropy(loc: Array, circulant: Circulant, mean: Array, eigenvalues: Array) -> Array:
        spread = circulant.total(eigenvalues / circulant.eigenvalues)
        return spread / 2 - circulant.log_prob(mean - loc)

    crossed = q.each(cross_entropy, p.mean, p.circulant.eigenvalues)
    return crossed - jnp.broadcast_to(p.entropy(), crossed.shape)
