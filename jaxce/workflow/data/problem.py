"""The ``Problem``: the data, their trend and their gaps, as a fit or a fill works on them."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import numpy as np

from jaxce.arrays import stack_trees
from jaxce.compilation import compiled
from jaxce.covariance import Covariance
from jaxce.grid import Grid
from jaxce.layered.band_trend import for_each_band, terms_by_band
from jaxce.measurement.cells_with_errors import cell_measurement
from jaxce.measurement.observations import (
    Observations,
    check_design,
    design_matrix,
)
from jaxce.measurement.precise_data import Bands, precise_data, with_weighted_trend
from jaxce.protocols import Measurement
from jaxce.workflow.data.dates import continued, with_dates
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.layers import TIME
from jaxce.workflow.data.readings import Readings
from jaxce.workflow.data.unwanted_gaps import unwanted_gaps


class ConvergenceWarning(UserWarning):
    """An estimator stopped before it met its stopping rule."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What a fit or a fill works on. Arrays have the shape ``(scenes, *grid.shape)``.

    Attributes:
        values: The data on the transformed scale, with NaN at gaps and at excluded cells.
        excluded: The cells that are neither data nor to be filled.
        trend: The name of a polynomial, covariates by name, or None beside a known mean.
        mean: The known mean; 0 beside a trend.
        trend_is_default: Whether the user gave neither a trend nor a mean.
        unwanted: The gaps that the user does not want filled.
        error_sd: The sd of each datum's own error on the transformed scale, or None.
        readings: The data of a family, or None if they are Gaussian and have no bounds.
    """

    geometry: Geometry
    values: np.ndarray
    excluded: np.ndarray
    trend: str | dict[str, np.ndarray] | None
    mean: np.ndarray
    transform: str | None
    trend_is_default: bool
    unwanted: np.ndarray
    error_sd: np.ndarray | None = field(default=None, kw_only=True)
    readings: Readings | None = field(default=None, kw_only=True)

    is_scattered: ClassVar[bool] = False

    @property
    def grid(self) -> Grid:
        """The lattice on which the data lie."""
        return self.geometry.grid

    @property
    def given_values(self) -> np.ndarray:
        """The data on their own scale."""
        return self.geometry.values

    @property
    def bands(self) -> Bands:
        """Which cells belong to which band."""
        return self.geometry.band_axis

    def overview(self) -> "Problem":
        """Return the data on the geometry's lattice, from which starting values are taken."""
        return self

    def placed(self, cov: Covariance) -> Covariance:
        """Turn a model along the geometry's axes into one on the problem's grid."""
        return cov

    @property
    def observed(self) -> np.ndarray:
        """A boolean array that is true where there are data."""
        return ~np.isnan(self.values)

    @property
    def wanted(self) -> np.ndarray:
        """The cells that get a value in the result, observed ones included."""
        return ~(self.excluded | self.unwanted)

    @property
    def trend_name(self) -> str:
        """The trend's name: that of the polynomial, or else "covariates" or "known"."""
        return "covariates" if isinstance(self.trend, dict) else self.trend or "known"

    @property
    def own_errors(self) -> np.ndarray | None:
        """The ``error_sd`` that the user gave, on the transformed scale, and not a stand-in's."""
        if self.readings is None:
            return self.error_sd
        known = self.readings.known
        return known if self.readings.bounds is not None and known.any() else None

    def terms(self) -> dict[str, np.ndarray]:
        """Return each term of the trend at every cell, by the name of its coefficient.

        Each band has its own copy of every term, named as "mean[0]" is.
        """
        return self._terms_at(None)

    def _terms_at(self, points: list[np.ndarray] | None) -> dict[str, np.ndarray]:
        """Compute ``terms`` at the geometry's cells or at points, given by one array per axis."""
        grid, axis = self.geometry.grid, self.geometry.band_axis
        if isinstance(self.trend, dict):
            terms = for_each_band({"mean": np.ones(()), **self.trend}, grid, axis, points)
        else:
            terms = terms_by_band(self.trend, grid, axis, points)
        return {name: np.broadcast_to(term, self.values.shape) for name, term in terms.items()}

    def with_trend(self, trend: str) -> "Problem":
        """Return a copy of the problem with this polynomial trend."""
        return replace(self, trend=trend)

    @property
    def unseen(self) -> np.ndarray:
        """The cells of a stack of dates at whose site nothing was ever observed, such as land."""
        dates = self.observed.any(axis=(0, *range(2, self.values.ndim))).sum()
        if TIME not in self.geometry.layers or dates < 2:  # One date cannot tell land from clouds.
            return np.zeros(self.values.shape, bool)
        seen = self.observed.any(axis=tuple(range(1 + len(self.geometry.layers))))
        return np.broadcast_to(~seen, self.values.shape)

    def limited_to(
        self, max_distance: float | None = None, holes_only: bool = False, fill_unseen: bool = False
    ) -> "Problem":
        """Return a copy that leaves some gaps unfilled, as the keywords of ``fill`` say."""
        if not isinstance(fill_unseen, bool | np.bool_):
            raise ValueError(f"fill_unseen is True or False, not {fill_unseen!r}.")
        gaps, map_axes = ~self.observed & ~self.excluded, self.geometry.map_axes
        units = {self.geometry.units[axis] for axis in map_axes} - {"", "cells"}
        if max_distance is not None and len(units) > 1:
            raise ValueError(
                f"max_distance needs one unit, but the axes are in {' and '.join(sorted(units))}. "
                "Pass spacing= in one unit."
            )
        unwanted = unwanted_gaps(self.observed, gaps, self.grid, map_axes, max_distance, holes_only)
        if not fill_unseen and self.observed.any():
            unwanted |= self.unseen & gaps
        return replace(self, unwanted=unwanted)

    def at_dates(self, dates: Any) -> "Problem":
        """Return a copy whose results are layers at these dates, or itself for None.

        A new date is masked, or left unfilled, where all others are.
        """
        if dates is None:
            return self
        geometry, trend = with_dates(self.geometry, dates), self.trend
        count, new = geometry.grid.shape[0], geometry.grid.shape[0] - self.grid.shape[0]

        def extended(array: np.ndarray, layer: np.ndarray | np.bool_) -> np.ndarray:
            return np.concatenate([array, np.repeat(layer, new, axis=1)], axis=1)

        errors, readings = self.error_sd, self.readings
        if isinstance(trend, dict):
            trend = {
                name: continued(term, self.excluded, count, name) for name, term in trend.items()
            }
        return replace(
            self,
            geometry=geometry,
            values=extended(self.values, np.nan * self.values[:, :1]),
            excluded=extended(self.excluded, self.excluded.all(axis=1, keepdims=True)),
            unwanted=extended(self.unwanted, (~self.wanted).all(axis=1, keepdims=True)),
            error_sd=None if errors is None else extended(errors, 0 * errors[:, :1]),
            readings=readings and readings.with_more_dates(new),
            trend=trend,
            mean=continued(self.mean, self.excluded, count, "mean")
            if self.mean.ndim
            else self.mean,
        )

    def at_own_dates(self) -> "Problem":
        """Return the problem without the layers that ``at_dates`` added."""
        if self.geometry.shown is None:
            return self
        window = slice(self.geometry.own_dates), *[slice(None)] * (self.grid.ndim - 1)
        own = self.part(slice(None), window)
        return replace(own, geometry=replace(own.geometry, shown=None))

    def part(self, scenes: slice, window: tuple[slice, ...] | None = None) -> "Problem":
        """Return the problem of some scenes, cut to a window of one slice per lattice axis."""
        window = window or (slice(None),) * self.grid.ndim
        cut, trend = (scenes, *window), self.trend
        return replace(
            self,
            geometry=self.geometry.part(scenes, window),
            values=self.values[cut],
            excluded=self.excluded[cut],
            unwanted=self.unwanted[cut],
            error_sd=None if self.error_sd is None else self.error_sd[cut],
            readings=self.readings and self.readings.changed(lambda own: own[cut]),
            trend={n: term[cut] for n, term in trend.items()} if isinstance(trend, dict) else trend,
            mean=self.mean[cut] if self.mean.ndim else self.mean,
        )

    def without(self, hidden: np.ndarray) -> "Problem":
        """Return a copy of the problem in which these cells are gaps too."""
        geometry = replace(self.geometry, values=np.where(hidden, np.nan, self.geometry.values))
        return replace(self, geometry=geometry, values=np.where(hidden, np.nan, self.values))

    def without_randomness(self) -> "Problem":
        """Return the problem of constant data, to which no family adds noise. Bounds stay."""
        return self if self.readings and self.readings.bounds else replace(self, readings=None)

    def precise_part(self) -> "Problem":
        """Return the problem without the data whose errors are much larger than the field.

        It is the problem itself if there are none, or if the others cannot determine the trend.
        """
        if self.error_sd is None:
            return self
        hidden, usable = self.observed, self.usable()
        precise = precise_data(self.scenes(), self.grid, self.bands)[1]
        hidden[usable] &= ~np.reshape(precise, (-1, *self.grid.shape))
        part = self.without(hidden)
        try:
            part.usable()
        except ValueError:
            return self
        return part if hidden.any() else self

    def wanted_window(self) -> tuple[slice, ...]:
        """Return the box around all wanted cells if it is much smaller than the grid.

        Otherwise the window is the whole grid.

        Under a stationary covariance, the cells outside it change nothing inside.
        """
        whole, wanted = (slice(None),) * self.grid.ndim, np.asarray(self.wanted.any(0))
        if not self.unwanted.any() or not wanted.any():
            return whole
        window = list(whole)
        for axis in np.flatnonzero(~np.array(self.grid.periodic)):
            cells = np.flatnonzero(
                np.moveaxis(wanted, axis, 0).reshape(wanted.shape[axis], -1).any(1)
            )
            # The margin leaves every axis the three cells that a quadratic trend needs.
            window[axis] = slice(max(cells[0] - 2, 0), cells[-1] + 3)
        # A new shape costs a compilation, which a small saving would not pay for.
        return tuple(window) if wanted[tuple(window)].size <= wanted.size / 2 else whole

    def lies_on_trend(self) -> bool:
        """Return whether the data are constant, or otherwise fit their trend exactly.

        Data with errors never count, since they leave the trend uncertain. Nor do counts, which
        are random even where the field is constant.
        """
        if self.error_sd is not None and self.error_sd.any():
            return False
        if (readings := self.readings) is not None:
            seen = readings.values[self.observed]
            if not readings.family.nugget_is_noise or (seen != seen[:1]).any():
                return False
        if self.observed.sum() < len(self.terms()) * len(self.usable()) + 2:
            return False
        scenes = self.scenes()
        round_off = 20 * np.finfo(float).eps * np.linalg.norm(scenes.ordinary)
        return bool(np.linalg.norm(scenes.columns[..., 0]) <= round_off)

    def dry_scenes(self) -> list[int]:
        """Return the replicates whose level is infinite, such as a day without any rain.

        At that level their likelihood is 1, so they say nothing of the covariance.
        """
        if self.readings is None or self.trend is None or len(self.values) == 1:
            return []
        return np.flatnonzero(self.readings.common_sides).tolist()

    def usable(self) -> np.ndarray:
        """Return the numbers of the scenes whose data determine their trend; raise if none do.

        Dry scenes count only if there are no others, and are then treated as a single one is.
        """
        terms, usable, problems = self.terms(), [], []
        for scene, observed in enumerate(self.observed):
            own = {name: term[scene] for name, term in terms.items()}
            try:
                check_design(design_matrix(own, self.grid, np.dtype(float)), list(own), observed)
                usable.append(scene)
            except ValueError as problem:
                problems.append(problem)
        if not usable:
            raise problems[0]
        dry = self.dry_scenes()
        return np.array([scene for scene in usable if scene not in dry] or usable)

    def measurement(self, scene: int) -> Measurement:
        """Return how the scene of this number was measured. Other kinds of data override this."""
        errors = None if self.error_sd is None else self.error_sd[scene]
        return cell_measurement(self.values[scene], errors)

    def observations(self, scene: int) -> Observations:
        """Return the data and the trend of the scene of this number, made ready for the solvers."""
        terms = {name: term[scene] for name, term in self.terms().items()}
        design = design_matrix(terms, self.grid, np.dtype(float))
        data, measurement = self.values[scene].ravel(), self.measurement(scene)
        prepared = Observations.of_measurement(measurement, data, design, self.known_mean(scene))
        return with_weighted_trend(prepared, self.grid, self.bands)

    def known_mean(self, scene: int) -> np.ndarray:
        """Return the known mean of the scene of this number, at every cell."""
        return np.broadcast_to(self.mean[scene] if self.mean.ndim else self.mean, self.grid.shape)

    def scenes(self) -> Observations:
        """Stack the ``observations`` of all usable scenes along a first axis."""
        return stack_trees(self.observations(scene) for scene in self.usable())


