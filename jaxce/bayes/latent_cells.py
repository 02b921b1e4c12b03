"""The unobserved cells as a latent site, for kernels that cannot impute them."""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import is_traced
from jaxce.bayes.handlers import LastSite, is_guided, plates, traces_with
from jaxce.bayes.scenes import Scenes


class UnobservedCells(dist.ImproperUniform):
    """A flat density for the latent cells. The field's own density is at the site of the data."""

    def sample_with_intermediates(
        self, key: Array | None, sample_shape: tuple[int, ...] = ()
    ) -> tuple[Array, list[Array]]:
        """Return zeros, with an intermediate that marks that nobody supplied the cells.

        NumPyro calls this only in that case.
        """
        return jnp.zeros(self.shape(sample_shape)), [jnp.zeros(())]

    def log_prob(self, value: ArrayLike, intermediates: Sequence[Array] | None = None) -> Array:
        return super().log_prob(value)


def supplied_cells(name: str, count: int) -> Array | None:
    """Return the latent cells if a sampler or a guide supplies them, and else None.

    Their site is one vector of length ``count``, outside any plate.
    """
    flat = UnobservedCells(dist.constraints.real, (), (count,))
    outside = {"block_plates": [plate.name for plate in plates()]}
    last = LastSite()
    with last:
        cells = numpyro.sample(f"{name}_unobserved", flat, infer=outside)
    if not jnp.size(cells):  # It only asked whether cells are supplied, and must leave no record.
        for trace in traces_with(last.site):
            del trace[last.site["name"]]
    return None if last.site["intermediates"] or not jnp.size(cells) else jnp.asarray(cells)


def completed_residual(name: str, scenes: Scenes) -> Array | None:
    """Return the residual with the latent cells in their places, ``(*batch, *torus)``.

    The result is None if there are no latent cells to use.
    """
    scene = scenes.stacked
    if is_traced(scene.data):
        # The gaps cannot be counted, so they are integrated out. If a sampler has counted them
        # before, the empty residual makes the joint density raise; all else needs no cells.
        return None if supplied_cells(name, 0) is None else jnp.zeros(0)
    unobserved = np.ones(scenes.shape + scene.torus, bool)
    unobserved[tuple(map(slice, scenes.shape + scene.grid.shape))] = np.isnan(scene.data)
    field = scenes.map(lambda each: each.pad(each.residual))
    if not unobserved.any():
        return field
    cells, places = supplied_cells(name, int(unobserved.sum())), np.nonzero(unobserved)
    if cells is None:
        return None
    if is_guided():
        warnings.warn(
            f"SVI treats the unobserved cells of {name!r} as latent, and no usual guide can follow "
            "them: the range and the variance will be badly biased. Pass marginal=True to observe.",
            stacklevel=4,
        )
    if scene.has_constant_mean:  # Given cells that include it, that mean is far freer to move.
        cells -= jnp.broadcast_to(scene.mean, unobserved.shape)[places]
    return field.at[places].set(cells, unique_indices=True)
