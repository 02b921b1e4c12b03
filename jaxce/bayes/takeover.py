"""The handler by which the imputing kernels take over the likelihood of ``observe``."""

import equinox as eqx
import numpy as np
from numpyro.distributions import ExpandedDistribution, MaskedDistribution
from numpyro.primitives import Messenger

from jaxce.arrays import namespace
from jaxce.bayes.grid_normal import GridNormal
from jaxce.bayes.handlers import Site
from jaxce.bayes.scenes import Scenes


class Imputing(Messenger):
    """Switches off the density of each site to impute, and notes its scenes under "scenes".

    A site that integrates its gaps out keeps its density, and is only marked as "marginal".

    It stands outside the model's own handlers, so it sees what they have made of the site.
    """

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or not msg["is_observed"]:
            return
        field, masks = msg["fn"], []
        while isinstance(field, MaskedDistribution | ExpandedDistribution):
            masks += [field._mask] if isinstance(field, MaskedDistribution) else []
            field = field.base_dist
        if not isinstance(field, GridNormal):
            return
        if field.options.marginal:
            msg["marginal"] = True
            return
        if is_scaled(msg):
            raise ValueError(
                f"observe({msg['name']!r}) is under handlers.scale, and a scaled likelihood has no "
                "gaps to impute. Pass marginal=True to observe, and mark single cells with NaN."
            )
        scenes = field.expand(msg["fn"].batch_shape).scenes(msg["value"])
        msg["scenes"] = with_masks(scenes, masks) if masks else scenes
        msg["fn"] = msg["fn"].mask(False)


def is_scaled(site: Site) -> bool:
    """Return whether a handler or a subsampling plate multiplies the site's log density."""
    scale = site["scale"]
    return scale is not None and not (isinstance(scale, int | float) and scale == 1)


def with_masks(scenes: Scenes, masks: list) -> Scenes:
    """Include only the scenes that every mask keeps, and turn the others' data into gaps."""
    data, xp = scenes.stacked.data, namespace((scenes.stacked.data, masks))
    included = xp.stack([xp.broadcast_to(mask, scenes.shape) for mask in masks]).all(axis=0)
    kept = xp.where(included.reshape(scenes.shape + (1,) * scenes.stacked.grid.ndim), data, np.nan)
    return Scenes(eqx.tree_at(lambda s: s.data, scenes.stacked, kept), scenes.shape, included)
