"""The Matern family and its limits, all mixtures of Gaussians ``exp(-u^2 / (4 t))``."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxce.arrays import with_rank
from jaxce.covariance.interpolation import evaluate_by_table
from jaxce.covariance.parameters import Parameter, parameter
from jaxce.covariance.radial import Radial

BESSEL_NODES = 128
MIXTURE_NODES = 96
NEGLIGIBLE_EXPONENT = 38.0


def matern_correlation(u: Array, smoothness: Array) -> Array:
    """Return the Matern correlation of smoothness ``v`` at scaled distances ``u > 0``.

    It is ``(u / 2)^v / Gamma(v) * integral exp(v s - u cosh s) ds``.

    JAX has no Bessel K of real order. The trapezoid rule converges geometrically on this
    integral, and can be differentiated in the order ``v``.
    """
    u = u[..., None]
    fixed_u, fixed_v = jax.lax.stop_gradient((u, smoothness))
    peak = jnp.arcsinh(fixed_v / fixed_u)
    height = jnp.hypot(fixed_u, fixed_v)
    # The exponent falls at least as fast as height * (cosh - 1) to the right of its peak. To the
    # left it falls by v per unit of s, and at the latest where u cosh s has grown large again.
    right = jnp.arccosh(1 + NEGLIGIBLE_EXPONENT / height)
    slow = NEGLIGIBLE_EXPONENT / fixed_v
    left = jnp.minimum(
        slow + jnp.sqrt(2 * slow), peak + jnp.arccosh((height + NEGLIGIBLE_EXPONENT) / fixed_u)
    )
    step = (left + right) / (BESSEL_NODES - 1)
    s = peak - left + step * with_rank(jnp.arange(BESSEL_NODES, dtype=u.dtype), u.ndim)
    exponent = smoothness * (s + jnp.log(u / 2)) - u * jnp.cosh(s) - gammaln(smoothness)
    return jnp.sum(step * jnp.exp(exponent), axis=-1)


def gamma_mixture(order: Array, narrowest: Array) -> tuple[Array, Array]:
    """Return the log weights and nodes ``t`` of a quadrature for a mean over ``Gamma(order)``.

    The rule is the trapezoid rule in ``log t``.

    The caller promises that its integrand is constant below ``narrowest``. The first weight is
    the closed-form sum of all the nodes from there down.
    """
    low, high = jax.lax.stop_gradient(
        (jnp.log(jnp.minimum(narrowest, 1e-4)), jnp.log(40 + 2.2 * order))
    )
    step = (high - low) / (MIXTURE_NODES - 1)
    s = low + step * jnp.arange(MIXTURE_NODES, dtype=step.dtype)
    t = jnp.exp(s)
    # Three terms of exp(-t), each of which gives a geometric series over the nodes.
    tail = sum(
        (-t[0]) ** power / math.factorial(power) / -jnp.expm1(-(order + power) * step)
        for power in range(3)
    )
    decay = (-t).at[0].set(jnp.log(tail))
    return jnp.log(step) + order * s + decay - gammaln(order), t


class GaussianMixture(Radial):
    """A correlation ``sum_j weight_j exp(-u^2 / (4 t_j))``, which has a fast wrapped spectrum."""

    def mixture(self, narrowest: Array) -> tuple[Array, Array]:
        """Return the log weights and the ``t_j``.

        Terms with ``t_j`` below ``narrowest`` may be merged.
        """
        raise NotImplementedError

    def radial_density(self, squared: Array, ndim: int) -> Array:
        """The spectral density for unit variance and range, at squared frequencies."""
        raise NotImplementedError

    def spectral_density(self, frequencies: Array) -> Array:
        """The Fourier transform of the covariance, at ``frequencies`` of shape ``(..., d)``."""
        ndim = frequencies.shape[-1]
        matrix = self.range_matrix(ndim)
        squared = jnp.sum(jnp.matmul(frequencies, matrix, precision="highest") ** 2, axis=-1)
        return self.variance * jnp.abs(jnp.linalg.det(matrix)) * self.radial_density(squared, ndim)


def matern_density(squared: Array, smoothness: Array | float, ndim: int) -> Array:
    """Return the Matern's spectral density for unit variance and range, at ``squared = w^2``.

    It is ``(4 pi)^(d/2) Gamma(v + d/2) / Gamma(v) / (1 + w^2)^(v + d/2)``.
    """
    order = smoothness + ndim / 2
    exponent = gammaln(order) - gammaln(smoothness) - order * jnp.log1p(squared)
    return (4 * math.pi) ** (ndim / 2) * jnp.exp(exponent).astype(squared.dtype)


class Matern(GaussianMixture):
    """``C = variance * u^v K_v(u) / (2^(v-1) Gamma(v))``, with ``u = distance / range``.

    The ``smoothness`` v is 0.5 for the exponential; it is estimated between 0.05 and 10. See
    ``Radial`` for anisotropy.

    Example:
        >>> round(float(jaxce.Matern(variance=1.0, range=2.0, smoothness=1.5)([2.0, 0.0])), 4)
        0.7358
    """

    smoothness: Parameter = parameter(0.8, search=(0.05, 10.0))

    def correlation(self, u: Array) -> Array:
        farthest = jax.lax.stop_gradient(60 + 4 * self.smoothness)
        near = evaluate_by_table(
            matern_correlation, jnp.minimum(u, farthest), jnp.asarray(self.smoothness)
        )
        return jnp.where(u > farthest, 0, near)

    def mixture(self, narrowest: Array) -> tuple[Array, Array]:
        return gamma_mixture(self.smoothness, narrowest)

    def radial_density(self, squared: Array, ndim: int) -> Array:
        return matern_density(squared, self.smoothness, ndim)


class Exponential(GaussianMixture):
    """``C = variance * exp(-u)``, with ``u = distance / range``. See ``Radial`` for anisotropy.

    Example:
        >>> round(float(jaxce.Exponential(1.0, range=(8.0, 2.0), angle=np.pi / 6)([3.0, 2.0])), 4)
        0.6285
    """

    def correlation(self, u: Array) -> Array:
        return jnp.exp(-u)

    def mixture(self, narrowest: Array) -> tuple[Array, Array]:
        return gamma_mixture(jnp.full_like(narrowest, 0.5), narrowest)

    def radial_density(self, squared: Array, ndim: int) -> Array:
        return matern_density(squared, 0.5, ndim)


class Gaussian(GaussianMixture):
    """``C = variance * exp(-u^2)``, with ``u = distance / range``. See ``Radial`` for anisotropy.

    Its matrices are numerically singular, so add a ``Nugget`` to condition or to fit.

    Example:
        >>> round(float(jaxce.Gaussian(1.0, range=2.0)([2.0])), 4)
        0.3679
    """

    def correlation(self, u: Array) -> Array:
        return jnp.exp(-(u**2))

    def mixture(self, narrowest: Array) -> tuple[Array, Array]:
        return jnp.zeros(1, narrowest.dtype), jnp.full(1, 0.25, narrowest.dtype)

    def radial_density(self, squared: Array, ndim: int) -> Array:
        return math.pi ** (ndim / 2) * jnp.exp(-squared / 4)
