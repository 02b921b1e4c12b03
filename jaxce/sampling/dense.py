"""Dense matrices and the samplers that factorise them: baselines for small grids."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxce import thresholds
from jaxce.arrays import cast, float_dtype, safe_sqrt
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.grid import Grid
from jaxce.operators.builder import grid_operator
from jaxce.sampling.simulation import checked_count


def check_dense(grid: Grid) -> None:
    """Refuse a grid whose matrix would take several gigabytes."""
    if grid.size > thresholds.DENSE_CELLS:
        raise ValueError(
            f"Dense algebra takes at most {thresholds.DENSE_CELLS} cells, but the grid has "
            f"{grid.size}: one matrix would need {8e-9 * grid.size**2:.1f} GB. Use the FFT methods."
        )


def dense_covariance(cov: Covariance, grid: Grid, *, embedding: Embedding | None = None) -> Array:
    """The matrix ``(cells, cells)`` of ``C(x_i - x_j)``, with the cells in C order.

    With ``embedding`` it is the grid's block of that circulant.

    Example:
        >>> dense_covariance(jaxce.Spherical(1.0, 2.0), jaxce.Grid(2)).tolist()
        [[1.0, 0.3125], [0.3125, 1.0]]
    """
    check_model(cov, grid, embedding)
    check_dense(grid)
    operator = grid_operator(cast(cov, float_dtype(cov)), grid, embedding)
    return operator.block(jnp.arange(grid.size, dtype=jnp.int32))


def simulate_dense(
    key: Array,
    cov: Covariance,
    grid: Grid,
    num: int | None = None,
    *,
    method: Literal["cholesky", "eigen"] = "cholesky",
) -> Array:
    """Draw fields as ``simulate`` does, but from a dense root ``S`` with ``S S' = C``.

    Each field is ``S noise``, and finding the root takes ``cells^3`` operations.

    Args:
        method: "cholesky" gives NaN for a numerically singular matrix. "eigen" accepts one.

    Example:
        >>> simulate_dense(jax.random.key(0), jaxce.Exponential(1.0, 3.0), jaxce.Grid((6, 5))).shape
        (6, 5)
    """
    if method not in ("cholesky", "eigen"):
        raise ValueError(f"method is 'cholesky' or 'eigen', not {method!r}.")
    matrix = dense_covariance(cov, grid)
    if method == "cholesky":
        root = jnp.linalg.cholesky(matrix)
    else:
        values, vectors = jnp.linalg.eigh(matrix)
        round_off = grid.size * jnp.finfo(values.dtype).eps * values[-1]
        root = vectors * safe_sqrt(values)[None] * jnp.where(values[0] >= -round_off, 1, jnp.nan)
    noise = jax.random.normal(key, (checked_count(num), grid.size), matrix.dtype)
    fields = (noise @ root.T).reshape(-1, *grid.shape)
    return fields[0] if num is None else fields
