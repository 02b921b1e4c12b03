"""Draws with no torus from a mixture of Gaussians, each of which separates by axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import frequencies, safe_sqrt
from jaxce.covariance import Covariance
from jaxce.covariance.matern import GaussianMixture
from jaxce.embedding.mixture import WHITE_WIDTH, theta
from jaxce.grid import Grid
from jaxce.sampling.noise import complex_noise

LONGEST_AXIS = 1024  # Each Gaussian costs a Cholesky factor per axis.


def is_separable(term: Covariance, grid: Grid) -> bool:
    """Whether ``SeparableSampler`` takes this term of a sum."""
    return isinstance(term, GaussianMixture) and term.aligned and max(grid.shape) <= LONGEST_AXIS


def axis_root(width: Array, size: int, periodic: bool) -> Array:
    """Return the Cholesky factor of the covariance ``exp(-h^2 / (2 width))`` along one axis."""
    cells = jnp.arange(size)
    lags = jnp.abs(cells[:, None] - cells[None])
    if periodic:
        row = jnp.fft.irfft(theta(width[None], frequencies([size])[0])[0], size)
    else:
        row = jnp.exp(-(cells.astype(width.dtype) ** 2) / (2 * width))
    # A wide Gaussian is singular to within round-off, which is what the diagonal gets.
    jitter = 2 * (size + 4) * jnp.finfo(row.dtype).eps * row[0]
    return jnp.linalg.cholesky(row[lags] + jitter * (lags == 0))


class SeparableSampler(eqx.Module):
    """A sum of independent fields with Gaussian covariances, each a Kronecker product.

    The cost does not depend on the range or the smoothness, and nothing has to converge.

    Attributes:
        scales: Each Gaussian's standard deviation, ``(nodes,)``.
        widths: Its squared width in cells along each axis, ``(nodes, d)``.
    """

    scales: Array
    widths: Array
    grid: Grid = eqx.field(static=True)

    @classmethod
    def of(cls, term: GaussianMixture, grid: Grid) -> "SeparableSampler":
        """Build the sampler from the Gaussians of which an unrotated family is a mixture."""
        squared = (term.range / np.array(grid.spacing, term.range.dtype)) ** 2
        log_weights, t = term.mixture(WHITE_WIDTH**2 / (2 * squared.max()))
        scales = safe_sqrt(term.variance) * jnp.exp(log_weights / 2)
        return cls(scales, 2 * jnp.outer(t, squared), grid)

    def sample(self, key: Array, num: int) -> Array:
        """Draw independent fields, with shape ``(num, *grid.shape)``."""
        grid, dtype = self.grid, self.scales.dtype

        @jax.checkpoint
        def add_field(total: Array, node: tuple[Array, Array, Array]) -> tuple[Array, None]:
            number, scale, widths = node
            noise = complex_noise(key, number, ((num + 1) // 2, *grid.shape), dtype, "single")
            fields = jnp.concatenate([noise.real, noise.imag])[:num]
            for axis in zip(widths, grid.shape, grid.periodic, strict=True):
                # Each product moves its axis to the end, so they finish in their first order.
                fields = jnp.tensordot(fields, axis_root(*axis), (1, 1), precision="highest")
            return total + scale * fields, None

        nodes = jnp.arange(len(self.scales)), self.scales, self.widths
        return jax.lax.scan(add_field, jnp.zeros((num, *grid.shape), dtype), nodes)[0]
