"""The maximum of Vecchia's likelihood: an estimator, and on a sample of rows a cheap start."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, Loop, concrete, is_traced
from jaxce.compilation import staged, staged_briefly
from jaxce.devices import side_by_side
from jaxce.estimate.ascent import Ascent, Evaluation, ascend
from jaxce.estimate.task import Task
from jaxce.likelihood.vecchia import Rows, composite, innovations
from jaxce.measurement.observations import Observations
from jaxce.protocols import Operator


class RowTerms(NamedTuple):
    """The ``innovations`` of each scene's rows, and their derivatives in the coordinates.

    The first axes are ``(scenes, rows)``, and the derivatives have the coordinates next.
    """

    residuals: Array
    log_variance: Array
    residual_slopes: Array
    variance_slopes: Array


@staged
def row_terms(operator: Operator, tangents: Operator, scenes: Observations, rows: Rows) -> RowTerms:
    """Compute the terms of these rows."""

    def one(each: tuple[Observations, Rows]) -> RowTerms:
        def along(tangent: Operator) -> tuple:
            return eqx.filter_jvp(lambda op: innovations(op, *each), (operator,), (tangent,))

        values, slopes = jax.vmap(along, out_axes=(None, 1))(tangents)
        return RowTerms(*values, *slopes)

    return jax.lax.map(one, (scenes, rows))


def in_halves(rows: Rows) -> list[Rows]:
    """Split rows on the host into two parts for two cores. Traced rows stay in one."""
    if is_traced(rows) or rows.cells.shape[1] % 2:
        return [rows]
    return [
        jax.device_put(jax.tree.map(lambda x, n=n: np.asarray(x)[:, n::2], rows)) for n in (0, 1)
    ]


@staged_briefly
def evaluate_rows(
    parts: list[RowTerms], weights: list[AnyArray], scenes: Observations, reml: bool
) -> Evaluation:
    """Evaluate the composite likelihood from the terms of its rows, with score and information.

    The information is the sum of each row's information given its neighbours.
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
        information = shifts.T @ (shifts * weights[:, None])
        information += excess * variance_slopes.T @ (variance_slopes * weights[:, None]) / 2
        return value, score, information, *scene.coefficients(regression)

    joined = jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), *zip(parts, weights, strict=True))
    value, score, information, *trend = jax.lax.map(one, (*joined, scenes))
    total = information.sum(axis=0)
    zero = jnp.zeros_like(value[0])
    return Evaluation(value.sum(), zero, score.sum(axis=0), total, jnp.zeros_like(total), *trend)


def maximise_composite(
    task: Task,
    start: AnyArray,
    scenes: Observations,
    rows: Rows,
    linearise: Callable[[AnyArray], tuple[Operator, Operator]],
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 60,
    loop: Loop = jax.lax.while_loop,
) -> Ascent:
    """Ascend the composite likelihood of these rows.

    ``scenes`` and ``linearise`` are the task's own, or those of a ``Sample``.
    """
    parts = [rows] if loop is jax.lax.while_loop else in_halves(rows)
    terms = task.scenes.ordinary.shape[1]

    def evaluate(x: AnyArray, carry: None) -> tuple[Evaluation, None]:
        found = side_by_side(functools.partial(row_terms, *linearise(x), scenes), parts)
        new = evaluate_rows(found, [part.weights for part in parts], scenes, task.reml)
        return (concrete(new) or new).with_terms(terms), carry

    return ascend(
        evaluate,
        task.unknowns,
        start,
        task.blank(),
        tolerance=tolerance,
        max_iterations=max_iterations,
        loop=loop,
    )
