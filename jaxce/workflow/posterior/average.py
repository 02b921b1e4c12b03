"""The averaged-covariance model of Guinness and Fuentes, eq. 8."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import stack_trees
from jaxce.covariance import Covariance, Nugget
from jaxce.covariance.base import summands


class AverageCovariance(Covariance):
    """The mean of the covariances whose parameters lie along the first axis of ``members``."""

    members: Covariance

    def __repr__(self) -> str:
        families = ", ".join(type(family).__name__ for family in self.members.families())
        return f"Averaged({families}; {self.count} draws)"

    @property
    def count(self) -> int:
        """The number of members."""
        return len(jax.tree.leaves(self.members)[0])

    def mean_of(self, function: Callable[[Covariance], Array]) -> Array:
        """Average ``function(member)`` over the members, which are evaluated one at a time."""
        shape = jax.eval_shape(lambda m: function(jax.tree.map(lambda x: x[0], m)), self.members)
        zeros = jnp.zeros(shape.shape, shape.dtype)
        total = jax.lax.scan(lambda total, m: (total + function(m), None), zeros, self.members)[0]
        return total / self.count

    def covariance(self, lags: Array) -> Array:
        return self.mean_of(lambda member: member.covariance(lags))

    def table(self, lags: Sequence[np.ndarray], spacing: Sequence[float]) -> Array:
        return self.mean_of(lambda member: member.table(lags, spacing))


def average(covariances: Sequence[Covariance]) -> Covariance:
    """Average covariances of one form. A nugget stays a ``Nugget``, so that it can be removed."""
    terms = []
    for alike in zip(*map(summands, covariances), strict=True):
        members = stack_trees(alike)
        white = isinstance(members, Nugget)
        terms.append(Nugget(members.variance.mean()) if white else AverageCovariance(members))
    return functools.reduce(operator.add, terms)
