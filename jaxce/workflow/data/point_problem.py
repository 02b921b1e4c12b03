"""Scattered data as a ``Problem``, in which each datum is one cell of a one-dimensional grid."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jaxce.covariance import Covariance
from jaxce.covariance.parameters import has_unknowns
from jaxce.embedding.choice import check_model
from jaxce.estimate.unknowns import needs_fit
from jaxce.grid import Grid
from jaxce.measurement.observations import Trend, trend_terms
from jaxce.measurement.precise_data import precise_data
from jaxce.scattered import AtPoints
from jaxce.scattered.entries import check_formula
from jaxce.scattered.sites import Sites, curve_places, group_numbers, places_in_groups
from jaxce.workflow.data.grid_posing import covariates
from jaxce.workflow.data.labelled import as_labelled
from jaxce.workflow.data.layers import Dimension
from jaxce.workflow.data.placing import positions_on, raster_at
from jaxce.workflow.data.point_geometry import geometry_around
from jaxce.workflow.data.points import Coordinates, Points, as_numbers_or_dates, is_table
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readings import Law
from jaxce.workflow.data.suitability import warn_of_sentinels
from jaxce.workflow.data.transforms import TRANSFORMS, apply_transform

FOR_GRIDS = {
    "spacing": "they have their own coordinates",
    "mask": "leave out those rows, or mask the result with where()",
    "replicates": "give them dates, or fit each set alone",
    "bands": "give the values one column for each variable",
    "error_sd": "give it to Points(coordinates, values, error_sd)",
    "regions": "their model is the same everywhere",
    "embedding": "they lie on no torus",
    "holes_only": "use max_distance",
    "fill_unseen": "every cell of their map is filled",
}


def refuse_grid_options(**options: object) -> None:
    """Refuse any of these options that is given, since it is meant for grids."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"{name} does not apply to Points: {FOR_GRIDS[name]}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class PointProblem(Problem):
    """A problem whose arrays have the shape ``(1, points)``.

    Its geometry is that of the model's axes. A point without a value is one to predict at.

    Attributes:
        positions: ``(points, axes)`` on the geometry's grid, with the band's number along bands.
        given: The values on the data's own scale.
        coordinates: The positions as the user gave them, if they were given as points.
        rasters: Those covariates that were given as rasters, by name.
        known_raster: The exposure or the trials, if they were given as a raster.
        lattice: The grid whose cells the first points are, if there is one.
        left_out: The number of the user's rows that lack a position or a value.
        scene: A scene whose cells are among the points.
    """

    positions: np.ndarray
    given: np.ndarray
    coordinates: Coordinates | None = None
    rasters: dict[str, xr.DataArray] = field(default_factory=dict)
    known_raster: xr.DataArray | None = None
    lattice: Grid | None = None
    left_out: int = 0
    scene: xr.DataArray | None = None

    is_scattered: ClassVar[bool] = True

    @property
    def grid(self) -> Grid:
        return Grid(len(self.positions))

    @property
    def given_values(self) -> np.ndarray:
        return self.given

    @property
    def bands(self) -> np.ndarray | None:
        axis = self.geometry.band_axis
        return None if axis is None else self.positions[:, axis].astype(int)

    def terms(self) -> dict[str, np.ndarray]:
        return self._terms_at(list(self.positions.T))

    def without(self, hidden: np.ndarray) -> "PointProblem":
        values, given = (np.where(hidden, np.nan, each) for each in (self.values, self.given))
        return replace(self, values=values, given=given)

    def take(self, points: np.ndarray) -> "PointProblem":
        """Return the problem of these points alone."""
        arrays = "values", "given", "excluded", "unwanted", "error_sd", "mean"
        cut = {n: own[:, points] for n in arrays if np.ndim(own := getattr(self, n))}
        if isinstance(self.trend, dict):
            cut["trend"] = {name: term[:, points] for name, term in self.trend.items()}
        cut["readings"] = self.readings and self.readings.changed(lambda own: own[:, points])
        coordinates = self.coordinates and self.coordinates.take(points)
        return replace(
            self, positions=self.positions[points], coordinates=coordinates, lattice=None, **cut
        )

    def overview(self) -> Problem:
        """Put each residual from the trend in the nearest cell of the geometry's lattice."""
        grid = self.geometry.grid
        residuals, precise = (x[0] for x in precise_data(self.scenes(), self.grid, self.bands))
        cells = np.round(self.positions[precise] / grid.spacing).astype(int).T
        values = np.full((1, *grid.shape), np.nan)
        values.flat[np.ravel_multi_index(tuple(cells), grid.shape, "clip")] = residuals[precise]
        nowhere = np.zeros(values.shape, bool)
        return Problem(self.geometry, values, nowhere, None, np.zeros(()), None, False, nowhere)

    def placed(self, cov: Covariance) -> AtPoints:
        repeats = np.zeros(len(self.positions))
        if self.geometry.layers:
            # A datum not yet taken is the next one at its place.
            order = np.argsort(np.where(self.observed, 0, 1 + self.unwanted)[0], kind="stable")
            repeats[order] = places_in_groups(group_numbers(self.positions[order]))
        return AtPoints(cov, Sites(self.positions, repeats, self.geometry.grid))


