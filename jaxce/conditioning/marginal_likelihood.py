"""``log_likelihood``: that of Gaussian data, or of another family with the field integrated out.

The second is the Gaussian likelihood of the stand-ins, plus a correction for each datum. Where the
stand-ins match the data, it does not change to first order with them or with their cavities. So its
derivative is taken with both held fixed. An outlier's stand-in does not match it, and adds a term.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import safe_sqrt
from jaxce.conditioning.propagation import (
    NO_SECOND_DERIVATIVE,
    DenseField,
    Settled,
    in_precision,
    is_small,
    moving_stand_ins,
    settle,
    settle_large,
)
from jaxce.conditioning.readings import Readings
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.families import Family
from jaxce.families.arguments import with_parameters
from jaxce.families.choice import Bounds, choose_family
from jaxce.grid import Grid
from jaxce.likelihood import exact
from jaxce.likelihood.cholesky import cholesky_log_density, observed_cholesky
from jaxce.likelihood.exact import LikelihoodInfo
from jaxce.measurement.neighbours import NEIGHBOURS, Neighbours, stack_neighbours
from jaxce.measurement.observations import Trend, checked_data
from jaxce.operators.builder import grid_operator
from jaxce.sampling.simulation import checked_count
from jaxce.solve.conjugate_gradient import MAX_ITERATIONS, SolveInfo
from jaxce.solve.first_derivative import first_derivative_only


def log_likelihood(
    key: Array,
    cov: Covariance,
    grid: Grid,
    data: ArrayLike,
    mean: ArrayLike = 0.0,
    *,
    trend: Trend = None,
    error_sd: ArrayLike | None = None,
    family: str | Family | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    bounds: Bounds | None = None,
    reml: bool = False,
    embedding: Embedding | None = None,
    probes: int = 16,
    neighbours: Neighbours | int = NEIGHBOURS,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    return_info: bool = False,
    restricted: bool | None = None,
) -> Array | tuple[Array, LikelihoodInfo]:
    """The log-likelihood of the observed cells, ``-(n log 2 pi + log det C + r' C^-1 r) / 2``.

    It takes near-linear time. The value and its gradient in the covariance, the mean, the data and
    their errors are unbiased, and deterministic for a key. Both are NaN if a solve did not
    converge.

    With a ``family`` or ``bounds`` it is the marginal likelihood as expectation propagation
    approximates it. That has a first derivative, also in the family's parameters and the exposure,
    but no second one. It is NaN if the sweeps do not settle.

    Args:
        data: The grid's shape with NaN for gaps, or independent scenes along one more first axis.
        mean: The known mean, as a number or an array. It may be NaN at the gaps.
        trend: Terms to add to it whose coefficients are profiled out, as in ``jaxce.fit``.
        reml: Integrate those coefficients out instead (REML).
        error_sd: The sd of each datum's own independent error, as a number or an array. It may be
            0, and anything at the gaps. Its square is added to the diagonal of ``C``.
        family: "poisson", "bernoulli", "binomial", or a ``Family`` with all of its parameters, such
            as ``Student(4, 0.1)``. The covariance and the mean are those of the latent field.
        exposure, trials: Those of Poisson and of binomial data, as a number or an array.
        bounds: ``(lower, upper)``, with None for an open side. A datum at a bound is censored.
        embedding: Use the covariance as this embedding has it. By default it is as written.
        probes: The number of random probes. The Monte Carlo error falls with its square root.
        neighbours: The Vecchia factor's neighbours, as a count or from ``find_neighbours``. More
            make the error smaller.
        tolerance: The relative residual that the solves must reach. By default they iterate to
            1e-6; in single precision to 1e-3, and rounding may then leave up to 0.03.
        return_info: Also return the standard ``error`` and the solver's report.
        restricted: Another name for ``reml``.

    Example:
        >>> cov, grid = jaxce.Exponential(1.0, 2.0), jaxce.Grid(3)
        >>> value = log_likelihood(jax.random.key(0), cov, grid, np.array([0.5, np.nan, 1.0]))
        >>> round(float(value), 4)
        -2.2753
    """
    law, known = choose_family(family, bounds, exposure=exposure, trials=trials, error_sd=error_sd)
    reml = bool(reml or restricted)
    gaussian = functools.partial(
        exact.log_likelihood,
        mean=mean,
        trend=trend,
        reml=reml,
        embedding=embedding,
        probes=probes,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    if law is None:
        return gaussian(
            key, cov, grid, data, error_sd=error_sd, neighbours=neighbours, return_info=return_info
        )
    if reml:
        raise ValueError("reml is for Gaussian data. With a family or bounds, leave it out.")
    check_model(cov, grid, embedding)
    values, draws = checked_data(data, grid, stack=True), checked_count(probes, "probes", 2)
    cov, law = cov.with_resolution(grid, embedding), with_parameters(law, values.dtype)
    scenes = Readings.of_stack(law, grid, values, known, mean, trend)
    if is_small(grid):
        value, info = small_log_likelihood(
            in_precision(cov, values.dtype), grid, embedding, law, scenes
        )
    else:
        found = stack_neighbours(grid, values, cov, embedding, neighbours)
        sweep_key, key = jax.random.split(key)
        model = cov, grid, embedding, law, scenes
        settled, outliers = settle_large(
            sweep_key, *model, found, draws, max_iterations, with_probes=not law.is_log_concave
        )
        stand_ins, errors, correction = gaussian_problem(law, scenes, settled, values.shape)
        value, info = gaussian(
            key, cov, grid, stand_ins, error_sd=errors, neighbours=found, return_info=True
        )
        value += correction
        if outliers is not None:
            value += outlier_term(in_precision(cov, values.dtype), grid, embedding, outliers)
        info = info._replace(converged=info.converged & settled.info.converged.all())
    value = first_derivative_only(
        value * jnp.where(info.converged, 1, jnp.nan), NO_SECOND_DERIVATIVE
    )
    return (value, info) if return_info else value


@eqx.filter_jit
def small_log_likelihood(
    cov: Covariance, grid: Grid, embedding: Embedding | None, family: Family, scenes: Readings
) -> tuple[Array, LikelihoodInfo]:
    """Add up the scenes' likelihoods by dense algebra. The report is that of the sweeps."""
    field = DenseField.of(cov, grid, embedding)

    def one(scene: Readings) -> tuple[Array, SolveInfo]:
        settled = settle(field, family, scene)
        stand_ins, cavities, info = settled
        level = scene.level(cavities)
        if family.is_log_concave:
            stand_ins = scene.complete(family, stand_ins)
        else:  # An outlier's stand-in does not match it, so the movement of all of them counts.
            stand_ins = scene.complete(family, moving_stand_ins((field, family, scene), settled))
            cavities = field.cavities(scene, stand_ins, level)
        lower = observed_cholesky(field.matrix + jnp.diag(stand_ins.variances), scene.observed)
        value = cholesky_log_density(lower, scene.observations(stand_ins, level), False)[0]
        return value + scene.correction(family, stand_ins, cavities), info

    values, info = jax.lax.map(one, scenes)
    return values.sum(), LikelihoodInfo(jnp.zeros((), values.dtype), *info.worst())


@eqx.filter_jit
def gaussian_problem(
    family: Family, scenes: Readings, settled: Settled, shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Return a stack's stand-ins with NaN at the gaps, their errors' sds, and the correction."""
    stand_ins = scenes.complete(family, settled.stand_ins)
    each = scenes, stand_ins, settled.cavities
    corrections = jax.lax.map(lambda own: own[0].correction(family, *own[1:]), each)
    values = jnp.where(scenes.observed, stand_ins.values, jnp.nan).reshape(shape)
    return values, safe_sqrt(jnp.asarray(stand_ins.variances)).reshape(shape), corrections.sum()


@eqx.filter_jit
def outlier_term(cov: Covariance, grid: Grid, embedding: Embedding | None, probes: Array) -> Array:
    """Return a 0 with the derivative that the ``outlier_probes`` of a stack stand for."""
    columns = jnp.moveaxis(probes, 0, 1).reshape(grid.size, -1)
    total = jnp.vdot(columns, grid_operator(cov, grid, embedding).matvec(columns))
    return total - jax.lax.stop_gradient(total)
