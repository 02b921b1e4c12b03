"""A Whittle-type likelihood for a nonstationary field on a complete grid.

The log-determinant is ``sum_x mean_w log f(x, w)``, with ``f`` the local spectrum. The quadratic
form is that of the covariance summed over the grid's own frequencies. With one component both are
Whittle's.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, cast, concrete, frequencies, is_traced
from jaxce.covariance import Covariance
from jaxce.covariance.base import Terms
from jaxce.covariance.field_model import Blend
from jaxce.embedding import Wrapped
from jaxce.embedding.circulant import multiplicity
from jaxce.embedding.roots import stacked_roots
from jaxce.grid import Grid
from jaxce.likelihood.exact import default_tolerance
from jaxce.measurement.neighbours import find_neighbours
from jaxce.measurement.observations import checked_mean
from jaxce.operators.builder import grid_operator
from jaxce.solve.conjugate_gradient import MAX_ITERATIONS
from jaxce.solve.regression import map_rows
from jaxce.solve.system import System
from jaxce.solve.vecchia import Vecchia

UNPADDED = Wrapped(1)
NEIGHBOURS = 16
EXACT_TERMS = 2**24  # Up to this many pairs of a distinct cell and a frequency, all are summed.
SAMPLED_FREQUENCIES, REFERENCE_CELLS = 256, 128


def local_whittle(
    cov: Covariance, grid: Grid, values: Array, mean: ArrayLike, plain: bool
) -> Array:
    """Compute ``whittle_log_likelihood`` for a nonstationary model.

    Gaps are refused if the data are concrete, and give NaN if they are traced.
    """
    if not all(term.local_blend() for term in Terms.of(cov).varying):
        cov.require_spectrum("Whittle's likelihood")
    known = concrete(values)
    if not plain or (known is not None and np.isnan(known).any()):
        raise ValueError(
            f"For a {cov.kind_name}, Whittle's likelihood takes no gaps, no taper and no "
            "debiasing. log_likelihood and vecchia_log_likelihood serve any data."
        )
    table = find_neighbours(grid, cov=cov, count=NEIGHBOURS, embedding=UNPADDED).table
    residual = (values - checked_mean(mean, values)).reshape(-1, 1)
    distinct = distinct_cells(cov, grid)
    return log_density(cast(cov, values.dtype), grid, residual, table, *distinct)


def blends_of(terms: list[Covariance]) -> list[Blend]:
    """The components and weights of those terms that have any."""
    return [blend for term in terms if (blend := term.local_blend())]


def distinct_cells(cov: Covariance, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return one cell for each distinct set of weights, and the number of cells that share it."""
    terms = Terms.of(cov)
    weights = [blend.weights for blend in blends_of([*terms.varying, *terms.white])]
    if not is_traced(weights):
        rows = np.concatenate(weights).reshape(-1, grid.size)
        mixture = np.random.default_rng(0).normal(size=(len(rows), 1))
        _, cells, counts = np.unique((mixture * rows).sum(0), return_index=True, return_counts=True)
        if len(cells) * grid.size <= EXACT_TERMS:
            return cells, counts
    return np.arange(grid.size), np.ones(grid.size, int)


@eqx.filter_jit
def log_density(
    cov: Covariance, grid: Grid, residual: Array, table: Array, cells: AnyArray, counts: AnyArray
) -> Array:
    """Return the residual's local Whittle log density, or NaN if its solve did not converge."""
    operator, observed = grid_operator(cov, grid, UNPADDED), jnp.ones(grid.size, bool)
    fixed = jax.lax.stop_gradient(operator)
    limits = jnp.asarray(default_tolerance(residual.dtype)), jnp.asarray(MAX_ITERATIONS)
    system = System(fixed, observed, Vecchia.of(fixed, observed, table), *limits)
    solution, info = system.solve(jax.lax.stop_gradient(residual))
    # This form is stationary in the solution, so its derivative needs no second solve.
    square = jnp.sum(solution * (2 * residual - operator.matvec(solution)))
    logdet = local_logdet(cov, grid, cells, counts.astype(residual.dtype))
    total = grid.size * math.log(2 * math.pi) + logdet + square
    return -total / 2 * jnp.where(info.converged.all(), 1, jnp.nan)


def local_logdet(cov: Covariance, grid: Grid, cells: AnyArray, counts: AnyArray) -> Array:
    """Approximate the log-determinant by ``sum_x mean_w log f(x, w)``.

    The sum is over these ``cells``, each taken as often as ``counts`` says.

    For a blend the whole sum has ``cells^2`` terms. So each cell takes a sample of the
    frequencies, and what that misses is measured at a few cells, which take them all.
    """
    terms, dtype = Terms.of(cov), counts.dtype
    layout = [len(axis) for axis in frequencies(grid.shape)]
    shares = np.broadcast_to(multiplicity(grid.shape), layout).ravel().astype(dtype) / grid.size
    blends = blends_of(terms.varying)
    roots = [stacked_roots(blend.components, grid, UNPADDED) for blend in blends]
    level = jnp.zeros(layout, dtype)
    if terms.stationary:
        level += UNPADDED.circulant(terms.stationary, grid).eigenvalues
    white = terms.white_variance(grid, dtype)
    noise = jnp.zeros(grid.size, dtype) if white is None else white.ravel()

    def means(at: AnyArray, waves: AnyArray | slice, weights: np.ndarray) -> Array:
        @jax.checkpoint
        def chunk(rows: Array) -> Array:
            spectrum = noise[rows, None] + level.ravel()[waves][None]
            for blend, own in zip(blends, roots, strict=True):
                local = blend.weights.reshape(len(own), -1)[:, rows].T
                own = own.reshape(len(own), -1)[:, waves].astype(dtype)
                spectrum += jnp.matmul(local, own, precision="highest") ** 2
            return jnp.sum(jnp.log(spectrum) * weights[None], axis=1)

        return map_rows(chunk, at, size=max(2**16 // len(weights), 1))

    if len(cells) * grid.size <= EXACT_TERMS:
        return jnp.sum(counts * means(cells, slice(None), shares))
    waves = np.searchsorted(np.cumsum(shares, dtype=float), spread_evenly(SAMPLED_FREQUENCIES))
    sampled = means(cells, waves, np.full(len(waves), 1 / len(waves), dtype))
    reference = (spread_evenly(REFERENCE_CELLS) * grid.size).astype(np.int32)
    missed = means(reference, slice(None), shares) - sampled[reference]
    return sampled.sum() + grid.size * missed.mean()


def spread_evenly(count: int) -> np.ndarray:
    """One number in each of ``count`` equal parts of (0, 1), out of step with any lattice."""
    steps = np.arange(count)
    return (steps + (0.5 + steps * (math.sqrt(5) - 1) / 2) % 1) / count
