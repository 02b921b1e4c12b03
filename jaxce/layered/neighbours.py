"""The neighbours of a stack's cells, for the Vecchia factor. The search runs on the host.

Distance says little across layers: the best neighbours of a cell are often yesterday's value at
its site and yesterday's values at the sites of today's neighbours. So each cell gets many
candidates of these kinds, and the covariance itself chooses among them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxce.arrays import concrete
from jaxce.conditioning.condition import compiled_operator
from jaxce.covariance import Covariance, Exponential, Nugget
from jaxce.covariance.metric import range_metric
from jaxce.covariance.parameters import has_unknowns
from jaxce.devices import side_by_side
from jaxce.grid import Grid
from jaxce.layered.candidates import Candidates
from jaxce.layered.greedy import most_telling
from jaxce.layered.operator import LayeredOperator
from jaxce.layered.stack import Factors, Stack, space_of

TUNE = dict(width=64, gap_width=32, gap_count=16)
ROWS_PER_CALL = 2**13


def layered_neighbours(
    cov: Covariance, grid: Grid, observed: np.ndarray, count: int, predictors: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of neighbours ``(cells, count)``, and the order of the observed cells."""
    layers = cov.layer_axes
    space = space_of(grid, layers)
    with jax.core.eval_context():
        operator = compiled_operator(cov, grid, None, np.dtype(float))
        first_sites = np.arange(0, grid.size, space.size, dtype=np.int32)
        among = np.asarray(operator.block(first_sites))
        inside = [f for f, axes in zip(cov.families(), cov.family_axes(grid.ndim)) if axes[0] == layers]
        search = Candidates.of(observed.reshape(-1, space.size), space, range_metric(inside, space), among, predictors)
        table = np.repeat(np.arange(grid.size, dtype=np.int32)[:, None], count, axis=1)

        def choose(cells, width, number):
            size = min(ROWS_PER_CALL, 2 ** math.ceil(math.log2(max(len(cells), 32))))
            def part(own):
                padded = np.pad(own, (0, size - len(own)), mode="edge")
                candidates = np.repeat(padded[:, None], width, axis=1)
                candidates[: len(own)] = search.listed(own, width)
                table[own, :number] = np.asarray(most_telling(operator, padded, candidates, number))[: len(own)]
            side_by_side(part, np.split(cells, range(size, len(cells), size)))

        choose(np.flatnonzero(observed).astype(np.int32), TUNE["width"], count)
        if predictors and not observed.all():
            choose(np.flatnonzero(~observed).astype(np.int32), TUNE["gap_width"], TUNE["gap_count"])
    return table, search.order
