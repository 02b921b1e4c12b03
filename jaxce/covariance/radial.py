"""Families whose correlation depends on one scaled distance."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import safe_sqrt
from jaxce.covariance.base import Covariance
from jaxce.covariance.kinds import Angle
from jaxce.covariance.metric import range_matrix
from jaxce.covariance.parameters import Parameter, Unturned, as_parameter, parameter


def as_angle(value: Parameter) -> Parameter:
    """Store an angle as any parameter is stored, except that a plain 0 becomes ``Unturned``.

    That keeps the fast routes for unrotated models open.
    """
    return Unturned() if isinstance(value, int | float) and value == 0 else as_parameter(value)


class Radial(Covariance):
    """``C(h) = variance * correlation(u)`` with ``u = |R^-1 h|``. Subclasses write ``correlation``.

    Args:
        variance: The covariance at lag 0.
        range: One number, one per axis (the diagonal of ``R``), or the matrix ``R`` itself, whose
            columns are the lags at which ``u = 1``. Any entry may be None.
        angle: Turns the first range's direction from axis 0 towards axis 1, in radians.

    Example:
        >>> class Damped(jaxce.Radial):
        ...     def correlation(self, u):
        ...         return (1 + u) * jnp.exp(-u)
        >>> round(float(Damped(1.0, range=(4.0, 2.0))([4.0, 0.0])), 4)
        0.7358
    """

    variance: Parameter = parameter(kind="variance")
    range: Parameter = parameter(kind="range")
    angle: Parameter = eqx.field(
        default=0.0, converter=as_angle, kw_only=True, metadata={"parameter": Angle()}
    )

    def __check_init__(self) -> None:
        if type(self).covariance is not Radial.covariance:
            raise TypeError(
                f"{type(self).__name__} is a Radial, so it must define correlation(u) and not "
                "covariance(lags). For a formula in the lags, subclass jaxce.Covariance."
            )
        several = isinstance(self.range, tuple) or np.ndim(self.range) > 0
        if self.angle is None and not several:
            raise ValueError(
                "An angle cannot be estimated with a single range, which has no direction. "
                "Pass range=(None, None) with angle=None."
            )

    def correlation(self, u: Array) -> Array:
        """The correlation at scaled distances ``u > 0``."""
        raise TypeError(f"{type(self).__name__} must define correlation(u).")

    @property
    def aligned(self) -> bool:
        """Whether ``R`` is known to be diagonal, also under ``jit``."""
        return np.ndim(self.range) == 0 or (
            isinstance(self.angle, Unturned) and np.ndim(self.range) == 1
        )

    def range_matrix(self, ndim: int) -> Array:
        """Return the range matrix ``R``, with shape ``(ndim, ndim)``."""
        return range_matrix(jnp, self.range, self.angle, ndim)

    def squared_distance(self, lags: Sequence[Array]) -> Array:
        """Return the squared scaled distance ``u^2`` from one array of lags per axis.

        The arrays broadcast against each other.
        """
        if self.aligned:
            ranges = jnp.broadcast_to(self.range, len(lags))
            parts = [lag / ranges[axis] for axis, lag in enumerate(lags)]
        else:
            inverse = jnp.linalg.inv(self.range_matrix(len(lags)))
            parts = [combine(row, lags) for row in inverse]
        return sum((part**2 for part in parts[1:]), parts[0] ** 2)

    def at_distance(self, u: Array) -> Array:
        """Return the covariance at scaled distances ``u >= 0``.

        Lag 0 is handled apart, since many formulas have no derivative there.
        """
        origin = u == 0
        return self.variance * jnp.where(origin, 1, self.correlation(jnp.where(origin, 1, u)))

    def covariance(self, lags: Array) -> Array:
        return self.at_distance(safe_sqrt(self.squared_distance(jnp.unstack(lags, axis=-1))))

    def on_mesh(self, lags: Sequence[Array]) -> Array:
        return self.at_distance(safe_sqrt(self.squared_distance(lags)))


def combine(coefficients: Array, arrays: Sequence[Array]) -> Array:
    """A linear combination of arrays that broadcast against each other."""
    terms = [coefficients[axis] * array for axis, array in enumerate(arrays)]
    return sum(terms[1:], terms[0])
