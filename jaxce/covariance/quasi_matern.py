"""The quasi-Matern family of Guinness and Fuentes, which is defined on the lattice."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e

from jaxce.arrays import outer_sum, with_rank
from jaxce.covariance.base import Covariance
from jaxce.covariance.matern import gamma_mixture
from jaxce.covariance.parameters import Parameter, parameter

COSINE_NODES = 40


class QuasiMatern(Covariance):
    """The lattice spectrum ``c (1 + sum_j (range_j / spacing_j)^2 sin^2(w_j / 2))^-(v + d/2)``.

    ``c`` makes ``variance`` the covariance at lag 0. On a fine grid this is a Matern with half
    the ``range``, which is one number or one per axis. The model depends on the lattice:
    ``cov(lags)`` takes whole-number lags at unit spacing.

    Example:
        >>> round(float(jaxce.QuasiMatern(2.0, range=8.0, smoothness=1.0)([0.0, 0.0])), 4)
        2.0
    """

    variance: Parameter = parameter(kind="variance")
    range: Parameter = parameter(kind="range")
    smoothness: Parameter = parameter(0.8, search=(0.05, 10.0))

    def __check_init__(self) -> None:
        rows = self.range if isinstance(self.range, tuple) else ()
        if any(isinstance(row, tuple) for row in rows) or (not rows and np.ndim(self.range) > 1):
            raise ValueError("QuasiMatern takes one range, or one per axis, but no matrix.")

    def mixture(self, spacing: Sequence[float]) -> tuple[Array, Array, Array]:
        """Write the spectrum as ``sum_k weight_k prod_j exp(-width_kj (1 - cos w_j))``.

        Returns the weights, the widths ``(nodes, d)`` and the spectrum at frequency 0.
        """
        stiffness = (self.range / jnp.asarray(spacing, self.range.dtype)) ** 2
        order = self.smoothness + len(spacing) / 2
        log_weights, t = gamma_mixture(order, 1e-7 / stiffness.max())
        widths = jnp.outer(t, stiffness) / 2
        weights = jnp.exp(log_weights)
        peak = self.variance / jnp.sum(weights * i0e(widths).prod(axis=1))
        return peak * weights, widths, peak

    def lattice_spectrum(self, frequencies: Array, spacing: Sequence[float]) -> Array:
        """The eigenvalues at ``frequencies`` of shape ``(..., d)``, in radians per cell."""
        cells = self.range / jnp.asarray(spacing, frequencies.dtype)
        squared = jnp.sum(
            (with_rank(cells, frequencies.ndim) * jnp.sin(frequencies / 2)) ** 2, axis=-1
        )
        order = self.smoothness + len(spacing) / 2
        return self.mixture(spacing)[2] * jnp.exp(-order * jnp.log1p(squared))

    def covariance(self, lags: Array) -> Array:
        weights, widths, _ = self.mixture((1.0,) * lags.shape[-1])

        def at(lag: Array) -> Array:
            return jnp.sum(weights * scaled_bessel(lag, widths).prod(axis=1))

        flat = lags.reshape(-1, lags.shape[-1])
        return jax.lax.map(at, flat, batch_size=256).reshape(lags.shape[:-1])

    def table(self, lags: Sequence[np.ndarray], spacing: Sequence[float]) -> Array:
        weights, widths, _ = self.mixture(spacing)
        factors = []
        for axis, lag in enumerate(lags):
            distinct, inverse = np.unique(np.abs(lag), return_inverse=True)
            values = scaled_bessel(jnp.asarray(distinct, widths.dtype), widths[:, axis, None])
            factors.append(values[:, inverse])
        return outer_sum(weights, factors)


def scaled_bessel(order: Array, x: Array) -> Array:
    """Return the scaled Bessel function ``exp(-x) I_order(x)``.

    It is computed as the mean of ``exp(-x (1 - cos w)) cos(order w)`` over a circle.
    """
    ndim = max(order.ndim, x.ndim)
    order, x = with_rank(order, ndim), with_rank(x, ndim)
    fixed = jax.lax.stop_gradient(x)
    last = 2 * jnp.arcsin(jnp.minimum(1, jnp.sqrt(18 / fixed)))
    nodes = with_rank(jnp.arange(COSINE_NODES, dtype=x.dtype) + 0.5, ndim + 1)
    w = last[..., None] * nodes / COSINE_NODES
    terms = jnp.exp(-2 * x[..., None] * jnp.sin(w / 2) ** 2) * jnp.cos(order[..., None] * w)
    # Beyond the nodes' Nyquist order the rule would alias; the true value there is below 1e-20.
    resolved = jnp.abs(order) * last < math.pi * COSINE_NODES
    return jnp.where(resolved, terms.mean(axis=-1) * last / math.pi, 0)
