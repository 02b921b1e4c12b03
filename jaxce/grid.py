"""The regular lattice on which a field lives."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

MAX_DIMENSIONS = 4

Item = TypeVar("Item")


def per_axis(value: Any, ndim: int, name: str, convert: Callable[[Any], Item]) -> tuple[Item, ...]:
    """Spread a setting that is one value, or one per axis, over all axes."""
    if np.ndim(value) == 0:
        return (convert(value),) * ndim
    if len(value) != ndim:
        raise ValueError(f"{name} has {len(value)} entries, but the grid has {ndim} axes.")
    return tuple(convert(entry) for entry in value)


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Grid:
    """A regular lattice in 1 to 4 dimensions: cell ``i`` of an axis lies at ``i * spacing``.

    A grid is static under ``jit``, and may be passed to a jitted function as it is.

    Args:
        shape: The number of cells along each axis.
        spacing: The distance between neighbouring cells, as one number or one per axis.
        periodic: Whether an axis closes on itself, as global longitude does; one flag or one per
            axis. Such an axis is never padded, and covariances are wrapped around it.

    Example:
        >>> Grid((300, 500), spacing=(2.0, 0.5)).extent
        (600.0, 250.0)
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        try:
            sizes = tuple(operator.index(size) for size in np.atleast_1d(shape))
        except TypeError:
            raise ValueError(f"A grid's shape must be whole numbers, not {shape!r}.") from None
        if not 1 <= len(sizes) <= MAX_DIMENSIONS:
            raise ValueError(f"A grid has 1 to {MAX_DIMENSIONS} dimensions, not {len(sizes)}.")
        if min(sizes) < 1:
            raise ValueError(f"Every axis needs at least one cell, but the shape is {sizes}.")
        steps = per_axis(spacing, len(sizes), "spacing", float)
        if not all(0 < step < math.inf for step in steps):
            raise ValueError(f"spacing must be positive and finite, not {spacing!r}.")
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", steps)
        object.__setattr__(self, "periodic", per_axis(periodic, len(sizes), "periodic", bool))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis: cells times spacing."""
        return tuple(size * step for size, step in zip(self.shape, self.spacing, strict=True))

    def coordinates(self) -> np.ndarray:
        """The position of every cell, with shape ``(*shape, ndim)``."""
        return np.moveaxis(np.indices(self.shape), 0, -1) * np.asarray(self.spacing)
