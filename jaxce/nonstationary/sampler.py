"""The draws of a nonstationary field."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray, irfftn, rfftn, with_rank
from jaxce.embedding.circulant import full_layout
from jaxce.grid import Grid
from jaxce.sampling.circulant import CirculantSampler
from jaxce.sampling.noise import Noise


class ModulatedSampler(eqx.Module):
    """A sampler in which each component filters the same noise, and the weights mix the results.

    The noise lies on the oversampled torus.

    This is section S2 of Guinness and Fuentes's supplement, scaled so that one component gives
    its stationary field.
    """

    weights: AnyArray
    samplers: CirculantSampler

    @classmethod
    def of(
        cls, weights: AnyArray, roots: Array, torus: tuple[int, ...], grid: Grid, noise: Noise
    ) -> "ModulatedSampler":
        """Build the sampler from the components' ``roots``, which are the ``A_k`` on the torus."""
        amplitudes = jax.vmap(lambda root: full_layout(root, torus))(roots)
        amplitudes /= math.sqrt(math.prod(torus))
        return cls(weights, CirculantSampler(amplitudes, grid, noise))

    def sample(self, key: Array, num: int) -> Array:
        """Draw independent fields, with shape ``(num, *grid.shape)``."""

        def add(total: Array, each: tuple[AnyArray, CirculantSampler]) -> tuple[Array, None]:
            return total + each[0][None] * each[1].sample(key, num), None

        zeros = jnp.zeros((num, *self.weights.shape[1:]), self.weights.dtype)
        return jax.lax.scan(add, zeros, (self.weights, self.samplers))[0]


def filter_noise(
    noise: Array, weights: AnyArray, roots: Array, torus: tuple[int, ...], grid: Grid
) -> Array:
    """The field ``(..., *grid.shape)`` that white noise ``(..., *torus)`` drives."""
    if noise.shape[-grid.ndim :] != torus:
        raise ValueError(f"The noise has shape {noise.shape}, but the torus is {torus}.")
    axis = -grid.ndim - 1
    spectra = jnp.expand_dims(rfftn(noise, torus), axis)
    fields = irfftn(with_rank(roots, spectra.ndim) * spectra, torus)
    weights = with_rank(weights, spectra.ndim)
    return jnp.sum(weights * fields[(..., *(slice(size) for size in grid.shape))], axis)
