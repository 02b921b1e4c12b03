"""The kriging variance of every cell, by Monte Carlo."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, Loop, is_tracing, select
from jaxce.compilation import staged_briefly
from jaxce.conditioning.kriging import Kriging
from jaxce.devices import side_by_side
from jaxce.protocols import Preconditioner, Sampler
from jaxce.solve.averaged import Averaged
from jaxce.solve.conjugate_gradient import quotient
from jaxce.solve.vecchia import Vecchia

SOLVE_TOLERANCE = 1e-4  # Ample beside a Monte Carlo error of several per cent.
# In the gaps of a rough field this much adds under 0.1% to an sd, and spares a third of the
# iterations. It may be only this share of the least sd that is sought, relative to the field's.
GAP_TOLERANCE, SHARE_OF_LEAST_SD = 1.5e-3, 0.03
LEAST_DRAWS = 8


class Sums(NamedTuple):
    """Each cell's sums of squares over so many ``draws``.

    Attributes:
        own: Those of the kriging error.
        excess: Those of the local predictor's error beyond it.
        known: The variance of the local predictor's error, which needs no draws.
    """

    draws: AnyArray
    own: AnyArray
    excess: AnyArray
    known: AnyArray

    def direct_weight(self) -> Array:
        """The weight that the mean square of the kriging error gets in each cell's variance."""
        share = quotient(jnp.asarray(self.excess), jnp.asarray(self.own + self.excess))
        return share**2 / (share**2 + (1 - share) ** 2)


def sharp_enough(kriging: Kriging, loosest: float) -> AnyArray:
    """Return the tolerance of the solves behind an sd. It is never below the kriging's own.

    The gaps are no better known than the data are from their neighbours, which for a smooth field
    is a tiny share of its sd.
    """
    own = kriging.preconditioner
    factor, tolerance = own.factor if isinstance(own, Averaged) else own, loosest
    xp = jnp if is_tracing() else np
    if isinstance(factor, Vecchia):
        variance, observed = xp.asarray(factor.variance), xp.asarray(factor.observed)
        least = xp.min(variance, where=observed, initial=np.inf)
        most = xp.max(variance, where=observed, initial=np.finfo(variance.dtype).tiny)
        tolerance = xp.fmin(loosest, SHARE_OF_LEAST_SD * xp.sqrt(least / most))
    given = xp.asarray(kriging.tolerance)
    return xp.asarray(xp.maximum(given, tolerance), given.dtype)


def kriging_variance(
    kriging: Kriging,
    sampler: Sampler,
    key: Array,
    error: AnyArray,
    wanted: AnyArray,
    width: int,
    loop: Loop,
    predictor: Preconditioner | None = None,
    tolerance: float = SOLVE_TOLERANCE,
) -> Array:
    """Estimate each cell's kriging variance from draws, with a local predictor as control variate.

    The local predictor's error is the kriging error plus an independent excess, and its variance
    is known. So the kriging variance is the mean square of its own draws, and also that known
    variance less the mean square of the excess. The second is far sharper wherever the local
    predictor is good; the two are weighted by their precisions.

    Batches of ``width`` draws are added until the sd's relative RMS ``error`` is met over the
    ``wanted`` cells. A ``loop`` on the host draws two batches side by side, with the same result.
    The local predictor is that of the kriging's preconditioner, unless another one is given.
    The draws are solved to this ``tolerance``, or more sharply if the field is very smooth.
    """
    kriging = replace(kriging, tolerance=sharp_enough(kriging, tolerance))  # type: ignore[arg-type]
    local = kriging if predictor is None else replace(kriging, preconditioner=predictor)
    ahead = [0] if loop is jax.lax.while_loop else [0, width]

    def add_draws(state: tuple[Sums, AnyArray]) -> tuple[Sums, AnyArray]:
        count = state[0].draws if is_tracing() else np.asarray(state[0].draws)
        keys = [key_of_batch(key, count + np.int32(later)) for later in ahead]
        draw = functools.partial(sums_of_batch, kriging, local, sampler, width)
        for batch in side_by_side(draw, keys):
            state = add_if_needed(*state, batch, error, wanted)
        return state

    zeros = np.zeros(len(wanted), error.dtype)
    start = Sums(np.zeros((), np.int32), zeros, zeros, zeros), np.array(True)
    return variance_from(loop(lambda state: state[1], add_draws, start)[0])


@staged_briefly
def key_of_batch(key: Array, count: AnyArray) -> Array:
    """The key of the batch that follows ``count`` draws."""
    return jax.random.fold_in(key, count)


def sums_of_batch(
    kriging: Kriging, local: Kriging, sampler: Sampler, width: int, key: Array
) -> Sums:
    """Draw one batch of kriging errors, and return their sums."""
    return sums_of_errors(local, *kriging.errors(sampler, key, width))


@staged_briefly
def sums_of_errors(kriging: Kriging, errors: Array, field: Array, data: Array) -> Sums:
    """The sums of the results of ``Kriging.errors``."""
    local, known = kriging.local_errors(field, data)
    own, excess = (jnp.sum(each**2, axis=1) for each in (errors, local - errors))
    return Sums(jnp.int32(errors.shape[1]), own, excess, known)


@staged_briefly
def add_if_needed(
    sums: Sums, needed: AnyArray, batch: Sums, error: AnyArray, wanted: AnyArray
) -> tuple[Sums, Array]:
    """Add a batch if more draws were needed, and say whether they still are."""
    added = jax.tree.map(jnp.add, sums, batch)._replace(known=batch.known)
    sums = select(jnp.asarray(needed), added, sums)
    # The relative variance of an sd is the direct estimate's weight over twice the draws.
    judged = (sums.known > 0) & wanted
    weight = jnp.sum(sums.direct_weight() * judged) / jnp.maximum(judged.sum(), 1)
    return sums, jnp.asarray((sums.draws < LEAST_DRAWS) | (weight > 2 * sums.draws * error**2))


@staged_briefly
def variance_from(sums: Sums) -> Array:
    """Combine the two estimates of each cell's variance."""
    count, own, excess, known = map(jnp.asarray, sums)
    weight, ratio = sums.direct_weight(), known * quotient(own, own + excess)
    variance = weight * own / count + (1 - weight) * (known - excess / count)
    return jnp.clip(variance, ratio / 2, known)
