"""The density of an observed cell given all the others, without a refit.

With the precision ``Q = C_oo^-1`` and ``g = Q residual``, cell ``i`` given the others has the
variance ``1 / Q_ii`` and the error ``g_i / Q_ii``. So it takes one solve and the diagonal of ``Q``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.grid import Grid
from jaxce.likelihood.cholesky import observed_cholesky
from jaxce.protocols import Operator
from jaxce.solve.conjugate_gradient import MAX_ITERATIONS, default_tolerance
from jaxce.solve.system import System
from jaxce.solve.vecchia import Vecchia

GROUPS = 144  # About the most solves for the diagonal: cells 12 apart on a plane share one.
GROUPS_AT_ONCE = 8


class LeftOut(NamedTuple):
    """The cells to leave out in turn.

    ``Q`` falls off far faster than ``C``. So cells that lie far apart form a group, and one solve
    for the sum of their unit vectors gives all their entries of the diagonal. Random signs make
    what they add to each other cancel on average.

    Attributes:
        cells: Flat cell numbers, ``(count,)``.
        groups: The number of each one's group.
    """

    cells: np.ndarray
    groups: np.ndarray
    signs: np.ndarray

    @classmethod
    def every(cls, step: int, grid: Grid, corner: tuple[int, ...] | None = None) -> "LeftOut":
        """Take every ``step``-th cell along each axis, with the cell ``corner`` among them."""
        corner, apart = corner or (0,) * grid.ndim, round(GROUPS ** (1 / grid.ndim))
        period, indices, colours = math.ceil(apart / step), [], []
        for size, first, closed in zip(grid.shape, corner, grid.periodic, strict=True):
            indices.append(np.arange(first % step, size, step))
            number = np.arange(len(indices[-1]))
            # On a closed axis the last, incomplete period adjoins the first.
            rest = closed & (number >= len(number) // period * period)
            colours.append(number % period + period * rest)
        cells = np.ravel_multi_index(np.ix_(*indices), grid.shape).ravel()
        colour = np.ravel_multi_index(np.ix_(*colours), (2 * period,) * grid.ndim).ravel()
        signs = np.random.default_rng(0).choice([-1, 1], len(cells))
        return cls(cells, np.unique(colour, return_inverse=True)[1], signs)


def leave_one_out(
    operator: Operator, observed: Array, residual: Array, neighbours: Array, left_out: LeftOut
) -> Array:
    """Return ``log p(cell | all other observed cells)`` for each of ``left_out``, ``(count,)``.

    It is NaN at a cell that is not observed, and everywhere if a solve did not converge.

    Args:
        observed, residual: Where there are data, and the data less their mean; ``(cells,)``.
        neighbours: The table of the Vecchia preconditioner.
        left_out: The cells to leave out in turn, which must be concrete.
    """
    observed, residual = jnp.asarray(observed), jnp.where(observed, residual, 0)
    if len(observed) <= thresholds.QUICK_CHOLESKY_CELLS:
        matrix = operator.block(jnp.arange(len(observed), dtype=jnp.int32))
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        lower = observed_cholesky(matrix, observed)
        precision = jax.scipy.linalg.cho_solve((lower, True), identity)
        weights, diagonal = precision @ residual, jnp.diag(precision)[left_out.cells]
    else:
        limits = jnp.asarray(default_tolerance(residual.dtype)), jnp.int32(MAX_ITERATIONS)
        system = System(operator, observed, Vecchia.of(operator, observed, neighbours), *limits)
        weights, diagonal = weights_and_diagonal(system, residual, left_out)
    densities = (jnp.log(diagonal / (2 * math.pi)) - weights[left_out.cells] ** 2 / diagonal) / 2
    return jnp.where(observed[left_out.cells], densities, jnp.nan)


def weights_and_diagonal(system: System, residual: Array, left_out: LeftOut) -> tuple[Array, Array]:
    """Return ``Q residual``, and the diagonal of the precision ``Q`` at the cells left out.

    The diagonal is solved for a few groups at a time.
    """
    cells, groups, signs = left_out
    width = min(GROUPS_AT_ONCE, int(groups.max()) + 1)

    def solve(columns: Array) -> Array:
        solution, info = system.solve(columns)
        return jnp.where(info.converged.all(), solution, jnp.nan)

    def add_groups(diagonal: Array, first: Array) -> tuple[Array, None]:
        members = jnp.where(groups[:, None] == first + np.arange(width)[None], signs[:, None], 0.0)
        columns = jnp.zeros((len(residual), width), residual.dtype).at[cells].set(members)
        return diagonal + jnp.sum(solve(columns)[cells] * members, axis=1), None

    zeros, firsts = jnp.zeros(len(cells), residual.dtype), jnp.arange(0, groups.max() + 1, width)
    return solve(residual[:, None])[:, 0], jax.lax.scan(add_groups, zeros, firsts)[0]
