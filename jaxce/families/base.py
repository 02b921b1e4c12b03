"""The base class of the families."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.families.quadrature import (
    REACH,
    Tilt,
    falling_expectation,
    normal_expectation,
    tilt_by_quadrature,
)
from jaxce.families.stand_ins import StandIns


class Family(eqx.Module):
    """The law of a datum given the field at its place, ``p(datum | field)``.

    A subclass defines ``distribution``, and gets everything else from it. The data must tend to
    rise with the field, and ``log_density`` should be concave in the field. The subclass's fields
    are its parameters. One that is None is estimated, as a positive number.

    All methods work entry by entry. Their ``known`` holds one known number for each datum, such as
    its exposure; it is 1 unless the user gives the keyword that ``known_name`` names.

    Example:
        >>> import numpyro.distributions as dist
        >>> class Gamma(Family):
        ...     shape: float | None = None
        ...
        ...     def distribution(self, field, known):
        ...         return dist.Gamma(self.shape, self.shape * jnp.exp(-field))
        >>> round(float(Gamma(1.0).log_density(2.0, jnp.array(0.0), 1.0)), 4)
        -2.0
    """

    known_name: ClassVar[str | None] = "exposure"
    # Whether ``denoise`` leaves the nugget out. Else it is real variation of an intensity.
    nugget_is_noise: ClassVar[bool] = False
    # Whether the data can tell a nugget from their own randomness.
    shows_nugget: ClassVar[bool] = True
    # Whether stand-ins can narrow a belief as the data do. An outlier widens it, and they cannot.
    is_log_concave: ClassVar[bool] = True

    def distribution(self, field: Array, known: AnyArray) -> Any:
        """Return the NumPyro distribution of the data, with the field's shape as its batch."""
        raise NotImplementedError(f"{type(self).__name__} must define distribution(field, known).")

    # What is taken from the distribution. A subclass may define these instead.

    def log_density(self, data: AnyArray, field: Array, known: AnyArray) -> Array:
        """Return ``log p(data | field)``."""
        return self.distribution(field, known).log_prob(data)

    def sample(self, key: Array, field: Array, known: AnyArray) -> Array:
        """Draw one datum for each entry of the field."""
        return self.distribution(field, known).sample(key).astype(field.dtype)

    def moments(self, field: np.ndarray, known: np.ndarray) -> tuple[AnyArray, AnyArray]:
        """Return the mean and the variance of a datum, on the host."""
        distribution = self.distribution(jnp.asarray(field), known)
        return distribution.mean, distribution.variance

    def cdf(self, value: np.ndarray, field: np.ndarray, known: np.ndarray) -> AnyArray:
        """Return the chance that a datum is at most ``value``, on the host."""
        distribution = self.distribution(jnp.asarray(field), known)
        return jnp.where(distribution.support(value), distribution.cdf(value), value > 0)

    @property
    def is_discrete(self) -> bool:
        """Whether the data are whole numbers."""
        return self.distribution(jnp.zeros(()), np.ones(())).support.is_discrete

    def check(self, data: np.ndarray, known: np.ndarray) -> None:
        """Refuse data, ``(count,)``, that this family cannot give."""
        allowed = np.asarray(self.distribution(jnp.zeros(len(data)), known).support(data))
        refuse_values(data, ~allowed, f"cannot come from the family {type(self).__name__}")

    # How a fit starts, and what it estimates.

    def check_informative(self, data: np.ndarray, known: np.ndarray) -> None:
        """Refuse data that are best explained by an infinite field, so that no level fits them."""

    def rough_field(self, data: np.ndarray) -> tuple[float, float]:
        """Return a mean and a variance of the field, from which a fit can find the right ones."""
        return 0.0, 1.0

    def free_names(self) -> tuple[str, ...]:
        """Return the names of the parameters that are left to estimate."""
        return tuple(f.name for f in dataclasses.fields(self) if getattr(self, f.name) is None)

    def search_range(self, name: str, field_sd: float) -> tuple[float, float, float]:
        """Return a parameter's least, starting and greatest value, if the field is so uncertain."""
        return 1e-4, 5.0, 1e6

    def with_values(self, values: dict[str, Any]) -> Self:
        """Return a copy with other values of these parameters."""

        def places(family: Self) -> list[Any]:
            return [getattr(family, name) for name in values]

        return eqx.tree_at(places, self, list(values.values()), is_leaf=lambda x: x is None)

    # What follows for a field that is normal. A family overrides these where it has a formula.

    def is_gaussian(self, data: Array) -> Array:
        """Mark the data that are just the field plus a normal error of the ``known`` sd."""
        return jnp.zeros(data.shape, bool)

    def tilt(self, data: Array, known: Array, mean: Array, variance: Array) -> Tilt:
        """Update normal beliefs about the field, ``(cells,)``, with one datum each."""
        return tilt_by_quadrature(
            lambda field: self.log_density(data[None], field, known[None]), mean, jnp.sqrt(variance)
        )

    def stand_ins(
        self, data: Array, known: Array, mean: Array, variance: Array
    ) -> tuple[StandIns, Array]:
        """Return Gaussian data that update these beliefs as the data do, and the log evidence."""
        tilt = self.tilt(data, known, mean, variance)
        return StandIns.matching(tilt, mean, variance), tilt.log_evidence

    def predictive_moments(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a datum's mean, the variance of its mean given the field, and its own variance."""
        centre = np.asarray(self.moments(mean, known)[0])

        def terms(z: np.ndarray) -> np.ndarray:
            expected, variance = map(np.asarray, self.moments(mean + sd * z, known))
            return np.stack([expected - centre, (expected - centre) ** 2, variance + 0 * centre])

        # A mean that grows exponentially has its weight in the upper tail.
        change, square, own = normal_expectation(terms, -REACH, REACH + np.minimum(2 * sd, 6), 64)
        spread = np.maximum(square - change**2, 0)
        return centre + change, spread, spread + own

    def predictive_cdf(
        self, value: np.ndarray, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """Return the chance that a datum is at most ``value``, on the host; all ``(cells,)``."""
        return falling_expectation(
            lambda z: np.asarray(self.cdf(value, mean + sd * z, known)), len(mean)
        )


def refuse_values(data: np.ndarray, wrong: np.ndarray, fault: str, remedy: str = "") -> None:
    """Raise if any of the data are ``wrong``, and name their number and the first of them."""
    if wrong.any():
        raise ValueError(
            f"{wrong.sum():,} value(s) {fault}, such as {data[wrong][0]:.8g}. {remedy}".strip()
        )
