"""The E-step: one averaged periodogram of the completed torus, by conditional simulation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray, irfftn, rfftn, with_rank
from jaxce.compilation import staged
from jaxce.embedding import Circulant
from jaxce.embedding.circulant import multiplicity
from jaxce.estimate.ascent import Evaluation
from jaxce.estimate.scene_solves import (
    Directions,
    Solution,
    average_information,
    group_width,
    solve_groups,
)
from jaxce.estimate.scoring import mean_and_noise
from jaxce.estimate.task import Task
from jaxce.measurement.data_covariance import simulate_data
from jaxce.measurement.observations import Observations, Regression
from jaxce.operators.toeplitz import Toeplitz
from jaxce.sampling.noise import complex_noise
from jaxce.solve.groups import Groups, in_groups, join_groups
from jaxce.solve.vecchia import Vecchia


class LinearisedCirculant(NamedTuple):
    """The circulant, the derivatives of its log eigenvalues, and its block on the grid."""

    circulant: Circulant
    slopes: Array
    operator: Toeplitz

    def transform(self, columns: Array) -> Array:
        """Pad columns ``(cells, count)`` with zeros to the torus, and return their FFTs."""
        return rfftn(columns.T.reshape(-1, *self.operator.grid.shape), self.circulant.shape)

    def on_grid(self, spectra: Array) -> Array:
        """Transform spectra back to fields, and return the grid's part as ``(cells, count)``."""
        inside = (slice(None), *(slice(size) for size in self.operator.grid.shape))
        return irfftn(spectra, self.circulant.shape)[inside].reshape(len(spectra), -1).T


def e_step(
    task: Task,
    model: LinearisedCirculant,
    factors: Vecchia,
    key: Array,
    iteration: AnyArray,
    draws: int,
) -> tuple[Evaluation, Array, Array]:
    """Run one E-step: complete the torus by conditional draws, and evaluate the score there.

    Returns the observed-data evaluation, the periodogram's ratio, and the iteration count.

    The ratio is the expected periodogram of the completed field over the eigenvalues. The
    evaluation's value is 0, or NaN if the embedding is invalid or a solve failed.
    """
    width = group_width(factors, task.scenes.columns.shape[2] + draws)
    noise, groups = draw_right_sides(task.scenes, model, factors, key, iteration, draws, width)
    solutions = solve_groups(model.operator, task.scenes.measurement, factors, groups)
    results = complete_fields(task, model, factors, noise, groups, solutions, width)
    evaluation, directions, ratio, iterations = results
    information = average_information(model.operator, task.scenes.measurement, factors, directions)
    return evaluation._replace(information=information), ratio, iterations


@staged
def draw_right_sides(
    scenes: Observations,
    model: LinearisedCirculant,
    factors: Vecchia,
    key: Array,
    iteration: AnyArray,
    draws: int,
    width: int | None,
) -> tuple[Array, Groups]:
    """Draw the noise of an E-step, and prepare the columns to solve for.

    For each scene, the results are the spectra of white noise, and the whitened data, trend and
    simulated data in groups.
    """
    torus, root = model.circulant.shape, jnp.sqrt(model.circulant.eigenvalues)[None]
    cells, count = model.circulant.size, len(scenes.observed)

    def one(each: tuple[Vecchia, Observations, Array]) -> tuple[Array, Array]:
        factor, scene, stream = each
        pairs = complex_noise(key, stream, (math.ceil(draws / 2) * cells,), root.dtype, "single")
        white = jnp.concatenate([pairs.real, pairs.imag])[: draws * cells]
        noise = rfftn(white.reshape(draws, *torus), torus)
        fields = model.on_grid(root * noise)
        data = simulate_data(jax.random.fold_in(key, stream), scene.measurement, fields)
        return noise, factor.whiten(jnp.concatenate([scene.observed_columns, data], 1))

    streams = iteration * count + jnp.arange(count, dtype=jnp.int32)
    noise, white = jax.lax.map(one, (factors, scenes, streams))
    return noise, in_groups(white, width)


@staged
def complete_fields(
    task: Task,
    model: LinearisedCirculant,
    factors: Vecchia,
    noises: Array,
    groups: Groups,
    solutions: list[Solution],
    width: int | None,
) -> tuple[Evaluation, Directions, Array, Array]:
    """Finish an E-step from its solves.

    The results are the evaluation without its information, the directions from which that is found,
    the periodogram's ratio to the eigenvalues, and the solver's iteration count.

    The completed field is its conditional mean plus a zero-mean conditional residual. Their
    periodograms are added, which leaves out a cross term that is only noise.
    """
    circulant, slopes, _ = model
    torus, eigenvalues = circulant.shape, circulant.eigenvalues
    root = jnp.sqrt(eigenvalues)[None]
    known, draws = task.scenes.columns.shape[2], noises.shape[1]

    def one(each: tuple[Vecchia, Observations, Array, Array, Array]) -> tuple[Array, ...]:
        factor, scene, noise, white, solution = each
        gram = white.T @ solution[:, :known]
        regression = Regression.of((gram + gram.T) / 2)
        weights, kriged = jnp.split(factor.whiten_transpose(solution), [known], axis=1)
        trend_weights = weights[:, 1:] @ regression.root
        fixed = [weights @ regression.contrast, *([trend_weights] if task.reml else [])]
        spectra = model.transform(scene.measurement.transpose(jnp.column_stack([*fixed, kriged])))
        means, kriged = root * spectra[:-draws], root * spectra[-draws:]

        # A draw's residual and its kriged part are independent, and their powers add up to 1. So
        # each estimates the residual's power; weighting them by the observed share is never
        # noisier than the data themselves, however much of the torus is missing.
        share = scene.observed.sum().astype(root.dtype) / circulant.size
        residual = share * power(noise - kriged, torus) + (1 - share) * (1 - power(kriged, torus))
        ratios = power(means, torus).sum(axis=0, keepdims=True) + residual
        scores = pairings(slopes, ratios - 1, torus) / 2
        columns = scene.measurement.apply(model.on_grid(slopes * eigenvalues[None] * spectra[:1]))
        return ratios.mean(axis=0), scores, columns, trend_weights, *scene.coefficients(regression)

    solution, info, _ = join_groups(solutions, known + draws)
    each = factors, task.scenes, noises, join_groups(groups, known), solution
    ratio, scores, columns, trend_weights, *trend = jax.lax.map(one, each)
    score, noise = mean_and_noise(scores.sum(axis=0))
    usable = jnp.where(circulant.valid & info.converged.all(), 0 * score.sum(), jnp.nan)
    evaluation = Evaluation(usable, usable, score, None, noise, *trend)
    directions = Directions.of(factors, columns, trend_weights, width)
    return evaluation, directions, ratio.mean(axis=0), info.iterations.max()


def power(spectra: Array, torus: tuple[int, ...]) -> Array:
    """Return the periodograms of fields whose Fourier transforms are ``spectra``."""
    return (spectra.real**2 + spectra.imag**2) / math.prod(torus)


def pairings(left: Array, right: Array, torus: tuple[int, ...]) -> Array:
    """Return the matrix of inner products between the ``left`` and the ``right`` spectra.

    The spectra are in the layout of ``rfftn``, and the sums run over all frequencies.
    """
    size = math.prod(left.shape[1:])
    counts = with_rank(multiplicity(torus), right.ndim)
    return left.reshape(-1, size) @ (right * counts).reshape(-1, size).T
