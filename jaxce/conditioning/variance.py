"""The kriging variance of every cell, by Monte Carlo."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce import thresholds
from jaxce.conditioning.kriging import Kriging
from jaxce.protocols import Sampler
from jaxce.solve.conjugate_gradient import quotient

SOLVE_TOLERANCE = 1e-4  # Ample beside a Monte Carlo error of several per cent.


def kriging_variance(
    kriging: Kriging, sampler: Sampler, key: Array, cells: int, error: Array, wanted: Array | None
) -> Array:
    """Estimate each cell's kriging variance from draws, with a local predictor as control variate.

    The local predictor's error is the kriging error plus an independent excess, and its variance
    is known. So the kriging variance is the mean square of its own draws, and also that known
    variance less the mean square of the excess. The second is far sharper wherever the local
    predictor is good; the two are weighted by their precisions.

    Draws are added until the sd's relative RMS ``error`` is met over the ``wanted`` cells.
    """
    tolerance = jnp.maximum(kriging.tolerance, SOLVE_TOLERANCE)
    kriging = eqx.tree_at(lambda k: k.tolerance, kriging, tolerance)
    width = thresholds.draws_per_batch(cells)
    zeros = jnp.zeros(cells, error.dtype)
    no_data = jnp.zeros((len(kriging.covariance.measurement.observed), 1), zeros.dtype)
    known = kriging.local_errors(zeros[:, None], no_data)[1]
    judged = known > 0 if wanted is None else (known > 0) & wanted.ravel()

    def direct_weight(own: Array, excess: Array) -> Array:
        share = quotient(excess, own + excess)
        return share**2 / (share**2 + (1 - share) ** 2)

    def needs_more_draws(state: tuple[Array, Array, Array]) -> Array:
        count, own, excess = state
        # The relative variance of an sd is the direct estimate's weight over twice the draws.
        weight = jnp.sum(direct_weight(own, excess) * judged) / jnp.maximum(judged_count, 1)
        return (count < 8) | (weight > 2 * count * error**2)

    def add_draws(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, own, excess = state
        errors, field, data = kriging.errors(sampler, jax.random.fold_in(key, count), width)
        local = kriging.local_errors(field, data)[0]
        return (
            count + width,
            own + jnp.sum(errors**2, 1),
            excess + jnp.sum((local - errors) ** 2, 1),
        )

    judged_count = jnp.sum(judged)
    count, own, excess = jax.lax.while_loop(
        needs_more_draws, add_draws, (jnp.int32(0), zeros, zeros)
    )
    weight, ratio = direct_weight(own, excess), known * quotient(own, own + excess)
    variance = weight * own / count + (1 - weight) * (known - excess / count)
    return jnp.clip(variance, ratio / 2, known)
