"""What all embeddings share: the size of the torus, and folding a covariance onto it."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxce.arrays import SameArray, rfftn
from jaxce.covariance import Covariance, Nugget
from jaxce.covariance.base import summands
from jaxce.covariance.matern import GaussianMixture
from jaxce.covariance.periodic import Table, complete_periodic_sum, periodic_sum
from jaxce.embedding.circulant import Circulant, only_round_off
from jaxce.grid import Grid, per_axis


def fast_size(size: float) -> int:
    """The smallest even length of at least ``size`` whose prime factors are 2, 3 and 5."""
    return 1 if size <= 1 else 2 * scipy.fft.next_fast_len(math.ceil(size / 2 - 1e-9), real=True)


def as_factor(factor: Any) -> float | tuple[float, ...] | None:
    """Check an expansion factor, and convert it to a float or a tuple so that it can be hashed."""
    if factor is None:
        return None
    if not np.all((np.asarray(factor, float) >= 1) & np.isfinite(factor)):
        raise ValueError(f"An expansion factor must be at least 1, not {factor!r}.")
    return tuple(map(float, np.asarray(factor))) if np.ndim(factor) else float(factor)


def as_shape(shape: int | Sequence[int] | None) -> tuple[int, ...] | None:
    """Convert the shape of a torus to a tuple of whole numbers, so that it can be hashed."""
    return None if shape is None else tuple(map(operator.index, np.atleast_1d(shape)))


class Embedding(eqx.Module):
    """A way to put a grid inside a torus. Static under ``jit``.

    Args:
        factor: The torus's length over the grid's, as one number or one per axis. The length is
            rounded up to a fast FFT size, except that 1 means no padding at all.
        shape: The exact shape of the torus, instead of a factor.
    """

    factor: float | Sequence[float] | None = eqx.field(
        default=None, converter=as_factor, static=True
    )
    shape: Any = eqx.field(default=None, converter=as_shape, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.factor is not None and self.shape is not None:
            raise ValueError("Give an embedding either a factor or a shape, not both.")

    def __repr__(self) -> str:
        settings = {name: value for name, value in vars(self).items() if value is not None}
        shown = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        return f"{type(self).__name__}({shown})"

    def default_factor(self) -> float:
        """The factor if neither a factor nor a shape is given."""
        raise NotImplementedError

    def circulant(self, cov: Covariance, grid: Grid) -> Circulant:
        """The covariance matrix on the torus."""
        raise NotImplementedError

    def check(self, cov: Covariance, grid: Grid) -> None:
        """Refuse concrete parameters for which the embedding is not defined."""

    def torus(self, grid: Grid) -> tuple[int, ...]:
        """The shape of the torus around this grid."""
        if self.shape is None:
            factors = per_axis(self.factor or self.default_factor(), grid.ndim, "factor", float)
            return tuple(
                size if closed or factor == 1 or size == 1 else fast_size(factor * size)
                for size, factor, closed in zip(grid.shape, factors, grid.periodic, strict=True)
            )
        shape = per_axis(self.shape, grid.ndim, "The torus's shape", int)
        for axis, (length, size) in enumerate(zip(shape, grid.shape, strict=True)):
            if length < size:
                raise ValueError(f"The torus {shape} is smaller than the grid {grid.shape}.")
            if grid.periodic[axis] and length != size:
                raise ValueError(f"Axis {axis} is periodic, so its torus length must be {size}.")
        return shape


class ExactEmbedding(Embedding):
    """An embedding that changes the covariance only at lags that the grid does not have."""

    def reach(self, grid: Grid) -> tuple[int, ...]:
        """Per axis, the largest lag in cells at which the changed covariance is not zero.

        Up to this lag, no periodic image falls on a lag of the grid.
        """
        axes = zip(self.torus(grid), grid.shape, grid.periodic, strict=True)
        return tuple(size - 1 if closed else max(m - size, m // 2) for m, size, closed in axes)

    def base(self, cov: Covariance, grid: Grid) -> Array:
        """Return the changed covariance between cell 0 and every cell of the torus."""
        raise NotImplementedError

    def circulant(self, cov: Covariance, grid: Grid) -> Circulant:
        base = self.base(cov, grid)
        eigenvalues = rfftn(base, base.shape).real
        valid = only_round_off(eigenvalues)
        if any(too_short(base.shape, grid)):
            error = base_error(base, lag_table(cov, grid, grid_lags(grid)), grid)
            valid &= error <= died_out_level(base.dtype)
        return Circulant(eigenvalues, jnp.asarray(valid), base.shape)


def lags_within(reach: Sequence[int], grid: Grid) -> list[np.ndarray]:
    """Return the lags from ``-reach`` to ``reach`` along each axis.

    A periodic axis gets the lags from 0 once round the axis instead.
    """
    return [
        np.arange(size) if closed else np.arange(-last, last + 1)
        for last, size, closed in zip(reach, grid.shape, grid.periodic, strict=True)
    ]


def lag_table(cov: Covariance, grid: Grid, lags: Sequence[np.ndarray]) -> Array:
    """The covariance at these whole-cell lags, wrapped around the grid's periodic axes."""
    return around_periodic_axes(lambda cells: cov.table(cells, grid.spacing), cov, grid, lags)


