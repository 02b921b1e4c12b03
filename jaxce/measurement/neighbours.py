"""Which data are close to each other, for the Vecchia factor. The search runs on the host."""

from operator import index

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce import thresholds
from jaxce.arrays import concrete, stack_trees
from jaxce.covariance import Covariance
from jaxce.covariance.metric import range_metric
from jaxce.embedding import Embedding, Wrapped
from jaxce.embedding.base import periods_of
from jaxce.grid import Grid
from jaxce.measurement.data_covariance import reads_cells_exactly
from jaxce.measurement.observations import gaps_as_nan
from jaxce.measurement.ordering import nearest_table, neighbour_table
from jaxce.protocols import Measurement

NEIGHBOURS = 30


class Neighbours(eqx.Module):
    """Which cells each cell is regressed on, as ``jaxce.find_neighbours`` gives it.

    Attributes:
        table: Flat cell numbers, ``(cells, count)``.
        order: The observed cells from coarse to fine, then the missing ones, ``(cells,)``.
        twins: For each cell, one whose neighbours lie at the same offsets, or else itself. They
            hold only for the gaps that they were found for, so ``find_neighbours`` gives none.
    """

    table: Array
    order: Array
    twins: Array | None = None

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        table: np.ndarray,
        order: np.ndarray,
        twins: np.ndarray | None = None,
    ) -> "Neighbours":
        """Wrap a search's table, and append the missing cells to its order of observed ones."""
        order = np.concatenate([order, np.flatnonzero(~observed)]).astype(np.int32)
        with jax.ensure_compile_time_eval():
            return jax.device_put(cls(table, order, twins))  # type: ignore[arg-type]


def find_neighbours(
    grid: Grid,
    data: ArrayLike | None = None,
    cov: Covariance | None = None,
    *,
    count: int = NEIGHBOURS,
    embedding: Embedding | None = None,
) -> Neighbours:
    """Prepare the Vecchia preconditioner's neighbours once, to pass as ``neighbours=``.

    They affect only the speed and the Monte Carlo error, never what is computed, and serve any
    gaps on this grid; best those that they were found for. The search takes ``n log n`` time.

    Args:
        data: Values with NaN for gaps, or a boolean array that is true at observed cells. If left
            out or traced, the neighbours are those of the complete grid.
        cov: Distance is measured in its metric, as far as that is known.
        count: Neighbours per cell. More give fewer iterations and a costlier factor.
        embedding: A ``Wrapped`` one lets neighbours be found across the torus's seam.

    Example:
        >>> find_neighbours(jaxce.Grid((10, 10)), count=8).table.shape
        (100, 8)
    """
    known = None if data is None else concrete(gaps_as_nan(data))
    if known is None:
        observed = np.ones(grid.shape, bool)
    else:
        observed = known if known.dtype == bool else ~np.isnan(known)
    if observed.shape != grid.shape:
        raise ValueError(f"The data have shape {observed.shape}, but the grid has {grid.shape}.")
    return cell_neighbours(grid, observed, cov, count, embedding)


def cell_neighbours(
    grid: Grid,
    observed: np.ndarray,
    cov: Covariance | None,
    count: int,
    embedding: Embedding | None,
    with_twins: bool = False,
    predictors: bool = True,
) -> Neighbours:
    """Search among the observed cells of a grid, as ``find_neighbours`` describes.

    Without ``predictors`` the search may leave the gaps without neighbours.
    """
    count = index(count)
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}.")
    if cov is not None and (own := cov.own_neighbours(cov, grid, observed, count, predictors)):
        return Neighbours.of(observed, *own)
    metric = range_metric([], grid) if cov is None else cov.neighbour_metric(grid)
    periods = periods_of(grid)
    if isinstance(embedding, Wrapped):
        # Across a wide padding, following an oblique metric matters more than the seam.
        torus, oblique = embedding.torus(grid), np.any(metric != np.diag(np.diag(metric)))
        if not oblique or min(np.subtract(torus, grid.shape)) < 4:
            periods = list(torus)
    return Neighbours.of(observed, *neighbour_table(observed, metric, periods, count, with_twins))


def measurement_neighbours(
    measurement: Measurement,
    grid: Grid,
    cov: Covariance,
    count: int = NEIGHBOURS,
    embedding: Embedding | None = None,
    with_twins: bool = True,
    predictors: bool = True,
) -> Neighbours:
    """Find the neighbours among the slots of any measurement, for use with its own gaps only.

    The measurement must be concrete, unless its slots are the grid's cells.
    """
    if measurement.reads_cells:
        known = concrete(measurement.observed)
        alike = known is not None and cov.has_spectrum and reads_cells_exactly(measurement)
        cells = np.ones(grid.shape, bool) if known is None else np.reshape(known, grid.shape)
        with_twins &= alike and grid.size > thresholds.TWIN_CELLS
        return cell_neighbours(grid, cells, cov, count, embedding, with_twins, predictors)
    observed = np.asarray(measurement.observed)
    points = metric_positions(measurement, grid, cov)
    # In a random order, too, the early data are spread over the whole region.
    order = np.random.default_rng(0).permutation(np.flatnonzero(observed))
    table = nearest_table(observed, order, points.__getitem__, None, count)
    return Neighbours.of(observed, table, order)


def metric_positions(measurement: Measurement, grid: Grid, cov: Covariance) -> np.ndarray:
    """Return the slots' positions ``(slots, d)`` in which near ones are strongly correlated."""
    if (own := cov.own_positions()) is not None:
        return own
    return measurement.positions(grid) / grid.spacing @ cov.neighbour_metric(grid).T


def given_or_found(
    neighbours: Neighbours | int,
    grid: Grid,
    measurement: Measurement,
    cov: Covariance,
    embedding: Embedding | None,
) -> Neighbours:
    """Check the ``neighbours`` that a user gave, or find them if only their count is given."""
    if not isinstance(neighbours, Neighbours):
        return measurement_neighbours(measurement, grid, cov, neighbours, embedding)
    check_neighbours(neighbours, grid, len(measurement.observed))
    return neighbours


def check_neighbours(neighbours: Neighbours, grid: Grid, slots: int) -> None:
    """Refuse neighbours that were found for another number of slots."""
    if neighbours.table.shape[-2] != slots:
        raise ValueError(f"These neighbours were found for another grid than {grid.shape}.")


def stack_neighbours(
    grid: Grid,
    scenes: Array | np.ndarray,
    cov: Covariance,
    embedding: Embedding | None,
    neighbours: Neighbours | int,
) -> Neighbours:
    """Return the neighbours of each scene of a stack, along a first axis."""
    if isinstance(neighbours, Neighbours) or concrete(scenes) is None:
        shared = neighbours
        if not isinstance(shared, Neighbours):
            shared = find_neighbours(grid, None, cov, count=shared, embedding=embedding)
        check_neighbours(shared, grid, grid.size)
        if shared.order.ndim == 2:
            return shared
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(scenes), *x.shape)), shared)
    each = [find_neighbours(grid, s, cov, count=neighbours, embedding=embedding) for s in scenes]
    return stack_trees(each)
