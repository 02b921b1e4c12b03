"""Columns in groups of one width, which share a compiled solver and can run side by side."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray, Tree, namespace

Groups = tuple[Array, ...]


def in_groups(columns: AnyArray, width: int | None) -> Groups:
    """Split columns ``(..., count)`` into groups, and fill the last up with zeros."""
    if width is None:
        return (jnp.asarray(columns),)
    xp, padding = namespace(columns), (0, -columns.shape[-1] % width)
    padded = xp.pad(columns, [*[(0, 0)] * (columns.ndim - 1), padding])
    return tuple(xp.split(padded, padded.shape[-1] // width, axis=-1))


def join_groups(groups: Sequence[Tree], count: int) -> Tree:
    """Join groups of columns, or of their solutions, and keep the first ``count`` columns."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1)[..., :count], *groups)