def is_raster(covariate: object) -> bool:
    """Whether a covariate is a labelled array along axes of its own, and not along the points."""
    if not isinstance(covariate, xr.DataArray):
        return False
    return covariate.squeeze().ndim > 1 or (
        covariate.ndim == 1
        and covariate.dims[0] in covariate.indexes
        and covariate[covariate.dims[0]].dtype.kind == "f"
    )


def named_point_covariates(trend: Any, count: int) -> dict[str, Any]:
    """Return the covariates by name, from a table, a dict, a list or one array."""
    if is_table(trend) and not isinstance(trend, dict):
        trend = {name: trend[name] for name in trend}
    elif hasattr(trend, "name") and not isinstance(trend, Mapping):
        trend = [trend]
    elif isinstance(trend, list | tuple) and trend and np.ndim(trend[0]) == 0:
        trend = np.asarray(trend)
    return covariates(trend, (count,))


def covariate_at(covariate: Any, name: str, coordinates: Coordinates) -> np.ndarray:
    """Return a covariate at each of these points. It is NaN where it or the position is unknown."""
    if is_raster(covariate):
        values, known = np.full(len(coordinates), np.nan), coordinates.known
        values[known] = raster_at(as_labelled(covariate), coordinates.take(known))
        return values
    if np.size(covariate) != len(coordinates):
        raise ValueError(
            f"The covariate {name} has shape {np.shape(covariate)}, but there are "
            f"{len(coordinates):,} points. Give one value for each, or a raster with coordinates."
        )
    return as_numbers_or_dates(np.ravel(covariate), f"The covariate {name}", dates=False)


def known_at(known: Any, name: str, coordinates: Coordinates) -> np.ndarray:
    """Return the exposure or the trials at each of these points, from one number or a covariate."""
    if np.ndim(known):
        return covariate_at(known, name, coordinates)
    return np.full(len(coordinates), float(known))


def has_noise(cov: Covariance | None) -> bool:
    """Whether two data at one place can differ under this model."""
    if cov is None:
        return True
    amplitudes = [
        [entry.value for entry in term.entries().values() if entry.declaration.is_noise]
        for term in cov.noise_terms()
    ]
    return any(all(has_unknowns(value) or np.any(value) for value in own) for own in amplitudes)


def without_copies(problem: PointProblem, cov: Covariance | None, estimated: bool) -> PointProblem:
    """Leave out exact data that only repeat others, and refuse those that cannot both be right.

    If every repeated place has the same value again, those are copies and not measurements.
    They would drive a nugget that is ``estimated`` to 0, and make a matrix without one singular.
    """
    exact = np.arange(len(problem.positions))
    exact = exact if problem.error_sd is None else np.flatnonzero(problem.error_sd[0] == 0)
    groups = group_numbers(problem.positions[exact])
    firsts = exact[np.unique(groups, return_index=True)[1]][groups]
    differing = np.flatnonzero(problem.values[0, exact] != problem.values[0, firsts])
    if len(differing) and not has_noise(cov):
        pair, columns = [firsts[differing[0]], exact[differing[0]]], problem.coordinates.columns  # type: ignore[union-attr]
        place = ", ".join(f"{name} = {own[pair[0]]}" for name, own in columns.items())
        raise ValueError(
            f"The place {place} has two values, {problem.given[0, pair].tolist()}, but the model "
            "has no nugget. Add a Nugget(), give them an error_sd, or average them."
        )
    copies = exact[exact != firsts]
    if len(differing) or not len(copies) or (has_noise(cov) and not estimated):
        return problem
    warnings.warn(
        f"{len(copies):,} value(s) repeat another at the same place exactly, and are left out as "
        "copies.",
        stacklevel=5,
    )
    return problem.take(np.setdiff1d(np.arange(len(problem.positions)), copies))


