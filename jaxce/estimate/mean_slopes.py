"""How the kriging mean at some gaps changes with the coordinates, from the solves of a step.

With the residual's weights ``w`` and ``V = dC w``, the mean ``C w + X b`` changes by
``V - C P V + X db``. Scoring has already solved for ``P V``, to find its information.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.compilation import staged_briefly
from jaxce.estimate.scene_solves import Directions
from jaxce.protocols import Operator
from jaxce.solve.groups import join_groups
from jaxce.solve.vecchia import Vecchia


@staged_briefly
def mean_slopes(
    operator: Operator,
    factors: Vecchia,
    directions: Directions,
    solutions: list[Array],
    direct: Array,
    cells: AnyArray,
) -> Array:
    """Return the mean's derivatives at ``cells``, with shape ``(scenes, cells, coordinates)``.

    The data must be cells of the grid.

    Args:
        directions: ``V + X db``, of which the trend takes nothing more.
        solutions: Those for the directions' basis.
        direct: The directions at the cells.
    """

    def one(each: tuple[Vecchia, Array, Array, Array]) -> Array:
        factor, solution, triangle, own = each
        projected = factor.whiten_transpose(solution @ triangle)
        return jnp.take(operator.matvec(projected), own, axis=0)

    solved = join_groups(solutions, direct.shape[-1])
    return direct - jax.lax.map(one, (factors, solved, directions.triangle, cells))
