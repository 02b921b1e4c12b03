"""Data with outliers."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxce.arrays import AnyArray, concrete
from jaxce.families.base import Family
from jaxce.families.quadrature import Tilt, tilt_of_mixture

MOST_FREEDOM = 40.0  # The nodes below resolve no more. The law is then all but normal.
# Student's law is a mixture of normal ones. These are the logs of their relative precisions.
LOG_PRECISIONS = np.linspace(-32.0, 4.0, 121)


class Student(Family):
    """The field plus an error of ``scale`` times Student's t, so that spikes do little harm.

    Args:
        degrees_of_freedom: Above 2 and at most 40. With fewer, outliers count for less.
        scale: In the data's units. None is estimated.

    Example:
        >>> data, cov = np.array([1.0, 1.0, 90.0, 1.0, 1.0]), jaxce.Exponential(1.0, 9.0)
        >>> out = jaxce.fill(data, cov, family=Student(4, 0.1), denoise=True, progress=False)
        >>> round(float(out.filled[2]), 1)
        1.0
    """

    degrees_of_freedom: Any = 4.0
    scale: Any = None

    known_name: ClassVar[str | None] = None
    nugget_is_noise: ClassVar[bool] = True
    is_log_concave: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False

    def __check_init__(self) -> None:
        freedom, scale = concrete(self.degrees_of_freedom), concrete(self.scale)
        if freedom is not None and not np.all((freedom > 2) & (freedom <= MOST_FREEDOM)):
            raise ValueError(
                f"degrees_of_freedom is above 2, so that the data have an sd, and at most "
                f"{MOST_FREEDOM:g}; not {self.degrees_of_freedom!r}."
            )
        if scale is not None and not np.all((scale > 0) & np.isfinite(scale)):
            raise ValueError(f"scale must be positive, not {self.scale!r}.")

    def log_density(self, data: AnyArray, field: Array, known: AnyArray) -> Array:
        return jax.scipy.stats.t.logpdf(data, self.degrees_of_freedom, field, self.scale)

    def sample(self, key: Array, field: Array, known: AnyArray) -> Array:
        errors = jax.random.t(key, self.degrees_of_freedom, field.shape, field.dtype)
        return field + self.scale * errors

    def moments(self, field: np.ndarray, known: np.ndarray) -> tuple[AnyArray, AnyArray]:
        freedom = self.degrees_of_freedom
        return field, self.scale**2 * freedom / (freedom - 2) + 0 * field

    def check(self, data: np.ndarray, known: np.ndarray) -> None:
        """Accept any data."""

    def rough_field(self, data: np.ndarray) -> tuple[float, float]:
        spread = np.ptp(np.quantile(data, [0.1, 0.9])) / 2.56
        return float(np.median(data)), float(spread**2 or np.var(data) or 1.0)

    def search_range(self, name: str, field_sd: float) -> tuple[float, float, float]:
        if name == "scale":  # Far below the field's uncertainty, its size no longer matters.
            return 0.05 * field_sd, 0.1 * field_sd, math.inf
        return 2.5, 4.0, MOST_FREEDOM

    def log_shares(self) -> Array:
        """Return the log of the weight of each of the ``LOG_PRECISIONS``."""
        shape = self.degrees_of_freedom / 2 * (LOG_PRECISIONS - np.exp(LOG_PRECISIONS))
        return jax.nn.log_softmax(shape)

    def tilt(self, data: Array, known: Array, mean: Array, variance: Array) -> Tilt:
        # An outlier gives the belief two modes, which the mixture has and the quadrature lacks.
        errors = (self.scale**2 * np.exp(-LOG_PRECISIONS)).astype(mean.dtype)[:, None]
        total, residual = variance[None] + errors, (data - mean)[None]
        log_normal = -(jnp.log(2 * math.pi * total) + residual**2 / total) / 2
        log_weights = self.log_shares().astype(mean.dtype)[:, None] + log_normal
        shifts = jnp.sqrt(variance)[None] * residual / total
        return tilt_of_mixture(log_weights, shifts, errors / total)

    def predictive_cdf(
        self, value: np.ndarray, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        parts = zip(
            np.exp(self.log_shares()), self.scale * np.exp(-LOG_PRECISIONS / 2), strict=True
        )
        total = np.zeros(len(mean))
        for share, error in parts:
            if share > 1e-9:
                total += share * scipy.special.ndtr((value - mean) / np.hypot(sd, error))
        return total
