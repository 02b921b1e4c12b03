"""The function ``fit``, whose stages each run once: pose, choose, start, estimate, report."""

import warnings
from typing import TYPE_CHECKING

from jaxce import thresholds
from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance, Nugget
from jaxce.embedding import Embedding
from jaxce.embedding.choice import check_model
from jaxce.estimate.estimators import ESTIMATORS
from jaxce.estimate.unknowns import needs_fit
from jaxce.families import Family
from jaxce.families.choice import Bounds
from jaxce.io.limits import check_size
from jaxce.measurement.observations import Trend
from jaxce.workflow.data.input_types import Data, Layer, Mask, Regions, Spacing
from jaxce.workflow.data.problem import ConvergenceWarning, Problem, warn_of_unusable
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.choice import choose_model
from jaxce.workflow.fit.early_stop import gaps_to_map
from jaxce.workflow.fit.estimation import estimate_model, on_sampled_rows, start_model
from jaxce.workflow.fit.family_fitting import fit_with_family
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.posing import (
    check_enough_points,
    check_family_options,
    options_for_points,
    pose_for,
)
from jaxce.workflow.fit.regions import checked_regions
from jaxce.workflow.fit.rehearsal import Rehearsal
from jaxce.workflow.fit.reporting import report_constant_fit, report_fit
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.uncertainty import refuse_uncertainty
from jaxce.workflow.report.progress import Progress

if TYPE_CHECKING:
    import optax


def fit(
    data: Data,
    covariance: Covariance | None = None,
    *,
    trend: Trend = None,
    mean: Layer | None = None,
    method: str | None = None,
    spacing: Spacing | None = None,
    mask: Mask | None = None,
    error_sd: Layer | None = None,
    transform: str | None = None,
    family: str | Family | None = None,
    exposure: Layer | None = None,
    trials: Layer | None = None,
    bounds: Bounds | None = None,
    replicates: str | int | None = None,
    time: str | int | None = None,
    bands: str | int | None = None,
    regions: Regions | None = None,
    local_scale: bool | None = None,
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
        data: A NumPy, masked or xarray array in 1 to 4 dimensions, with NaN for a gap; or
            ``Points``; or a list of a scene and ``Points`` of the same field.
        covariance: Its parameters that are None are estimated. If left out, the model is chosen
            automatically, and so is a scene's trend unless it is given.
        trend: "constant" (the default), "linear", "quadratic", or covariates to go beside an
            intercept: an array, a list or a dict of them.
        mean: A known mean, as a number or an array, instead of a trend.
        method: "scoring", "em", or one of the baselines "vecchia", "whittle", "debiased" and
            "dense". The default is scoring, or EM if one of its options or an embedding is given.
        spacing: One number or one per axis. By default the coordinates' step, or 1.
        mask: True at cells, such as land, that are neither data nor to be filled.
        error_sd: The known sd of each datum's own independent error, in the data's units also
            under a transform: a number, or an array that is matched as a mask is. It comes on top
            of any nugget, may be 0, and is not read at the gaps.
        transform: "log" or "sqrt", to model positive data on that scale.
        family: For data that are not Gaussian: "poisson" for counts, "bernoulli" for flags,
            "binomial", "student" against spikes, or a ``Family``. Results are then approximate.
        exposure: The area or the time in which each Poisson count was made: a number, or an array
            that is matched as a mask is. For ``Points`` it has a value for each row.
        trials: The same for the number of a binomial's trials.
        bounds: ``(lower, upper)`` in the data's units, with None for an open side. A value at a
            bound is censored, and no result lies outside. Results are then approximate.
        replicates: The name or number of a dimension that indexes independent scenes. They share
            the covariance, and each has its own trend coefficients.
        time: The name or number of the dimension whose layers are dates. By default it is the
            one that has dates, or is called "time".
        bands: The same for bands, each of which has its own trend. By default it is the dimension
            "band", or the variables of a Dataset. Dates and bands are layers for the automatic
            model and for a ``Separable``; any other covariance takes them as axes of its lattice.
        regions: A map of labels, each of which gets its own copy of the covariance's first term.
            "auto" proposes regions from the data, and keeps them only if they pay. Its default
            method is then "vecchia", on a sample of rows.
        local_scale: Whether fills and predictions narrow their errors where the data are calm, and
            widen them where they are rough. By default the automatic model does so if the data
            show such parts, and a given covariance does not.
        embedding: Pins the torus, for the fit and for its fills. By default EM's is chosen from
            the fitted range and checked, and everything else uses the covariance as written.
        reml: Maximise the restricted likelihood, in which a fitted trend does not shorten the
            range. By default the automatic model does, and a given one does not.
        seed: The seed of all random numbers; None takes a fresh one.
        tolerance: Stop when no more log-likelihood than this is left to gain.
        probes: The number of scoring's probes. Its Monte Carlo error falls with their square root.
        mc_error: The Monte Carlo error that EM aims for, in standard errors; 0.2 by default.
        optimizer: The optimiser of EM's M-step; L-BFGS by default.
        taper: For Whittle's methods, the fraction of each axis that is tapered.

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
        local_scale=local_scale,
        seed=seed,
        progress=progress,
        max_iterations=max_iterations,
        tolerance=tolerance,
        probes=probes,
        mc_error=mc_error,
        optimizer=optimizer,
        taper=taper,
    )
    problem = pose_for(
        data,
        covariance,
        options,
        trend=trend,
        mean=mean,
        spacing=spacing,
        mask=mask,
        error_sd=error_sd,
        transform=transform,
        family=family,
        exposure=exposure,
        trials=trials,
        bounds=bounds,
        replicates=replicates,
        time=time,
        bands=bands,
    )
    return fit_problem(problem, covariance, options)


