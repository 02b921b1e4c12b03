"""Eigenvalues and covariances of a family that is given by its spectrum."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxce.arrays import cast, float_dtype, frequencies, irfftn, stacked_mesh
from jaxce.covariance.periodic import periodic_sum

# A spectrum gives covariances only through a torus. Its images lie this many times the longest
# lag away, so they are negligible unless the range exceeds the grid.
OVERSAMPLING = 6


def direct_spectrum(family: Any, shape: Sequence[int], spacing: Sequence[float]) -> Array:
    """The family's own ``lattice_spectrum`` at the torus's frequencies."""
    mesh = stacked_mesh(cast(frequencies(shape), float_dtype(family)))
    return family.lattice_spectrum(mesh, tuple(spacing))


def aliased_spectrum(family: Any, shape: Sequence[int], spacing: Sequence[float]) -> Array:
    """Return the torus's eigenvalues, by summing the family's spectral density over its aliases.

    With ``f`` as that density, they are ``sum_k f((w + 2 pi k) / spacing) / prod(spacing)``.
    """

    def density(indices: Sequence[np.ndarray]) -> Array:
        axes = zip(indices, shape, spacing, strict=True)
        radians = [2 * np.pi * index / (size * step) for index, size, step in axes]
        return family.spectral_density(stacked_mesh(cast(radians, float_dtype(family))))

    indices = [np.arange(len(axis)) for axis in frequencies(shape)]
    return periodic_sum(density, indices, shape) / math.prod(spacing)


def spectrum_table(family: Any, lags: Sequence[np.ndarray], spacing: Sequence[float]) -> Array:
    """The covariances at whole-cell lags, by an inverse FFT on a much larger torus."""
    direct = hasattr(family, "lattice_spectrum")
    if not direct and not hasattr(family, "spectral_density"):
        raise TypeError(
            f"{type(family).__name__} must define covariance(lags), spectral_density(frequencies) "
            "or lattice_spectrum(frequencies, spacing)."
        )
    factor = OVERSAMPLING if len(lags) <= 2 else OVERSAMPLING // 2
    shape = [scipy.fft.next_fast_len(factor * max(int(abs(lag).max()), 16), True) for lag in lags]
    spectrum = (direct_spectrum if direct else aliased_spectrum)(family, shape, spacing)
    cells = [lag % size for lag, size in zip(lags, shape, strict=True)]
    return irfftn(spectrum, shape)[jnp.ix_(*cells)]
