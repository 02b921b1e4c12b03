"""The frequencies over which a nonstationary covariance is summed, and how many it needs.

The mean over the frequencies of a torus is the true covariance plus its periodic images. So it is
positive semidefinite on any torus, and its error is the covariance across the padding.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.compilation import compiled
from jaxce.covariance import Covariance
from jaxce.covariance.parameters import Unturned
from jaxce.covariance.radial import Radial
from jaxce.embedding.base import fast_size
from jaxce.embedding.choice import HashableModel
from jaxce.embedding.circulant import multiplicity
from jaxce.embedding.roots import stacked_roots
from jaxce.embedding.wrapped import Wrapped
from jaxce.grid import Grid

# Few distinct factors mean few compilations.
FACTORS = (1.25, *(step * 2.0**power for power in range(12) for step in (1.5, 2)))
# Errors are relative to the variance. The sharp one is the aim as long as the torus is cheap.
SHARP_ERROR, CHEAP_CELLS = 1e-8, 2**18
FAIR_ERROR, MOST_CELLS = 1e-4, 2**23
# A fit warns if its final oversampling leaves a larger error than this.
TOLERATED_FIT_ERROR = 0.01
TRACED_FACTOR, TRACED_ERROR, FREE_CELLS = 8.0, 1e-3, 2**14


def without_rotation(part: Covariance, ndim: int) -> Covariance:
    """Replace a rotated family by the aligned one that has the same spectrum along each axis.

    The sums over the images of a rotated family are not accurate on a torus one cell wide.
    """
    if not isinstance(part, Radial) or part.aligned:
        return part
    ranges = jnp.linalg.norm(part.range_matrix(ndim), axis=1)
    return part.with_params({"range": ranges, "angle": Unturned()})


@compiled
def axis_roots(components: Sequence[Covariance], grid: Grid, axis: int) -> Array:
    """Evaluate each ``A_k`` at finely spaced frequencies from 0 to pi along one axis."""
    size = grid.shape[axis]
    length = fast_size(np.clip(32 * size, 4096, max(2**16, 4 * size)))
    line = Wrapped(shape=[length if other == axis else 1 for other in range(grid.ndim)])
    upright = jax.tree.map(
        lambda part: without_rotation(part, grid.ndim),
        components,
        is_leaf=lambda x: isinstance(x, Radial),
    )
    roots = stacked_roots(upright, Grid((1,) * grid.ndim, grid.spacing), line)
    return roots.reshape(len(components), -1)[:, : length // 2 + 1]


def padded_axes(grid: Grid) -> list[int]:
    """List the axes that the torus pads: those that are not periodic and have several cells."""
    return [a for a in range(grid.ndim) if grid.shape[a] > 1 and not grid.periodic[a]]


@functools.lru_cache(maxsize=32)
def decay(frozen: HashableModel, grid: Grid, axis: int) -> np.ndarray:
    """Return, for each lag along an axis, the largest correlation at that lag or beyond.

    The largest is taken over all pairs of components.

    It is that of the fields summed over the other axes, which fades no faster than their own.
    """
    components: Any = frozen.model()
    with jax.core.eval_context(), jax.enable_x64(True):
        roots = np.nan_to_num(np.asarray(axis_roots(components, grid, axis)))
    roots /= np.maximum(np.sqrt(np.fft.irfft(roots**2)[:, :1]), np.finfo(float).tiny)
    pairs = itertools.combinations_with_replacement(roots, 2)
    largest = np.max([abs(np.fft.irfft(a * b))[: len(a)] for a, b in pairs], axis=0)
    return np.maximum.accumulate(largest[::-1])[::-1]


class OversamplingChoice(NamedTuple):
    """A factor per axis, and the error that is left with it."""

    factors: tuple[float, ...]
    error: float


def choose_oversampling(
    components: Sequence[Covariance],
    grid: Grid,
    sharp: float = SHARP_ERROR,
    most_cells: int = MOST_CELLS,
    least: Sequence[float] | None = None,
) -> OversamplingChoice:
    """Lengthen the worst axis of the torus until the error is small, or the torus too large."""
    factors, frozen = list(least or [FACTORS[0]] * grid.ndim), HashableModel.of(tuple(components))  # type: ignore[arg-type]
    decays = {axis: decay(frozen, grid, axis) for axis in padded_axes(grid)}
    while decays:
        torus = Wrapped(factors).torus(grid)
        gaps = {axis: torus[axis] - grid.shape[axis] + 1 for axis in decays}
        errors = {a: float(each[min(gaps[a], len(each) - 1)]) for a, each in decays.items()}
        worst, cells = max(errors, key=errors.__getitem__), math.prod(torus)
        longer = next((factor for factor in FACTORS if factor > factors[worst]), math.inf)
        too_large = longer > 2 and cells * longer / factors[worst] > most_cells
        enough = errors[worst] <= (sharp if cells < CHEAP_CELLS else max(sharp, FAIR_ERROR))
        if enough or too_large or gaps[worst] >= len(decays[worst]):
            return OversamplingChoice(tuple(factors), errors[worst])
        factors[worst] = longer
    return OversamplingChoice(tuple(factors), 0.0)


class StartingFactors(tuple):
    """Oversampling factors that a fit chose and may raise, unlike those that the user gave.

    Attributes:
        aim: The error, as a share of the variance, beyond which they are raised.
    """

    aim = FAIR_ERROR

    @property
    def most_cells(self) -> int:
        """The largest torus to which they are raised, once they are 2."""
        return thresholds.FITTED_OVERSAMPLING_CELLS

    @classmethod
    def first(cls, grid: Grid) -> Self:
        """Return the factors with which a fit begins."""
        return cls([affordable_factor(grid, 2.0)] * grid.ndim)


class SparingFactors(StartingFactors):
    """Those of proposed regions. Their model is itself a rough guess, and a torus is costly."""

    aim = TOLERATED_FIT_ERROR

    @property
    def most_cells(self) -> int:
        return thresholds.PROPOSED_OVERSAMPLING_CELLS

    @classmethod
    def first(cls, grid: Grid) -> Self:
        """Begin with the least padding where that is many cells, and every transform is dear."""
        is_large = grid.size > thresholds.CACHED_TRANSFORM_CELLS
        return cls([FACTORS[0]] * grid.ndim) if is_large else super().first(grid)


def affordable_factor(grid: Grid, wanted: float) -> float:
    """Return the wanted factor, raised on a tiny grid and lowered, down to 2, on a huge one."""
    power = 1 / max(len(padded_axes(grid)), 1)
    free, most = ((cells / grid.size) ** power for cells in (FREE_CELLS, MOST_CELLS / 2))
    return float(np.clip(wanted, math.floor(free), max(math.floor(most), 2)))


def seam_error(roots: Array, grid: Grid, torus: tuple[int, ...]) -> Array:
    """Estimate the correlation across the padding from the correlation half way round the torus."""
    error = jnp.zeros((), roots.dtype)
    for axis in padded_axes(grid):
        line = jnp.moveaxis(jax.lax.stop_gradient(roots), axis + 1, 1)
        power = line.reshape(*line.shape[:2], -1)[:, : torus[axis] // 2 + 1, 0] ** 2
        power *= multiplicity([torus[axis]])[None]
        halfway = abs(power[:, ::2].sum(1) - power[:, 1::2].sum(1)) / (2 * power.sum(1))
        reach = 2 * (1 - grid.shape[axis] / torus[axis])
        error = jnp.maximum(error, jnp.nan_to_num(halfway).max() ** reach)
    return error
