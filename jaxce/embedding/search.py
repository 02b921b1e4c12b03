"""The search for the smallest torus with a valid exact embedding. It needs concrete values."""

import bisect
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
import scipy.fft

from jaxce.arrays import cast
from jaxce.covariance import Covariance
from jaxce.covariance.metric import reach_in_cells
from jaxce.embedding.base import died_out_level, fast_size, lag_table, lags_within
from jaxce.embedding.circulant import only_round_off
from jaxce.embedding.fallback import candidates
from jaxce.embedding.standard import Tapered
from jaxce.grid import Grid

Shape = tuple[int, ...]


@eqx.filter_jit
def table_within(cov: Covariance, grid: Grid, reach: Shape) -> jax.Array:
    """The covariance at all lags up to ``reach``, in double precision."""
    return lag_table(cast(cov, np.float64), grid, lags_within(reach, grid))


class Search:
    """Tries tori for one model. All tries share one table of covariances, which grows as needed."""

    def __init__(self, cov: Covariance, grid: Grid, memory_limit: float) -> None:
        self.cov, self.grid, self.memory_limit = cov, grid, memory_limit
        self.reach = tuple(size - 1 for size in grid.shape)
        self.table = self.evaluate()
        self.path = self.tori()

    def evaluate(self) -> np.ndarray:
        """The table at the present reach."""
        # Round-off in single precision would hide real negative eigenvalues.
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return np.asarray(table_within(self.cov, self.grid, self.reach))

    def at(self, lags: Sequence[np.ndarray]) -> np.ndarray:
        """The covariance at these consecutive lags."""
        needed = [int(lag[-1]) for lag in lags]
        if any(last > known for last, known in zip(needed, self.reach, strict=True)):
            spare = 1.3 if math.prod(needed) < 2**20 else 1.0
            axes = zip(needed, self.reach, strict=True)
            self.reach = tuple(max(int(spare * last), known) for last, known in axes)
            self.table = self.evaluate()
        origins = [lag[0] for lag in lags_within(self.reach, self.grid)]
        cuts = [slice(lag[0] - o, lag[-1] - o + 1) for lag, o in zip(lags, origins, strict=True)]
        return self.table[tuple(cuts)]

    def shortest(self) -> list[int]:
        """Per axis, the shortest torus on which no image of a live lag meets a lag of the grid."""
        alive = np.abs(self.table) > died_out_level(self.table.dtype) / 2 * self.table.max()
        lengths = []
        for axis, lag in enumerate(lags_within(self.reach, self.grid)):
            live = alive.any(axis=tuple(other for other in range(alive.ndim) if other != axis))
            lengths.append(self.grid.shape[axis] + int(np.abs(lag[live]).max(initial=0)))
        return lengths

    def tori(self) -> list[Shape]:
        """Ever larger fast tori within the memory limit, each axis padded by its own range."""
        grid, shortest = self.grid, np.array(self.shortest())
        fixed = np.array(grid.periodic) | (np.array(grid.shape) == 1)
        ranges = np.maximum(reach_in_cells(self.cov, grid), 0.1)
        unit = ranges / np.where(fixed, 1e-9, ranges / shortest).max()
        path: list[Shape] = []
        for padding in (0, *np.geomspace(0.01, 1e7, 400)):
            axes = zip(shortest + padding * unit, grid.shape, fixed, strict=True)
            shape = tuple(size if stays else fast_size(length) for length, size, stays in axes)
            if memory_for(shape, grid) > self.memory_limit:
                break
            if shape not in path[-1:]:
                path.append(shape)
        return path

    def valid_on(self, shape: Shape) -> Tapered | None:
        """An embedding that is valid on this torus, if any."""
        for embedding in candidates(shape):
            base = embedding.folded(self.at(embedding.lags(self.grid)), self.grid)
            if only_round_off(scipy.fft.rfftn(base, workers=-1).real):
                return embedding
        return None

    def smallest(self) -> Tapered | None:
        """Double the torus until it is valid, then bisect."""
        cells = [math.prod(shape) for shape in self.path]
        failed, trial, found = -1, 0, None
        while found is None and failed < len(cells) - 1:
            found = self.valid_on(self.path[trial])
            if found is None:
                failed = trial
                trial = min(bisect.bisect_left(cells, 2 * cells[trial]), len(cells) - 1)
        while found is not None and trial - failed > 1:
            middle = (failed + trial) // 2
            smaller = self.valid_on(self.path[middle])
            failed, trial, found = (failed, middle, smaller) if smaller else (middle, trial, found)
        return found


def memory_for(shape: Shape, grid: Grid) -> float:
    """Roughly the peak bytes of trying a torus and then drawing from it."""
    window = math.prod(max(2 * (m - n), m) for m, n in zip(shape, grid.shape, strict=True))
    return 24.0 * window + 24.0 * math.prod(shape)
