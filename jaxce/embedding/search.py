"""The search for the smallest torus with a valid exact embedding. It needs concrete values."""

import bisect
import math
from collections.abc import Iterator

import numpy as np

from jaxce.covariance import Covariance, Gaussian, Nugget, Radial
from jaxce.covariance.base import summands
from jaxce.covariance.metric import reach_in_cells
from jaxce.embedding.base import died_out_level, fast_size, too_short
from jaxce.embedding.circulant import only_round_off
from jaxce.embedding.cutoff import Cutoff
from jaxce.embedding.fallback import candidates
from jaxce.embedding.host import HostModel, Shape
from jaxce.embedding.standard import TaperedEmbedding
from jaxce.grid import Grid

MARGIN = 0.7  # The choice must stay valid when it is built again with other rounding errors.


class Search:
    """The search for the smallest torus on which one model has a valid embedding.

    Attributes:
        path: The tori that fit the memory limit, from small to large.
    """

    def __init__(self, cov: Covariance, grid: Grid, memory_limit: float) -> None:
        self.cov, self.grid, self.memory_limit = cov, grid, memory_limit
        self.model = HostModel(cov, grid)
        self.path = self.tori()

    def shortest(self) -> list[int]:
        """Return the shortest length that the torus can have along each axis.

        On it, no periodic image of a lag at which the covariance has not died out falls on a lag of
        the grid.
        """
        reach = tuple(size - 1 for size in self.grid.shape)
        table = self.model.within(reach)
        if not np.isfinite(table).all():
            raise ValueError("The covariance is not finite at every lag of the grid.")
        level = died_out_level(table.dtype) / 2 * table.max()
        alive = (table > level) | (table < -level)
        lengths = []
        for axis, lag in enumerate(self.model.lags(reach)):
            live = alive.any(axis=tuple(other for other in range(alive.ndim) if other != axis))
            lengths.append(self.grid.shape[axis] + int(np.abs(lag[live]).max(initial=0)))
        return lengths

    def tori(self) -> list[Shape]:
        """List ever larger fast tori within the memory limit.

        Each axis is padded in proportion to the range along it.
        """
        grid, shortest = self.grid, np.array(self.shortest())
        fixed = np.array(grid.periodic) | (np.array(grid.shape) == 1)
        ranges = np.maximum(reach_in_cells(self.cov.families(), grid), 0.1)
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

    def candidates(self, shape: Shape) -> Iterator[TaperedEmbedding | Cutoff]:
        """The embeddings to try on a torus, cheapest first."""
        yield from candidates(shape)
        if suits_plateau(self.cov, self.grid) and not any(too_short(shape, self.grid)):
            yield Cutoff(shape=shape, kind="plateau")

    def valid_on(self, shape: Shape) -> TaperedEmbedding | Cutoff | None:
        """An embedding that is valid on this torus, if any."""
        for embedding in self.candidates(shape):
            if only_round_off(self.model.eigenvalues(embedding), MARGIN):
                return embedding
        return None

    def smallest(self) -> TaperedEmbedding | Cutoff | None:
        """Return the valid embedding on the smallest torus of ``path``, or None if there is none.

        The number of cells is doubled until a torus is valid, and bisection does the rest.
        """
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


def suits_plateau(cov: Covariance, grid: Grid) -> bool:
    """Whether the model is rough and reaches far, so that no window holds it but a plateau does."""
    terms = summands(cov)
    if any(grid.periodic) or not all(isinstance(term, Radial | Nugget) for term in terms):
        return False
    if any(isinstance(term, Gaussian) or getattr(term, "smoothness", 0) > 1 for term in terms):
        return False
    ranges, sizes = reach_in_cells(cov.families(), grid), np.array(grid.shape)
    return bool((2 * ranges > sizes)[sizes > 1].any())


def memory_for(shape: Shape, grid: Grid) -> float:
    """Estimate the peak bytes of trying a torus and then drawing from it, for a rotated model."""
    window = math.prod(max(2 * (m - n), m) for m, n in zip(shape, grid.shape, strict=True))
    return 24.0 * window + 24.0 * math.prod(shape)