def fit_problem(
    problem: Problem,
    covariance: Covariance | None,
    options: FitOptions,
    filling: FillOptions | None = None,
) -> Fit:
    """Do what ``fit`` does, for data that are already posed.

    ``filling`` holds the options of a fill that will follow. It is then compiled early, and the
    estimate need only be good enough for its map.
    """
    check_size(problem.values.shape, bytes_per_cell=thresholds.FIT_BYTES_PER_CELL)
    if problem.is_scattered:
        check_enough_points(problem, covariance)
    check_family_options(problem, options)
    if filling is not None and filling.parameter_uncertainty:
        refuse_uncertainty(problem, options.method)
    warn_of_unusable(problem, "are left out")
    check_model(covariance or Nugget(), problem.geometry.grid, options.embedding, complete=False)
    if problem.error_sd is not None and ESTIMATORS[options.method].needs_spectrum:
        raise ValueError(
            f'method="{options.method}" works on a spectrum, which cannot hold an error_sd for '
            'each datum. Use the default method, "scoring".'
        )
    regions = checked_regions(
        options.regions, covariance, problem, options.method, options.embedding
    )

    if covariance is None and problem.geometry.layers:
        options = on_sampled_rows(options, problem, filling is not None, thresholds.STACK_ROWS)
    elif problem.is_scattered:
        options = options_for_points(options, problem)
    if needs_fit(covariance) and problem.lies_on_trend():
        result = report_constant_fit(problem, options)
    elif problem.readings is not None:
        with workflow_settings(problem.values.size), Progress(options.progress) as shown:
            result = fit_with_family(problem, covariance, options, shown, filling is not None)
    else:
        with workflow_settings(problem.values.size), Progress(options.progress) as shown:
            problem, model, comparison = choose_model(problem, covariance, regions, options, shown)
            if isinstance(options.regions, str) and not model.covariance.has_spectrum:
                rows = thresholds.REGION_ROWS
                options = on_sampled_rows(options, problem, filling is not None, rows)
            gaps = gaps_to_map(problem, model, options, filling)
            rehearsal = Rehearsal(options, filling, gaps)
            rehearsal.after_choice(model)
            model = start_model(model, options.embedding, shown, options.method != "vecchia")
            rehearsal.after_start(problem, model)
            model, outcome = estimate_model(model, options, shown, gaps)
        result = report_fit(problem, model, outcome, options, comparison, filling is not None)

    for message in result.warnings:
        warnings.warn(message, UserWarning if result.converged else ConvergenceWarning, 3)
    return result
