"""The function ``sample_posterior``, which starts the chains, warms them up and runs them."""

import functools
import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxce import thresholds
from jaxce.bayes.results import torus_is_short
from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.devices import flat_mesh
from jaxce.embedding import Embedding, Wrapped
from jaxce.embedding.choice import check_model
from jaxce.estimate.start import starting_point
from jaxce.families import Family
from jaxce.families.choice import Bounds
from jaxce.layered.torus import fitted_to
from jaxce.measurement.observations import Trend
from jaxce.sampling.simulation import checked_count
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.input_types import Data, Layer, Mask, Spacing
from jaxce.workflow.data.point_problem import refuse_grid_options
from jaxce.workflow.data.points import is_scattered
from jaxce.workflow.data.problem import (
    ConvergenceWarning,
    seed_and_key,
    separate_ranges,
    warn_of_unusable,
)
from jaxce.workflow.fill.matching import first_stand_ins
from jaxce.workflow.fit.options import FitOptions, refuse_fit_as_model
from jaxce.workflow.fit.posing import check_family_options, pose_scattered
from jaxce.workflow.fit.screening import starting_model
from jaxce.workflow.posterior.chains import Chains, Runner, Sampling, run_until, start_chains
from jaxce.workflow.posterior.checkpoint import Checkpoint, prior_marks, run_identity
from jaxce.workflow.posterior.layers import default_covariance, has_bands
from jaxce.workflow.posterior.model import SceneModel, check_sampler, covariance_at, scene_model
from jaxce.workflow.posterior.point_sampling import sample_points
from jaxce.workflow.posterior.priors import Priors, given_priors
from jaxce.workflow.posterior.result import Posterior, build_posterior
from jaxce.workflow.posterior.start import starting_values
from jaxce.workflow.posterior.torus import first_torus, larger_torus, longest_affordable
from jaxce.workflow.report.progress import Progress

SHORTEST_PILOT = 20  # A shorter warm-up says nothing about the ranges that the chain will visit.