def around_periodic_axes(
    table: Table[SameArray], cov: Covariance, grid: Grid, lags: Sequence[np.ndarray]
) -> SameArray:
    """Evaluate ``table`` at the lags, summed over its images around the grid's periodic axes."""
    # The sum of a heavy tail, such as a Cauchy's, need not converge, and stays cut off.
    converges = all(isinstance(each, GaussianMixture | Nugget) for each in summands(cov))
    return (complete_periodic_sum if converges else periodic_sum)(table, lags, periods_of(grid))


def periods_of(grid: Grid) -> list[int | None]:
    """Return the length of each periodic axis, and None for each of the others."""
    return [n if closed else None for n, closed in zip(grid.shape, grid.periodic, strict=True)]


def fold(table: SameArray, lags: Sequence[np.ndarray], torus: Sequence[int]) -> SameArray:
    """Fold a table onto the torus, adding up the values whose lags fall on the same cell.

    The lags must lie within one period of 0.

    A NumPy table stays on the host, where trying many tori costs no compilation.
    """
    xp = np if isinstance(table, np.ndarray) else jnp
    for axis, (lag, length) in enumerate(zip(lags, torus, strict=True)):
        negative, positive = xp.split(table, [-int(lag[0])], axis=axis)
        before, after = [(0, 0)] * table.ndim, [(0, 0)] * table.ndim
        before[axis] = (length - negative.shape[axis], 0)
        after[axis] = (0, length - positive.shape[axis])
        table = xp.pad(negative, before)
        table += xp.pad(positive, after)
    return table


def grid_lags(grid: Grid) -> list[np.ndarray]:
    """Return every difference between two cells of the grid, as one vector per axis."""
    return [np.arange(1 - size, size) for size in grid.shape]


def at_grid_lags(base: Array, grid: Grid) -> Array:
    """Read a torus's base array at every lag of the grid, with lag 0 in the middle."""
    for axis, size in enumerate(grid.shape):
        negative = jnp.split(base, [base.shape[axis] - size + 1], axis=axis)[1]
        base = jnp.concatenate([negative, jnp.split(base, [size], axis=axis)[0]], axis=axis)
    return base


def died_out_level(dtype: np.dtype) -> float:
    """Return the correlation below which a covariance counts as zero in this precision."""
    return 1e-12 if dtype == np.float64 else 1e-6


def base_error(base: Array, target: Array, grid: Grid) -> Array:
    """Return the largest error of a base array, relative to the variance.

    ``target`` holds the true covariances at ``grid_lags(grid)``.
    """
    scale = jnp.maximum(target.max(), jnp.finfo(target.dtype).tiny)
    return jnp.abs(at_grid_lags(base, grid) - target).max() / scale


def too_short(torus: Sequence[int], grid: Grid) -> list[bool]:
    """Say for each axis whether two lags of the grid fall on one cell of the torus."""
    axes = zip(torus, grid.shape, grid.periodic, strict=True)
    return [not closed and length < 2 * size - 1 for length, size, closed in axes]
