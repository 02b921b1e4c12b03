"""``fit`` and ``fill``."""

import functools
import inspect
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from jax.sharding import Mesh

from jaxce.compilation import everyday
from jaxce.covariance import Covariance, Nugget
from jaxce.covariance.nonstationary import check_denoisable
from jaxce.devices import flat_mesh
from jaxce.embedding import Embedding, Wrapped
from jaxce.embedding.choice import check_model
from jaxce.estimate.unknowns import slots_of
from jaxce.measurement.observations import Trend
from jaxce.sampling.simulation import checked_count
from jaxce.workflow.data.problem import (
    ConvergenceWarning,
    pose,
    seeded,
    separate_ranges,
    warn_of_unusable,
)
from jaxce.workflow.fill.maps import check_fill_options, fill_follows, fill_problem, rehearse_fill
from jaxce.workflow.fit.assembly import assemble
from jaxce.workflow.fit.methods import METHODS, choose_method, evaluate_only, rehearse_method
from jaxce.workflow.fit.nugget_floor import with_solvable_nugget
from jaxce.workflow.fit.oversampling import estimated, provisional
from jaxce.workflow.fit.regions import checked_regions, with_regions
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.screening import Screened, Surroundings, begin, screen
from jaxce.workflow.fit.selection import Candidate, choose_model
from jaxce.workflow.report.progress import Progress

if TYPE_CHECKING:
    import optax

POSING = ("trend", "mean", "spacing", "mask", "transform", "replicates")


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
    named: dict[str, Any] = {
        "max_iterations": max_iterations,
        "tolerance": tolerance,
        "probes": probes,
    }
    named |= {"mc_error": mc_error, "optimizer": optimizer, "taper": taper}
    options = {name: value for name, value in named.items() if value is not None}
    shared = {name for name, value in (("reml", reml), ("embedding", embedding)) if value}
    method = choose_method(method, set(options) | shared)
    check_options(options)
    reml = covariance is None and "reml" in METHODS[method][1] if reml is None else reml
    described: dict[str, Any] = {
        "spacing": spacing,
        "mask": mask,
        "transform": transform,
        "replicates": replicates,
    }
    problem = pose(data, trend=trend, mean=mean, **described)
    grid, (values, scenes) = problem.grid, problem.scenes()
    check_model(covariance or Nugget(), grid, embedding, complete=False)
    labels = checked_regions(regions, covariance, problem, method, embedding)
    warn_of_unusable(problem, "are left out")
    with everyday(values.size), Progress(progress) as shown:
        seed, key = seeded(seed)
        comparison: list[Candidate] = []
        if covariance is None:
            free_trend = trend is None and mean is None
            problem, model, comparison = choose_model(problem, free_trend, reml, shown)
        else:
            shown.stage("Starting values")
            covariance = provisional(separate_ranges(covariance, problem.geometry), grid)
            model = begin(covariance, grid, values, scenes, reml)
            if regions is None and method == "scoring":
                rehearse_method(method, replace(model.task, embedding=embedding), model.x, options)
            model = screen(model, shown)
        if regions is not None:
            model, comparison = with_regions(model, labels, problem, comparison, shown)
        model = placed(model, values, embedding)
        rehearse_method(method, model.task, model.x, options)
        rehearse_fill(problem, model, embedding)
        shown.stage(f"Fitting by {method}")
        if model.task.unknowns.slots:
            estimator = functools.partial(METHODS[method][0], key=key, progress=shown, **options)
            model, outcome = with_solvable_nugget(model, lambda each: estimated(each, estimator))
        else:
            outcome = evaluate_only(model.task, model.x, key)
    result = assemble(problem, model, outcome, method, seed, comparison)
    for message in result.warnings:
        warnings.warn(message, UserWarning if result.converged else ConvergenceWarning, 2)
    return result


def check_options(options: dict[str, Any]) -> None:
    """Refuse an estimator's option that is out of range."""
    for name, least in (("max_iterations", 1), ("probes", 2)):
        checked_count(options.get(name, least), name, least)
    for name in ("tolerance", "mc_error"):
        if not options.get(name, 1) > 0:
            raise ValueError(f"{name} must be positive, not {options[name]!r}.")


def placed(model: Screened, values: np.ndarray, embedding: Embedding | None) -> Screened:
    """The model on the pinned torus, if any, and with neighbours that suit it."""
    if not isinstance(embedding, Wrapped):
        model = model.resurveyed(values)
        return replace(model, task=replace(model.task, embedding=embedding))
    around = Surroundings.of(model.covariance, model.task.grid, values, embedding)
    task = replace(model.task, embedding=embedding, neighbours=around.neighbours)
    return Screened(task, model.x, around)


def fill(
    data: Any,
    covariance: Covariance | None = None,
    *,
    draws: int = 0,
    denoise: bool = False,
    sd_error: float = 0.07,
    mesh: Mesh | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fit a Gaussian field to the data and fill their gaps: ``fit(data, ...).fill(...)``.

    Args:
        draws: How many plausible complete maps to draw.
        denoise: Give the field without its nugget, everywhere.
        sd_error: The relative RMS Monte Carlo error allowed in ``sd``.
        mesh: The devices to spread the draws over; by default all local ones.
        options: Those of ``jaxce.fit``.

    Returns:
        A Dataset on the input's coordinates. ``filled`` is the conditional mean, and the data
        where they were observed. ``sd`` is that of the value that would have been observed: it
        includes the nugget and the uncertainty of the trend, but not that of the covariance's
        parameters. ``observed`` marks the data, and ``draws`` has a first dimension "draw".

    Example:
        >>> out = fill(np.array([1.0, np.nan, 3.0]), jaxce.Exponential(1.0, 2.0), progress=False)
        >>> out.filled.values.round(3).tolist()
        [1.0, 2.0, 3.0]
    """
    inspect.signature(fit).bind(data, covariance, **options)
    described = {name: options[name] for name in POSING if name in options}
    problem = pose(data, **described)
    check_fill_options(problem, draws, sd_error)
    flat_mesh(mesh)
    if denoise and isinstance(covariance, Covariance):
        check_denoisable(covariance)
    wanted: dict[str, Any] = {
        "draws": draws,
        "denoise": denoise,
        "sd_error": sd_error,
        "mesh": mesh,
        "progress": progress,
    }
    if isinstance(covariance, Covariance) and not slots_of(covariance):
        checked_regions(options.get("regions"), covariance, problem, "scoring", None)
        embedding, seed = options.get("embedding"), options.get("seed", 0)
        return fill_problem(problem, covariance, embedding=embedding, seed=seed, **wanted)
    del problem
    with fill_follows(draws, denoise):
        return fit(data, covariance, progress=progress, **options).fill(**wanted)
