"""Vecchia's composite likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, cast
from jaxce.compilation import staged
from jaxce.covariance import Covariance
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid
from jaxce.likelihood.exact import gaussian_log_density
from jaxce.measurement.cells_with_errors import with_errors
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.neighbours import NEIGHBOURS, Neighbours, stack_neighbours
from jaxce.measurement.observations import Observations, Regression, checked_data, observe_stack
from jaxce.operators.builder import grid_operator
from jaxce.protocols import Operator
from jaxce.solve.regression import map_rows, regress, take


class Rows(eqx.Module):
    """The cells whose conditional densities are summed, with their neighbours.

    Attributes:
        weights: How many cells each row stands for: 1, more in a subsample, 0 for none.
    """

    cells: AnyArray
    neighbours: AnyArray
    weights: AnyArray

    @classmethod
    def all(cls, scenes: Observations, tables: Array) -> "Rows":
        """Make a row for every observed cell of each scene of a stack."""
        cells = jnp.broadcast_to(jnp.arange(tables.shape[1], dtype=jnp.int32), tables.shape[:2])
        return cls(cells, tables, scenes.observed.astype(scenes.columns.dtype))


def innovations(operator: Operator, scene: Observations, rows: Rows) -> tuple[Array, Array]:
    """Return the errors of predicting each row's cell from its neighbours, and their log variance.

    The errors have one column for the data and one for each term of the trend.
    """
    columns, matrix = scene.observed_columns, DataCovariance(operator, scene.measurement)

    @jax.checkpoint
    def chunk(cells: Array, neighbours: Array) -> tuple[Array, Array]:
        weights, variance = regress(matrix, scene.observed, cells, neighbours)
        prediction = jnp.einsum("rk,rkc->rc", weights, take(columns, neighbours))
        return take(columns, cells) - prediction, jnp.log(variance)

    return map_rows(chunk, rows.cells, rows.neighbours, wanted=rows.weights > 0)


def composite(
    residuals: Array, log_variance: Array, weights: AnyArray, reml: bool | AnyArray
) -> tuple[Array, Regression]:
    """Return the weighted sum of the rows' log densities, and the fit of the trend."""
    gram = residuals.T @ (residuals * (weights * jnp.exp(-log_variance))[:, None])
    return gaussian_log_density(weights.sum(), jnp.matmul(weights, log_variance), gram, reml)


@staged
def composite_value(operator: Operator, scenes: Observations, rows: Rows, reml: bool) -> Array:
    """Add up the composite log-likelihoods of a stack of scenes."""

    def one(each: tuple[Observations, Rows]) -> Array:
        return composite(*innovations(operator, *each), each[1].weights, reml)[0]

    return jax.lax.map(one, (scenes, rows)).sum()


def vecchia_log_likelihood(
    cov: Covariance,
    grid: Grid,
    data: ArrayLike,
    mean: ArrayLike = 0.0,
    *,
    error_sd: ArrayLike | None = None,
    neighbours: Neighbours | int = NEIGHBOURS,
) -> Array:
    """Return Vecchia's log-likelihood, ``sum_i log p(y_i | its nearest earlier cells)``.

    The cells are ordered from coarse to fine.

    The arguments are those of ``log_likelihood``, which it approximates.

    Example:
        >>> cov, data = jaxce.Exponential(1.0, 2.0), np.array([0.5, np.nan, 1.0])
        >>> round(float(vecchia_log_likelihood(cov, jaxce.Grid(3), data, neighbours=2)), 4)
        -2.2753
    """
    check_model(cov, grid)
    values = checked_data(data, grid, stack=True)
    scenes = with_errors(observe_stack(values, grid, mean, {}), grid, values, error_sd)
    rows = Rows.all(scenes, stack_neighbours(grid, values, cov, None, neighbours).table)
    return composite_value(grid_operator(cast(cov, values.dtype), grid), scenes, rows, False)
