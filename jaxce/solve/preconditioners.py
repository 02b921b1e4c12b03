"""The choice of a preconditioner, and the host-side work that one of them needs."""

from operator import index
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce import thresholds
from jaxce.arrays import concrete
from jaxce.covariance import Covariance
from jaxce.covariance.metric import local_metric
from jaxce.covariance.nonstationary import is_stationary
from jaxce.embedding import Circulant, Embedding, Wrapped
from jaxce.grid import Grid
from jaxce.measurement.observations import gaps_as_nan
from jaxce.operators.protocols import Operator
from jaxce.operators.toeplitz import Toeplitz
from jaxce.solve.neighbours import neighbour_table
from jaxce.solve.vecchia import Vecchia

Preconditioner = Literal["auto", "vecchia", "precision"]

NEIGHBOURS = 30


class Neighbours(eqx.Module):
    """Which cells each cell is regressed on, as ``jaxce.find_neighbours`` gives it.

    Attributes:
        table: Flat cell numbers, ``(cells, count)``.
        order: The observed cells from coarse to fine, then the missing ones, ``(cells,)``.
    """

    table: Array
    order: Array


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
    mask on this grid; best the one that they were found for. The search takes ``n log n`` time.

    Args:
        data: Values with NaN for gaps, or a boolean mask that is true at observed cells. If left
            out or traced, the neighbours are those of the complete grid.
        cov: Distance is measured in its metric, as far as that is known.
        count: Neighbours per cell. More give fewer iterations and a costlier factor.
        embedding: A ``Wrapped`` one lets neighbours be found across the torus's seam.

    Example:
        >>> find_neighbours(jaxce.Grid((10, 10)), count=8).table.shape
        (100, 8)
    """
    count = index(count)
    if count < 1:
        raise ValueError(f"count must be at least 1, not {count}.")
    known = None if data is None else concrete(gaps_as_nan(data))
    if known is None:
        observed = np.ones(grid.shape, bool)
    else:
        observed = known if known.dtype == bool else ~np.isnan(known)
    if observed.shape != grid.shape:
        raise ValueError(f"The data have shape {observed.shape}, but the grid has {grid.shape}.")
    metric = local_metric(cov, grid)
    periods = [n if closed else None for n, closed in zip(grid.shape, grid.periodic, strict=True)]
    if isinstance(embedding, Wrapped):
        # Across a wide padding, following an oblique metric matters more than the seam.
        torus, oblique = embedding.torus(grid), np.any(metric != np.diag(np.diag(metric)))
        if not oblique or min(np.subtract(torus, grid.shape)) < 4:
            periods = list(torus)
    table, order = neighbour_table(observed, metric, periods, count)
    order = np.concatenate([order, np.flatnonzero(~observed)]).astype(np.int32)
    with jax.ensure_compile_time_eval():
        return Neighbours(jax.device_put(table), jax.device_put(order))


def choose_neighbours(
    grid: Grid,
    data: ArrayLike | None,
    cov: Covariance,
    embedding: Embedding | None,
    preconditioner: Preconditioner = "auto",
    neighbours: Neighbours | int = NEIGHBOURS,
) -> Neighbours | None:
    """The neighbours for the Vecchia preconditioner, or None for the precision one.

    The precision is the exact inverse on a torus without gaps, and cheapest on a tiny grid.
    Everywhere else Vecchia wins, even with the complete grid's neighbours for a traced mask.
    """
    if preconditioner not in get_args(Preconditioner):
        raise ValueError(f"preconditioner is auto, vecchia or precision, not {preconditioner!r}.")
    if not is_stationary(cov):
        if preconditioner == "precision":
            raise ValueError('A Nonstationary needs preconditioner="vecchia", not "precision".')
        preconditioner = "vecchia"
    if preconditioner == "precision":
        return None
    if isinstance(neighbours, Neighbours):
        if neighbours.table.shape[-2] != grid.size:
            raise ValueError(f"These neighbours were found for another grid than {grid.shape}.")
        return neighbours
    if preconditioner == "auto":
        known: Any = concrete(data)
        unpadded = embedding is not None and embedding.torus(grid) == grid.shape
        if grid.size <= thresholds.TINY_GRID_CELLS or (
            unpadded and known is not None and not np.isnan(known).any()
        ):
            return None
    return find_neighbours(grid, data, cov, count=neighbours, embedding=embedding)


def stack_neighbours(
    grid: Grid,
    scenes: Any,
    cov: Covariance,
    embedding: Embedding | None,
    neighbours: Neighbours | int,
) -> Neighbours:
    """Neighbours for each scene of a stack, along a first axis."""
    if isinstance(neighbours, Neighbours) or concrete(scenes) is None:
        shared = choose_neighbours(grid, None, cov, embedding, "vecchia", neighbours)
        assert shared is not None
        if shared.order.ndim == 2:
            return shared
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(scenes), *x.shape)), shared)
    each = [find_neighbours(grid, s, cov, count=neighbours, embedding=embedding) for s in scenes]
    return jax.tree.map(lambda *parts: np.stack(parts), *each)


def make_preconditioner(
    operator: Operator, cov: Covariance, grid: Grid, observed: Array, neighbours: Neighbours | None
) -> "Vecchia | Precision":
    """The preconditioner that ``choose_neighbours`` decided on."""
    if neighbours is not None:
        return Vecchia.of(operator, observed, neighbours.table, predictors=True)
    assert isinstance(operator, Toeplitz)
    wrapped = Wrapped(shape=operator.torus).circulant(jax.lax.stop_gradient(cov), grid)
    return Precision.of(wrapped, grid, observed)


class Precision(eqx.Module):
    """The observed block of a circulant's inverse, which needs no set-up."""

    inverse: Toeplitz
    observed: Array

    @classmethod
    def of(cls, circulant: Circulant, grid: Grid, observed: Array) -> "Precision":
        """Invert the eigenvalues, with a floor at their round-off."""
        eigenvalues = jax.lax.stop_gradient(circulant.eigenvalues)
        floor = 8 * jnp.finfo(eigenvalues.dtype).eps * eigenvalues.max()
        inverse = Circulant(
            1 / jnp.maximum(abs(eigenvalues), floor), circulant.valid, circulant.shape
        )
        return cls(Toeplitz.within(inverse, grid), observed)

    def __call__(self, columns: Array) -> Array:
        return jnp.where(self.observed[:, None], self.inverse.matvec(columns), 0)
