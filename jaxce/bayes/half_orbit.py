"""Over-relaxed moves: half an orbit of Hamiltonian dynamics, to the far side of the mode.

An imputed torus pulls the parameters towards those at which it was drawn. If its imputed cells hold
the share ``m`` of the information, a fresh draw given the torus has the correlation ``m`` with the
last draw. The mirror image in the conditional mode has ``2 m - 1``, which is 0 if half is imputed.

The metric is the Hessian, so every direction of a nearly normal density has the period ``2 pi``,
and half of that leads to the mirror image. The move is accepted by Metropolis's rule, and so is
exact for any density.

Where nothing pulls, mirror images hardly change the distance from the mode, and estimate the spread
badly. So only the covariance's sites are mirrored, and only if enough is imputed. The other sites
move more slowly, through about a quarter of an orbit, which gives a fresh draw.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.bayes.target import Evaluation, Target

ANGLE = 0.9 * math.pi  # A little short of the mirror image, so that some fresh noise enters.
SLOW_SPEED = 0.58
# If the warm-up found that the steps must be shorter, the density is too far from normal.
SHORTEST_STEP = 0.3
LEAST_IMPUTED_SHARE = 0.3
NUTS_EVERY = 4


class Dynamics(NamedTuple):
    """How a trajectory starts and moves.

    Attributes:
        steps: The leapfrog steps between two of its points that may be chosen.
    """

    momentum: Array
    inverse_mass: Array
    step_size: Array
    steps: Array


def mirrored_entries(target: Target) -> np.ndarray:
    """Return the entries of the position on which the covariance of an imputed scene depends."""
    sites = target.sites_behind(lambda run: [each.stacked.cov for each in run.scenes.values()])
    return np.flatnonzero(target.entries(sites))


def imputed_share(run: Evaluation) -> Array:
    """Return the share of the cells of all tori that are imputed."""
    observed, cells = jnp.zeros(()), 0.0
    for scenes in run.scenes.values():
        count, scene = math.prod(scenes.shape), scenes.stacked
        observed += count * scene.grid.size * scene.observed.mean(dtype=float)
        cells += count * math.prod(scene.torus)
    return 1 - observed / cells


def is_due(sweeps_after_warmup: Array, step_size: Array, imputed: Array) -> Array:
    """Return whether this sweep takes half an orbit. That never depends on the position."""
    in_turn = (sweeps_after_warmup > 0) & (sweeps_after_warmup % NUTS_EVERY != 0)
    return in_turn & (step_size > SHORTEST_STEP) & (imputed > LEAST_IMPUTED_SHARE)


def half_orbit(usual: Dynamics, mirrored: np.ndarray) -> Dynamics:
    """Change the dynamics so that the ``mirrored`` entries turn through ``ANGLE``.

    That takes the fewest steps that are no longer than the usual ones. On a standard normal
    density, a leapfrog step of size ``h`` turns by ``2 arcsin(h / 2)``.
    """
    steps = jnp.ceil(ANGLE / (2 * jnp.arcsin(jnp.minimum(usual.step_size / 2, 1))))
    steps = jnp.maximum(steps, 2)  # A single one would be at the edge of stability.
    # Only what is independent of the mirrored entries gets a larger mass.
    rows = usual.inverse_mass[mirrored]
    regression = jnp.linalg.solve(rows[:, mirrored], rows)
    fast = jnp.zeros_like(usual.momentum).at[mirrored].set(regression @ usual.momentum)
    inverse_fast = rows.T @ regression
    return Dynamics(
        momentum=fast + (usual.momentum - fast) / SLOW_SPEED,
        inverse_mass=inverse_fast + (usual.inverse_mass - inverse_fast) * SLOW_SPEED**2,
        step_size=2 * jnp.sin(ANGLE / (2 * steps)),
        steps=steps.astype(jnp.int32),
    )
