"""Gaussian data, each with its own error, that stand in for data of another family.

This is expectation propagation. A datum's *cavity* is the belief about the field at its cell given
all the other stand-ins. Its stand-in gives that belief the same mean and variance as the datum
itself would. The stand-ins and the cavities are renewed in turn until they agree.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray, namespace
from jaxce.families.quadrature import Tilt

FARTHEST_VALUE = 10.0  # In its own sds. It costs at most 1% of the information in the data.


class Cavities(NamedTuple):
    """The mean and the variance of the field at each datum, given all the other stand-ins."""

    mean: AnyArray
    variance: AnyArray


class StandIns(NamedTuple):
    """The values of the stand-ins on the field's scale, and the variances of their errors."""

    values: AnyArray
    variances: AnyArray

    @classmethod
    def matching(cls, tilt: Tilt, mean: Array, variance: Array) -> "StandIns":
        """Return the stand-ins that have the effect ``tilt`` on these beliefs.

        A datum may shift a belief without sharpening it, as an outlier does. Its stand-in would be
        infinitely far away, so it is given a little precision. The shift stays exact.
        """
        squares, least = tilt.shift**2, 1e-6 if mean.dtype == "float64" else 1e-4
        floor = least + squares / (FARTHEST_VALUE**2 + 2 * squares)
        kept = jnp.clip(tilt.shrinkage, least**2, 1 - floor)
        return cls(
            mean + jnp.sqrt(variance) * tilt.shift / (1 - kept), variance * kept / (1 - kept)
        )

    def towards(self, new: "StandIns", share: AnyArray | float) -> "StandIns":
        """Move this share of the way to the ``new`` ones, in precision and weighted value."""
        xp = namespace((self, new, share))
        total = (1 - share) * new.variances + share * self.variances
        weight = xp.where(total > 0, share * self.variances / xp.where(total > 0, total, 1), 1)
        values = (1 - weight) * self.values + weight * new.values
        return StandIns(values, weight * new.variances / share)

    def no_farther_than(self, data: AnyArray, cavities: Cavities) -> "StandIns":
        """Sharpen the stand-ins that lie beyond their data, which are on the field's scale.

        They shift their cavities as much as before. Outliers give stand-ins that are far away and
        vague, and if all data look like outliers, those throw the field far off.
        """
        xp, offsets = namespace((self, data, cavities)), self.values - cavities.mean
        reach = xp.abs(data - cavities.mean)
        is_beyond = xp.abs(offsets) > reach
        share = xp.where(is_beyond, reach / xp.where(is_beyond, xp.abs(offsets), 1), 1)
        variances = share * self.variances - (1 - share) * cavities.variance
        return StandIns(
            cavities.mean + share * offsets, xp.maximum(variances, share * self.variances / 100)
        )

    def log_evidence(self, cavities: Cavities) -> AnyArray:
        """Return the log density of each stand-in, given its cavity."""
        total, xp = cavities.variance + self.variances, namespace((self, cavities))
        return -(xp.log(2 * math.pi * total) + (self.values - cavities.mean) ** 2 / total) / 2
