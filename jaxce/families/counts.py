"""Counts, successes among trials, and flags."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import gammaln

from jaxce.arrays import AnyArray
from jaxce.families.base import Family, refuse_values
from jaxce.families.quadrature import falling_expectation

ROUNDING = 1e-6  # Relative. Unpacking a file may leave this much beside a whole number.


def is_fractional(values: np.ndarray) -> np.ndarray:
    """Mark the values that are not whole numbers."""
    return np.abs(values - np.round(values)) > ROUNDING * np.abs(values)


class Poisson(Family):
    """Counts with the mean ``exposure * exp(field)``. A nugget lets them vary more than that."""

    is_discrete: ClassVar[bool] = True

    def log_density(self, data: AnyArray, field: Array, known: AnyArray) -> Array:
        # The terms are taken about the peak, or a large count would drown them in rounding.
        peak = jax.lax.stop_gradient(jnp.log(jnp.maximum(data, 1) / jnp.where(known > 0, known, 1)))
        rate, step = known * jnp.exp(peak), field - peak
        height = data * (peak + jnp.log(jnp.where(data > 0, known, 1))) - rate - gammaln(data + 1)
        return (data * step - rate * jnp.expm1(step)) + height

    def sample(self, key: Array, field: Array, known: AnyArray) -> Array:
        return jax.random.poisson(key, known * jnp.exp(field)).astype(field.dtype)

    def moments(self, field: np.ndarray, known: np.ndarray) -> tuple[AnyArray, AnyArray]:
        rate = known * np.exp(field)
        return rate, rate

    def cdf(self, value: np.ndarray, field: np.ndarray, known: np.ndarray) -> AnyArray:
        return np.where(value < 0, 0, scipy.special.pdtr(value, known * np.exp(field)))

    def predictive_moments(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        expected = known * np.exp(mean + sd**2 / 2)
        spread = expected**2 * np.expm1(sd**2)
        return expected, spread, spread + expected

    def check(self, data: np.ndarray, known: np.ndarray) -> None:
        refuse_values(data, data < 0, "are negative counts", "If that marks a gap, set it to NaN.")
        remedy = "For a rate, give the count itself, and its area or duration as exposure=."
        refuse_values(data, is_fractional(data), "are not whole counts", remedy)
        refuse_values(data, (data > 0) & (known == 0), "were counted with an exposure of 0")

    def check_informative(self, data: np.ndarray, known: np.ndarray) -> None:
        if not data.any():
            raise ValueError("are all 0, so the intensity is estimated as 0 everywhere")


class Binomial(Family):
    """Successes among ``trials``, each with the chance ``1 / (1 + exp(-field))``."""

    known_name: ClassVar[str | None] = "trials"
    is_discrete: ClassVar[bool] = True

    def log_density(self, data: AnyArray, field: Array, known: AnyArray) -> Array:
        ways = gammaln(known + 1) - gammaln(data + 1) - gammaln(known - data + 1)
        return data * field - known * jax.nn.softplus(field) + ways

    def sample(self, key: Array, field: Array, known: AnyArray) -> Array:
        return jax.random.binomial(key, known, jax.nn.sigmoid(field), dtype=field.dtype)

    def moments(self, field: np.ndarray, known: np.ndarray) -> tuple[AnyArray, AnyArray]:
        expected = known * scipy.special.expit(field)
        return expected, expected * scipy.special.expit(-field)

    def cdf(self, value: np.ndarray, field: np.ndarray, known: np.ndarray) -> AnyArray:
        inside = scipy.special.betainc(known - value, value + 1, scipy.special.expit(-field))
        return np.where((value < 0) | (value >= known), value >= 0, inside)

    def predictive_moments(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # The rarer outcome is integrated, so that a chance near 1 loses no digits.
        def rarer(z: np.ndarray) -> np.ndarray:
            return scipy.special.expit(-np.abs(mean) - sd * z)

        chance = falling_expectation(rarer, len(mean))
        spread = np.maximum(falling_expectation(lambda z: rarer(z) ** 2, len(mean)) - chance**2, 0)
        variance = known * chance * (1 - chance) + known * (known - 1) * spread
        return known * np.where(mean > 0, 1 - chance, chance), known**2 * spread, variance

    def check(self, data: np.ndarray, known: np.ndarray) -> None:
        refuse_values(known, is_fractional(known), "of trials are not whole numbers")
        refuse_values(data, data < 0, "are negative counts", "If that marks a gap, set it to NaN.")
        remedy = "For a proportion, give the number of successes itself."
        refuse_values(data, is_fractional(data), "are not whole numbers of successes", remedy)
        refuse_values(data, data > known * (1 + ROUNDING), "are more successes than trials")

    def check_informative(self, data: np.ndarray, known: np.ndarray) -> None:
        if not data.any():
            raise ValueError("are all 0, so the probability is estimated as 0 everywhere")
        if np.allclose(data, known):
            raise ValueError("are all successes, so the probability is estimated as 1 everywhere")


class Bernoulli(Binomial):
    """Flags, which are 1 with the chance ``1 / (1 + exp(-field))`` and else 0."""

    known_name: ClassVar[str | None] = None
    shows_nugget: ClassVar[bool] = False

    def log_density(self, data: AnyArray, field: Array, known: AnyArray) -> Array:
        return -jax.nn.softplus((1 - 2 * data) * field)

    def check(self, data: np.ndarray, known: np.ndarray) -> None:
        remedy = 'Compare them with a threshold, or use family="binomial" with trials=.'
        refuse_values(data, (data != 0) & (data != 1), "are neither 0 nor 1", remedy)
