"""A plain Hamiltonian move in many dimensions, and the adaptation of its step size."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxce.arrays import Tree

ACCEPTANCE = 0.75
JITTER = 0.4, 1.2  # Varied steps avoid resonance, and get through places that need short ones.


class Outcome(NamedTuple, Generic[Tree]):
    """Where a move ended, its chance of acceptance, and the energy's gradient at its start."""

    point: Tree
    acceptance: Array
    first_slope: Tree


def hamiltonian_move(
    key: Array, energy: Callable[[Tree], Array], start: Tree, step_sizes: Tree, steps: Array
) -> Outcome[Tree]:
    """Take leapfrog steps, and accept their end by Metropolis's rule.

    Each entry has its own step size, which is the same as its own mass. A size of 0 holds it.
    """
    momentum_key, jitter_key, accept_key = jax.random.split(key, 3)
    first, unravel = ravel_pytree(start)
    sizes = ravel_pytree(jax.tree.map(lambda size, x: size + 0 * x, step_sizes, start))[0]
    sizes *= jax.random.uniform(jitter_key, (), first.dtype, *JITTER)
    first_momentum = jax.random.normal(momentum_key, first.shape, first.dtype)

    # The first step has no length and only measures the start, so the gradient is traced once.
    def leapfrog(carry: tuple) -> tuple:
        taken, point, momentum, now, at_start = carry
        size = sizes * (taken > 0)
        momentum -= size / 2 * now[1]
        point += size * momentum
        value, slope = jax.value_and_grad(lambda x: energy(unravel(x)))(point)
        now = value, jnp.where(jnp.isfinite(slope), slope, 0)
        at_start = jax.tree.map(lambda a, b: jnp.where(taken > 0, a, b), at_start, now)
        return taken + 1, point, momentum - size / 2 * now[1], now, at_start

    blank = jnp.zeros((), first.dtype), jnp.zeros_like(first)
    _, last, momentum, (value, _), (first_value, first_slope) = jax.lax.while_loop(
        lambda carry: (carry[0] <= steps) & jnp.isfinite(carry[3][0]),
        leapfrog,
        (0, first, first_momentum, blank, blank),
    )
    gain = first_value - value + jnp.sum(first_momentum**2 - momentum**2) / 2
    acceptance = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
    accepted = jax.random.uniform(accept_key, (), first.dtype) < acceptance
    return Outcome(unravel(jnp.where(accepted, last, first)), acceptance, unravel(first_slope))


def adapted_step(step_size: Array, acceptance: Array, i: Array, num_warmup: int) -> Array:
    """Return the step size after sweep ``i``. It changes during the warm-up, ever less."""
    rate = jnp.where(i < num_warmup, 2 / jnp.sqrt(i + 4.0), 0)
    return jnp.minimum(step_size * jnp.exp(rate * (acceptance - ACCEPTANCE)), 1)
