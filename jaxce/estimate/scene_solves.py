"""The solves of a stack of scenes, which scoring and EM share.

Columns are solved for in groups of one width. On the host the groups run side by side on the cores,
and all use one compiled solver. Inside a traced program there is a single group.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, is_traced
from jaxce.compilation import staged, staged_briefly
from jaxce.devices import side_by_side
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.protocols import Measurement, Operator
from jaxce.solve.conjugate_gradient import Recurrence, SolveInfo
from jaxce.solve.groups import Groups, in_groups, join_groups
from jaxce.solve.vecchia import Vecchia
from jaxce.solve.whitened import Whitened

MAX_SOLVER_ITERATIONS = 400
INFORMATION_TOLERANCE = 1e-2  # It gives about three digits.

Solution = tuple[Array, SolveInfo, Recurrence]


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
    solutions = solve_directions(operator, measurements, factors, directions, INFORMATION_TOLERANCE)
    return information_from(directions, solutions)


def solve_directions(
    operator: Operator,
    measurements: Measurement,
    factors: Vecchia,
    directions: Directions,
    tolerance: float,
) -> list[Array]:
    """Return the solutions for the groups of the directions' basis."""
    return [
        each[0]
        for each in solve_groups(operator, measurements, factors, directions.basis, tolerance)
    ]


@staged_briefly
def information_from(directions: Directions, solutions: list[Array]) -> Array:
    """Assemble the average information from the solutions for the directions' basis."""
    basis, triangle, explained = directions
    inner = join_groups(basis, triangle.shape[1]).mT @ join_groups(solutions, triangle.shape[1])
    gram = triangle.mT @ (inner + inner.mT) @ triangle / 2
    return jnp.sum(gram - explained @ explained.mT, axis=0) / 2
