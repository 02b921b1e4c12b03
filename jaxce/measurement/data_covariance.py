"""The covariance matrix of the data, and simulated data, for any measurement."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import safe_sqrt
from jaxce.operators.sums import white_block
from jaxce.protocols import Measurement, Operator

NOISE_STREAM = 2**30 + 1  # Keeps the measurement's noise apart from the field drawn with its key.


class DataCovariance(eqx.Module):
    """The data's covariance matrix ``H C H' + noise``, over the measurement's slots.

    The solvers see only this operator.

    Attributes:
        field: ``C``, over the grid's cells.
    """

    field: Operator
    measurement: Measurement

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns ``(slots, count)`` that are 0 at the empty slots."""
        product = self.measurement.apply(self.field.matvec(self.measurement.transpose(columns)))
        noise = noise_of(self.measurement)
        return product if noise is None else product + noise[:, None] * columns

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among slot numbers of shape ``(..., m)``."""
        entries, noise = self.measurement.block(self.field, cells), noise_of(self.measurement)
        return entries if noise is None else entries + white_block(noise, cells)


def noise_of(measurement: Measurement) -> Array | None:
    """The noise's variances, with 0 at the empty slots; None if there is no noise."""
    variances = measurement.noise_variances()
    return None if variances is None else jnp.where(measurement.observed, variances, 0)


def reads_cells_exactly(measurement: Measurement) -> bool:
    """Whether each datum is the field's own value at its cell."""
    return measurement.reads_cells and measurement.noise_variances() is None


def simulate_data(key: Array, measurement: Measurement, fields: Array) -> Array:
    """Draw data ``H field + noise``, ``(slots, count)``, for fields ``(cells, count)``.

    The key may be the one that drew the fields.
    """
    data, noise = measurement.apply(fields), noise_of(measurement)
    if noise is None:
        return data
    white = jax.random.normal(jax.random.fold_in(key, NOISE_STREAM), data.shape, data.dtype)
    return data + safe_sqrt(noise)[:, None] * white
