"""The E-step: one averaged periodogram of the completed torus, by conditional simulation."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.compilation import staged
from jaxce.estimate.ascent import Evaluation
from jaxce.estimate.em.linearised import Linearised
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
from jaxce.sampling.noise import complex_noise
from jaxce.solve.groups import Groups, in_groups, join_groups
from jaxce.solve.vecchia import Vecchia


def e_step(
    task: Task,
    model: Linearised,
    factors: Vecchia,
    key: Array,
    iteration: AnyArray,
    draws: int,
) -> tuple[Evaluation, Array, Array]:
    """Run one E-step: complete the torus by conditional draws, and evaluate the score there.

    Returns the observed-data evaluation, the completed field's power, and the iteration count.

    The evaluation's value is 0, or NaN if the embedding is invalid or a solve failed.
    """
    width = group_width(factors, task.scenes.columns.shape[2] + draws)
    noise, groups = draw_right_sides(task.scenes, model, factors, key, iteration, draws, width)
    solutions = solve_groups(model.operator, task.scenes.measurement, factors, groups)
    results = complete_fields(task, model, factors, noise, groups, solutions, width)
    evaluation, directions, power, iterations = results
    information = average_information(model.operator, task.scenes.measurement, factors, directions)
    return evaluation._replace(information=information), power, iterations


@staged
def draw_right_sides(
    scenes: Observations,
    model: Linearised,
    factors: Vecchia,
    key: Array,
    iteration: AnyArray,
    draws: int,
    width: int | None,
) -> tuple[Array, Groups]:
    """Draw the noise of an E-step, and prepare the columns to solve for.

    For each scene, the results are the spectra of the draws, and the whitened data, trend and
    simulated data in groups.
    """
    cells, count, dtype = math.prod(model.noise_shape), len(scenes.observed), scenes.columns.dtype

    def one(each: tuple[Vecchia, Observations, Array]) -> tuple[Array, Array]:
        factor, scene, stream = each
        pairs = complex_noise(key, stream, (math.ceil(draws / 2) * cells,), dtype, "single")
        white = jnp.concatenate([pairs.real, pairs.imag])[: draws * cells]
        noise, fields = model.simulate(white.reshape(draws, *model.noise_shape))
        data = simulate_data(jax.random.fold_in(key, stream), scene.measurement, fields)
        return noise, factor.whiten(jnp.concatenate([scene.observed_columns, data], 1))

    streams = iteration * count + jnp.arange(count, dtype=jnp.int32)
    noise, white = jax.lax.map(one, (factors, scenes, streams))
    return noise, in_groups(white, width)


@staged
def complete_fields(
    task: Task,
    model: Linearised,
    factors: Vecchia,
    noises: Array,
    groups: Groups,
    solutions: list[Solution],
    width: int | None,
) -> tuple[Evaluation, Directions, Array, Array]:
    """Finish an E-step from its solves.

    The results are the evaluation without its information, the directions from which that is found,
    the completed field's power, and the solver's iteration count.

    The completed field is its conditional mean plus a zero-mean conditional residual. Their
    periodograms are added, which leaves out a cross term that is only noise.
    """
    known, draws = task.scenes.columns.shape[2], noises.shape[1]

    def one(each: tuple[Vecchia, Observations, Array, Array, Array]) -> tuple[Array, ...]:
        factor, scene, noise, white, solution = each
        gram = white.T @ solution[:, :known]
        regression = Regression.of((gram + gram.T) / 2)
        weights, kriged = jnp.split(factor.whiten_transpose(solution), [known], axis=1)
        trend_weights = weights[:, 1:] @ regression.root
        fixed = [weights @ regression.contrast, *([trend_weights] if task.reml else [])]
        spectra = model.transform(scene.measurement.transpose(jnp.column_stack([*fixed, kriged])))
        share = scene.observed.sum().astype(white.dtype) / model.circulant.size
        power, scores = model.completed(noise, spectra[:-draws], spectra[-draws:], share)
        columns = scene.measurement.apply(model.changes(spectra[0]))
        return power, scores, columns, trend_weights, *scene.coefficients(regression)

    solution, info, _ = join_groups(solutions, known + draws)
    each = factors, task.scenes, noises, join_groups(groups, known), solution
    power, scores, columns, trend_weights, *trend = jax.lax.map(one, each)
    score, noise = mean_and_noise(scores.sum(axis=0))
    usable = jnp.where(model.circulant.valid & info.converged.all(), 0 * score.sum(), jnp.nan)
    evaluation = Evaluation(usable, usable, score, None, noise, *trend)
    directions = Directions.of(factors, columns, trend_weights, width)
    return evaluation, directions, power.mean(axis=0), info.iterations.max()