def separate_ranges(cov: Covariance, geometry: Geometry) -> Covariance:
    """Replace each shared free range by one free range per axis, if the axes' units differ."""
    if len(geometry.unit_groups) == 1:
        return cov
    families = []
    for family, axes in zip(cov.families(), cov.family_axes(geometry.grid.ndim), strict=True):
        one_unit = any(set(axes) <= set(group) for group in geometry.unit_groups)
        if getattr(family, "range", 0) is None and not one_unit:
            family = replace(family, range=(None,) * len(axes))  # type: ignore[call-arg]
        families.append(family)
    return cov.with_families(iter(families))


def seed_and_key(seed: int | None) -> tuple[int, jax.Array]:
    """Return the seed and its random key. For None, a fresh seed is drawn."""
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number, at least 0, not {seed!r}.")
    return int(seed), key_from(np.int64(seed))


@compiled
def key_from(seed: np.int64) -> jax.Array:
    """Return ``jax.random.key(seed)``, by a program that the command can store."""
    return jax.random.key(seed)


def warn_of_unusable(problem: Problem, consequence: str) -> None:
    """Say how many replicates have too few data for their own trend, or are dry."""
    count = len(problem.values)
    unusable = set(range(count)) - set(problem.usable())
    dry = unusable.intersection(problem.dry_scenes())
    of_dry = f"have no level, being all 0 or all successes, and {consequence}"
    if problem.readings is not None and problem.readings.bounds is not None:
        of_dry = "lie all at one bound. Their gaps get that value, with an sd of 0"
    for scenes, words in (
        (unusable - dry, f"have too few data for their own trend, and {consequence}"),
        (dry, of_dry),
    ):
        if scenes:
            warnings.warn(f"{len(scenes)} of {count} scenes {words}.", stacklevel=4)
