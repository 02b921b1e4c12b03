"""Over-relaxed moves: half an orbit of Hamiltonian dynamics, to the far side of the mode.

An imputed torus pulls the parameters towards those at which it was drawn. If its imputed cells hold
the share ``m`` of the information, a fresh draw given the torus has the correlation ``m`` with the
last draw. The mirror image in the conditional mode has ``2 m - 1``, which is 0 if half is imputed.

The metric is the Hessian, so every direction of a nearly normal density has the period ``2 pi``,
and half of that leads to the mirror image. The move is accepted by Metropolis's rule, and so is
exact for any density. Mirror images hardly change the distance from the mode, so NUTS keeps some
of the sweeps.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

ANGLE = 0.9 * math.pi  # A little short of the mirror image, so that some fresh noise enters.
# If the warm-up found that the steps must be shorter, the density is too far from normal.
SHORTEST_STEP = 0.3
NUTS_EVERY = 4


class Stride(NamedTuple):
    """The leapfrog steps between two points of a trajectory that may be chosen."""

    steps: Array
    step_size: Array


def is_due(sweeps_after_warmup: Array, step_size: Array) -> Array:
    """Return whether this sweep takes half an orbit. That never depends on the position."""
    in_turn = (sweeps_after_warmup > 0) & (sweeps_after_warmup % NUTS_EVERY != 0)
    return in_turn & (step_size > SHORTEST_STEP)


def half_orbit(step_size: Array) -> Stride:
    """Return the fewest steps, none longer than ``step_size``, that turn through ``ANGLE``.

    On a standard normal density, a leapfrog step of size ``h`` turns by ``2 arcsin(h / 2)``.
    """
    steps = jnp.ceil(ANGLE / (2 * jnp.arcsin(jnp.minimum(step_size / 2, 1))))
    return Stride(steps.astype(jnp.int32), 2 * jnp.sin(ANGLE / (2 * steps)))
