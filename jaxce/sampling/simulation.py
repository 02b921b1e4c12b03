"""The public functions that simulate a field without conditioning on data."""

import operator
from typing import get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, cast, concrete, float_dtype
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.families import Family
from jaxce.families.arguments import check_known, known_numbers, with_parameters
from jaxce.families.choice import Bounds, choose_family
from jaxce.grid import Grid
from jaxce.measurement.data_covariance import NOISE_STREAM
from jaxce.measurement.observations import checked_mean
from jaxce.protocols import Sampler
from jaxce.sampling.builder import TorusSamplerBuilder
from jaxce.sampling.noise import Noise


def checked_count(num: int | None, name: str = "num", least: int = 1) -> int:
    """Check that a count is a whole number of at least ``least``. None stands for 1."""
    try:
        count = 1 if num is None else operator.index(num)
    except TypeError:
        count = least - 1
    if count < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {num!r}.")
    return count


@eqx.filter_jit
def draw(sampler: Sampler, key: Array, num: int | None) -> Array:
    """Draw ``num`` fields or, if ``num`` is None, one field without a leading axis."""
    return sampler.sample(key, 1)[0] if num is None else sampler.sample(key, num)


def simulate(
    key: Array,
    cov: Covariance,
    grid: Grid,
    num: int | None = None,
    *,
    mean: ArrayLike | None = None,
    family: str | Family | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    bounds: Bounds | None = None,
    embedding: Embedding | None = None,
    noise: Noise = "single",
    memory_limit: float | None = None,
    approximate: bool = False,
) -> Array:
    """Gaussian fields with exactly this covariance, differentiable in its parameters.

    Each pair of fields is the real and the imaginary part of ``FFT(sqrt(eigenvalues / cells) *
    complex noise)``, cut to the grid; a single field takes a real transform. Memory beyond the
    result does not grow with ``num``.

    Args:
        num: The result has shape ``(num, *grid.shape)``; without it, ``grid.shape``.
        mean: The fields' mean, as a number or an array. By default it is 0.
        family, exposure, trials, bounds: Return data of this law, as in ``jaxce.log_likelihood``.
            They are drawn given the fields that the same key gives without these arguments.
        embedding: By default ``choose_embedding(cov, grid)``, which also explains
            ``memory_limit`` and ``approximate``.
        noise: The white noise is drawn in "single" precision, which changes covariances by about
            1e-7 of the variance. "double" draws it in the field's own precision, and is slower.

    Raises:
        ValueError: If the embedding is invalid. With traced parameters the fields are NaN instead.

    Example:
        >>> cov, grid = jaxce.Exponential(1.0, range=32.0), jaxce.Grid((32, 32))
        >>> simulate(jax.random.key(0), cov, grid, num=3).shape
        (3, 32, 32)
    """
    check_model(cov, grid, embedding)
    if noise not in get_args(Noise):
        raise ValueError(f"noise is 'single' or 'double', not {noise!r}.")
    count = None if num is None else checked_count(num)
    sampler = TorusSamplerBuilder(grid, embedding, noise, memory_limit, approximate).build(cov)
    law, known = choose_family(family, bounds, exposure=exposure, trials=trials)
    fields = draw(sampler, key, count)
    if mean is not None:
        fields += checked_mean(mean, fields)
    if law is None:
        return fields
    numbers = known_numbers(law, known, fields)
    check_known(law, concrete(numbers))
    return draw_data(with_parameters(law, fields.dtype), key, fields, numbers)


@eqx.filter_jit
def draw_data(family: Family, key: Array, fields: Array, known: AnyArray) -> Array:
    """Draw data given the fields that this key gave. They are NaN where those are."""
    data = family.sample(jax.random.fold_in(key, NOISE_STREAM), fields, known)
    return jnp.where(jnp.isnan(fields) | ~(known >= 0), jnp.nan, data)


def field_from_noise(
    noise: ArrayLike, cov: Covariance, grid: Grid, *, embedding: Embedding | None = None
) -> Array:
    """The linear map from white noise on a torus to a field on the grid: ``C^(1/2) noise``, cut.

    Use it as a non-centred field inside another JAX model. It is differentiable in the noise and
    in the parameters, and gives NaN for traced parameters whose embedding is invalid.

    Args:
        noise: Standard normal values of shape ``(..., *torus)``; ``embedding.torus(grid)`` gives
            that shape. The result has shape ``(..., *grid.shape)``.
        embedding: By default an exact one on the torus that the noise's shape implies; for a
            covariance that is not stationary, the wrapped one.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (5, 48, 48))
        >>> field_from_noise(noise, jaxce.Exponential(1.0, 4.0), jaxce.Grid((16, 16))).shape
        (5, 16, 16)
    """
    check_model(cov, grid, embedding)
    noise = jnp.asarray(noise)
    if noise.ndim < grid.ndim:
        raise ValueError(f"The noise has shape {noise.shape}, but the grid has {grid.ndim} axes.")
    cov = cast(cov, float_dtype((cov, noise)))
    return cov.field_from_noise(noise, TorusSamplerBuilder(grid, embedding))
