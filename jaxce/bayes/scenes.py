"""The data and model of one ``observe`` statement: a scene, or a batch of them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import Tree, cast
from jaxce.bayes.batches import Shape, batch_shape_of, first_member, over_batch
from jaxce.bayes.law import Law
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.grid import Grid
from jaxce.layered.torus import torus_matrix
from jaxce.measurement.cells_with_errors import cell_measurement
from jaxce.measurement.neighbours import Neighbours, stack_neighbours
from jaxce.operators.torus import TorusMatrix
from jaxce.protocols import Measurement


class Scene(eqx.Module):
    """Data with gaps and their model. Data that were concrete are a NumPy array.

    Attributes:
        mean: The mean, with as many axes as the data. They have length 1 where it does not vary.
        embedding: None for the covariance as written, which has no torus.
        error_sd: The sd of the data's own errors, with axes as the mean has, or None.
        law: None for Gaussian data without bounds. Else it holds the data as they were given, and
            a sweep puts the latent field in the place of ``data``.
    """

    cov: Covariance
    data: Array | np.ndarray
    mean: Array | np.ndarray
    neighbours: Neighbours | int
    grid: Grid = eqx.field(static=True)
    embedding: Embedding | None = eqx.field(static=True)
    error_sd: Array | np.ndarray | None = None
    law: Law | None = None

    @property
    def torus(self) -> Shape:
        """The shape of the torus."""
        assert self.embedding is not None
        return self.embedding.torus(self.grid)

    @property
    def observed(self) -> Array:
        """True at the observed cells."""
        return ~jnp.isnan(self.data)

    @property
    def measurement(self) -> Measurement:
        """How the data come from the field."""
        return jax.tree.map(jnp.asarray, cell_measurement(self.data, self.error_sd))

    @property
    def residual(self) -> Array:
        """The data less the mean, and 0 in the gaps."""
        return jnp.where(self.observed, jnp.subtract(self.data, self.mean), 0)

    @property
    def has_constant_mean(self) -> bool:
        """Whether the mean is one number for all cells."""
        return self.mean.shape[-self.grid.ndim :] == (1,) * self.grid.ndim

    def core_arguments(self) -> dict[str, Any]:
        """Return the keywords by which ``condition`` and the likelihoods take this scene."""
        own = {name: getattr(self, name) for name in ("cov", "grid", "data", "mean", "embedding")}
        own["error_sd"] = self.error_sd
        if self.law is not None:
            own["family"] = family = self.law.family
            if family.known_name and not self.law.has_bounds:
                own[family.known_name] = self.law.known
        return own

    def circulant(self) -> TorusMatrix:
        """Return the covariance matrix on the torus."""
        assert self.embedding is not None
        return torus_matrix(cast(self.cov, self.data.dtype), self.grid, self.embedding)

    def crop(self, field: Array) -> Array:
        """Cut the grid's part out of a field on the torus."""
        return field[tuple(slice(size) for size in self.grid.shape)]

    def pad(self, field: Array) -> Array:
        """Extend a field on the grid to the whole torus, with zeros."""
        return jnp.pad(field, [(0, m - n) for m, n in zip(self.torus, field.shape, strict=True)])


class Scenes(eqx.Module):
    """A batch of scenes. A single scene is a batch of shape ``()``.

    Attributes:
        stacked: All the scenes as one ``Scene``, with the batch axes in front of every array.
        included: Which scenes count, under ``handlers.mask``; None if there is no mask.
    """

    stacked: Scene
    shape: Shape = eqx.field(static=True)
    included: Array | np.ndarray | None = None

    @property
    def residual(self) -> Array:
        """Every scene's residual, ``(*shape, *grid.shape)``."""
        return jnp.broadcast_to(self.stacked.residual, self.shape + self.stacked.grid.shape)

    def map(self, function: Callable[..., Tree], *others: object, in_turn: bool = False) -> Tree:
        """Call ``function(scene, *others)`` for each scene, as ``over_batch`` does."""
        return over_batch(function, self.shape, self.stacked, *others, in_turn=in_turn)

    def where_included(self, values: Array) -> Array:
        """Replace by 0 the values, one per scene, of the scenes that are masked."""
        if self.included is None:
            return values
        return jnp.where(self.included, values, jnp.zeros_like(values))

    def given_latent(self, values: Array) -> tuple["Scenes", Array]:
        """Return the scenes with this latent field as their data, and the data's log density."""

        def admit(scene: Scene, own: Array) -> tuple[Array, Array]:
            assert scene.law is not None
            observed = scene.observed
            return scene.law.admitted(own, observed), scene.law.log_density(own, observed)

        data, densities = self.map(admit, values)
        scenes = eqx.tree_at(lambda each: each.stacked.data, self, data)
        return scenes, self.where_included(densities).sum()

    def circulants(self) -> TorusMatrix:
        """Return the covariance matrices on the torus.

        One that the scenes share is computed once.
        """
        rank, cov = len(self.shape), self.stacked.cov
        first = first_member(self.stacked, rank)
        return over_batch(
            lambda own: eqx.tree_at(lambda scene: scene.cov, first, own).circulant(),
            batch_shape_of(cov, rank),
            cov,
        )

    def neighbours(self, data: Array | np.ndarray | None = None) -> Neighbours:
        """Return each scene's neighbours, found on the host for its gaps or those of ``data``."""
        scene, rank = self.stacked, len(self.shape)
        if isinstance(scene.neighbours, Neighbours):
            return scene.neighbours
        data = scene.data if data is None else data
        found = stack_neighbours(
            scene.grid,
            data.reshape(-1, *scene.grid.shape),
            first_member(scene.cov, rank),
            scene.embedding,
            scene.neighbours,
        )
        return jax.tree.map(lambda x: x.reshape(data.shape[:rank] + x.shape[1:]), found)
