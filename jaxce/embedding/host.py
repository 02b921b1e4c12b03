"""Eigenvalues for concrete parameters, in NumPy and in double precision.

Trying another torus here costs no compilation, and JAX's precision setting has no say.
"""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
import scipy

from jaxce.arrays import cast
from jaxce.compilation import compiled
from jaxce.covariance import Covariance, Nugget, QuasiMatern, Radial
from jaxce.embedding.base import around_periodic_axes, fold, lag_table, lags_within
from jaxce.embedding.circulant import full_layout
from jaxce.embedding.cutoff import ContinuedCovariance, Cutoff
from jaxce.embedding.standard import TaperedEmbedding
from jaxce.grid import Grid

Shape = tuple[int, ...]

RUNS, RUN_LENGTH = 2048, 32  # One tile of lags: so many runs of cells along the last axis.


@compiled
def table_within(cov: Covariance, grid: Grid, reach: Shape) -> jax.Array:
    """The covariance at all lags up to ``reach``."""
    return lag_table(cast(cov, np.float64), grid, lags_within(reach, grid))


@compiled
def tile(cov: Covariance | ContinuedCovariance, lags: list) -> jax.Array:
    """Evaluate the covariance on one tile of lags.

    The tile's shape is fixed, so one program serves all grids.
    """
    return cast(cov, np.float64).on_mesh(lags)


def tiled_table(
    cov: Covariance | ContinuedCovariance, lags: Sequence[np.ndarray], spacing: Sequence[float]
) -> np.ndarray:
    """Compute the same table as ``cov.table`` in NumPy, one tile of lags at a time."""
    *leading, last = (lag * step for lag, step in zip(lags, spacing, strict=True))
    pieces = np.pad(last, (0, -len(last) % RUN_LENGTH), mode="edge").reshape(-1, RUN_LENGTH)
    shape = (*map(len, leading), len(pieces))
    runs = np.empty((math.prod(shape), RUN_LENGTH))
    for first in range(0, len(runs), RUNS):
        numbers = np.arange(first, first + RUNS).clip(max=len(runs) - 1)
        *rows, piece = np.unravel_index(numbers, shape)
        mesh = [lag[row, None] for lag, row in zip(leading, rows, strict=True)]
        with jax.core.eval_context(), jax.enable_x64(True):
            values = np.asarray(tile(cov, [*mesh, pieces[piece]]))
        runs[first : first + RUNS] = values[: len(runs) - first]
    return runs.reshape(*shape[:-1], -1)[..., : len(last)]


def is_pointwise(family: Covariance) -> bool:
    """Whether the family's table is its formula at the lags, whatever the lattice."""
    kind = type(family)
    return kind.covariance is not Covariance.covariance and kind.table is Covariance.table


def is_even(family: Covariance) -> bool:
    """Whether reversing any one axis is known to leave the family as it is."""
    if isinstance(family, Radial):
        return family.aligned and type(family).squared_distance is Radial.squared_distance
    return type(family) in (Nugget, QuasiMatern)


class HostModel:
    """A model on a grid, whose eigenvalues on any torus are computed on the host.

    All tori share one table of covariances, which grows as needed.

    Attributes:
        even: Whether the model is even along each axis. The table then holds only the
            non-negative lags and the transform is a cosine one, at ``2^-d`` of the cost.
    """

    def __init__(self, cov: Covariance, grid: Grid) -> None:
        self.cov, self.grid = cov, grid
        self.tiled = all(map(is_pointwise, cov.families()))
        self.even = all(map(is_even, cov.families())) and not any(grid.periodic)
        self.reach: Shape = (-1,) * grid.ndim
        self.table = np.empty(())

    def lags(self, reach: Shape) -> list[np.ndarray]:
        """Per axis, the lags that a table of this reach holds."""
        lags = lags_within(reach, self.grid)
        return [lag[lag >= 0] for lag in lags] if self.even else lags

    def within(self, reach: Shape) -> np.ndarray:
        """Return the covariances at ``lags(reach)``, enlarging the shared table if need be."""
        if np.greater(reach, self.reach).any():
            # Where each size is compiled anew, a small table is better made too large.
            spare = 1 if self.tiled or math.prod(reach) > 2**20 else 2 ** (2 / max(len(reach), 2))
            axes = zip(reach, self.reach, strict=True)
            self.reach = tuple(max(int(spare * last), known) for last, known in axes)
            self.table = np.empty(())  # The old table is freed before the new one is made.
            self.table = self.evaluate()
        axes_lags = zip(self.lags(reach), self.lags(self.reach), strict=True)
        return self.table[tuple(slice(a[0] - b[0], a[-1] - b[0] + 1) for a, b in axes_lags)]

    def evaluate(self) -> np.ndarray:
        """Compute the table of covariances out to ``self.reach``."""
        lags = self.lags(self.reach)
        if self.tiled:
            table = functools.partial(tiled_table, self.cov, spacing=self.grid.spacing)
            return around_periodic_axes(table, self.cov, self.grid, lags)
        with jax.core.eval_context(), jax.enable_x64(True):
            whole = np.asarray(table_within(self.cov, self.grid, self.reach))
        return whole[tuple(slice(-len(lag), None) for lag in lags)]

    def eigenvalues(self, embedding: TaperedEmbedding | Cutoff) -> np.ndarray:
        """Return the eigenvalues of ``Standard``, a separable ``Window`` or ``Cutoff``.

        The torus must have fast FFT sizes.

        They are in the layout of ``rfftn`` or, if ``even``, at the non-negative frequencies only.
        """
        grid, torus = self.grid, embedding.torus(self.grid)
        if isinstance(embedding, Cutoff):
            lags = self.lags(embedding.reach(grid))
            table = tiled_table(embedding.continuation(self.cov, grid), lags, grid.spacing)
            origin = tuple(-lag[0] for lag in lags)
            plateau = self.within((0,) * grid.ndim).item() - table[origin]
            eigenvalues = self.transform(table, lags, torus)
            eigenvalues[(0,) * grid.ndim] += plateau * math.prod(torus)
            return eigenvalues
        reach = tuple(int(lag[-1]) for lag in embedding.lags(grid))
        table = self.within(reach).copy()
        for weights in embedding.weights(grid):
            table *= weights[tuple(slice(-size, None) for size in table.shape)]
        return self.transform(table, self.lags(reach), torus)

    def transform(self, table: np.ndarray, lags: Sequence[np.ndarray], torus: Shape) -> np.ndarray:
        """The FFT of the table folded onto the torus. The table is overwritten."""
        if not self.even:
            return scipy.fft.rfftn(fold(table, lags, torus), workers=-1).real.copy()
        axes = [axis for axis, length in enumerate(torus) if length > 1]
        for axis in axes:
            lines, half = np.moveaxis(table, axis, 0), torus[axis] // 2
            lines[torus[axis] - len(lines) + 1 : half + 1] += lines[: half - 1 : -1]
            table = np.moveaxis(lines[: half + 1], 0, axis)
        return scipy.fft.dctn(table, 1, axes=axes, workers=-1) if axes else table

    def amplitude(self, embedding: TaperedEmbedding | Cutoff, dtype: np.dtype) -> np.ndarray:
        """Return ``sqrt(eigenvalue / cells)`` at all frequencies. The embedding must be valid."""
        torus = embedding.torus(self.grid)
        part = np.sqrt(self.eigenvalues(embedding).clip(min=0) / math.prod(torus)).astype(dtype)
        if not self.even:
            return full_layout(part, torus)
        return np.pad(part, [(0, m - m // 2 - 1) for m in torus], mode="reflect")
