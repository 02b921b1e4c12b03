"""The exact log-likelihood from Toeplitz products, with a stochastic log-determinant.

With the Vecchia factor ``L`` and ``A = L C L'``, ``log det C = -2 log det L + trace log A``. The
first term is nearly all of it. The second is a mean of ``u' log(A) u`` over random signs ``u``.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxce import thresholds
from jaxce.arrays import AnyArray, cast
from jaxce.covariance import Covariance
from jaxce.derivatives import with_consistent_value
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid
from jaxce.likelihood.control_variate import control_terms
from jaxce.measurement.cells_with_errors import with_errors
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.neighbours import NEIGHBOURS, Neighbours, stack_neighbours
from jaxce.measurement.observations import (
    Observations,
    Regression,
    Trend,
    checked_data,
    observe_stack,
    trend_terms,
)
from jaxce.operators.builder import grid_operator
from jaxce.operators.sums import diagonal
from jaxce.protocols import Operator
from jaxce.sampling.simulation import checked_count
from jaxce.solve.conjugate_gradient import (
    MAX_ITERATIONS,
    Recurrence,
    SolveInfo,
    checked_limits,
    column_dots,
)
from jaxce.solve.system import System, zero_tangent
from jaxce.solve.vecchia import Vecchia
from jaxce.solve.whitened import Whitened, log_quadrature

# The residual that rounding may leave in single precision, unless the user sets a tolerance. What
# it does to the value is part of the reported error.
SINGLE_ROUND_OFF = 0.03


class Settings(eqx.Module):
    """The options of ``solve_scene``. ``round_off`` is passed to ``conjugate_gradient``."""

    tolerance: Array
    max_iterations: Array
    reml: bool = eqx.field(static=True)
    round_off: float = eqx.field(static=True)


class LikelihoodInfo(NamedTuple):
    """The standard ``error`` of a log-likelihood, and the report of its solves.

    The error is that of Monte Carlo and, in single precision, also that of rounding.
    """

    error: Array
    iterations: Array
    residual: Array
    converged: Array


class SceneSolution(NamedTuple):
    """All solves of one scene at one set of parameters.

    Attributes:
        values: The log-likelihood by each probe, ``(probes,)``.
        weights: ``C^-1 residual``, then ``C^-1 X S`` with ``S`` the regression's root.
        signs: The probes ``u``, ``(cells, probes)``.
        left, right: ``L' A^-1 u`` and ``L' u``; the mean of ``left' dC right`` is
            ``trace(C^-1 dC)``.
    """

    values: Array
    regression: Regression
    weights: Array
    signs: Array
    left: Array
    right: Array
    info: SolveInfo


def gaussian_log_density(
    count: Array, logdet: Array, gram: Array, reml: bool | AnyArray
) -> tuple[Array, Regression]:
    """Return the Gaussian log density of ``count`` data, and the fit of their trend.

    ``logdet`` is ``log det C``, and ``gram`` is ``columns' C^-1 columns``. The trend is profiled
    out or, if ``reml``, integrated out. If that flag is an array, one program serves both.
    """
    regression = Regression.of(gram)
    if reml is not False:
        terms = jnp.sum(jnp.diag(gram)[1:] != 0, dtype=gram.dtype)  # Some may be switched off.
        count, logdet = (
            count - jnp.where(reml, terms, 0),
            logdet + jnp.where(reml, regression.logdet, 0),
        )
    square = regression.contrast @ gram @ regression.contrast
    return -(count * math.log(2 * math.pi) + logdet + square) / 2, regression


def right_sides(factor: Vecchia, scene: Observations, signs: Array) -> Array:
    """Join the columns to solve for: the whitened data and trend, and then the probes.

    ``signs`` holds the probes, with shape ``(cells, probes)``.
    """
    signs = jnp.where(scene.observed[:, None], signs, 0).astype(scene.columns.dtype)
    return jnp.concatenate([factor.whiten(scene.observed_columns), signs], axis=1)


def interpret_solves(
    factor: Vecchia,
    scene: Observations,
    sides: Array,
    solve: tuple[Array, SolveInfo, Recurrence],
    *,
    reml: bool,
) -> SceneSolution:
    """Compute the likelihood, the trend and the weights from the solutions for these ``sides``."""
    (solution, info, recurrence), width, dtype = solve, scene.columns.shape[1], sides.dtype
    white, signs = jnp.split(sides, [width], axis=1)
    probes = signs.shape[1]
    count = scene.observed.sum().astype(dtype)
    correction = log_quadrature(jax.tree.map(lambda steps: steps[:, width:], recurrence))
    gram = white.T @ solution[:, :width]
    values, regression = gaussian_log_density(
        count, factor.logdet() + count * correction, (gram + gram.T) / 2, reml
    )
    if len(sides) > thresholds.HUGE_GRID_CELLS:  # Joined, the columns would be copied twice more.
        parts = *jnp.split(solution, [width], axis=1), signs
        weights, left, right = map(factor.whiten_transpose, parts)
    else:
        unwhitened = factor.whiten_transpose(jnp.concatenate([solution, signs], axis=1))
        weights, left, right = jnp.split(unwhitened, [width, width + probes], axis=1)
    weights = jnp.column_stack([weights @ regression.contrast, weights[:, 1:] @ regression.root])
    return SceneSolution(values, regression, weights, signs, left, right, info.worst())


def score_pairs(solved: SceneSolution, reml: bool) -> tuple[Array, Array]:
    """Return the columns ``a`` and ``b`` from whose forms ``a' dC b`` the score is made."""
    weights = solved.weights if reml else solved.weights[:, :1]
    return jnp.hstack([weights, solved.left]), jnp.hstack([weights, solved.right])


