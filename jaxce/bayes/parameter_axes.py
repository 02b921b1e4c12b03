"""Which axes of a covariance's parameters run over a batch of scenes.

A range may have axes of its own: one entry per axis of the grid, or a matrix. A shape that can be
read in two ways is refused, unless the site that it comes from tells.
"""

import jax
import numpy as np

from jaxce.bayes.batches import Shape, first_member, with_rank
from jaxce.bayes.handlers import site_holding
from jaxce.covariance import Covariance
from jaxce.covariance.base import Entry
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid


def with_batch_axes(
    cov: Covariance, grid: Grid, embedding: Embedding | None, batch: Shape
) -> Covariance:
    """The checked covariance, with as many batch axes in front of every array as ``batch`` has."""
    if not isinstance(cov, Covariance) or not isinstance(grid, Grid):
        check_model(cov, grid, embedding)
    members = {
        name: first_member(entry.value, entry.value.ndim - own_rank(name, entry, grid, batch))
        for name, entry in cov.entries().items()
        if getattr(entry.value, "ndim", 0)
    }
    first = cov.with_params(members) if members else cov
    check_model(first, grid, embedding)
    if not batch:
        return cov
    leaves, structure = jax.tree.flatten(cov)
    shaped = []
    for leaf, member in zip(leaves, jax.tree.leaves(first), strict=True):
        leaf = leaf if hasattr(leaf, "shape") else np.asarray(leaf)
        leading = leaf.shape[: leaf.ndim - np.ndim(member)][: len(batch)]
        shaped.append(
            with_rank(leaf.reshape(leading + np.shape(member)), len(batch) + np.ndim(member))
        )
    return jax.tree.unflatten(structure, shaped)


def fits(shape: Shape, batch: Shape) -> bool:
    """Whether a shape broadcasts to the batch's."""
    pairs = zip(shape[::-1], batch[::-1], strict=False)
    return len(shape) <= len(batch) and all(size in (1, whole) for size, whole in pairs)


def takes_shape(name: str, entry: Entry, shape: Shape, grid: Grid) -> bool:
    """Whether a single scene's parameter may have this shape."""
    try:
        entry.declaration.check_axes(name, shape, grid.ndim)
    except ValueError:
        return False
    return entry.declaration.takes_shape(shape)


def own_rank(name: str, entry: Entry, grid: Grid, batch: Shape) -> int:
    """How many of a parameter's last axes are its own."""
    shape, site = entry.value.shape, site_holding(entry.value)
    ranks = [
        rank
        for rank in range(min(len(shape), 2) + 1)
        if fits(shape[: len(shape) - rank], batch)
        and takes_shape(name, entry, shape[len(shape) - rank :], grid)
    ]
    if not ranks and shape[-1] == 1 and fits(shape[:-1], batch) and len(shape) > len(batch) > 0:
        return 0
    if not ranks:
        scenes = f"a batch of scenes of shape {batch}" if batch else "one scene"
        raise ValueError(
            f"{name} has shape {shape}, which does not fit {scenes} with {grid.ndim} axes. The "
            "batch axes come first, and are those of the plates, the data and the mean."
        )
    # With one entry in all, every reading is the same covariance.
    if len(ranks) == 1 or entry.value.size == 1:
        return ranks[0]
    # A site in a plate, or with an event shape, has declared which axes are which.
    declared = site and (site["cond_indep_stack"] or site["fn"].event_dim)
    if site and declared and site["fn"].event_dim in ranks:
        return site["fn"].event_dim
    # Whoever writes an axis of length 1 in front means a batch axis.
    if shape[0] == 1 and len(shape) - len(batch) in ranks:
        return len(shape) - len(batch)
    raise ValueError(
        f"{name} has shape {shape}, and with {grid.ndim} axes and a batch of shape {batch} that "
        f"can be read in two ways. Pass {name}[..., None] for one number per scene, {name}[None] "
        "for a value that all scenes share, or one whole matrix per scene."
    )
