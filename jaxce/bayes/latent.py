"""What a chain carries for data of a family: the field at their cells, which is latent.

Given those values, a sweep is the Gaussian one, with them as its data. The moves that renew them
are in ``cell_move.py`` and ``joint_move.py``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

FIRST_STEP = 0.1


class LatentCells(NamedTuple):
    """The state of one ``observe``, with its batch axes in front of every array.

    Attributes:
        values: The field with its mean, on the grid. Only the observed cells are read.
        curvature: How sharply each datum bends the log density, on average over the warm-up.
        step_size: That of the move of single cells.
    """

    values: Array
    curvature: Array
    step_size: Array


class Latents(NamedTuple):
    """The state of all statements that have a family or bounds.

    Attributes:
        step_size: That of the joint move, for the white noise.
        squared_slopes: The mean square of that move's gradient, for each entry of the position.
    """

    cells: dict[str, LatentCells]
    step_size: Array
    squared_slopes: Array


def averaged(average: Array, new: Array, i: Array, num_warmup: int) -> Array:
    """Update a running average that forgets the early sweeps, and is fixed after the warm-up."""
    weight = jnp.where(i < num_warmup, jnp.minimum(5 / (i + 5.0), 0.5 + (i == 0) / 2), 0)
    return jnp.where(jnp.isfinite(new), average + weight * (new - average), average)
