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


def checked_times(times: Sequence[float] | np.ndarray, layers: int) -> tuple[float, ...]:
    """Check that there is one distinct, finite time for each layer."""
    values = np.asarray(times)
    if values.dtype.kind not in "fiu":
        raise ValueError(f"times must be numbers, such as days, not {values.dtype}.")
    if values.shape != (layers,):
        raise ValueError(f"times has shape {values.shape}, but axis 0 has {layers} layers.")
    if not np.isfinite(values).all() or len(np.unique(values)) < layers:
        raise ValueError("times must be finite, and no two may be the same.")
    return tuple(values.astype(float).tolist())


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False)
class Grid:
    """A regular lattice in 1 to 4 dimensions: cell ``i`` of an axis lies at ``i * spacing``.

    A grid is static under ``jit``, and may be passed to a jitted function as it is.

    Args:
        shape: The number of cells along each axis.
        spacing: The distance between neighbouring cells, as one number or one per axis.
        periodic: Whether an axis closes on itself, as global longitude does; one flag or one per
            axis. Such an axis is never padded, and covariances are wrapped around it.
        times: The true time of each layer along axis 0, however uneven, for a ``Separable``
            covariance. That axis's spacing is then the median step.

    Example:
        >>> Grid((300, 500), spacing=(2.0, 0.5)).extent
        (600.0, 250.0)
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    periodic: tuple[bool, ...]
    times: tuple[float, ...] | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: float | Sequence[float] = 1.0,
        *,
        periodic: bool | Sequence[bool] = False,
        times: Sequence[float] | np.ndarray | None = None,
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
        if times is not None:
            times = checked_times(times, sizes[0])
            if len(times) > 1:
                steps = (float(np.median(np.diff(np.sort(times)))), *steps[1:])
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "spacing", steps)
        object.__setattr__(self, "periodic", per_axis(periodic, len(sizes), "periodic", bool))

    def __repr__(self) -> str:
        times = "" if self.times is None else f", times={self.times}"
        return f"Grid(shape={self.shape}, spacing={self.spacing}, periodic={self.periodic}{times})"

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
        lengths = [size * step for size, step in zip(self.shape, self.spacing, strict=True)]
        if self.times is not None:
            lengths[0] = max(self.times) - min(self.times) + self.spacing[0]
        return tuple(lengths)

    @property
    def is_regular(self) -> bool:
        """Whether the cells of every axis follow each other at its spacing."""
        steps = np.diff(self.positions(0))
        return self.times is None or bool(np.allclose(steps, self.spacing[0], rtol=1e-9, atol=0))

    def positions(self, axis: int) -> np.ndarray:
        """The position of each cell along one axis."""
        if axis == 0 and self.times is not None:
            return np.array(self.times)
        return np.arange(self.shape[axis]) * self.spacing[axis]

    def along(self, axes: Sequence[int]) -> "Grid":
        """The grid that has only these axes, which must be in rising order."""
        if len(axes) == self.ndim:
            return self
        shape, spacing = [self.shape[a] for a in axes], [self.spacing[a] for a in axes]
        periodic = [self.periodic[axis] for axis in axes]
        return Grid(shape, spacing, periodic=periodic, times=self.times if 0 in axes else None)

    def coordinates(self) -> np.ndarray:
        """The position of every cell, with shape ``(*shape, ndim)``."""
        return np.stack(np.meshgrid(*map(self.positions, range(self.ndim)), indexing="ij"), -1)
