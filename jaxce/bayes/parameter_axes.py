"""Which axes of a covariance's parameters run over a batch of scenes.

A range may have axes of its own: one entry per axis of the grid, or a matrix. A shape that can be
read in two ways is refused, unless the site that it comes from tells.
"""

import warnings

import jax
import numpy as np

from jaxce.arrays import broadcasts_to, with_rank
from jaxce.bayes.batches import Shape, first_member
from jaxce.bayes.handlers import is_in_open_plates, site_holding, traces
from jaxce.covariance import Covariance
from jaxce.covariance.named_parameters import Entry
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid
from jaxce.scattered import AtPoints


def with_batch_axes(
    cov: Covariance,
    grid: Grid,
    embedding: Embedding | None,
    batch: Shape,
    *,
    prefer_shared: bool = False,
) -> Covariance:
    """Check the covariance, and give each of its arrays as many batch axes as ``batch`` has.

    With ``prefer_shared``, a parameter that can be read in two ways is shared by the batch if it
    can be, with a warning.
    """
    if not isinstance(cov, Covariance) or not isinstance(grid, Grid):
        check_model(cov, grid, embedding)
    if any(part.is_scattered for part in cov.inner()):
        check_model(cov, grid, embedding)  # It refuses points inside a sum or a product.
    lattice = cov.sites.grid if isinstance(cov, AtPoints) else grid
    grids = [lattice.along(axes) for axes in cov.family_axes(lattice.ndim)]
    members = {
        name: first_member(
            entry.value,
            entry.value.ndim - own_rank(name, entry, grids[entry.family], batch, prefer_shared),
        )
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


def takes_shape(name: str, entry: Entry, shape: Shape, grid: Grid) -> bool:
    """Return whether a single scene's parameter may have this shape."""
    try:
        entry.declaration.check_axes(name, shape, grid.ndim)
    except ValueError:
        return False
    return entry.declaration.takes_shape(shape)


def own_rank(name: str, entry: Entry, grid: Grid, batch: Shape, prefer_shared: bool) -> int:
    """Return how many of a parameter's last axes are its own, and not those of the batch."""
    shape, site = entry.value.shape, site_holding(entry.value)
    ranks = [
        rank
        for rank in range(min(len(shape), 2) + 1)
        if broadcasts_to(shape[: len(shape) - rank], batch)
        and takes_shape(name, entry, shape[len(shape) - rank :], grid)
    ]
    if (
        not ranks
        and shape[-1] == 1
        and broadcasts_to(shape[:-1], batch)
        and len(shape) > len(batch) > 0
    ):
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
    # A site in these very plates, or with an event shape, has declared which axes are which.
    declared = site and (site["cond_indep_stack"] or site["fn"].event_dim)
    if site and declared and is_in_open_plates(site) and site["fn"].event_dim in ranks:
        return site["fn"].event_dim
    message = two_readings(name, shape, ranks, batch)
    if not (prefer_shared and len(shape) in ranks):
        raise ValueError(message)
    warnings.warn(f"{message} It is taken to be shared by all scenes.", stacklevel=5)
    return len(shape)


def two_readings(name: str, shape: Shape, ranks: list[int], batch: Shape) -> str:
    """Return a message that says how to write each reading of an ambiguous shape.

    With all the batch axes in front, a shape has only one reading.
    """
    advice = []
    for rank in ranks:
        leading = len(shape) - rank
        index = ", ".join(["None"] * (len(batch) - leading) + ["..."] + ["None"] * (not rank))
        value = ("one number", "one number per axis", "a matrix")[rank]
        meaning = f"{value} for each scene" if leading else f"{value} that all scenes share"
        if rank and leading == len(batch):
            advice.append(f"a whole matrix for each scene in place of {value}")
        else:
            advice.append(f"{name}[{index.removesuffix(', ...')}] for {meaning}")
    unseen = "" if traces() else " Only under handlers.trace can a site's plates tell which it is."
    return (
        f"{name} has shape {shape}, and with a batch of shape {batch} that can be read in two "
        f"ways. Pass {', or '.join(advice)}.{unseen}"
    )