def pose_points(
    points: Points,
    covariance: Covariance | None,
    *,
    trend: Trend = None,
    mean: Any = None,
    transform: str | None = None,
    time: Dimension = None,
    descending: Collection[str] = (),
    was_estimated: bool = False,
    **family: Any,
) -> PointProblem:
    """Check scattered data and their options. Each value that is not NaN becomes one point.

    ``descending`` names the axes that run as a scene's do. ``was_estimated`` says that the
    covariance comes from a fit, so that the data lose their copies as that fit's did. The
    keywords in ``family`` make a ``Law``.
    """
    has_errors = points.error_sd is not None and points.error_sd.any()
    law = Law.of(transform, points.error_sd if has_errors else None, **family)
    if mean is not None and trend is not None:
        raise ValueError("Give either a trend to estimate or a known mean, not both.")
    if mean is not None and (np.ndim(mean) or not np.isfinite(mean)):
        raise ValueError("For Points, mean is one finite number. Subtract one that varies.")
    rows, bands = np.nonzero(~np.isnan(points.values))
    for number in np.setdiff1d(np.arange(len(points.variables)), bands):
        raise ValueError(f"The variable {points.variables[number]} has no value; leave it out.")
    geometry = geometry_around(
        points.coordinates.take(rows), points.variables, time, covariance, descending
    )
    if covariance is not None:
        check_model(covariance, geometry.grid, complete=False)
        check_formula(covariance)
    positions = positions_on(geometry, points.coordinates.take(rows))
    if geometry.band_axis is not None:
        positions[:, geometry.band_axis] = bands
    given, checked, rasters = points.values[rows, bands][None], None, {}
    values, errors, readings = given, None, None
    if law.family is not None:
        numbers = known_at(law.known, law.known_name, points.coordinates)[None, rows]
        values, readings = law.read(given, numbers, transform)
    if points.error_sd is not None and has_errors:
        errors = TRANSFORMS[transform].error_sd(values, points.error_sd[rows, bands][None])
    values = apply_transform(values, transform)
    for number, name in enumerate(points.variables):
        warn_of_sentinels(given[0, bands == number], name)
    if trend is None or isinstance(trend, str):
        checked = None if mean is not None else trend or "constant"
        trend_terms(checked, geometry.grid)
    else:
        named = named_point_covariates(trend, len(points.coordinates))
        rasters = {name: own for name, own in named.items() if is_raster(own)}
        checked = {
            n: covariate_at(own, n, points.coordinates)[None, rows] for n, own in named.items()
        }  # type: ignore[assignment]
        for name, term in checked.items():  # type: ignore[union-attr]
            if missing := np.sum(~np.isfinite(term)):
                raise ValueError(
                    f"The covariate {name} is missing at {missing:,} point(s), or they lie outside "
                    "its raster. Leave those points out, or fill it first."
                )
    nowhere = np.zeros(values.shape, bool)
    problem = PointProblem(
        geometry,
        values,
        nowhere,
        checked,
        np.asarray(mean or 0.0, float),
        transform,
        trend is None and mean is None,
        nowhere,
        error_sd=errors,
        readings=readings and readings.with_errors(errors),
        positions=positions,
        given=given,
        coordinates=points.coordinates.take(rows),
        rasters=rasters,
        known_raster=law.known if is_raster(law.known) else None,
        left_out=points.left_out,
    )
    # In this order, neighbours in space are mostly neighbours in memory.
    along = np.argsort(curve_places(positions / geometry.grid.spacing), kind="stable")
    estimated = was_estimated or needs_fit(covariance)
    if readings is not None and readings.bounds is None:
        return problem.take(along)  # Such data differ at one place, or agree there, by chance.
    return without_copies(problem.take(along), covariance, estimated)


def as_points(problem: Problem, scene: int) -> PointProblem:
    """Return one scene of a gridded problem, with each of its cells as a point."""

    def flat(array: Any) -> Any:
        return array[scene].reshape(1, -1) if np.ndim(array) else array

    trend, grid = problem.trend, problem.grid
    return PointProblem(
        problem.geometry,
        flat(problem.values),
        flat(problem.excluded),
        {n: flat(term) for n, term in trend.items()} if isinstance(trend, dict) else trend,
        flat(problem.mean),
        problem.transform,
        problem.trend_is_default,
        flat(problem.unwanted),
        error_sd=flat(problem.error_sd),
        positions=grid.coordinates().reshape(-1, grid.ndim),
        given=flat(problem.given_values),
        lattice=grid,
    )
