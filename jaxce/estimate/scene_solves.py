"""The solves of a stack of scenes, which scoring and EM share.

Columns are solved for in groups of one width. On the host the groups run side by side on the cores,
and all use one compiled solver. Inside a traced program there is a single group.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, Tree, is_traced
from jaxce.compilation import staged
from jaxce.devices import side_by_side
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.protocols import Measurement, Operator
from jaxce.solve.conjugate_gradient import Recurrence, SolveInfo
from jaxce.solve.vecchia import Vecchia
from jaxce.solve.whitened import Whitened

MAX_SOLVER_ITERATIONS = 400
INFORMATION_TOLERANCE = 1e-2  # It gives about three digits.

Groups = tuple[Array, ...]
Solution = tuple[Array, SolveInfo, Recurrence]


@staged
def factorise(operator: Operator, measurements: Measurement, tables: Array) -> Vecchia:
    """The Vecchia factor of each scene."""

    def one(each: tuple[Measurement, Array]) -> Vecchia:
        return Vecchia.of(DataCovariance(operator, each[0]), each[0].observed, each[1])

    return jax.lax.map(one, (measurements, tables))


def solver_tolerance(cells: int, dtype: np.dtype) -> float:
    """Return the relative residual to which the solves of a fit iterate.

    It leaves an error of at most 0.04 in the log-likelihood, and of 0.001 on a small grid.
    """
    return min(3e-4, 0.2 / math.sqrt(cells)) if dtype == np.float64 else 1e-3


def group_width(factors: Vecchia, columns: int) -> int | None:
    """Return how many columns to solve for at once: half of them, or fewer if memory is short.

    Under tracing the result is None, which stands for a single group.
    """
    if is_traced(factors):
        return None
    return min(
        math.ceil(columns / 2), max(thresholds.ENTRIES_PER_SOLVE // factors.observed.shape[1], 1)
    )


def in_groups(columns: Array, width: int | None) -> Groups:
    """Split columns ``(scenes, cells, count)`` into groups, and fill the last up with zeros."""
    if width is None:
        return (columns,)
    padded = jnp.pad(columns, [(0, 0), (0, 0), (0, -columns.shape[2] % width)])
    return tuple(jnp.split(padded, padded.shape[2] // width, axis=2))


def join_groups(groups: Sequence[Tree], count: int) -> Tree:
    """Join groups of columns, or of their solutions, and keep the first ``count`` columns."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1)[..., :count], *groups)


@staged
def solve_group(
    operator: Operator,
    measurements: Measurement,
    factors: Vecchia,
    group: Array,
    tolerance: AnyArray,
) -> Solution:
    """Solve each scene's whitened system for one group of columns."""

    def one(each: tuple[Measurement, Vecchia, Array]) -> Solution:
        system = Whitened(DataCovariance(operator, each[0]), each[1])
        return system.solve(each[2], tolerance, MAX_SOLVER_ITERATIONS)

    return jax.lax.map(one, (measurements, factors, group))


def solve_groups(
    operator: Operator,
    measurements: Measurement,
    factors: Vecchia,
    groups: Groups,
    tolerance: float | None = None,
) -> list[Solution]:
    """Solve for the groups side by side, by default to the tolerance that the likelihood needs."""
    cells, dtype = groups[0].shape[1], groups[0].dtype
    wanted = np.asarray(tolerance or solver_tolerance(cells, dtype), dtype)
    return side_by_side(
        lambda group: solve_group(operator, measurements, factors, group, wanted), groups
    )


class Directions(NamedTuple):
    """The columns ``V_j = dC_j C^-1 r`` of each scene, ready to be solved for.

    They are often nearly dependent, so ``L V`` is kept as an orthonormal basis and a triangle.

    Attributes:
        explained: ``V' C^-1 X S``, the part that the trend takes.
    """

    basis: Groups
    triangle: Array
    explained: Array

    @classmethod
    def of(
        cls, factors: Vecchia, columns: Array, trend_weights: Array, width: int | None
    ) -> "Directions":
        """Whiten and orthonormalise ``columns`` of shape ``(scenes, cells, parameters)``."""

        def one(each: tuple[Vecchia, Array, Array]) -> tuple[Array, Array, Array]:
            factor, own, weights = each
            basis, triangle = jnp.linalg.qr(factor.whiten(own))
            return jnp.where(factor.observed[:, None], basis, 0), triangle, own.T @ weights

        basis, *rest = jax.lax.map(one, (factors, columns, trend_weights))
        return cls(in_groups(basis, width), *rest)


def average_information(
    operator: Operator, measurements: Measurement, factors: Vecchia, directions: Directions
) -> Array:
    """Return the average information ``V' P V / 2`` for the directions ``V``.

    ``P`` is ``C^-1`` with the trend projected out.

    It is the mean of the observed and the expected information, and needs no trace.
    """
    solutions = solve_groups(
        operator, measurements, factors, directions.basis, INFORMATION_TOLERANCE
    )
    return information_from(directions, [solution[0] for solution in solutions])


@staged
def information_from(directions: Directions, solutions: list[Array]) -> Array:
    """Assemble the average information from the solutions for the directions' basis."""
    basis, triangle, explained = directions
    inner = join_groups(basis, triangle.shape[1]).mT @ join_groups(solutions, triangle.shape[1])
    gram = triangle.mT @ (inner + inner.mT) @ triangle / 2
    return jnp.sum(gram - explained @ explained.mT, axis=0) / 2
