"""One scene's data of a family, and the steps of expectation propagation that go datum by datum."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, Tree, select
from jaxce.families import Family
from jaxce.families.arguments import check_scene, known_numbers
from jaxce.families.stand_ins import Cavities, StandIns
from jaxce.grid import Grid
from jaxce.measurement.cells_with_errors import CellsWithErrors
from jaxce.measurement.observations import (
    Observations,
    Trend,
    checked_mean,
    observe_stack,
    trend_terms,
)

STARTING_SPREAD = 3.0  # In median absolute deviations. At first, data within it are no outliers.


class Readings(eqx.Module):
    """The flat data of one scene, with what is known at each. A stack has one more first axis.

    Attributes:
        known: The exposure, the trials or the errors' sds.
        mean: The field's known mean.
        basis: The trend's orthonormal basis, ``(cells, terms)``.
    """

    observed: Array
    data: Array
    known: Array
    mean: Array
    basis: Array

    @classmethod
    def of_stack(
        cls,
        family: Family,
        grid: Grid,
        data: AnyArray,
        known: ArrayLike,
        mean: ArrayLike,
        trend: Trend,
    ) -> "Readings":
        """Check scenes ``(scenes, *grid.shape)`` against the family and the trend."""
        numbers, terms = known_numbers(family, known, data), trend_terms(trend, grid)
        for scene, own in zip(data, numbers, strict=True):
            check_scene(family, scene, own, bool(terms))
        scenes = observe_stack(data, grid, mean, terms)
        return without_gaps(
            scenes.observed, data, numbers, checked_mean(mean, data), scenes.columns
        )

    def uncertain(self, family: Family) -> Array:
        """Mark the data whose stand-ins have to be found."""
        return self.observed & ~family.is_gaussian(self.data)

    def complete(self, family: Family, stand_ins: StandIns) -> StandIns:
        """Let the Gaussian data stand for themselves, and put harmless numbers at the gaps."""
        given = select(self.observed, StandIns(self.data, self.known**2), StandIns(0.0, 1.0))  # type: ignore[arg-type]
        return select(self.uncertain(family), stand_ins, given)

    def at_data(self, tree: Tree) -> Tree:
        """Copy the first datum's entries to the gaps, since a family may accept nothing else."""
        first = jnp.argmax(self.observed)
        return jax.tree.map(lambda x: jnp.where(self.observed, x, x[first]), tree)

    def match(self, family: Family, cavities: Cavities) -> tuple[StandIns, Array]:
        """Return the stand-ins that suit these cavities, and each datum's log evidence."""
        arguments = [self.data, self.known, *map(jnp.asarray, cavities)]
        new, log_evidence = family.stand_ins(*self.at_data(arguments))
        return self.complete(family, new), log_evidence

    def correction(self, family: Family, stand_ins: StandIns, cavities: Cavities) -> Array:
        """Return the data's log-likelihood less that of their stand-ins."""
        terms = self.match(family, cavities)[1] - stand_ins.log_evidence(cavities)
        return jnp.sum(jnp.where(self.uncertain(family), terms, 0))

    def first_cavities(self, family: Family, prior_variance: Array) -> Cavities:
        """Return beliefs to start from: the prior, widened if the data are on the field's scale."""
        if not family.nugget_is_noise:
            return Cavities(self.mean, prior_variance)
        residuals = jnp.where(self.observed, self.data - self.mean, jnp.nan)
        level = jnp.nanmedian(residuals) if self.basis.shape[1] else 0.0
        spread = STARTING_SPREAD * jnp.nanmedian(jnp.abs(residuals - level))
        return Cavities(self.mean + level, prior_variance + jnp.nan_to_num(spread) ** 2)

    def level(self, cavities: Cavities) -> Array:
        """Return the mean plus a rough trend, about which the stand-ins lose the fewest digits."""
        # The trend is fitted anew, so any coefficients give the same results.
        coefficients = jax.lax.stop_gradient((cavities.mean - self.mean) @ self.basis)
        return self.mean + self.basis @ coefficients

    def measurement(self, stand_ins: StandIns) -> CellsWithErrors:
        """Return the measurement that has the errors of these stand-ins."""
        return CellsWithErrors(self.observed, jnp.where(self.observed, stand_ins.variances, 0))

    def observations(self, stand_ins: StandIns, level: Array) -> Observations:
        """Return the stand-ins about this level, as Gaussian data with errors."""
        values = jnp.where(self.observed, stand_ins.values - level, 0)
        columns, terms = jnp.column_stack([values, self.basis]), self.basis.shape[1]
        coefficients = jnp.zeros(terms, values.dtype), jnp.eye(terms, dtype=values.dtype)
        return Observations(self.measurement(stand_ins), columns, *coefficients)


@jax.jit
def without_gaps(
    observed: Array, data: Array, known: Array, mean: Array, columns: Array
) -> Readings:
    """Flatten a stack, and replace what lies at its gaps, whose NaN would reach the derivatives."""

    def flat(values: Array, filler: float) -> Array:
        whole = jnp.broadcast_to(values, data.shape).reshape(observed.shape)
        return jnp.where(observed, whole, filler)

    known = flat(known, 1)
    valid = known * jnp.where((known >= 0) & jnp.isfinite(known), 1, jnp.nan)
    basis = jnp.where(observed[..., None], columns[..., 1:], 0)
    return Readings(observed, flat(data, 1), valid, flat(mean, 0), basis)
