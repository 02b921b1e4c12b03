"""Stationary matrices that are put together on the host, from a formula at fixed tiles of lags.

A formula such as the Matern's takes long to compile. In tiles it is compiled once for each model,
whatever the grid, and the programs that use the matrix never contain it.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
import scipy

from jaxce import thresholds
from jaxce.arrays import is_traced, is_tracing
from jaxce.covariance import Covariance, Nugget, Product, Sum
from jaxce.covariance.base import summands
from jaxce.covariance.matern import GaussianMixture
from jaxce.covariance.metric import range_matrix
from jaxce.devices import side_by_side
from jaxce.embedding import Embedding, Standard
from jaxce.embedding.base import fast_size, fold
from jaxce.embedding.host import is_pointwise, tiled_table
from jaxce.grid import Grid
from jaxce.operators.toeplitz import Toeplitz

TILE_LAGS = 2**15
# A correlation below this changes no product by as much as the FFT's own rounding does.
DIED_OUT = 1e-18
REACH_SHARES = 1 / 8, 1 / 4, 1 / 2  # Few, since each is a new torus to compile for.

Shape = tuple[int, ...]


def has_formula(cov: Covariance) -> bool:
    """Whether the covariance at a lag follows from that lag alone."""
    if isinstance(cov, Sum | Product):
        return all(map(has_formula, cov.terms))
    return cov.has_spectrum and is_pointwise(cov)


def can_tabulate(cov: Covariance, grid: Grid, embedding: Embedding | None, dtype: np.dtype) -> bool:
    """Whether the host can build this matrix: in double precision, as the formula has it."""
    plain = embedding is None and not any(grid.periodic) and dtype == np.float64
    return plain and has_formula(cov) and not is_traced(cov) and not is_tracing()


def needed_reach(cov: Covariance, grid: Grid) -> Shape:
    """Return the longest lag along each axis, in cells, that the matrix must hold.

    That is the grid's own, unless the grid is large and the covariance has died out far sooner.
    """
    whole = tuple(size - 1 for size in grid.shape)
    falling = all(isinstance(term, GaussianMixture | Nugget) for term in summands(cov))
    if grid.size <= thresholds.SHORT_TABLE_CELLS or not falling:
        return whole

    def value(lag: np.ndarray) -> float:
        return tiled_table(cov, list(lag[:, None]), [1.0] * grid.ndim).item()

    # Among the lags with one unit along an axis, a term is largest at this row of its ellipse.
    terms = [term for term in summands(cov) if isinstance(term, GaussianMixture)]
    roots = [range_matrix(np, term.range, term.angle, grid.ndim) for term in terms]
    nearest = [root @ root.T / np.sum(root**2, axis=1, keepdims=True) for root in roots]
    least = DIED_OUT * value(np.zeros(grid.ndim))
    for share in REACH_SHARES:
        reach = tuple(min(last, math.ceil(share * max(whole))) for last in whole)
        cut = np.flatnonzero(np.less(reach, whole))
        lags = (rows[axis] * reach[axis] * grid.spacing[axis] for axis in cut for rows in nearest)
        if all(value(lag) <= least for lag in lags):
            return reach
    return whole


def in_tiles(evaluate: Callable[[np.ndarray], jax.Array], lags: np.ndarray) -> np.ndarray:
    """Apply a function from lags ``(d, TILE_LAGS)`` to ``(rows, TILE_LAGS)`` to any lags."""
    padded = np.pad(lags, [(0, 0), (0, -lags.shape[1] % TILE_LAGS)], "edge")
    tiles = side_by_side(evaluate, np.split(padded, padded.shape[1] // TILE_LAGS, axis=1))
    return np.concatenate(tiles, axis=1)[:, : lags.shape[1]]


def lags_after_zero(places: np.ndarray, reach: Shape, spacing: Sequence[float]) -> np.ndarray:
    """Return the lags ``(d, count)`` that lie so many places after 0 in a flat table of lags."""
    shape = [2 * last + 1 for last in reach]
    indices = np.unravel_index(math.prod(shape) // 2 + places, shape)
    axes = zip(indices, reach, spacing, strict=True)
    return np.stack([(index - last) * step for index, last, step in axes])


def half_of_the_lags(reach: Shape, spacing: Sequence[float]) -> np.ndarray:
    """Return lag 0 and the lags after it, ``(d, count)``. The others are their negatives."""
    count = math.prod(2 * last + 1 for last in reach) // 2 + 1
    return lags_after_zero(np.arange(count), reach, spacing)


def table_from_half(values: np.ndarray, reach: Shape) -> np.ndarray:
    """Complete the values at ``half_of_the_lags``, which are along the last axis, to a table."""
    table = np.concatenate([values[..., :0:-1], values], axis=-1)
    return table.reshape(*values.shape[:-1], *(2 * last + 1 for last in reach))


def torus_for(reach: Shape, shape: Shape) -> Shape:
    """Return a torus on which no lag within ``reach`` meets an image of the grid."""
    doubled = Standard(2.0).torus(Grid(shape))
    axes = zip(reach, shape, doubled, strict=True)
    return tuple(
        whole if last == size - 1 else fast_size(size + last + 1) for last, size, whole in axes
    )


def eigenvalues_of(table: np.ndarray, shape: Shape) -> np.ndarray:
    """Return the eigenvalues of a circulant that holds this table's matrix on a grid."""
    reach = tuple(length // 2 for length in table.shape)
    base = fold(table, [np.arange(-last, last + 1) for last in reach], torus_for(reach, shape))
    return np.ascontiguousarray(scipy.fft.rfftn(base, workers=-1).real)


def host_toeplitz(
    table: np.ndarray | None, eigenvalues: np.ndarray, reach: Shape, shape: Shape
) -> Toeplitz:
    """Wrap the arrays as a matrix. It knows no spacing, so all spacings share its programs."""
    return jax.device_put(Toeplitz(table, eigenvalues, Grid(shape), torus_for(reach, shape)))  # type: ignore[arg-type]


def toeplitz_from_half(values: np.ndarray, reach: Shape, shape: Shape) -> Toeplitz:
    """Build the matrix that has these values at ``half_of_the_lags``."""
    table = table_from_half(values, reach)
    return host_toeplitz(table, eigenvalues_of(table, shape), reach, shape)


def stack_from_halves(
    halves: Sequence[np.ndarray], reach: Shape, shape: Shape, entries: bool
) -> Toeplitz:
    """Build such matrices along a first axis, one at a time. Only ``entries`` need their tables."""
    *torus, last = torus_for(reach, shape)
    spectra = aligned_empty((len(halves), *torus, last // 2 + 1))
    tables = aligned_empty((len(halves), *(2 * each + 1 for each in reach))) if entries else None
    for number, values in enumerate(halves):
        table = table_from_half(values, reach)
        spectra[number] = eigenvalues_of(table, shape)
        if tables is not None:
            tables[number] = table
    return host_toeplitz(tables, spectra, reach, shape)


def aligned_empty(shape: Shape) -> np.ndarray:
    """Allocate an array that starts at a multiple of 64 bytes, so that JAX need not copy it."""
    room = np.empty(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def tabulated_operator(cov: Covariance, grid: Grid) -> Toeplitz:
    """Build the exact matrix of a covariance for which ``can_tabulate`` holds."""
    reach = needed_reach(cov, grid)
    lags = [np.arange(-last * (axis > 0), last + 1) for axis, last in enumerate(reach)]
    rows = tiled_table(cov, lags, grid.spacing)
    return toeplitz_from_half(rows.ravel()[rows[0].size // 2 :], reach, grid.shape)
