"""The data that a fit serves: its own, or others that are posed as those were."""

import functools
import warnings
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import xarray as xr

from jaxce import thresholds
from jaxce.measurement.observations import Trend
from jaxce.workflow.data.geometry import Geometry, locate
from jaxce.workflow.data.grid_posing import pose_located
from jaxce.workflow.data.input_types import Data, Layer, Mask, Spacing
from jaxce.workflow.data.layers import BAND, TIME, LayerRequest, check_same_bands
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.points import Points, is_scattered
from jaxce.workflow.data.problem import ConvergenceWarning, Problem, seed_and_key
from jaxce.workflow.fit.posing import pose_scattered
from jaxce.workflow.fit.record import CONSTANT, FitRecord
from jaxce.workflow.tiles.filling import TiledFill
from jaxce.workflow.tiles.raster import Raster, refuse_with_tiles

FITTED_KEYWORDS = ("transform", "family", "bounds")  # Other data take these from the fit.


@dataclass(frozen=True, eq=False, repr=False)
class FitWithData(FitRecord):
    """A fit's record, and the problem that it was fitted to unless it was loaded from a file."""

    _problem: Problem | None = None

    def _own_problem(self) -> Problem:
        if self._problem is None:
            raise ValueError("A loaded fit holds no data; pass them, as in fit.fill(data).")
        return self._problem

    def _pose(
        self,
        data: Data,
        trend: Trend = None,
        mean: Layer | None = None,
        spacing: Spacing | None = None,
        mask: Mask | None = None,
        replicates: str | int | None = None,
        bytes_per_cell: float = thresholds.FIT_BYTES_PER_CELL,
        time: str | int | None = None,
        bands: str | int | None = None,
        error_sd: Layer | None = None,
        **knowns: Any,
    ) -> Problem:
        """Pose other data for this fit, and raise unless its ranges mean the same on them."""
        keywords = self._keywords_for(data, trend, mean, error_sd, **knowns)
        geometry = self._locate(data, spacing, replicates, time, bands)
        return pose_located(geometry, mask=mask, bytes_per_cell=bytes_per_cell, **keywords)

    def _raster(
        self,
        data: Data | None,
        trend: Trend = None,
        mean: Layer | None = None,
        error_sd: Layer | None = None,
        **keywords: Any,
    ) -> Raster:
        """Do what ``_pose`` does, for a fill by tiles. By default the data are the fitted ones."""
        setting, layout = self._setting, ("spacing", "replicates", "time", "bands")
        if setting.scattered:
            raise ValueError("Tiles are for rasters, and this is a fit to Points.")
        if self.method == CONSTANT:
            raise ValueError("The fitted data were constant, so this fit cannot fill by tiles.")
        refuse_with_tiles(embedding=setting.embedding, family=setting.family)
        own: dict[str, Any] = {name: keywords.get(name) for name in layout}
        if data is None:
            problem = self._own_problem()
            if setting.has_errors or any(x is not None for x in (trend, mean, *keywords.values())):
                raise ValueError("Pass the data too, as in fit.fill(data, tiles=...), with these.")
            data, keywords["mask"] = (
                problem.geometry.template,
                problem.geometry.wrap(problem.excluded),
            )
            if not any(setting.units[-2:]):
                own["spacing"] = keywords["spacing"] = setting.grid.spacing[-2:]
        keywords |= self._keywords_for(data, trend, mean, error_sd)
        del keywords["detection_limit"]  # It goes with a logarithm and bounds, which are refused.
        return Raster.of(data, functools.partial(self._locate, **own), **keywords)

    def _fill_tiles(self, work: TiledFill, trend: str | None, seed: int | None) -> xr.Dataset:
        """Fill a surveyed raster with this fit's covariance, and by default its seed."""
        attrs = self._result_attributes("Filling")
        seed = self.seed if seed is None else seed_and_key(seed)[0]
        return work.fill(self.covariance, trend, seed).assign_attrs(attrs)

    def _result_attributes(self, doing: str) -> dict[str, object]:
        """Return what a result records of this fit, and warn if it did not converge."""
        if not self.converged:
            warnings.warn(f"{doing} with a fit that did not converge.", ConvergenceWarning, 4)
        return {"jaxce_method": self.method, "jaxce_converged": int(self.converged)}

    def _keywords_for(
        self, data: Data, trend: Trend, mean: Layer | None, error_sd: Layer | None, **knowns: Any
    ) -> dict[str, Any]:
        """Return the trend, the errors and the law of other data, with the fit's as defaults."""
        setting = self._setting
        if is_scattered(data):
            raise ValueError(
                "This is a fit to a grid. Fit the Points, or the list of the scene and them."
            )
        if setting.has_errors and error_sd is None:
            raise ValueError(
                "The fit was made with error_sd, so its covariance leaves those errors out. Pass "
                "these data's as error_sd=, or 0 if they have none."
            )
        if trend is None and mean is None:
            trend, mean = self._inherited_mean()
        return {"trend": trend, "mean": mean, "error_sd": error_sd} | self._inherited_law(**knowns)

    def _locate(
        self,
        data: Data,
        spacing: Spacing | None,
        replicates: str | int | None,
        time: str | int | None,
        bands: str | int | None,
    ) -> Geometry:
        """Find the lattice of other data, with the fit's axes and in its units."""
        setting = self._setting
        if isinstance(data, xr.DataArray | xr.Dataset):
            sizes = dict(data.sizes)
        else:
            sizes = {f"dim_{axis}": size for axis, size in enumerate(np.shape(cast(Any, data)))}
        if replicates is None and setting.replicates in sizes:
            stacked = sum(size > 1 for size in sizes.values()) > setting.grid.ndim
            replicates = setting.replicates if stacked else None
        own = {
            kind: dim
            for kind, dim in zip(setting.layers, setting.dims, strict=False)
            if dim in sizes
        }
        if time is None and bands is None:
            time, bands = own.get(TIME), own.get(BAND)
        model = None if self.method == CONSTANT else self.covariance
        layers = LayerRequest(time, bands, model, automatic=bool(setting.layers))
        geometry = locate(data, spacing=spacing, stack=replicates, layers=layers)
        check_same_bands(setting.bands, geometry.band_labels)
        if geometry.grid.ndim != setting.grid.ndim:
            raise ValueError(
                f"The fit has {setting.grid.ndim} axes {setting.dims}, but these data have "
                f"{geometry.grid.ndim} {geometry.dims}."
            )
        if set(geometry.dims) == set(setting.dims) and geometry.dims != setting.dims:
            raise ValueError(f"The fit's axes are {setting.dims}; transpose the data to match.")
        units = ({*each.units} - {"bands"} for each in (geometry, setting))
        if spacing is None and {"cells"} in units and geometry.grid.is_regular:
            geometry = geometry.with_spacing(setting.grid.spacing)
        elif spacing is None and geometry.units != setting.units:
            raise ValueError(
                f"The fit's ranges are in {setting.units}, but these data's axes are in "
                f"{geometry.units}. Pass spacing= in the fit's units."
            )
        return geometry

    def _inherited_law(self, exposure: Any = None, trials: Any = None) -> dict[str, Any]:
        """Return the keywords that say how other data come from the field."""
        setting, knowns = self._setting, {"exposure": exposure, "trials": trials}
        if setting.family and setting.has_exposure and exposure is None and trials is None:
            name = setting.family.known_name
            raise ValueError(f"The fit was made with {name}; pass these data's as {name}=.")
        return {
            name: getattr(setting, name) for name in (*FITTED_KEYWORDS, "detection_limit")
        } | knowns

    def _as_fitted(self, problem: Problem) -> Problem:
        """Give data that hold the fitted ones the trend and the family that the fit has found."""
        own = self._own_problem()
        problem = problem.with_trend(self._setting.trend) if problem.trend_is_default else problem
        if problem.readings is None or own.readings is None:
            return problem
        if np.array_equal(problem.observed, own.observed):  # They can keep their stand-ins.
            return replace(problem, values=own.values, error_sd=own.error_sd, readings=own.readings)
        return replace(
            problem, readings=replace(problem.readings, family=own.readings.family, free=())
        )

    def _inherited_mean(self) -> tuple[Trend, float | None]:
        """Return the fit's trend or known mean, for other data."""
        setting = self._setting
        if setting.trend == "covariates":
            names = ", ".join(setting.covariates)
            raise ValueError(f"The fit has the covariates {names}; pass these data's as trend=.")
        if setting.trend != "known":
            return setting.trend, None
        if setting.mean is None:
            raise ValueError("The fit has an array as its known mean; pass these data's as mean=.")
        return None, setting.mean

    def _points(
        self, data: Any, trend: Trend = None, mean: Any = None, **keywords: Any
    ) -> PointProblem:
        """Return the fitted points, or pose others for this fit."""
        if data is None:
            if any(value is not None for value in (mean, *keywords.values())):
                raise ValueError("mean, error_sd and time need data to describe.")
            return cast(PointProblem, self._own_problem())
        if not is_scattered(data):
            raise ValueError("This is a fit to Points, so other data must be Points too.")
        setting = self._setting
        if setting.has_errors and isinstance(data, Points) and data.error_sd is None:
            raise ValueError(
                "The fit was made with error_sd, so its covariance leaves those errors out. Give "
                "these Points theirs, or 0 if they have none."
            )
        if trend is None and mean is None:
            trend, mean = self._inherited_mean()
        if keywords.get("time") is None and TIME in setting.layers:
            keywords["time"] = setting.dims[0]
        keywords["was_estimated"] = bool(self.mc_error)
        model = None if self.method == CONSTANT else self.covariance
        keywords |= self._inherited_law(keywords.get("exposure"), keywords.get("trials"))
        problem = pose_scattered(data, model, None, trend=trend, mean=mean, **keywords)
        geometry = problem.geometry
        check_same_bands(setting.bands, geometry.band_labels)
        if (geometry.dims, geometry.units) != (setting.dims, setting.units):
            raise ValueError(
                f"The fit's axes are {setting.dims} in {setting.units}, but these points have "
                f"{geometry.dims} in {geometry.units}."
            )
        return problem
