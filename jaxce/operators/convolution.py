"""The steps that the covariance matrices of a grid share: products by FFT, and look-ups."""

import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, irfftn, rfftn
from jaxce.grid import Grid


def by_field(function: Callable[[Array], Array], columns: Array, grid: Grid, cells: int) -> Array:
    """Reshape each of the columns ``(size, count)`` to a field, and apply ``function`` to it.

    ``cells`` is the size of the function's transforms. Large ones are done one field at a time.
    """
    fields = columns.T.reshape(-1, *grid.shape)
    if cells > thresholds.CACHED_TRANSFORM_CELLS:
        return jax.lax.map(function, fields).reshape(columns.shape[::-1]).T
    return jax.vmap(function)(fields).reshape(columns.shape[::-1]).T


def convolve(
    field: AnyArray,
    eigenvalues: Array,
    torus: tuple[int, ...],
    multiply: Callable[[Array, Array], Array] = operator.mul,
) -> Array:
    """Multiply a field by a circulant over its last axes, and cut the result to its shape.

    On a wide torus, the lines that hold only padding are not transformed.
    """
    first = -len(torus)
    shape = field.shape[first:]
    inside = (..., *(slice(size) for size in shape))
    if (
        len(shape) == 1
        or torus[0] < 1.8 * shape[0]
        or math.prod(torus) <= thresholds.CACHED_TRANSFORM_CELLS
    ):
        return irfftn(multiply(eigenvalues, rfftn(field, torus)), torus)[inside]
    lines = jnp.fft.fft(jnp.moveaxis(rfftn(field, torus[1:]), first, -1), torus[0])
    lines = jnp.fft.ifft(multiply(jnp.moveaxis(eigenvalues, first, -1), lines))[..., : shape[0]]
    return irfftn(jnp.moveaxis(lines, -1, first), torus[1:])[inside]


def lag_places(cells: Array, grid: Grid, table: Sequence[int] | None = None) -> Array:
    """Return the index of the lag between each pair of cells, in a flat table of all lags.

    Cell numbers of shape ``(..., m)`` give indices of shape ``(..., m, m)``. In a ``table`` of a
    smaller shape, a lag that lies outside gets the nearest place on its border.
    """
    lengths = [2 * size - 1 for size in grid.shape]
    if table is not None and list(table) != lengths:
        indices = zip(jnp.unravel_index(cells, grid.shape), table, strict=True)
        lags = [x[..., :, None] - x[..., None, :] + length // 2 for x, length in indices]
        return jnp.ravel_multi_index(lags, table, mode="clip")
    # A cell's place in the table is linear in its position, so a lag is one subtraction.
    places = jnp.zeros_like(cells)
    for axis in reversed(range(grid.ndim)):
        size, stride = np.int32(grid.shape[axis]), np.int32(math.prod(lengths[axis + 1 :]))
        places, cells = places + jax.lax.rem(cells, size) * stride, jax.lax.div(cells, size)
    return places[..., :, None] - places[..., None, :] + math.prod(lengths) // 2


def look_up(table: AnyArray, places: Array) -> Array:
    """Read entries of the flattened table.

    Bounds are not checked, since that costs as much as the look-up.
    """
    return jnp.ravel(table).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
