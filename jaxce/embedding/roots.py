"""The square roots of several covariances' spectra on one torus."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.covariance import Covariance
from jaxce.embedding.base import Embedding
from jaxce.grid import Grid


def stacked_roots(components: Sequence[Covariance], grid: Grid, embedding: Embedding) -> Array:
    """Return the square roots of each component's eigenvalues, stacked along a first axis.

    The other axes are the torus's frequencies, in the layout of ``rfftn``.
    """

    def root(component: Covariance) -> Array:
        return embedding.circulant(component, grid).root()

    # Without their starting values, alike components have one structure, and are compiled once.
    bare = [component.with_params({}) for component in components]
    forms = {(jax.tree.structure(c), *map(jnp.shape, jax.tree.leaves(c))) for c in bare}
    if len(forms) == 1 and len(bare) > 1 and jax.tree.leaves(bare):
        return jax.lax.map(root, jax.tree.map(lambda *leaves: jnp.stack(leaves), *bare))
    return jnp.stack([root(component) for component in components])
