"""``fit``."""

import functools
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxce.compilation import everyday
from jaxce.covariance import Covariance, Nugget
from jaxce.embedding import Embedding, Wrapped
from jaxce.embedding.choice import check_model
from jaxce.estimate.unknowns import slots_of
from jaxce.measurement.observations import Trend
from jaxce.workflow.data.problem import (
    ConvergenceWarning,
    Problem,
    pose,
    seeded,
    separate_ranges,
    warn_of_unusable,
)
from jaxce.workflow.fill.maps import rehearse_fill
from jaxce.workflow.fit.assembly import assemble, constant_fit
from jaxce.workflow.fit.methods import METHODS, evaluate_only, rehearse_method
from jaxce.workflow.fit.nugget_floor import with_solvable_nugget
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.oversampling import estimated, provisional
from jaxce.workflow.fit.regions import checked_regions, with_regions
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.screening import Screened, Surroundings, begin, screen
from jaxce.workflow.fit.selection import Candidate, choose_model
from jaxce.workflow.report.progress import Progress

if TYPE_CHECKING:
    import optax


def fit(
    data: Any,
    covariance: Covariance | None = None,
    *,
    trend: Trend = None,
    mean: Any = None,
    method: str | None = None,
    spacing: Any = None,
    mask: Any = None,
    transform: str | None = None,
    replicates: str | int | None = None,
    regions: Any = None,
    embedding: Embedding | None = None,
    reml: bool | None = None,
    seed: int | None = 0,
    progress: bool = True,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    probes: int | None = None,
    mc_error: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    taper: float | None = None,
) -> Fit:
    """Fit a Gaussian field, ``data ~ Normal(trend, covariance)``, by maximum likelihood.

    Args:
        data: A NumPy, masked or xarray array in 1 to 4 dimensions, with NaN for a gap.
        covariance: Its parameters that are None are estimated. If left out, the model is chosen
            automatically, and so is the trend unless it is given.
        trend: "constant" (the default), "linear", "quadratic", or covariates to go beside an
            intercept: an array, a list or a dict of them.
        mean: A known mean, as a number or an array, instead of a trend.
        method: "scoring", "em", or one of the baselines "vecchia", "whittle", "debiased" and
            "dense". The default is scoring, or EM if one of its options or an embedding is given.
        spacing: One number or one per axis. By default the coordinates' step, or 1.
        mask: True at cells, such as land, that are neither data nor to be filled.
        transform: "log" or "sqrt", to model positive data on that scale.
        replicates: The name or number of a dimension that indexes independent scenes. They share
            the covariance, and each has its own trend coefficients.
        regions: A map of labels, each of which gets its own copy of the covariance's first term.
            "auto" proposes regions from the data, and keeps them only if they pay.
        embedding: Pins the torus, for the fit and for its fills. By default EM's is chosen from
            the fitted range and checked, and everything else uses the covariance as written.
        reml: Maximise the restricted likelihood, in which a fitted trend does not shorten the
            range. By default the automatic model does, and a given one does not.
        seed: Of all random numbers; None takes a fresh one.
        tolerance: Stop when no more log-likelihood than this is left to gain.
        probes: Of scoring; its Monte Carlo error falls with their square root.
        mc_error: Of EM, in standard errors; 0.2 by default.
        optimizer: Of EM's M-step; L-BFGS by default.
        taper: Of Whittle's methods: the fraction of each axis that is tapered.

    Example:
        >>> data = jaxce.simulate(jax.random.key(0), jaxce.Exponential(1.0, 3.0), jaxce.Grid(200))
        >>> result = fit(data, jaxce.Exponential(), method="dense", progress=False)
        >>> list(result.params), result.converged
        (['variance', 'range', 'mean'], True)
    """
    options = FitOptions.from_keywords(
        covariance,
        method=method,
        reml=reml,
        embedding=embedding,
        regions=regions,
        seed=seed,
        progress=progress,
        max_iterations=max_iterations,
        tolerance=tolerance,
        probes=probes,
        mc_error=mc_error,
        optimizer=optimizer,
        taper=taper,
    )
    problem = pose(
        data,
        trend=trend,
        mean=mean,
        spacing=spacing,
        mask=mask,
        transform=transform,
        replicates=replicates,
    )
    return fit_problem(problem, covariance, options)


def fit_problem(problem: Problem, covariance: Covariance | None, options: FitOptions) -> Fit:
    """``fit`` for data that are already posed."""
    grid, method, embedding = problem.grid, options.method, options.embedding
    problem.usable()
    check_model(covariance or Nugget(), grid, embedding, complete=False)
    labels = checked_regions(options.regions, covariance, problem, method, embedding)
    warn_of_unusable(problem, "are left out")
    if (covariance is None or slots_of(covariance)) and problem.lies_on_trend():
        result = constant_fit(problem, options)
    else:
        result = estimate_model(problem, covariance, labels, options)
    for message in result.warnings:
        warnings.warn(message, UserWarning if result.converged else ConvergenceWarning, 3)
    return result


def estimate_model(
    problem: Problem, covariance: Covariance | None, labels: np.ndarray | None, options: FitOptions
) -> Fit:
    """Choose a model or start the given one, and then run the estimator."""
    grid, (values, scenes) = problem.grid, problem.scenes()
    method, embedding, tuning = options.method, options.embedding, options.tuning
    with everyday(values.size), Progress(options.progress) as shown:
        key = seeded(options.seed)[1]
        comparison: list[Candidate] = []
        if covariance is None:
            free_trend = problem.trend_is_default
            problem, model, comparison = choose_model(problem, free_trend, options.reml, shown)
        else:
            shown.stage("Starting values")
            covariance = provisional(separate_ranges(covariance, problem.geometry), grid)
            model = begin(covariance, grid, values, scenes, options.reml)
            if options.regions is None and method == "scoring":
                rehearse_method(method, replace(model.task, embedding=embedding), model.x, tuning)
            model = screen(model, shown)
        if options.regions is not None:
            model, comparison = with_regions(model, labels, problem, comparison, shown)
        model = placed(model, values, embedding)
        rehearse_method(method, model.task, model.x, tuning)
        rehearse_fill(problem, model, embedding)
        shown.stage(f"Fitting by {method}")
        if model.task.unknowns.slots:
            estimator = functools.partial(METHODS[method][0], key=key, progress=shown, **tuning)
            model, outcome = with_solvable_nugget(model, lambda each: estimated(each, estimator))
        else:
            outcome = evaluate_only(model.task, model.x, key)
    return assemble(problem, model, outcome, options, comparison)


def placed(model: Screened, values: np.ndarray, embedding: Embedding | None) -> Screened:
    """The model on the pinned torus, if any, and with neighbours that suit it."""
    if not isinstance(embedding, Wrapped):
        model = model.resurveyed(values)
        return replace(model, task=replace(model.task, embedding=embedding))
    around = Surroundings.of(model.covariance, model.task.grid, values, embedding)
    task = replace(model.task, embedding=embedding, neighbours=around.neighbours)
    return Screened(task, model.x, around)
