"""The neighbours of a stack's cells, for the Vecchia factor. The search runs on the host.

Distance says little across layers: the best neighbours of a cell are often yesterday's value at
its site, and yesterday's values at the sites of today's neighbours. So each cell gets many
candidates of such kinds, and the covariance itself chooses among them.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxce.arrays import concrete
from jaxce.conditioning.condition import compiled_operator
from jaxce.covariance import Covariance
from jaxce.covariance.metric import range_metric
from jaxce.covariance.parameters import has_unknowns
from jaxce.devices import side_by_side
from jaxce.grid import Grid
from jaxce.layered.candidates import Candidates
from jaxce.layered.greedy import covariances_among, most_telling
from jaxce.layered.stack import space_of
from jaxce.protocols import Entries

CANDIDATES = 72
# The gaps are many, and their neighbours only make the standard deviations need fewer draws.
GAP_CANDIDATES, GAP_NEIGHBOURS = 40, 16
FEWEST_ROWS, MOST_ROWS = 2**9, 2**13  # Rows come in these two amounts, which share programs.


def known_model(cov: Covariance) -> Covariance | None:
    """Return the model with concrete values, or None if any is traced or left to estimate."""
    return None if any(map(has_unknowns, cov.params.values())) else concrete(cov)


def space_metric(cov: Covariance, grid: Grid) -> np.ndarray:
    """Return the ``range_metric`` of the grid's axes of space."""
    layers = cov.layer_axes
    pairs = zip(cov.families(), cov.family_axes(grid.ndim), strict=True)
    families = [family for family, axes in pairs if axes[0] == layers]
    return range_metric(families, space_of(grid, layers))


def layered_neighbours(
    cov: Covariance, grid: Grid, observed: np.ndarray, count: int, predictors: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of neighbours ``(cells, count)``, and the order of the observed cells.

    The gaps get neighbours only with ``predictors``.
    """
    space, metric = space_of(grid, cov.layer_axes), space_metric(cov, grid)
    table = np.repeat(np.arange(grid.size, dtype=np.int32)[:, None], count, axis=1)
    # The search runs at once, even while a program is traced.
    with jax.core.eval_context(), jax.enable_x64(True):
        operator = compiled_operator(cov, grid, None, np.dtype(float))
        among = covariances_among(operator, np.arange(0, grid.size, space.size, dtype=np.int32))
        by_layer = observed.reshape(-1, space.size)
        search = Candidates.of(by_layer, space, metric, np.asarray(among), predictors)
        choose(table, operator, search.listed, np.flatnonzero(observed), max(CANDIDATES, 2 * count))
        if predictors and observed.any():
            gaps = np.flatnonzero(~observed)
            choose(table[:, :GAP_NEIGHBOURS], operator, search.listed, gaps, GAP_CANDIDATES)
    return table, search.order


def choose(
    table: np.ndarray,
    operator: Entries,
    listed: Callable[[np.ndarray, int], np.ndarray],
    cells: np.ndarray,
    width: int,
) -> None:
    """Write into the table the best of ``width`` ``listed`` candidates for each of the cells."""
    size = MOST_ROWS if len(table) > 4 * FEWEST_ROWS else FEWEST_ROWS

    def choose_for(own: np.ndarray) -> None:
        rows = np.pad(own, (0, size - len(own)), mode="edge").astype(np.int32)
        candidates = np.repeat(rows[:, None], width, axis=1)
        candidates[: len(own)] = listed(own, width)
        chosen = most_telling(operator, rows, candidates, table.shape[1])
        table[own] = np.asarray(chosen)[: len(own)]

    if len(cells):
        side_by_side(choose_for, np.array_split(cells, math.ceil(len(cells) / size)))
