"""The result of a fit."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import xarray as xr
from jax.sharding import Mesh

from jaxce import thresholds
from jaxce.embedding import Wrapped
from jaxce.measurement.neighbours import Neighbours
from jaxce.measurement.observations import Trend
from jaxce.workflow.data.grid_posing import POSING
from jaxce.workflow.data.input_types import Data, Layer, Mask, Spacing
from jaxce.workflow.data.point_problem import refuse_grid_options
from jaxce.workflow.data.problem import Problem, seed_and_key
from jaxce.workflow.data.targets import (
    Targets,
    coordinates_for,
    date_to_show,
    refuse_map_options,
    targets_at,
)
from jaxce.workflow.fill.maps import constant_dataset, fill_problem
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.point_results import MapRequest, point_table
from jaxce.workflow.fit.options import overruled_scaling
from jaxce.workflow.fit.other_data import FITTED_KEYWORDS, FitWithData
from jaxce.workflow.fit.record import CONSTANT
from jaxce.workflow.fit.saving import save_fit
from jaxce.workflow.fit.uncertainty import Uncertainty
from jaxce.workflow.report.intervals import figure_levels
from jaxce.workflow.report.local_parameters import local_maps
from jaxce.workflow.report.summary import early_stop_sentence, summarise
from jaxce.workflow.tiles.filling import TiledFill
from jaxce.workflow.tiles.raster import needs_tiles, refuse_with_tiles
from jaxce.workflow.tiles.wanted import Limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitWithData):
    """A fitted model, as ``jaxce.fit`` and ``jaxce.load`` return it.

    Attributes:
        covariance: The fitted covariance.
        params: By name, the covariance's parameters and the trend's coefficients. "mean" is the
            trend at the middle of the grid; with replicates each coefficient is an array.
        stderr: The standard errors of the parameters that were estimated.
        mc_error: The Monte Carlo errors of the covariance's parameters.
        intervals: 95% intervals ``(low, high)`` that respect the parameters' bounds. Where Wald's
            are unreliable they are profile-likelihood ones, which may be open-ended, and which are
            computed when they are first read. ``summary()`` says which.
        remarks: Which parameters are at a bound, or are not identified by the data.
        converged: Whether the estimator met its stopping rule.
        comparison: The candidates of the automatic model.
        details: Counts such as "iterations", and for EM the "torus" and the "invalid_steps".
    """

    _neighbours: Neighbours | None = None
    _progress: bool = True
    _map_movement: float | None = None  # As in ``Outcome``. Only ``fill`` makes such a fit.
    _uncertainty: Uncertainty | None = None

    def __repr__(self) -> str:
        return f"Fit({self.covariance!r}, method={self.method!r}, converged={self.converged})"

    def summary(self) -> str:
        """Return a table of the estimates, with their errors, remarks and warnings."""
        return summarise(self, self._setting, self._map_movement)

    def fill(
        self,
        data: Data | None = None,
        *,
        draws: int = 0,
        denoise: bool = False,
        quantiles: Sequence[float] | None = None,
        sd_error: float = 0.03,
        parameter_uncertainty: bool = False,
        max_distance: float | None = None,
        holes_only: bool = False,
        dates: Any = None,
        fill_unseen: bool = False,
        local_scale: bool | None = None,
        resolution: Spacing | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        tiles: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        mesh: Mesh | None = None,
        trend: Trend = None,
        mean: Layer | None = None,
        spacing: Spacing | None = None,
        mask: Mask | None = None,
        error_sd: Layer | None = None,
        replicates: str | int | None = None,
        time: str | int | None = None,
        bands: str | int | None = None,
        exposure: Layer | None = None,
        trials: Layer | None = None,
    ) -> xr.Dataset:
        """Fill the fitted data or, with the same covariance, other ``data``. See ``jaxce.fill``.

        Other data get their own trend coefficients. ``trend``, ``mean``, ``spacing``, ``mask``,
        ``error_sd``, ``replicates``, ``time`` and ``bands`` describe them as in ``jaxce.fit``; all
        but the mask and the errors default to the fit's. A fit that was made with ``error_sd``
        needs it for other data too, and so it is with ``exposure`` and ``trials``.
        The defaults of ``local_scale``, ``seed`` and ``progress`` are the fit's. A local scale is
        always estimated from the data that are filled. ``tiles`` gives a lazy result.

        For the fitted ``Points``, ``trend``, ``exposure`` and ``trials`` are those on the map.
        """
        if local_scale is not None:
            self = self._with_local_scale(local_scale)
        options = FillOptions(draws, denoise, sd_error, mesh, quantiles, parameter_uncertainty)
        knowns: dict[str, Any] = {"exposure": exposure, "trials": trials}
        if tiles is not None or needs_tiles(data, thresholds.KRIGING_BYTES_PER_CELL):
            refuse_with_tiles(dates=dates, resolution=resolution, like=like, **knowns)
            axes = {"spacing": spacing, "replicates": replicates, "time": time, "bands": bands}
            raster = self._raster(data, trend, mean, error_sd, mask=mask, **axes)
            shown = self._progress if progress is None else progress
            limits = Limits(max_distance, holes_only, fill_unseen)
            work = TiledFill.of(raster, tiles, limits, options.as_chosen_by(self._setting), shown)
            return self._fill_tiles(work, raster.trend, seed)
        if self._setting.scattered:
            refuse_grid_options(
                holes_only=holes_only,
                fill_unseen=fill_unseen,
                spacing=spacing,
                mask=mask,
                replicates=replicates,
                bands=bands,
            )
            on_map, of_data = (knowns, {}) if data is None else ({}, knowns)
            points = self._points(data, trend, mean, error_sd=error_sd, time=time, **of_data)
            request = MapRequest.of(
                points,
                resolution=resolution,
                like=like,
                dates=dates,
                max_distance=max_distance,
                trend=trend if data is None else None,
            )
            targets = request.targets.with_known(points, **on_map)
            return request.as_map(self._predict(points, targets, options, seed, progress), points)
        refuse_map_options(resolution, like)
        data_keywords = (
            trend,
            mean,
            spacing,
            mask,
            error_sd,
            replicates,
            time,
            bands,
            exposure,
            trials,
        )
        if data is not None:
            room = thresholds.DATA_BYTES_PER_CELL  # The part to be kriged is checked later.
            problem = self._pose(
                data, trend, mean, spacing, mask, replicates, room, time, bands, error_sd, **knowns
            )
            fit = self._without_neighbours()
        elif any(option is not None for option in data_keywords):
            raise ValueError(
                "trend, mean, spacing, mask and replicates need data to describe, as do time, "
                "bands, error_sd, exposure and trials."
            )
        else:
            problem, fit = self._own_problem(), self
        problem = problem.limited_to(max_distance, holes_only, fill_unseen).at_dates(dates)
        options.check(problem)
        return fit._fill(
            problem, options, self.seed if seed is None else seed_and_key(seed)[0], progress
        )

    def predict(
        self,
        coordinates: Any,
        *,
        data: Data | None = None,
        draws: int = 0,
        denoise: bool = False,
        quantiles: Sequence[float] | None = None,
        sd_error: float = 0.03,
        parameter_uncertainty: bool = False,
        trend: Trend = None,
        local_scale: bool | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        **keywords: Any,
    ) -> xr.Dataset:
        """Predict at any coordinates: ``trend + c' C^-1 (data - trend)``, and its sd.

        Args:
            coordinates: An array ``(points, axes)`` in the order and the units of the data's axes,
                a table with a column for each, or a GeoDataFrame. A row with a NaN gets NaN.
            data: Other data than the fitted ones. ``trend`` and the ``keywords``, such as ``mask``,
                then describe them as in ``fill``.
            parameter_uncertainty: As in ``jaxce.fill``.
            trend: The covariates at the coordinates. By default they are the table's columns of
                their names, or are interpolated from the rasters that the data had.
            keywords: Without other data, only the ``exposure`` or the ``trials`` at the
                coordinates. By default they are taken from the data's, as covariates are.

        Returns:
            A Dataset along "point": ``mean``, ``sd``, and any ``draws``, ``quantiles``, ``scale``.
            They are those of a datum not yet taken, with the nugget and no ``error_sd``, unless
            ``denoise`` is set.

        Example:
            >>> points = jaxce.Points([0.0, 2.0], [1.0, 3.0])
            >>> fit = jaxce.fit(points, jaxce.Exponential(1.0, 2.0), progress=False)
            >>> fit.predict([1.0])["mean"].values.round(3).tolist()
            [2.0]
        """
        for name in keywords.keys() - set(POSING) | keywords.keys() & set(FITTED_KEYWORDS):
            raise TypeError(f"predict got an unexpected keyword argument {name!r}")
        if local_scale is not None:
            self = self._with_local_scale(local_scale)
        knowns = {n: keywords.pop(n, None) for n in ("exposure", "trials") if data is None}
        if data is None and keywords:
            raise ValueError(f"{', '.join(keywords)} can only describe other data.")
        if self._setting.scattered:
            problem: Problem = self._points(data, trend=trend, **keywords)
        else:
            problem = self._own_problem() if data is None else self._pose(data, trend, **keywords)
        given = coordinates_for(problem.geometry, coordinates)
        targets = targets_at(problem, given, trend if data is None else None, coordinates)
        options = FillOptions(draws, denoise, sd_error, None, quantiles, parameter_uncertainty)
        return self._predict(
            problem, targets.with_known(problem, **knowns), options, seed, progress
        )

    def _with_local_scale(self, wanted: bool) -> "Fit":
        """Return the fit whose fills have a local scale, or have none."""
        setting = self._setting
        return self._changed(_setting=setting._replace(**overruled_scaling(setting, wanted)))

    def _predict(
        self,
        problem: Problem,
        targets: Targets,
        options: FillOptions,
        seed: int | None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Do what ``predict`` does, for data that are posed and targets that are placed."""
        options.check(problem)
        attrs = self._result_attributes("Predicting")
        if isinstance(self._setting.embedding, Wrapped):
            warnings.warn(
                "predict takes the covariance as written, not wrapped on the fit's torus.",
                stacklevel=3,
            )
        if self.method == CONSTANT and not problem.lies_on_trend():
            raise ValueError("The fitted data were constant, so this fit serves no data that vary.")
        table = point_table(
            problem,
            None if self.method == CONSTANT else self.covariance,
            targets,
            self._completed(options),
            self.seed if seed is None else seed_and_key(seed)[0],
            self._progress if progress is None else progress,
        )
        return table.assign_attrs(attrs)

    def _fill(
        self, problem: Problem, options: FillOptions, seed: int, progress: bool | None = None
    ) -> xr.Dataset:
        """Do what ``fill`` does, for data that are posed and options that are checked."""
        attrs = self._result_attributes("Filling")
        if self.method != CONSTANT:
            shown = self._progress if progress is None else progress
            known = self._setting.embedding, seed, shown, self._neighbours
            result = fill_problem(problem, self.covariance, self._completed(options), *known)
        elif problem.lies_on_trend():
            result = constant_dataset(problem, self.covariance, options, seed)
        else:
            raise ValueError(
                "The fitted data were constant, so this fit cannot fill data that vary, or that "
                "have an error_sd."
            )
        if self._map_movement is not None and self.converged:
            result.attrs["jaxce_early_stop"] = early_stop_sentence(self._map_movement)
            result.attrs["jaxce_map_movement"] = round(self._map_movement, 4)
        return result.assign_attrs(attrs)

    def _without_neighbours(self) -> "Fit":
        """Return a copy for other data."""
        return self._changed(_neighbours=None)

    def _changed(self, **fields: Any) -> "Fit":
        """Return a changed copy. Its intervals are passed on unread, since they may cost."""
        return replace(self, intervals=self.__dict__["intervals"], **fields)

    def _completed(self, options: FillOptions) -> FillOptions:
        """Add what the fit decides: the local scale, and any covariances to mix over."""
        options = options.as_chosen_by(self._setting)
        if not options.parameter_uncertainty or not self.mc_error:  # Nothing was estimated.
            return options
        if self._uncertainty is None:
            raise ValueError(
                "parameter_uncertainty needs the fitted data's likelihood, which a saved fit does "
                "not hold. Fit the data again."
            )
        return replace(options, alternatives=self._uncertainty.alternatives)

    def local_params(self) -> xr.Dataset:
        """Return maps of a nonstationary fit: its ``region`` and its components' parameters.

        Regions count from 1, and a cell is in that of its largest weight. In a blend a parameter
        is the components' weighted mean. A range is its geometric mean over all directions.
        """
        geometry = None if self._problem is None else self._problem.geometry
        return local_maps(self.covariance, self._setting.dims, geometry)

    def plot(self, result: xr.Dataset | None = None, *, progress: bool | None = None) -> "Figure":
        """Draw the data, the filled map, its sd, a draw, and the empirical and fitted variograms.

        Data with a family or bounds get no variograms.

        Args:
            result: What ``fill`` gave for the fitted data, to save computing it again.
        """
        from jaxce.workflow.report.figure import draw_fit

        problem = self._own_problem()
        if result is None:
            dates, levels = date_to_show(problem), figure_levels(problem)
            result = self.fill(draws=1, quantiles=levels, dates=dates, progress=progress)
        return draw_fit(problem, self.covariance, result)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit, without its data, as JSON that ``jaxce.load`` reads."""
        save_fit(self, path, overwrite=overwrite)
