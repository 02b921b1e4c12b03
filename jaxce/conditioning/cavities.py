"""The field at each datum given all the other data, for data with errors of their own."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxce.arrays import AnyArray, namespace
from jaxce.compilation import compiled
from jaxce.families.stand_ins import Cavities, StandIns
from jaxce.likelihood.cholesky import observed_cholesky
from jaxce.measurement.observations import Regression
from jaxce.protocols import Entries


@compiled
def dense_cavities(
    field: Entries, cells: AnyArray, seen: AnyArray, data: StandIns, design: AnyArray
) -> Cavities:
    """Compute the cavities exactly, by a Cholesky factor.

    The data, with mean 0, and the trend's ``design`` ``(count, terms)`` belong to these ``cells``.
    Where they are not ``seen`` they must be finite, and the results mean nothing. The trend is
    fitted, and then taken as known.
    """
    return cavities_of_matrix(field.block(jnp.asarray(cells)), seen, data, design)


def cavities_of_matrix(prior: Array, seen: AnyArray, data: StandIns, design: AnyArray) -> Cavities:
    """Compute ``dense_cavities`` from the field's covariance matrix among the data."""
    lower = observed_cholesky(prior + jnp.diag(data.variances), jnp.asarray(seen))
    inverse = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    white = inverse @ jnp.where(seen[:, None], jnp.column_stack([data.values, design]), 0)
    weights = (white @ Regression.of(white.T @ white).contrast) @ inverse
    total = 1 / jnp.sum(inverse**2, axis=0)
    least = jnp.finfo(total.dtype).eps * (jnp.diag(prior) + total)
    return Cavities(data.values - weights * total, jnp.maximum(total - data.variances, least))


def cavities_from_posterior(
    mean: AnyArray, variance: AnyArray, prior_variance: AnyArray | Array, data: StandIns
) -> Cavities:
    """Take each datum's own share out of the field's ``mean`` and ``variance`` given all of them.

    That cannot be done for a datum without an error, which gets the prior's variance.
    """
    xp = namespace((mean, variance, prior_variance, data))
    noisy = data.variances > 0
    errors = xp.where(noisy, data.variances, 1)
    # A Monte Carlo variance may claim that the others say less than nothing.
    precision = xp.maximum(
        1 / xp.maximum(variance, 1e-12 * errors) - 1 / errors, 1 / prior_variance
    )
    own = xp.where(noisy, 1 / precision, prior_variance)
    return Cavities(mean - noisy * own * (data.values - mean) / errors, own)
