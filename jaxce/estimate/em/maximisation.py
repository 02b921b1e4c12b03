"""The M-step: optax on the gradient of the averaged complete-data log-likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxce.arrays import select

LBFGS_STEPS = 8
OTHER_STEPS = 100
ENOUGH = 1e-3  # The gain in log-likelihood below which the M-step ends.


class Iterate(NamedTuple):
    """What the optimiser carries between steps, with the best point that it has evaluated."""

    point: Array
    state: optax.OptState
    steps: Array
    loss: Array
    best: Array
    gradient: Array
    finished: Array


def maximise(
    objective: Callable[[Array], Array],
    lower: Array,
    upper: Array,
    score: Array,
    information: Array,
    cells: int,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Array, Array]:
    """The step in the box that maximises ``objective``, and its gradient there.

    The objective is 0 with this ``score`` at the step 0, and minus infinity where it is invalid.
    By default L-BFGS works in coordinates whitened by the complete-data ``information``, where it
    needs two or three steps. A user's optimiser sees the plain coordinates and the loss per cell,
    so that its learning rate means what they expect.
    """
    free = ~(((lower >= 0) & (score < 0)) | ((upper <= 0) & (score > 0)))
    values, vectors = jnp.linalg.eigh(jnp.where(free[:, None] & free[None], information, 0))
    whitening = free[:, None] * vectors / jnp.sqrt(jnp.maximum(values, 0) + 1)[None]
    if optimizer is None:
        search = optax.scale_by_backtracking_linesearch(12, decrease_factor=0.3, increase_factor=4)
        method = optax.lbfgs(memory_size=4, scale_init_precond=False, linesearch=search)
        basis, scale, steps = whitening, 1.0, LBFGS_STEPS
    else:
        method = optax.with_extra_args_support(optimizer)
        basis, scale, steps = jnp.diag(free).astype(score.dtype), 1 / cells, OTHER_STEPS

    def step_in_box(point: Array) -> Array:
        step = basis @ point
        return jnp.where(step < lower, lower, jnp.where(step > upper, upper, step))

    def iterate(now: Iterate) -> Iterate:
        step, pull_back = jax.vjp(step_in_box, now.point)
        value, gradient = jax.value_and_grad(objective)(step)
        descent = pull_back(-scale * gradient)[0]
        updates, state = method.update(
            descent,
            now.state,
            now.point,
            value=-scale * value,
            grad=descent,
            value_fn=lambda point: -scale * objective(step_in_box(point)),
        )
        inside = (step > lower) & (step < upper)
        promised = jnp.sum((jnp.where(inside, gradient, 0) @ whitening) ** 2) / 2
        finished = ~jnp.isfinite(value) | ((promised < ENOUGH) & (now.steps > 0))
        kept = (now.loss, now.best, now.gradient)
        best = select(-value < now.loss, (-value, step, gradient), kept)
        return Iterate(now.point + updates, state, now.steps + 1, *best, finished)

    zero = jnp.zeros_like(score)
    start = Iterate(
        zero, method.init(zero), jnp.int32(0), zero.sum(), zero, score, jnp.bool_(False)
    )
    final = jax.lax.while_loop(lambda now: ~now.finished & (now.steps < steps), iterate, start)
    return final.best, final.gradient
