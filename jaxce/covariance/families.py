"""Radial families with an elementary formula."""

import jax.numpy as jnp
from jax import Array

from jaxce.covariance.parameters import Parameter, parameter
from jaxce.covariance.radial import Radial


class Spherical(Radial):
    """``C = variance * (1 - 1.5 u + 0.5 u^3)`` up to ``u = distance / range = 1``, then 0.

    It is a covariance in at most three dimensions. See ``Radial`` for anisotropy.

    Example:
        >>> jaxce.Spherical(1.0, range=2.0)([[1.0], [3.0]]).tolist()
        [0.3125, 0.0]
    """

    def correlation(self, u: Array) -> Array:
        u = jnp.minimum(u, 1)
        return (1 - u) ** 2 * (1 + u / 2)

    def check_dimensions(self, ndim: int) -> None:
        if ndim > 3:
            raise ValueError("Spherical is not positive definite in more than three dimensions.")


class PoweredExponential(Radial):
    """``C = variance * exp(-u^power)``, with ``u = distance / range`` and ``0 < power <= 2``.

    Example:
        >>> round(float(jaxce.PoweredExponential(1.0, range=1.0, power=0.5)([4.0])), 4)
        0.1353
    """

    power: Parameter = parameter(1.0, search=(0.05, 2.0), maximum=2.0)

    def correlation(self, u: Array) -> Array:
        return jnp.exp(-jnp.exp(self.power * jnp.log(u)))


class Cauchy(Radial):
    """``C = variance * (1 + u^power)^(-decay / power)``, with ``u = distance / range``.

    ``power`` in (0, 2] sets the roughness, and ``decay > 0`` the tail ``u^-decay``.

    Example:
        >>> round(float(jaxce.Cauchy(1.0, range=1.0, power=1.0, decay=0.5)([3.0])), 4)
        0.5
    """

    power: Parameter = parameter(1.0, search=(0.05, 2.0), maximum=2.0)
    decay: Parameter = parameter(2.0, search=(0.02, 50.0))

    def correlation(self, u: Array) -> Array:
        return jnp.exp(-self.decay / self.power * jnp.log1p(jnp.exp(self.power * jnp.log(u))))