def score_terms(forms: Array, probes: int) -> Array:
    """Combine the forms of ``score_pairs``, along the last axis, into one score per probe."""
    return (forms[..., :-probes].sum(axis=-1, keepdims=True) - forms[..., -probes:]) / 2


def mean_and_error(values: Array) -> tuple[Array, Array]:
    """The mean over the last axis of probes, and its standard error."""
    return values.mean(axis=-1), values.std(axis=-1, ddof=1) / math.sqrt(values.shape[-1])


def default_tolerance(dtype: jnp.dtype) -> float:
    """Return the relative residual to which the likelihood's solves iterate by default.

    Quadratic forms converge with the square of the residual, so it is ample.
    """
    return 1e-6 if dtype == jnp.float64 else 1e-3


def log_likelihood(
    key: Array,
    cov: Covariance,
    grid: Grid,
    data: ArrayLike,
    mean: ArrayLike = 0.0,
    *,
    trend: Trend = None,
    error_sd: ArrayLike | None = None,
    reml: bool = False,
    embedding: Embedding | None = None,
    probes: int = 16,
    neighbours: Neighbours | int = NEIGHBOURS,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    return_info: bool = False,
) -> Array | tuple[Array, LikelihoodInfo]:
    """Compute ``jaxce.log_likelihood`` for Gaussian data. That function explains the arguments."""
    check_model(cov, grid, embedding)
    values = checked_data(data, grid, stack=True)
    scenes = observe_stack(values, grid, mean, trend_terms(trend, grid))
    value, info = log_likelihood_of(
        key,
        cov.with_resolution(grid, embedding),
        grid,
        embedding,
        with_errors(scenes, grid, values, error_sd),
        stack_neighbours(grid, values, cov, embedding, neighbours).table,
        checked_count(probes, "probes", 2),
        Settings(
            *checked_limits(
                default_tolerance(values.dtype) if tolerance is None else tolerance,
                max_iterations,
                values.dtype,
            ),
            reml=bool(reml),
            round_off=SINGLE_ROUND_OFF if tolerance is None and values.dtype == "float32" else 0.0,
        ),
    )
    return (value, info) if return_info else value


@eqx.filter_jit
def log_likelihood_of(
    key: Array,
    cov: Covariance,
    grid: Grid,
    embedding: Embedding | None,
    scenes: Observations,
    tables: Array,
    probes: int,
    settings: Settings,
) -> tuple[Array, LikelihoodInfo]:
    """Compute ``log_likelihood`` for a stack of scenes of any measurement.

    ``tables`` holds the neighbours of each scene.
    """
    operator = grid_operator(cast(cov, scenes.columns.dtype), grid, embedding)
    signs = jax.random.rademacher(key, (*tables.shape[:2], probes), jnp.int8)
    return with_consistent_value(stack_log_likelihood)(settings, operator, scenes, tables, signs)


