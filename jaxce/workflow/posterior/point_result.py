"""The result of ``sample_posterior`` for scattered points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import xarray as xr

from jaxce.bayes.results import troubles
from jaxce.measurement.neighbours import NEIGHBOURS
from jaxce.measurement.observations import Trend
from jaxce.workflow.data.input_types import Spacing
from jaxce.workflow.data.point_problem import PointProblem, refuse_grid_options
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.point_results import MapRequest
from jaxce.workflow.posterior.chains import Chains, Sampling
from jaxce.workflow.posterior.draws import Draws
from jaxce.workflow.posterior.mixture import PARAMETER_DRAWS
from jaxce.workflow.posterior.point_export import point_groups
from jaxce.workflow.posterior.point_model import PointModel, vecchia_shift
from jaxce.workflow.posterior.result import Posterior
from jaxce.workflow.posterior.summary import method_row, mixing_troubles, range_units
from jaxce.workflow.report.progress import Progress

WORRYING_SHIFT = 0.5  # In posterior sds.


@dataclass(frozen=True, eq=False, repr=False)
class PointPosterior(Posterior):
    """The ``Posterior`` of scattered points, whose maps are mixtures of predictions."""

    _shift: float | None = None  # What ``vecchia_shift`` gave, or None for the exact likelihood.

    def fill(
        self,
        *,
        draws: int = 0,
        denoise: bool = False,
        quantiles: Sequence[float] | float | None = None,
        max_distance: float | None = None,
        holes_only: bool = False,
        fill_unseen: bool = False,
        resolution: Spacing | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        dates: Any = None,
        trend: Trend = None,
        parameter_draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Return the map of ``Fit.fill``, whose cells have what ``predict`` gives there."""
        refuse_grid_options(holes_only=holes_only, fill_unseen=fill_unseen)
        problem = cast(PointProblem, self._problem)
        request = MapRequest.of(
            problem,
            resolution=resolution,
            like=like,
            dates=dates,
            max_distance=max_distance,
            trend=trend,
        )
        count = PARAMETER_DRAWS if parameter_draws is None else parameter_draws
        options = FillOptions(draws, denoise, quantiles=quantiles)
        table = self._predict(request.targets, options, count, seed, progress)
        return request.as_map(table, problem)

    def _data_groups(
        self, values: np.ndarray | None, max_cells: int, shown: Progress
    ) -> dict[str, xr.DataArray]:
        problem = cast(PointProblem, self._problem)
        return point_groups(problem, self._model, values, max_cells, shown)

    def _facts(self) -> list[list[str]]:
        likelihood = "exact"
        if self._shift is not None:
            likelihood = (
                f"Vecchia's, with {NEIGHBOURS} neighbours; twice as many would move the posterior "
                f"by about {self._shift:.2f} sd"
            )
        return [
            ["Points", f"{self._problem.values.size:,} values"],
            range_units(self._problem),
            ["Likelihood", likelihood],
            method_row(self, self.method),
            ["Trouble", f"{self.statistics['diverging'].sum()} divergences"],
        ]


def build_point_posterior(
    problem: PointProblem,
    model: PointModel,
    sampling: Sampling,
    chains: Chains,
    seed: int,
    progress: bool,
) -> PointPosterior:
    """Build the posterior of finished chains, with their diagnostics."""
    values, samples, statistics, r_hat, ess = Draws.of(problem, model, chains, sampling.num_warmup)
    unmixed = mixing_troubles(r_hat, ess)
    messages = unmixed + troubles(statistics, "")
    shift = None if model.neighbours is None else vecchia_shift(model, values)
    if shift is not None and not shift <= WORRYING_SHIFT:
        messages.append(
            f"Vecchia's likelihood is rough for this model: twice its {NEIGHBOURS} neighbours "
            f"would move the posterior by about {shift:.1f} sd. Compare the estimates with those "
            'of jaxce.fit(points, covariance, method="scoring").'
        )
    return PointPosterior(
        samples,
        statistics,
        r_hat,
        ess,
        converged=not unmixed,
        warnings=messages,
        embedding=None,
        method=sampling.method,
        seed=seed,
        _problem=problem,
        _model=model,
        _values=values,
        _moments=None,
        _progress=progress,
        _shift=shift,
    )
