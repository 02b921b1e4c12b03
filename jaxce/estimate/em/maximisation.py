"""The M-step: optax on the gradient of the averaged complete-data log-likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxce.arrays import select

LBFGS_STEPS = 16
OTHER_STEPS = 100
BACKTRACKING = 0.3  # L-BFGS tries a step that gained nothing again, at this share of its length.
ENOUGH = 1e-3  # The gain in log-likelihood below which the M-step ends.


class Visit(NamedTuple):
    """A point in the optimiser's coordinates, its step in the box, and the objective there."""

    point: Array
    step: Array
    value: Array
    gradient: Array


class Iterate(NamedTuple):
    """What the optimiser carries between steps, with the best point that it has evaluated."""

    here: Visit
    best: Visit
    state: optax.OptState
    length: Array
    steps: Array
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
        # The loop below backtracks itself. A line search would compile the objective once more.
        method = optax.lbfgs(memory_size=4, scale_init_precond=False, linesearch=None)
        basis, scale, steps = whitening, 1.0, LBFGS_STEPS
    else:
        method = optax.with_extra_args_support(optimizer)
        basis, scale, steps = jnp.diag(free).astype(score.dtype), 1 / cells, OTHER_STEPS

    def step_in_box(point: Array) -> Array:
        step = basis @ point
        return jnp.where(step < lower, lower, jnp.where(step > upper, upper, step))

    def iterate(now: Iterate) -> Iterate:
        old = now.here
        descent = jax.vjp(step_in_box, old.point)[1](-scale * old.gradient)[0]
        updates, state = method.update(
            descent,
            now.state,
            old.point,
            value=-scale * old.value,
            grad=descent,
            value_fn=lambda point: -scale * objective(step_in_box(point)),
        )
        point = old.point + now.length * updates
        step = step_in_box(point)
        new = Visit(point, step, *jax.value_and_grad(objective)(step))
        better = new.value > now.best.value
        taken = better | (optimizer is not None)
        here, state = select(taken, (new, state), (old, now.state))
        inside = (here.step > lower) & (here.step < upper)
        promised = jnp.sum((jnp.where(inside, here.gradient, 0) @ whitening) ** 2) / 2
        return Iterate(
            here=here,
            best=select(better, new, now.best),
            state=state,
            length=jnp.where(taken, 1, BACKTRACKING * now.length),
            steps=now.steps + 1,
            finished=~jnp.isfinite(here.value) | (promised < ENOUGH),
        )

    zero = jnp.zeros_like(score)
    first, length = Visit(zero, zero, zero.sum(), score), jnp.ones((), score.dtype)
    start = Iterate(first, first, method.init(zero), length, jnp.int32(0), jnp.bool_(False))
    final = jax.lax.while_loop(lambda now: ~now.finished & (now.steps < steps), iterate, start)
    return final.best.step, final.best.gradient
