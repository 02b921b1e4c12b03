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

from jaxce.arrays import with_rank
from jaxce.bayes.imputation import Solver, with_observed
from jaxce.bayes.scenes import Scene, Scenes
from jaxce.bayes.target import Target
from jaxce.operators.torus import TorusMatrix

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
        basis: Fields ``(count, *grid)`` whose products with a change of the residual at the
            observed cells are its coordinates.
        continued: The unit change of each coordinate, kriged onto the torus, ``(count, *torus)``.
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
        cls, scene: Scene, changes: Array, circulant: TorusMatrix, solver: Solver
    ) -> "Directions":
        """Return the directions that span these changes of the residual, ``(count, *grid)``."""
        # In each band's own units, or the solver's error in a large one would swamp a small one.
        units = with_rank(circulant.units(), changes.ndim)
        columns = (changes / units).reshape(len(changes), -1).T
        basis = jnp.linalg.qr(columns)[0].T.reshape(changes.shape)
        continued, info = solver.krige(scene, circulant, basis * units)
        return cls(basis / units, jnp.where(jnp.isfinite(info.residual), continued, 0))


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
        transformed: The field's statistic, such as its periodogram.
        level: The field's average.
    """

    mean: Array
    residual: Array
    field: Array
    directions: Directions
    transformed: Array
    level: Array

    @classmethod
    def of(
        cls, scene: Scene, circulant: TorusMatrix, field: Array, directions: Directions
    ) -> "Completed":
        """Store an imputed field with its statistic, so that its FFT is taken only once."""
        mean, transformed = jnp.asarray(scene.mean), circulant.statistic(field)
        return cls(mean, scene.residual, field, directions, transformed, field.mean())

    def statistic(
        self, moved: Scene, circulant: TorusMatrix, residual: Array | None = None
    ) -> Array:
        """Return the statistic at the parameters of ``moved``, without an FFT if the mean allows.

        The moved scene's ``residual`` is needed only if there are directions.
        """
        basis, continued = self.directions
        if len(basis):
            assert residual is not None
            change = jnp.tensordot(basis, residual - self.residual, moved.grid.ndim)
            followed = self.field + jnp.tensordot(change, continued, 1)
            if moved.error_sd is not None:  # The data's errors stay as they were drawn.
                residual -= self.residual - moved.crop(self.field)
            return circulant.statistic(with_observed(moved, followed, residual))
        if not moved.has_constant_mean:
            return self.transformed
        return circulant.at_level(self.transformed, self.level - jnp.sum(moved.mean - self.mean))
