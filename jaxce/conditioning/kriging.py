"""Simple kriging from any measurement, and draws of its error."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import safe_sqrt
from jaxce.compilation import staged, staged_briefly
from jaxce.measurement.data_covariance import (
    DataCovariance,
    noise_of,
    reads_cells_exactly,
    simulate_data,
)
from jaxce.operators.sums import diagonal
from jaxce.protocols import Measurement, Operator, Preconditioner, Sampler
from jaxce.solve.conjugate_gradient import SolveInfo, quotient
from jaxce.solve.system import System

# Among many draws, a few get a larger residual from rounding than the mean. It may be this factor.
DRAW_ROUND_OFF = 3.0


class SharedNoise(eqx.Module):
    """Noise that the bands of a site share, and that predictions leave out."""

    operator: Operator
    sampler: Sampler


class Kriging(eqx.Module):
    """The solver of one scene, which predicts the whole field or the field without its nugget.

    Attributes:
        round_off: The residual that rounding errors may leave, as in ``System``.
        nugget: At each cell, the variance that predictions leave out; None if they keep it.
        shared: What that variance belongs to, if it is not independent from cell to cell.
        keeps_errors: Whether an observed cell is to be predicted with the error of its datum.
    """

    covariance: DataCovariance
    preconditioner: Preconditioner
    tolerance: Array
    max_iterations: Array
    round_off: float = eqx.field(static=True)
    nugget: Array | None
    shared: SharedNoise | None = None
    keeps_errors: bool = eqx.field(static=True, default=False)

    @property
    def keeps_data(self) -> bool:
        """Whether the prediction at an observed cell is its datum."""
        measurement = self.covariance.measurement
        as_read = measurement.reads_cells if self.keeps_errors else reads_cells_exactly(measurement)
        return self.nugget is None and as_read

    def predict(self, columns: Array) -> tuple[Array, Array, SolveInfo]:
        """Krige columns of data ``(slots, count)``.

        The results are the predictions at all cells, the solved weights, and the solver's report.
        """
        measurement = self.covariance.measurement
        limits = self.tolerance, self.max_iterations, self.round_off
        system = System(self.covariance, measurement.observed, self.preconditioner, *limits)
        weights, info = system.solve(columns)
        on_cells = measurement.transpose(weights)
        fitted = self.covariance.field.matvec(on_cells)
        if self.shared is not None:
            fitted -= self.shared.operator.matvec(on_cells)
        elif self.nugget is not None:
            fitted -= self.nugget[..., None] * on_cells
        if self.keeps_data:
            fitted = jnp.where(measurement.observed[:, None], columns, fitted)
        return fitted, weights, info

    def errors(self, sampler: Sampler, key: Array, count: int) -> tuple[Array, Array, Array]:
        """Draw kriging errors ``(cells, count)``, and return the fields and data behind them too.

        A draw whose solve failed is NaN.
        """
        noise = self.nugget if self.shared is None else self.shared
        field, data = simulate_scenes(sampler, self.covariance.measurement, noise, key, count)
        field = data if self.keeps_data else field  # They differ only by the data's errors.
        fitted, _, info = predict(replace(self, round_off=DRAW_ROUND_OFF * self.round_off), data)
        return subtract_if_solved(field, fitted, info), field, data

    def local_errors(self, field: Array, data: Array) -> tuple[Array, Array]:
        """The errors of a cheap predictor of each cell, and their exact variance.

        Where the data are cells, the preconditioner predicts each from a few neighbours. Otherwise
        the prediction is 0.
        """
        measurement = self.covariance.measurement
        noise = jnp.zeros_like(field[:, 0]) if self.nugget is None else self.nugget
        smooth = jnp.maximum(diagonal(self.covariance.field, len(field)) - noise, 0)
        if not measurement.reads_cells:
            return field, smooth
        own = None if self.keeps_data else noise_of(measurement)
        if own is not None:
            noise += own
        if self.shared is not None:  # The formulas below need noise that the neighbours lack.
            seen = measurement.observed
            return field - jnp.where(seen[:, None], data, 0), jnp.where(seen, noise, smooth)
        residuals, variance = self.preconditioner.prediction_errors(self.covariance, data)
        share = jnp.where(measurement.observed, quotient(noise, variance), 1)
        exact = jnp.where(measurement.observed, noise * (1 - share), variance - noise)
        local, exact = field - data + share[:, None] * residuals, jnp.maximum(exact, 0)
        if own is None:
            return local, exact
        # Beside so large an error, the field's share of the variance is lost to rounding.
        drowned = own * jnp.finfo(own.dtype).eps ** (1 / 3) > smooth
        return jnp.where(drowned[:, None], field, local), jnp.where(drowned, smooth, exact)


@staged
def predict(kriging: Kriging, columns: Array) -> tuple[Array, Array, SolveInfo]:
    """Run ``Kriging.predict`` as a program of its own, which the mean and the draws can share."""
    return kriging.predict(columns)


@staged
def simulate_scenes(
    sampler: Sampler,
    measurement: Measurement,
    nugget: Array | SharedNoise | None,
    key: Array,
    count: int,
) -> tuple[Array, Array]:
    """Draw fields ``(cells, count)``, and the data ``(slots, count)`` that they would give."""
    field = whole = sampler.sample(key, count).reshape(count, -1).T
    if isinstance(nugget, SharedNoise):
        whole += nugget.sampler.sample(jax.random.fold_in(key, 2**30), count).reshape(count, -1).T
    elif nugget is not None:
        white = jax.random.normal(jax.random.fold_in(key, 2**30), field.shape, field.dtype)
        whole += safe_sqrt(nugget)[..., None] * white
    return field, simulate_data(key, measurement, whole)


@staged_briefly
def subtract_if_solved(field: Array, fitted: Array, info: SolveInfo) -> Array:
    """Return the difference, with NaN in the columns whose solve failed."""
    return (field - fitted) * jnp.where(info.converged[None], 1, jnp.nan)
