"""The likelihood of the completed torus, as the parameters move away from where it was drawn.

The unobserved cells may be shifted by any fixed linear function of the residual at the observed
ones: the posterior stays the same. But only if they follow the mean as the field itself would can
the mean move freely. A constant follows as a constant. Any other mean follows by kriging.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.bayes.imputation import Solver, with_observed
from jaxce.bayes.scenes import Scene, Scenes
from jaxce.bayes.target import Target
from jaxce.embedding import Circulant
from jaxce.embedding.circulant import periodogram

MAX_DIRECTIONS = 32
PROBE_STEP = 0.1


def count_directions(target: Target, name: str) -> int:
    """Count the directions in which the sites can change the residual of the statement ``name``.

    The count is 0 if they change it at most by a constant.
    """

    def varying(scenes: Scenes) -> tuple:
        scene = scenes.stacked
        return scene.data, (() if scene.has_constant_mean else scene.mean)

    sites = target.sites_behind(lambda run: varying(run.scenes[name]))
    if sites:
        sites = target.sites_behind(lambda run: run.scenes[name].residual)
    return min(sum(math.prod(target.shapes[site]) for site in sites), MAX_DIRECTIONS)


class Directions(NamedTuple):
    """The ways in which the mean changes, and how the unobserved cells follow.

    Attributes:
        basis: Fields that are orthonormal on the observed cells, ``(count, *grid)``.
        continued: The basis kriged onto the whole torus, ``(count, *torus)``.
    """

    basis: Array
    continued: Array

    @classmethod
    def empty(cls, scene: Scene, count: int) -> "Directions":
        """Return ``count`` directions that are all zero, in the shapes that this scene needs."""
        count = min(count, scene.grid.size)
        return cls(jnp.zeros((count, *scene.grid.shape)), jnp.zeros((count, *scene.torus)))

    @classmethod
    def spanning(
        cls, scene: Scene, changes: Array, circulant: Circulant, solver: Solver
    ) -> "Directions":
        """Return the directions that span these changes of the residual, ``(count, *grid)``."""
        basis = jnp.linalg.qr(changes.reshape(len(changes), -1).T)[0].T.reshape(changes.shape)
        continued, info = solver.krige(scene, circulant, basis)
        return cls(basis, jnp.where(jnp.isfinite(info.residual), continued, 0))


def residual_changes(target: Target, name: str, position: Array, count: int) -> Array:
    """Return how small random moves of the sites change the residual, ``(*batch, count, *grid)``.

    These changes span a regression's design exactly.
    """
    scenes = target(position).scenes[name]
    moves = PROBE_STEP * jax.random.normal(jax.random.key(0), (count, target.size))
    moved = jax.lax.map(lambda move: target(position + move).scenes[name].residual, moves)
    changes = jnp.nan_to_num(moved - scenes.residual[None], posinf=0, neginf=0)
    return jnp.moveaxis(changes, 0, len(scenes.shape))


class Completed(NamedTuple):
    """The imputed residual on the torus, with the mean and the residual at which it was drawn.

    Attributes:
        level: The field's average.
    """

    mean: Array
    residual: Array
    field: Array
    directions: Directions
    periodogram: Array
    level: Array

    @classmethod
    def of(cls, scene: Scene, field: Array, directions: Directions) -> "Completed":
        """Store an imputed field with its periodogram, so that its FFT is taken only once."""
        power = periodogram(field, field.shape)
        return cls(jnp.asarray(scene.mean), scene.residual, field, directions, power, field.mean())

    def power(self, moved: Scene, residual: Array | None = None) -> Array:
        """Return the periodogram at the parameters of ``moved``, without an FFT if the mean allows.

        The moved scene's ``residual`` is needed only if there are directions.
        """
        basis, continued = self.directions
        if len(basis):
            assert residual is not None
            change = jnp.tensordot(basis, residual - self.residual, moved.grid.ndim)
            followed = self.field + jnp.tensordot(change, continued, 1)
            return periodogram(with_observed(moved, followed, residual), moved.torus)
        if not moved.has_constant_mean:
            return self.periodogram
        level = self.level - jnp.sum(moved.mean - self.mean)
        return self.periodogram.at[(0,) * moved.grid.ndim].set(self.field.size * level**2)
