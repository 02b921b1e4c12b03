"""The last stage of a fit: from what an estimator found to the result that the user gets."""

from dataclasses import replace

import jax
import numpy as np

from jaxce.compilation import workflow_settings
from jaxce.covariance import Nugget
from jaxce.embedding import Embedding
from jaxce.estimate.ascent import trend_errors
from jaxce.estimate.estimators import Outcome
from jaxce.estimate.task import Estimate, Task
from jaxce.families import Censored
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.problem import Problem, key_from
from jaxce.workflow.data.transforms import TRANSFORMS
from jaxce.workflow.fit.automatic_model import Candidate
from jaxce.workflow.fit.estimation import evaluate_or_raise
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.record import CONSTANT, Setting
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.screening import WorkingModel
from jaxce.workflow.fit.standard_errors import (
    Reported,
    float_or_array,
    infer_parameters,
    trend_by_name,
)
from jaxce.workflow.fit.uncertainty import Uncertainty


def setting_of(problem: Problem, embedding: Embedding | None, options: FitOptions) -> Setting:
    """Return what a fit must keep of its problem to be applied to other data."""
    geometry, trend, readings = problem.geometry, problem.trend, problem.readings
    family = readings.family if readings and readings.bounds is None else None
    return Setting(
        grid=geometry.grid,
        dims=tuple(map(str, geometry.dims)),
        units=geometry.units,
        trend=problem.trend_name,
        mean=float(problem.mean) if trend is None and problem.mean.ndim == 0 else None,
        covariates=tuple(trend) if isinstance(trend, dict) else (),
        transform=problem.transform,
        replicates=None if geometry.stack is None else str(geometry.stack),
        embedding=embedding,
        layers=geometry.layers,
        bands=geometry.band_labels,
        scattered=problem.is_scattered,
        has_errors=problem.own_errors is not None,
        family=family,
        detection_limit=None if readings is None else readings.detection_limit,
        bounds=None if readings is None else readings.bounds,
        has_exposure=bool(readings and family and (readings.known[problem.observed] != 1).any()),
        local_scale=options.local_scale,
        self_check=options.self_check,
    )


def restriction_offset(task: Task, estimate: Estimate) -> float:
    """Return the ordinary log-likelihood less the restricted one.

    A fit reports the ordinary one, since an AIC from the restricted one cannot compare trends.
    """
    mixing = np.linalg.inv(np.asarray(task.scenes.unmixing))
    return -float(np.linalg.slogdet(2 * np.pi * mixing @ estimate.spread @ mixing.mT)[1].sum()) / 2


def report_fit(
    problem: Problem,
    model: WorkingModel,
    outcome: Outcome,
    options: FitOptions,
    comparison: list[Candidate],
    for_map: bool = False,
) -> Fit:
    """Build the user's ``Fit`` from an estimator's outcome, which may be only ``for_map``."""
    task, estimate, usable = model.task, outcome.estimate, problem.usable()
    columns = np.stack([estimate.coefficients, trend_errors(estimate.spread)])
    trend = {name: tuple(pair) for name, pair in trend_by_name(problem, columns).items()}
    seen = problem.given_values[usable][problem.observed[usable]]
    readings, has_density = problem.readings, np.ones(len(seen), bool)
    if readings is not None and isinstance(readings.family, Censored):
        own = readings.values[usable][problem.observed[usable]]
        has_density = np.equal(readings.family.sides(own), 0)
    slope = float(TRANSFORMS[problem.transform].log_slope(seen[has_density]).sum())

    def likelihood() -> tuple[float, float]:
        key = key_from(np.int64(options.seed % 2**31))
        known = outcome.likelihood
        if known is None:
            with workflow_settings(task.scenes.observed.size):
                known = evaluate_or_raise(task, estimate.x, key).likelihood
        assert known is not None
        offset = restriction_offset(task, estimate) if task.reml else 0
        return float(known[0]) + slope + offset + outcome.correction, abs(float(known[1]))

    counts = {"rows_left_out": problem.left_out} if isinstance(problem, PointProblem) else {}
    messages = list(outcome.warnings)
    if not estimate.converged:
        messages.append(
            f"The fit did not converge in {estimate.iterations} iteration(s), so its estimates are "
            "not the maximum. Allow more with max_iterations=, add a Nugget(), or fix a parameter."
        )
    wald = infer_parameters(task.unknowns, estimate, trend)
    score = np.zeros(len(estimate.x)) if outcome.ascent is None else outcome.ascent.best.score
    uncertainty = Uncertainty(
        problem, task, estimate, np.asarray(score), wald, options.method, for_map, options.progress
    )
    return Fit(
        task.unknowns.covariance(estimate.x).unplaced(),
        *wald._replace(intervals=uncertainty),  # type: ignore[arg-type]
        converged=bool(estimate.converged),
        method=options.method,
        reml=task.reml,
        seed=options.seed,
        num_observed=len(seen),
        num_parameters=len(estimate.x)
        + estimate.coefficients.size
        + (len(readings.free) if readings else 0),
        comparison=comparison,
        warnings=messages,
        details=jax.tree.map(int, {**outcome.details, **counts, "iterations": estimate.iterations}),
        _setting=setting_of(problem, task.embedding, options),
        _evaluate=likelihood,
        _problem=replace(problem, readings=readings and replace(readings, free=())),
        _neighbours=task.neighbours,
        _map_movement=outcome.map_movement,
        _uncertainty=uncertainty,
        _progress=options.progress,
    )


def report_constant_fit(problem: Problem, options: FitOptions) -> Fit:
    """Build the ``Fit`` of data that lie exactly on their trend: a field without any variance."""
    scenes, usable = problem.scenes(), problem.usable()
    columns = np.einsum("sij,sj->si", scenes.unmixing, scenes.ordinary)[None]
    params: dict[str, Reported] = {"nugget": 0.0}
    params |= {name: float_or_array(x) for name, (x,) in trend_by_name(problem, columns).items()}
    return Fit(
        covariance=Nugget(0.0),
        params=params,
        stderr={name: float_or_array(np.abs(0 * value)) for name, value in params.items()},
        mc_error={},
        intervals={name: (value, value) for name, value in params.items()},
        remarks={"nugget": "the data are constant about their trend"},
        converged=True,
        method=CONSTANT,
        reml=False,
        seed=options.seed,
        num_observed=int(problem.observed[usable].sum()),
        num_parameters=scenes.ordinary.size,
        comparison=[],
        warnings=[
            "The observed values are constant, or lie exactly on the trend, so there is no "
            "covariance to estimate. The gaps get that value, with an sd of 0."
        ],
        details={"iterations": 0},
        _setting=setting_of(problem, None, options),
        _evaluate=lambda: (np.inf, 0.0),
        _problem=problem,
        _progress=options.progress,
    )