def stack_log_likelihood(
    settings: Settings, operator: Operator, scenes: Observations, tables: Array, signs: Array
) -> tuple[Array, LikelihoodInfo]:
    """Add up the log-likelihoods of a stack of scenes, and combine their reports."""

    def one(each: tuple[Observations, Array, Array]) -> tuple[Array, LikelihoodInfo]:
        return scene_log_likelihood(settings, DataCovariance(operator, each[0].measurement), *each)

    values, info = jax.lax.map(one, (scenes, tables, signs))
    return values.sum(), LikelihoodInfo(jnp.linalg.norm(info.error), *SolveInfo(*info[1:]).worst())


def solve_scene(
    system: Whitened, scene: Observations, signs: Array, settings: Settings
) -> SceneSolution:
    """Solve for the data, the trend and the probes together."""
    sides = right_sides(system.factor, scene, signs)
    limits = settings.tolerance, settings.max_iterations, settings.round_off
    solve = System(system, scene.observed, None, *limits).solve_or_nan(sides)
    return interpret_solves(system.factor, scene, sides, solve, reml=settings.reml)


def rounding_error(operator: Operator, solved: SceneSolution) -> Array:
    """Estimate how far the rounding of the covariances moves the log-likelihood.

    A change ``dC`` moves it by ``(w' dC w - trace(C^-1 dC)) / 2``, with ``w = C^-1 residual``.
    Here ``dC`` is one unit of precision of each variance, and the two terms may not cancel.
    """
    variances = diagonal(operator, len(solved.left))
    precisions = jnp.mean(solved.left * solved.right, axis=1)
    sensitivity = jnp.sum(variances * (solved.weights[:, 0] ** 2 + precisions))
    return jnp.finfo(variances.dtype).eps * (sensitivity + jnp.abs(solved.values.mean()))


def value_and_report(operator: Operator, solved: SceneSolution) -> tuple[Array, LikelihoodInfo]:
    """Return the log-likelihood, which is NaN after a failed solve, and its report."""
    value, error = mean_and_error(solved.values)
    if value.dtype == "float32":
        error = jnp.hypot(error, rounding_error(operator, solved))
    info = jax.lax.stop_gradient(LikelihoodInfo(error, *solved.info))
    return jnp.where(info.converged, value, jnp.nan), info


@jax.custom_jvp
def scene_log_likelihood(
    settings: Settings, operator: Operator, scene: Observations, table: Array, signs: Array
) -> tuple[Array, LikelihoodInfo]:
    """One scene's log-likelihood. ``operator`` is the covariance matrix of its data."""
    system = Whitened(operator, Vecchia.of(operator, scene.observed, table))
    return value_and_report(operator, solve_scene(system, scene, signs, settings))


@scene_log_likelihood.defjvp
def scene_log_likelihood_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Differentiate one scene's log-likelihood, reusing the solves that give its value."""
    settings, operator, scene, table, signs = primals
    system = Whitened(operator, Vecchia.of(operator, scene.observed, table))
    solved = solve_scene(system, scene, signs, settings)
    value, info = value_and_report(operator, solved)

    def surrogate(operator: Operator, columns: Array) -> Array:
        left, right = score_pairs(solved, settings.reml)
        terms = score_terms(column_dots(left, operator.matvec(right)), signs.shape[1])
        terms += control_terms(operator, system, solved.signs, solved.left, scene.observed)
        columns = jnp.where(scene.observed[:, None], columns, 0)
        total = terms.mean() - solved.weights[:, 0] @ (columns @ solved.regression.contrast)
        if settings.reml:
            total -= jnp.sum(solved.weights[:, 1:] * (columns[:, 1:] @ solved.regression.root))
        return total * jnp.where(info.converged, 1, jnp.nan)

    change = jax.jvp(surrogate, (operator, scene.columns), (tangents[1], tangents[2].columns))[1]
    return (value, info), (change, jax.tree.map(zero_tangent, info))
