"""The baselines for comparisons: maximum likelihood by dense algebra, and Whittle's estimators."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxce.arrays import AnyArray, Loop, cast
from jaxce.compilation import compiled
from jaxce.embedding.circulant import periodogram
from jaxce.estimate.ascent import Ascent, Evaluation, ascend
from jaxce.estimate.em.linearised import pairings
from jaxce.estimate.task import Task, value_and_tangents
from jaxce.likelihood.cholesky import cholesky_log_density, observed_cholesky
from jaxce.likelihood.whittle import modulation, spectral_log_density, whittle_spectrum
from jaxce.measurement.data_covariance import DataCovariance, reads_cells_exactly
from jaxce.measurement.observations import Observations
from jaxce.protocols import Operator, Sampler
from jaxce.sampling.dense import check_dense

SANDWICH_DRAWS = 200


def sum_over_scenes(parts: tuple[Array, ...]) -> Evaluation:
    """Combine each scene's value, score, information and trend into one evaluation."""
    value, score, information = (part.sum(axis=0) for part in parts[:3])
    return Evaluation(value, 0 * value, score, information, 0 * information, *parts[3:])


@compiled
def evaluate_dense(
    operator: Operator, tangents: Operator, scenes: Observations, reml: AnyArray
) -> Evaluation:
    """Compute the exact log-likelihood, score and average information by Cholesky factors."""
    cells = jnp.arange(scenes.observed.shape[1], dtype=jnp.int32)

    def one(scene: Observations) -> tuple[Array, ...]:
        def matrix(field: Operator) -> Array:
            return DataCovariance(field, scene.measurement).block(cells)

        lower = observed_cholesky(matrix(operator), scene.observed)
        value, regression = cholesky_log_density(lower, scene, reml)
        inverse = cho_solve((lower, True), jnp.diag(scene.observed.astype(lower.dtype)))
        weights = inverse @ (scene.observed_columns @ regression.contrast)
        trend_weights = inverse @ (scene.observed_columns[:, 1:] @ regression.root)
        projection = inverse - trend_weights @ trend_weights.T

        def along(tangent: Operator) -> tuple[Array, Array]:
            change = jax.jvp(matrix, (operator,), (tangent,))[1]
            return change @ weights, jnp.sum(change * jnp.where(reml, projection, inverse))

        directions, traces = jax.lax.map(along, tangents)
        information = directions @ projection @ directions.T / 2
        return (
            value,
            (directions @ weights - traces) / 2,
            information,
            *scene.coefficients(regression),
        )

    return sum_over_scenes(jax.lax.map(one, scenes))


def dense_evaluation(task: Task, x: AnyArray) -> Evaluation:
    """Evaluate the task's likelihood at ``x``, by one program whether or not it is restricted."""
    return evaluate_dense(*task.linearise(x), task.scenes, np.array(task.reml))


def maximise_dense(
    task: Task,
    start: AnyArray,
    *,
    tolerance: float = 1e-6,
    max_iterations: int = 60,
    loop: Loop = jax.lax.while_loop,
) -> Ascent:
    """Ascend the likelihood by Cholesky factors."""
    check_dense(task.grid)
    return ascend(
        lambda x, carry: (dense_evaluation(task, x), carry),
        task.unknowns,
        start,
        task.blank(),
        tolerance=tolerance,
        max_iterations=max_iterations,
        loop=loop,
    )


class WhittleObjective(eqx.Module):
    """Whittle's objective for one scene, at one point."""

    weights: Array
    spectrum: Array
    slopes: Array
    share: Array

    @classmethod
    def of(
        cls, task: Task, scene: Observations, x: AnyArray, taper: float, debiased: bool
    ) -> "WhittleObjective":
        """Compute the modelled periodogram at ``x``, and the derivatives of its logarithm."""
        grid = task.grid
        weights = modulation(scene.observed.reshape(grid.shape), grid, taper, x.dtype)

        def spectrum(x: Array) -> Array:
            cov = cast(task.unknowns.covariance(x), x.dtype)
            return whittle_spectrum(cov, grid, weights, debiased)

        values, tangents = value_and_tangents(spectrum, x)
        return cls(weights, values, tangents / values[None], scene.observed.mean(dtype=x.dtype))

    def power(self, residual: Array) -> Array:
        """Return the periodogram of a flattened field, after the taper and the gaps are applied."""
        return periodogram(self.weights * residual.reshape(self.weights.shape), self.weights.shape)

    def score_sums(self, spectra: Array) -> Array:
        """Sum each spectrum times each slope over all frequencies, as the score does.

        The sums are multiplied by half the observed share, and have shape
        ``(spectra, parameters)``.
        """
        return self.share * pairings(spectra, self.slopes, self.weights.shape) / 2


@compiled
def evaluate_whittle(task: Task, x: AnyArray, taper: float, debiased: bool) -> Evaluation:
    """Compute Whittle's value, score and information, with a trend by ordinary least squares."""

    def one(scene: Observations) -> tuple[Array, ...]:
        model = WhittleObjective.of(task, scene, x, taper, debiased)
        power = model.power(scene.columns[:, 0])
        value = spectral_log_density(model.spectrum, power, model.share, task.grid)
        score = model.score_sums((power / model.spectrum - 1)[None])[0]
        trend = scene.unmixing @ scene.ordinary, 0 * scene.unmixing
        return value, score, model.score_sums(model.slopes), *trend

    return sum_over_scenes(jax.lax.map(one, task.scenes))


def maximise_whittle(
    task: Task,
    start: AnyArray,
    *,
    taper: float = 0.0,
    debiased: bool = False,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
    loop: Loop = jax.lax.while_loop,
) -> Ascent:
    """Ascend Whittle's likelihood."""
    if not reads_cells_exactly(task.scenes.measurement):
        raise ValueError("Whittle's methods need data that are cells, with no errors of their own.")

    def evaluate(x: AnyArray, carry: None) -> tuple[Evaluation, None]:
        return evaluate_whittle(task, x, taper, debiased), carry

    return ascend(
        evaluate,
        task.unknowns,
        start,
        task.blank(),
        tolerance=tolerance,
        max_iterations=max_iterations,
        loop=loop,
    )


@compiled
def whittle_variability(
    task: Task, x: AnyArray, sampler: Sampler, key: Array, taper: float, debiased: bool
) -> tuple[Array, Array]:
    """Simulate the covariance of Whittle's score, and that of each scene's least squares trend.

    The periodogram's entries are correlated, so the information alone would understate the error.
    """

    def one(each: tuple[Observations, Array]) -> tuple[Array, Array]:
        scene, key = each
        model = WhittleObjective.of(task, scene, x, taper, debiased)
        basis = scene.observed_columns[:, 1:]

        def statistics(key: Array) -> tuple[Array, Array]:
            field = sampler.sample(key, 1).ravel()
            ordinary = field @ basis
            power = model.power(field - basis @ ordinary)
            return model.score_sums((power / model.spectrum)[None])[0], scene.unmixing @ ordinary

        scores, trends = jax.lax.map(statistics, jax.random.split(key, SANDWICH_DRAWS))
        scores -= scores.mean(axis=0, keepdims=True)
        return scores.T @ scores / (SANDWICH_DRAWS - 1), trends.T @ trends / SANDWICH_DRAWS

    keys = jax.random.split(key, len(task.scenes.observed))
    variability, spread = jax.lax.map(one, (task.scenes, keys))
    return variability.sum(axis=0), spread
