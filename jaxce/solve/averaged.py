"""A preconditioner for data whose noise hides the differences between near cells.

Vecchia's factor fails there in two ways, and each has its cure here.

- Its weights smooth away noise at the price of a small error on smooth fields. That error is the
  same at thousands of cells, and gives large eigenvalues. So the weights are found for less noise.
- It takes the noise at coarse cells for signal, which gives small eigenvalues. So each coarse level
  averages the level below around every sixteenth datum, and has a factor of its own. It adds only
  the precision that the averaging gained.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.measurement.coarse_levels import CoarseLevel
from jaxce.measurement.neighbours import Neighbours
from jaxce.operators.sums import white_block
from jaxce.protocols import Entries, Operator
from jaxce.solve.regression import map_rows, regress, regress_last, take
from jaxce.solve.sparse_rows import SparseRows
from jaxce.solve.vecchia import Vecchia

SAMPLED_ROWS = 8
# The weights see the fraction KEPT_NOISE * (1 - noise_share) of the noise, or LEAST_KEPT_NOISE if
# that is more. These values gave about the fewest iterations on simulated Matern fields.
KEPT_NOISE, LEAST_KEPT_NOISE = 1.3, 0.04


class Selected(eqx.Module):
    """The entries of a matrix among some of its ``slots``, with a ``change`` of its diagonal."""

    operator: Entries
    slots: Array
    change: Array

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among places in ``slots``, ``(..., m)``."""
        return self.operator.block(take(self.slots, cells)) + white_block(self.change, cells)


def local_averages(
    matrix: Entries, noise: Array, observed: Array, level: CoarseLevel
) -> tuple[Array, Array]:
    """Weight the data around each node so that they give its signal plus an independent error.

    The results are the weights ``(nodes, k)`` and the variance of that error.
    """

    def rows(nodes: Array, around: Array) -> tuple[Array, Array]:
        members = jnp.concatenate([around, nodes[:, None]], axis=1)
        last = np.arange(members.shape[1]) == around.shape[1]
        usable = take(observed, members) | last[None]
        kept = usable[:, :, None] & usable[:, None, :] | np.eye(len(last), dtype=bool)[None]
        # The last variable is the node's signal, which shares no noise with its own datum.
        own_noise = white_block(noise, members) * (last[:, None] | last[None])[None]
        blocks = jnp.where(kept, matrix.block(members) - own_noise, 0)
        weights, unexplained = regress_last(blocks)
        signal = blocks[:, -1, -1]
        # Kriging shrinks towards 0 by this factor, which is undone here.
        explained = 1 - unexplained / signal
        return weights / explained[:, None], unexplained / explained

    return map_rows(rows, level.nodes, level.around)


def noise_share(matrix: Entries, noise: Array, observed: Array, neighbours: Neighbours) -> Array:
    """Return the noise's typical share of a datum's variance given its neighbours."""
    fixed, noise = jax.lax.stop_gradient((matrix, noise))
    # The later half of the order is the finest level.
    ranks = jnp.linspace(0.5, 0.99, SAMPLED_ROWS, dtype=jnp.float32) * observed.sum(
        dtype=jnp.float32
    )
    cells = take(neighbours.order, ranks.astype(jnp.int32))
    variance = regress(fixed, observed, cells, take(neighbours.table, cells))[1]
    return jnp.mean(take(noise, cells) / variance)


def factor_for_less_noise(
    matrix: Entries,
    ignored: Array,
    observed: Array,
    table: Array,
    twins: Array | None = None,
    *,
    predictors: bool = False,
) -> Vecchia:
    """Compute a factor whose weights leave out the ``ignored`` part of the noise's variances.

    Its variances are the true ones of those weights' residuals.
    """
    quieter = Selected(matrix, jnp.arange(len(ignored), dtype=jnp.int32), -ignored)
    own = Vecchia.of(quieter, observed, table, twins, predictors=predictors)
    squares = replace(own.rows, weights=own.rows.weights.astype(ignored.dtype) ** 2)
    carried = squares.multiply(ignored[:, None], jnp.int32(len(ignored)))[:, 0]
    return replace(own, variance=own.variance + ignored + take(carried, own.places))


class Averages(eqx.Module):
    """One coarse level.

    Attributes:
        rows: The averages' weights on the data of the level below.
        factor: The factor of the averages, with the variances that give the precision gained.
    """

    rows: SparseRows
    factor: Vecchia

    def average(self, columns: Array) -> Array:
        """Return the averages of columns on the level below."""
        nodes = len(self.factor.observed)
        return self.rows.multiply(columns, jnp.int32(nodes))[:nodes]

    def add_spread(self, total: Array, columns: Array) -> Array:
        """Add the transpose of ``average``, applied to ``columns``, to ``total``."""
        return self.rows.add_transposed(total, columns, jnp.int32(len(columns)))


class Averaged(eqx.Module):
    """The sum of ``L' L`` and, for each coarse level with averages ``P``, ``P' L_c' L_c P``."""

    factor: Vecchia
    levels: tuple[Averages, ...]

    @classmethod
    def of(
        cls,
        matrix: Entries,
        noise: Array,
        share: Array,
        observed: Array,
        neighbours: Neighbours,
        levels: tuple[CoarseLevel, ...],
    ) -> "Averaged":
        """Build it for a matrix whose diagonal holds this ``noise``, with its ``noise_share``."""
        matrix, noise = jax.lax.stop_gradient((matrix, noise))
        ignored = 1 - jnp.clip(KEPT_NOISE * (1 - share), LEAST_KEPT_NOISE, 1)
        table, twins = neighbours.table, neighbours.twins
        factor = factor_for_less_noise(
            matrix, ignored * noise, observed, table, twins, predictors=True
        )
        below, found = factor, []
        for level in levels:
            weights, error = local_averages(matrix, noise, below.observed, level)
            before = take(noise, level.nodes)
            used = level.used & take(below.observed, level.nodes) & (error >= 0) & (error < before)
            noise = jnp.where(used, error, before)
            matrix = Selected(matrix, level.nodes, noise - before)
            own = factor_for_less_noise(matrix, ignored * noise, used, level.table)
            gained = 1 / own.variance - 1 / take(below.variance, level.nodes)
            gaining = replace(own, variance=jnp.where(gained > 0, 1 / gained, jnp.inf))
            rows = SparseRows.of(level.around, jnp.where(used[:, None], weights, 0))
            found.append(Averages(rows, gaining))
            below = own
        return cls(factor, tuple(found))

    def __call__(self, columns: Array) -> Array:
        averages = [columns]
        for level in self.levels:
            averages.append(level.average(averages[-1]))
        factors = self.factor, *(level.factor for level in self.levels)
        *totals, total = (factor(own) for factor, own in zip(factors, averages, strict=True))
        for level in reversed(self.levels):
            total = level.add_spread(totals.pop(), total)
        return total

    def prediction_errors(self, operator: Operator, columns: Array) -> tuple[Array, Array]:
        """Return those of the finest factor."""
        return self.factor.prediction_errors(operator, columns)