def sample_posterior(
    data: Data,
    covariance: Covariance | None = None,
    *,
    priors: Priors = None,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 2,
    method: str = "nuts",
    trend: Trend = None,
    mean: Layer | None = None,
    spacing: Spacing | None = None,
    mask: Mask | None = None,
    error_sd: Layer | None = None,
    transform: str | None = None,
    family: str | Family | None = None,
    bounds: Bounds | None = None,
    exposure: Layer | None = None,
    trials: Layer | None = None,
    replicates: str | int | None = None,
    time: str | int | None = None,
    bands: str | int | None = None,
    embedding: Embedding | None = None,
    target_accept_prob: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    seed: int | None = 0,
    progress: bool = True,
) -> Posterior:
    """Draw from the posterior of ``data ~ Normal(trend, covariance)``, imputing the gaps.

    It warns if the chains have not mixed, if a solve failed, or if the torus was too small. The
    arguments not listed here are those of ``jaxce.fit``.

    ``Points`` need no torus. NUTS runs on their exact likelihood or, with more than 1,000 values,
    on Vecchia's.

    With a ``family`` or ``bounds``, which need a grid, the chains sample the latent field too, so
    nothing is approximated. A family's parameters that are None are sampled.

    Args:
        covariance: Its parameters that are None are sampled. By default ``Matern() + Nugget()``,
            in which dates are one more axis. If the data have bands, or ``time`` or ``bands`` is
            given, it is a ``Separable`` with an ``Exponential`` in time and a ``Coregional``.
        priors: NumPyro distributions by parameter name, or "stroud" or "guinness-fuentes" for the
            papers'. The others are proper, weakly informative and scaled to the grid and the data.
        num_samples: The number of draws per chain, after ``num_warmup`` sweeps that are dropped.
        method: The update of the parameters: "nuts", or the papers' "metropolis".
        embedding: By default a ``Wrapped`` torus, enlarged if the warm-up visits longer ranges.
        target_accept_prob: 0.8 for NUTS and 0.35 for Metropolis by default.
        checkpoint: A file to save the chains in every 30 seconds. The same call resumes from it,
            and gives the draws of an unbroken run; a larger ``num_samples`` extends them.
        mesh: The devices to spread the chains over; by default all local ones.

    Example:
        >>> post = sample_posterior(data, jaxce.Matern(), num_samples=1000)  # doctest: +SKIP
        >>> post.samples["range"].shape  # doctest: +SKIP
        (2, 1000)
    """
    remedy = "Leave the parameters to sample as None, as in Matern() + Nugget()."
    refuse_fit_as_model(covariance, "sample_posterior", remedy)
    sampling = Sampling(method, checked_count(num_warmup, "num_warmup", 0), target_accept_prob)
    total = sampling.num_warmup + checked_count(num_samples, "num_samples", 4)
    num_chains = checked_count(num_chains, "num_chains")
    posing: dict[str, Any] = {
        "trend": trend,
        "mean": mean,
        "spacing": spacing,
        "mask": mask,
        "error_sd": error_sd,
        "transform": transform,
        "family": family,
        "bounds": bounds,
        "exposure": exposure,
        "trials": trials,
        "replicates": replicates,
        "time": time,
        "bands": bands,
    }
    if is_scattered(data):
        refuse_grid_options(embedding=embedding)
        points = pose_scattered(data, covariance, None, **posing)
        if points.readings is not None:
            raise ValueError(
                "sample_posterior takes a family or bounds only on a grid. For Points use "
                "jaxce.fit, which is approximate."
            )
        running = total, num_chains, checkpoint, flat_mesh(mesh, num_chains), seed, progress
        return with_warnings(sample_points(points, covariance, priors, sampling, *running))
    problem = pose(
        data,
        **posing,
        covariance=covariance,
        find_layers=covariance is None and has_bands(data, replicates),
        bytes_per_cell=thresholds.POSTERIOR_BYTES_PER_CELL,
    )
    rough, readings = problem, problem.readings
    if readings is not None:  # Gaussian stand-ins give the starting values and the priors' scales.
        check_family_options(problem, FitOptions.from_keywords(None))
        with workflow_settings(problem.grid.size):
            rough = first_stand_ins(problem)
        # Summaries and checkpoints must not take the sampled parameters for fixed ones.
        as_given = readings.family.with_values(dict.fromkeys(readings.free))
        problem = replace(problem, readings=replace(readings, family=as_given))
    grid, terms, scenes = problem.grid, list(problem.terms()), rough.scenes()
    if covariance is None:
        shows_nugget = readings is None or readings.family.shows_nugget
        covariance = default_covariance(problem.geometry.layers, shows_nugget)
    check_model(covariance, grid, embedding, complete=False)
    covariance.require_torus("sample_posterior", grid)
    covariance = separate_ranges(covariance, problem.geometry).with_starting_resolution(grid)
    check_sampler(method, problem)
    warn_of_unusable(problem, "are left out")
    mesh = flat_mesh(mesh, num_chains)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    stored = file.header if file else {}

    with workflow_settings(grid.size), Progress(progress) as shown:
        seed, key = seed_and_key(stored["run"]["seed"] if seed is None and stored else seed)
        unknowns = starting_point(covariance, grid, scenes)[0]
        free = readings.free if readings else ()
        if not unknowns.slots and not terms and not free:
            raise ValueError("Every parameter and the mean are fixed. Use jaxce.fill.")
        given = given_priors(priors, unknowns.template, unknowns.slots, terms, free)
        run = run_identity(problem, unknowns.template, embedding) | sampling._asdict()
        run |= {"num_chains": num_chains, "seed": seed}
        if file and stored:
            file.check_run(run, problem, unknowns.template)
            start, torus = np.array(stored["start"]), embedding or Wrapped(shape=stored["torus"])
        else:
            shown.stage("Starting values")
            first = starting_model(covariance, grid, scenes, False)
            start = starting_values(first, covariance, shown, readings is not None)
            torus = embedding or first_torus(covariance_at(unknowns, start), grid)

        while True:
            shown.stage("Compiling")
            torus = fitted_to(covariance, grid, torus)
            torus.check(covariance_at(unknowns, start), grid)
            model = scene_model(rough, scenes, unknowns, start, given, torus, method)
            chains = start_chains(model, sampling, key, num_chains)
            if file and stored:
                chains, stored = file.restore(model, chains, total), {}
            save = None
            if file:
                header = {"run": run, "start": start.tolist(), "torus": torus.torus(grid)}
                save = functools.partial(file.save, header | {"priors": prior_marks(model)})
            runner = Runner(model, sampling, mesh)
            chains = run_until(runner, chains, num_warmup, "Warm-up", save, shown)
            larger = None if embedding else torus_after_warmup(model, chains, num_warmup)
            if larger is None:
                break
            torus = larger
        chains = run_until(runner, chains, total, "Sampling", save, shown)
        result = build_posterior(problem, model, sampling, chains, seed, progress)
    return with_warnings(result)


def with_warnings(result: Posterior) -> Posterior:
    """Give the posterior's warnings to the caller of ``sample_posterior``, and return it."""
    for message in result.warnings:
        warnings.warn(message, UserWarning if result.converged else ConvergenceWarning, 3)
    return result


def torus_after_warmup(model: SceneModel, chains: Chains, num_warmup: int) -> Wrapped | None:
    """Return a larger torus if the warm-up just showed the need and one is affordable, or None."""
    if chains.sweeps != num_warmup or num_warmup < SHORTEST_PILOT:
        return None
    late = {name: rows[:, num_warmup // 3 :] for name, rows in chains.history.items()}
    # Ask for some room, so that the longer run that follows does not fail the same test.
    if not torus_is_short(1.5 * late["seam_correlation"]):
        return None
    wanted = larger_torus(model, late["values"], late["seam_correlation"])
    longest = longest_affordable(model.grid, model.unknowns.template.layer_axes)
    shape = tuple(np.minimum(wanted, longest).tolist())
    return None if shape == model.embedding.torus(model.grid) else Wrapped(shape=shape)
