"""The distribution at the site that ``observe`` makes."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jaxce import thresholds
from jaxce.arrays import with_rank
from jaxce.bayes.batches import Shape, batch_shape_of, member_keys, over_batch, with_more_axes
from jaxce.bayes.scenes import Scene, Scenes
from jaxce.conditioning.condition import condition
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.grid import Grid
from jaxce.likelihood.cholesky import dense_log_likelihood
from jaxce.likelihood.exact import log_likelihood
from jaxce.measurement.cells_with_errors import check_errors
from jaxce.measurement.data_covariance import NOISE_STREAM
from jaxce.measurement.neighbours import Neighbours
from jaxce.measurement.observations import checked_data, gaps_as_nan
from jaxce.sampling.builder import conditioning_sampler


class Options(NamedTuple):
    """The static arguments of ``observe``."""

    grid: Grid
    embedding: Embedding | None
    marginal: bool
    neighbour_count: int
    probes: int


def checked_scenes(data: ArrayLike, grid: Grid) -> Array | np.ndarray:
    """Check data of shape ``(..., *grid.shape)``, and convert them to JAX's floating type.

    Gaps become NaN.
    """
    values = gaps_as_nan(data)
    if values.shape[-grid.ndim :] != grid.shape:
        raise ValueError(f"The data have shape {values.shape}, but the grid has {grid.shape}.")
    shape = values.shape
    if len(shape) > grid.ndim:
        known = values if isinstance(values, jax.core.Tracer) else np.asarray(values)
        values = checked_data(known.reshape(-1, *grid.shape), grid, stack=True).reshape(shape)
    else:
        values = checked_data(values, grid)
    return values.astype(jnp.result_type(float))


class GridNormal(Distribution):
    """``Normal(loc, cov)`` on a grid. A NaN in a value is a gap, and is integrated out.

    Each value may have an independent error on top, whose sd is ``error_sd``. That and the arrays
    of ``cov``, ``loc`` and ``neighbours`` all begin with the batch axes.
    """

    pytree_data_fields = ("cov", "loc", "neighbours", "error_sd")
    pytree_aux_fields = ("options",)

    def __init__(
        self,
        cov: Covariance,
        loc: Array | np.ndarray,
        neighbours: Neighbours | None,
        options: Options,
        batch_shape: Shape,
        error_sd: Array | np.ndarray | None = None,
    ) -> None:
        self.error_sd = error_sd
        self.cov, self.loc, self.neighbours, self.options = cov, loc, neighbours, options
        super().__init__(batch_shape, options.grid.shape)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        """The support, which is all real fields."""
        return constraints.independent(constraints.real, self.event_dim)

    @property
    def has_rsample(self) -> bool:
        """True, since draws are differentiable in the parameters."""
        return True

    def expand(self, batch_shape: Sequence[int]) -> Self:
        """Return the distribution with a larger batch, whose members share its arrays."""
        shape = np.broadcast_shapes(self.batch_shape, tuple(batch_shape))
        larger = with_more_axes(self, len(shape) - len(self.batch_shape))
        larger = copy.copy(larger)
        larger._batch_shape = shape
        return larger

    def scenes(self, value: ArrayLike) -> Scenes:
        """Pair these data with the distribution's parameters, as a batch of scenes."""
        grid, embedding = self.options.grid, self.options.embedding
        data = checked_scenes(value, grid)
        whole = self.expand(data.shape[: -grid.ndim])
        neighbours = whole.neighbours or self.options.neighbour_count
        data = with_rank(data, whole.loc.ndim)
        if whole.error_sd is not None:
            check_errors(whole.error_sd, data)
        scene = Scene(whole.cov, data, whole.loc, neighbours, grid, embedding, whole.error_sd)
        return Scenes(scene, whole.batch_shape)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draw whole fields, of shape ``(*sample_shape, *batch_shape, *grid.shape)``.

        They have the errors too, except at cells where ``error_sd`` is NaN.
        """
        grid, embedding, shape = self.options.grid, self.options.embedding, self.batch_shape

        def draws(cov: Covariance, loc: Array, key: Array) -> Array:
            sampler = conditioning_sampler(cov, grid, embedding)
            return loc[None] + sampler.sample(key, math.prod(sample_shape))

        fields = over_batch(draws, shape, self.cov, self.loc, member_keys(key, shape), in_turn=True)
        fields = jnp.moveaxis(fields, len(shape), 0).reshape(self.shape(sample_shape))
        if self.error_sd is None:
            return fields
        # Only a cell that is NaN here could be a gap, so every other error must be valid.
        check_errors(self.error_sd, self.error_sd)
        sd = with_rank(jnp.where(jnp.isnan(self.error_sd), 0, self.error_sd), fields.ndim)
        noise_key = jax.random.fold_in(key, NOISE_STREAM)
        return fields + sd * jax.random.normal(noise_key, fields.shape, fields.dtype)

    def fill(self, key: Array, value: ArrayLike) -> Array:
        """Return the data with one conditional draw in their gaps."""

        def draw(scene: Scene, neighbours: Neighbours, key: Array) -> Array:
            given = condition(**scene.core_arguments(), neighbours=neighbours)
            return jnp.where(scene.observed, scene.data, given.sample(key))

        scenes = self.scenes(value)
        return scenes.map(draw, scenes.neighbours(), member_keys(key, scenes.shape), in_turn=True)

    def log_prob(self, value: ArrayLike, intermediates: Sequence[Array] | None = None) -> Array:
        """Return the log-likelihood of each scene's observed cells.

        With ``intermediates``, which hold the residual on the whole torus, it is the joint density
        of the observed and the unobserved cells. An empty residual stands for latent cells that
        could not be put in their places.
        """
        if intermediates and not intermediates[0].size:
            raise ValueError(
                "The gaps of observe's data are hidden by a JAX transformation, so they cannot be "
                "a site. Pass marginal=True, or the data as a NumPy array, or use ImputationNUTS."
            )
        scenes = self.scenes(value)
        if intermediates:
            arguments = scenes.circulants(), *intermediates
            return over_batch(lambda own, field: own.log_prob(field), scenes.shape, *arguments)

        def dense(scene: Scene) -> Array:
            return dense_log_likelihood(**scene.core_arguments())

        def iterative(scene: Scene, neighbours: Neighbours, key: Array) -> Array:
            options: dict[str, Any] = {"neighbours": neighbours, "probes": self.options.probes}
            return log_likelihood(key, **scene.core_arguments(), **options)  # type: ignore[return-value]

        # A product with the matrix of a few thousand points is dense too, so iterating is slow.
        most = thresholds.DENSE_POINTS if self.cov.is_scattered else thresholds.QUICK_CHOLESKY_CELLS
        if self.options.grid.size <= most:
            return scenes.map(dense, in_turn=True)
        # The probes never change, so the density is one smooth function, as samplers require.
        keys = member_keys(jax.random.key(0), scenes.shape)
        return scenes.map(iterative, scenes.neighbours(), keys, in_turn=True)


@promote_batch_shape.register
def after_scan(stacked: GridNormal) -> GridNormal:
    """Make a batch axis of the axis that ``scan`` has put in front of the distribution's arrays."""
    rank = stacked.loc.ndim - stacked.event_dim
    promoted = copy.copy(stacked)
    promoted._batch_shape = np.broadcast_shapes(stacked.batch_shape, batch_shape_of(stacked, rank))
    return promoted
