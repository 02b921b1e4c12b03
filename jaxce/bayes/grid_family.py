"""The distribution at the site that ``observe`` makes for a family or for bounds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxce.bayes.batches import Shape, member_keys, over_batch, with_more_axes
from jaxce.bayes.grid_normal import GridNormal
from jaxce.bayes.law import Law
from jaxce.bayes.scenes import Scene, Scenes
from jaxce.conditioning.condition import condition
from jaxce.conditioning.marginal_likelihood import log_likelihood
from jaxce.measurement.neighbours import Neighbours


class GridFamily(GridNormal):
    """Data that come from a normal field on a grid by a ``law``."""

    pytree_data_fields = ("law",)  # type: ignore[assignment]

    def __init__(self, field: GridNormal, law: Law) -> None:
        self.law = law
        super().__init__(
            field.cov, field.loc, field.neighbours, field.options, field.batch_shape, field.error_sd
        )

    @property
    def has_rsample(self) -> bool:
        """False, since counts are not differentiable."""
        return False

    def scenes(self, value: ArrayLike) -> Scenes:
        scenes = super().scenes(value)
        data, rank = scenes.stacked.data, len(scenes.shape)
        law = with_more_axes(self.law, data.ndim - self.law.known.ndim)
        law.check(data, rank)
        return replace(scenes, stacked=replace(scenes.stacked, law=replace(law, data=data)))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draw data for whole new fields."""
        field_key, data_key = jax.random.split(key)
        fields, shape = super().sample(field_key, sample_shape), sample_shape + self.batch_shape
        law = with_more_axes(self.law, len(sample_shape))
        return over_batch(Law.sample, shape, law, member_keys(data_key, shape), fields)

    def fill(self, key: Array, value: ArrayLike) -> Array:
        """Return the data with an approximate draw in their gaps, as ``marginal`` allows."""
        if not self.options.marginal:
            raise ValueError(
                "With a family or bounds, the parameters alone give no exact draw of the gaps. "
                "Keep some with ImputationNUTS(model, ensemble=n), and read "
                "filled_map(mcmc).draws. For whole new data, pass None as the data."
            )

        def draw(scene: Scene, neighbours: Neighbours, key: Array) -> Array:
            assert scene.law is not None
            field_key, data_key = jax.random.split(key)
            field = condition(**scene.core_arguments(), neighbours=neighbours).sample(field_key)
            return jnp.where(scene.observed, scene.data, scene.law.sample(data_key, field))

        scenes = self.scenes(value)
        return scenes.map(draw, scenes.neighbours(), member_keys(key, scenes.shape), in_turn=True)

    def log_prob(self, value: ArrayLike, intermediates: Sequence[Array] | None = None) -> Array:
        """Return each scene's log-likelihood, as expectation propagation approximates it."""
        if not self.options.marginal:
            raise ValueError(
                "With a family or bounds the likelihood has no closed form. Sample the model with "
                "ImputationNUTS, which is exact, and give ArviZ log_likelihood=False. Or pass "
                "marginal=True to observe, which is approximate."
            )

        def of_scene(scene: Scene, neighbours: Neighbours, key: Array) -> Array:
            options: dict[str, Any] = {"neighbours": neighbours, "probes": self.options.probes}
            return log_likelihood(key, **scene.core_arguments(), **options)  # type: ignore[return-value]

        scenes = self.scenes(value)
        keys = member_keys(jax.random.key(0), scenes.shape)
        return scenes.map(of_scene, scenes.neighbours(), keys, in_turn=True)
