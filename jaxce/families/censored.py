"""Gaussian data that are cut off at bounds."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxce.arrays import AnyArray, namespace
from jaxce.families.base import Family, refuse_values
from jaxce.families.quadrature import Tilt
from jaxce.families.stand_ins import Cavities, StandIns

ROUNDING = 3e-7  # Relative. A value in single precision may miss its bound by this much.
DEEPEST = 30.0  # In sds. Beyond, a truncated normal is an exponential one, and its formulas cancel.


class Censored(Family):
    """The field plus an error of the ``known`` sd, and then clipped to the bounds.

    So a datum at a bound says only that this sum lies there or beyond. An open side is infinite.
    """

    lower: Any
    upper: Any

    known_name: ClassVar[str | None] = "error_sd"
    nugget_is_noise: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False

    def sides(self, data: AnyArray) -> AnyArray:
        """Return -1 for the data at the lower bound, 1 for those at the upper one, and else 0."""
        slack = ROUNDING * namespace(data).abs(data)
        return 1 * (data + slack >= self.upper) - 1 * (data - slack <= self.lower)

    def sample(self, key: Array, field: Array, known: AnyArray) -> Array:
        errors = known * jax.random.normal(key, field.shape, field.dtype)
        return jnp.clip(field + errors, self.lower, self.upper)

    def check(self, data: np.ndarray, known: np.ndarray) -> None:
        slack = ROUNDING * np.abs(data)
        remedy = "Clip them if they belong at the bound, or else set them to NaN."
        refuse_values(
            data, data + slack < self.lower, f"lie below the bound {self.lower:g}", remedy
        )
        refuse_values(
            data, data - slack > self.upper, f"lie above the bound {self.upper:g}", remedy
        )

    def check_informative(self, data: np.ndarray, known: np.ndarray) -> None:
        sides = self.sides(data)
        if sides[0] and (sides == sides[0]).all():
            raise ValueError("are all at one bound, so the field is estimated as that everywhere")
        if sides.all():
            raise ValueError('are all at the bounds, as flags are; use family="bernoulli"')

    def rough_field(self, data: np.ndarray) -> tuple[float, float]:
        return float(np.mean(data)), float(np.var(data) or 1.0)

    def is_gaussian(self, data: Array) -> Array:
        return jnp.asarray(self.sides(data) == 0)

    def tilt(self, data: Array, known: Array, mean: Array, variance: Array) -> Tilt:
        """Update the beliefs as if every datum were censored."""
        side, total = self.sides(data).astype(mean.dtype), variance + known**2
        margin = side * (mean - data) / jnp.sqrt(total)
        deepest = DEEPEST if mean.dtype == "float64" else DEEPEST / 6
        near, far = jnp.maximum(margin, -deepest), jnp.minimum(margin, -deepest)
        hazard = jnp.exp(-(near**2) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(near))
        is_near, share = margin > -deepest, variance / total
        remaining = jnp.where(is_near, 1 - hazard * (hazard + near), 1 / (far**2 + 6))
        hazard = jnp.where(is_near, hazard, -far - 1 / (far + 2 / far))
        return Tilt(log_ndtr(margin), side * hazard * jnp.sqrt(share), 1 - share * (1 - remaining))

    def stand_ins(
        self, data: Array, known: Array, mean: Array, variance: Array
    ) -> tuple[StandIns, Array]:
        """Let the data between the bounds stand for themselves."""
        itself, inside = StandIns(data, known**2), self.is_gaussian(data)
        own = itself, itself.log_evidence(Cavities(mean, variance))
        censored = super().stand_ins(data, known, mean, variance)
        return jax.tree.map(lambda a, b: jnp.where(inside, a, b), own, censored)
