"""The likelihood, and the likelihood that an embedding loses, by dense algebra for small grids."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, cast
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.grid import Grid
from jaxce.likelihood.exact import gaussian_log_density
from jaxce.measurement.cells_with_errors import with_errors
from jaxce.measurement.observations import Observations, Regression, checked_data, observe_stack
from jaxce.sampling.dense import dense_covariance


def observed_cholesky(matrix: Array, observed: Array) -> Array:
    """The Cholesky factor of the observed block, with the identity at the other cells."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.linalg.cholesky(jnp.where(observed[:, None] & observed[None], matrix, identity))


def cholesky_log_density(
    lower: Array, scene: Observations, reml: bool | AnyArray
) -> tuple[Array, Regression]:
    """Return one scene's log density and the fit of its trend, given its Cholesky factor."""
    white = solve_triangular(lower, scene.observed_columns, lower=True)
    count, logdet = scene.observed.sum().astype(lower.dtype), 2 * jnp.log(jnp.diag(lower)).sum()
    return gaussian_log_density(count, logdet, white.T @ white, reml)


def dense_log_likelihood(
    cov: Covariance,
    grid: Grid,
    data: ArrayLike,
    mean: ArrayLike = 0.0,
    *,
    error_sd: ArrayLike | None = None,
    embedding: Embedding | None = None,
) -> Array:
    """Compute the same value as ``log_likelihood``, but by a Cholesky factor.

    It has no Monte Carlo error, but takes ``cells^3`` operations.

    Example:
        >>> cov, data = jaxce.Exponential(1.0, 2.0), np.array([0.5, np.nan, 1.0])
        >>> round(float(dense_log_likelihood(cov, jaxce.Grid(3), data)), 4)
        -2.2753
    """
    values = checked_data(data, grid, stack=True)
    matrix = dense_covariance(cast(cov, values.dtype), grid, embedding=embedding)
    scenes = with_errors(observe_stack(values, grid, mean, {}), grid, values, error_sd)
    return stack_log_density(matrix, scenes)


@eqx.filter_jit
def stack_log_density(matrix: Array, scenes: Observations) -> Array:
    """Add up the log densities of a stack of scenes that share this covariance matrix."""

    def one(scene: Observations) -> Array:
        noise = scene.measurement.noise_variances()
        own = matrix if noise is None else matrix + jnp.diag(noise)
        return cholesky_log_density(observed_cholesky(own, scene.observed), scene, False)[0]

    return jax.lax.map(one, scenes).sum()


@jax.jit
def divergence(truth: Array, approximation: Array) -> Array:
    """Return the Kullback-Leibler divergence ``KL(N(0, truth) || N(0, approximation))``."""
    exact, lower = jnp.linalg.cholesky(truth), jnp.linalg.cholesky(approximation)
    ratio = jnp.sum(jnp.log(jnp.diag(lower) / jnp.diag(exact)))
    return (jnp.trace(cho_solve((lower, True), truth)) - len(truth)) / 2 + ratio


def kl_divergence(
    cov: Covariance, grid: Grid, embedding: Embedding, *, truth: Covariance | None = None
) -> Array:
    """The expected log-likelihood that an embedding loses on the complete grid.

    ``(trace(R^-1 K) - n + log det R - log det K) / 2``, where ``K`` is the matrix of ``truth``
    (by default ``cov``) and ``R`` that of ``cov`` as the embedding has it. This is equation 6 of
    Guinness and Fuentes, by dense algebra.

    Example:
        >>> cov, grid = jaxce.Exponential(1.0, 4.0), jaxce.Grid(32)
        >>> [round(float(kl_divergence(cov, grid, jaxce.Wrapped(f))), 3) for f in (1, 1.25)]
        [1.075, 0.006]
    """
    exact = dense_covariance(cov if truth is None else truth, grid)
    return divergence(exact, dense_covariance(cov, grid, embedding=embedding))
