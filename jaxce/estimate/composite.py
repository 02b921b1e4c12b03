"""The maximum of Vecchia's likelihood: an estimator, and on a sample of rows a cheap start."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxce import thresholds
from jaxce.arrays import AnyArray, Loop, concrete, is_traced
from jaxce.compilation import staged, staged_briefly
from jaxce.devices import side_by_side
from jaxce.estimate.ascent import Ascent, Evaluation, ascend
from jaxce.estimate.tangent_groups import TangentGroups
from jaxce.estimate.task import Task
from jaxce.likelihood.vecchia import Rows, composite
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.observations import Observations
from jaxce.protocols import Operator
from jaxce.solve.regression import (
    factor_blocks,
    map_rows,
    members_of,
    rows_per_chunk,
    take,
    usable_block,
)

STALLED_STEPS = 4


class RowTerms(NamedTuple):
    """The ``innovations`` of each scene's rows, and their derivatives in the coordinates.

    The first axes are ``(scenes, rows)``, and the derivatives have the coordinates next.
    """

    residuals: Array
    log_variance: Array
    residual_slopes: Array
    variance_slopes: Array


def terms_of_chunk(
    operator: Operator,
    tangents: TangentGroups,
    scene: Observations,
    cells: Array,
    neighbours: Array,
) -> RowTerms:
    """Regress a few rows, and differentiate their errors and variances.

    With the neighbours' block ``K``, their data ``y`` and the contrast ``b = (-weights, 1)``, the
    error changes by ``-(K^-1 y)' dC b`` and the variance by ``b' dC b``.
    """
    members, usable = members_of(scene.observed, cells, neighbours)
    block = usable_block(DataCovariance(operator, scene.measurement), members, usable)
    lower, weights, variance = factor_blocks(block)
    contrast = jnp.concatenate([-weights, jnp.ones_like(variance)[:, None]], axis=1)
    data = jnp.where(usable[..., None], take(scene.columns, members), 0)
    data = jnp.where(take(scene.observed, members)[..., None], data, 0)

    def image(moved: Operator) -> Array:
        entries = DataCovariance(moved, scene.measurement).block(members)
        return jnp.sum(entries * contrast[:, None, :], axis=-1)

    images = tangents.slopes(image, operator)
    solved = cho_solve((lower, True), data[:, :-1])
    return RowTerms(
        jnp.einsum("rk,rkc->rc", contrast, data, precision="highest"),
        jnp.log(variance),
        -jnp.einsum("rpk,rkc->rpc", images[..., :-1], solved, precision="highest"),
        jnp.sum(images * contrast[:, None, :], axis=-1) / variance[:, None],
    )


@staged
def row_terms(
    operator: Operator, tangents: TangentGroups, scenes: Observations, rows: Rows
) -> RowTerms:
    """Compute the terms of these rows."""
    size = rows_per_chunk(rows.neighbours.shape[-1], scenes.columns.shape[-1])

    def one(each: tuple[Observations, Rows]) -> RowTerms:
        chunk, own = functools.partial(terms_of_chunk, operator, tangents, each[0]), each[1]
        terms = map_rows(chunk, own.cells, own.neighbours, wanted=own.weights > 0, size=size)
        return RowTerms(*terms[:2], *map(tangents.by_coordinate, terms[2:]))

    return jax.lax.map(one, (scenes, rows))


def in_parts(rows: Rows) -> list[Rows]:
    """Split rows on the host into parts for several cores. Traced rows stay in one.

    If they can, the parts have one standard size, so that samples of all sizes share a program.
    """
    size = rows.cells.shape[1]
    if is_traced(rows) or size % 2:
        return [rows]
    count = 2 if size % thresholds.STARTING_ROWS else 2 * size // thresholds.STARTING_ROWS
    return [
        jax.device_put(jax.tree.map(lambda x, n=n: np.asarray(x)[:, n::count], rows))
        for n in range(count)
    ]


@staged_briefly
def evaluate_rows(
    parts: list[RowTerms],
    weights: list[AnyArray],
    scenes: Observations,
    reml: AnyArray,
    reports_noise: bool,
) -> Evaluation:
    """Evaluate the composite likelihood from the terms of its rows, with score and information.

    The information is the sum of each row's information given its neighbours. If it
    ``reports_noise``, the evaluation has the covariance that sampling the rows adds to the score.
    """

    def one(each: tuple[RowTerms, Array, Observations]) -> tuple[Array, ...]:
        (residuals, log_variance, residual_slopes, variance_slopes), weights, scene = each
        (value, regression), slopes = jax.value_and_grad(composite, (0, 1), has_aux=True)(
            residuals, log_variance, weights, reml
        )
        score = jnp.einsum("rpc,rc->p", residual_slopes, slopes[0]) + slopes[1] @ variance_slopes
        shifts = (residual_slopes @ regression.contrast) * jnp.exp(-log_variance / 2)[:, None]
        # The variance's term takes the larger of its expected and observed curvature, or else a
        # variance that is far too small would be overshot.
        squares = (residuals @ regression.contrast) ** 2 * jnp.exp(-log_variance)
        excess = jnp.maximum(weights @ squares / weights.sum(), 1)

        def information(weights: Array) -> Array:
            of_means = shifts.T @ (shifts * weights[:, None])
            return of_means + excess * variance_slopes.T @ (variance_slopes * weights[:, None]) / 2

        # A row that stands for others adds the variance of its score, which is its information.
        noise = information(weights * jnp.maximum(weights - 1, 0) * reports_noise)
        return value, score, information(weights), noise, *scene.coefficients(regression)

    joined = jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), *zip(parts, weights, strict=True))
    *terms, coefficients, spread = jax.lax.map(one, (*joined, scenes))
    value, score, information, noise = (each.sum(axis=0) for each in terms)
    return Evaluation(value, jnp.zeros_like(value), score, information, noise, coefficients, spread)


@dataclass(frozen=True, eq=False)
class CompositeLikelihood:
    """The composite likelihood of some rows, which come in ``parts`` for several cores.

    ``scenes`` and ``linearise`` are the task's own, or those of a ``Sample``.
    """

    task: Task
    scenes: Observations
    parts: list[Rows]
    linearise: Callable[[AnyArray], tuple[Operator, Operator | TangentGroups]]
    reports_noise: bool = False

    def terms(self, x: AnyArray) -> list[RowTerms]:
        """Compute the terms of each part's rows at the coordinates ``x``."""
        operator, tangents = self.linearise(x)
        groups = tangents if isinstance(tangents, TangentGroups) else TangentGroups.whole(tangents)
        return side_by_side(functools.partial(row_terms, operator, groups, self.scenes), self.parts)

    def summed(self, terms: list[RowTerms]) -> Evaluation:
        """Evaluate the likelihood from the terms of its rows."""
        weights = [part.weights for part in self.parts]
        reml = np.array(self.task.reml)  # The profiles of any fit then share its program.
        new = evaluate_rows(terms, weights, self.scenes, reml, self.reports_noise)
        return (concrete(new) or new).with_terms(self.task.scenes.ordinary.shape[1])

    def evaluate(self, x: AnyArray) -> Evaluation:
        """Evaluate the likelihood at the coordinates ``x``."""
        return self.summed(self.terms(x))


def maximise_composite(
    task: Task,
    start: AnyArray,
    scenes: Observations,
    rows: Rows,
    linearise: Callable[[AnyArray], tuple[Operator, Operator | TangentGroups]],
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 60,
    loop: Loop = jax.lax.while_loop,
    reports_noise: bool = False,
    least_gain: float | None = None,
) -> Ascent:
    """Ascend the composite likelihood of these rows.

    On the host, the ascent also counts as converged once its last few steps together gained under
    ``least_gain``.
    """
    values: list[float] = []

    def has_stalled(state: Ascent) -> bool:
        values.append(float(state.best.value))
        return len(values) > STALLED_STEPS and values[-1] - values[-1 - STALLED_STEPS] < least_gain  # type: ignore[operator]

    parts = [rows] if loop is jax.lax.while_loop else in_parts(rows)
    likelihood = CompositeLikelihood(task, scenes, parts, linearise, reports_noise)
    return ascend(
        lambda x, carry: (likelihood.evaluate(x), carry),
        task.unknowns,
        start,
        task.blank(),
        tolerance=tolerance,
        max_iterations=max_iterations,
        loop=loop,
        suffices=None if least_gain is None else has_stalled,
    )
