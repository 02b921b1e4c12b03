"""What ``sample_posterior`` does for scattered points."""

import functools
import os
from dataclasses import replace

import numpy as np
from jax.sharding import Mesh

from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.embedding.choice import check_model
from jaxce.estimate.start import check_estimable
from jaxce.estimate.unknowns import slots_of
from jaxce.io.checkpoint import digest
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.problem import seed_and_key, separate_ranges
from jaxce.workflow.fit.choice import check_bands_vary
from jaxce.workflow.fit.posing import check_enough_points
from jaxce.workflow.fit.screening import model_for
from jaxce.workflow.posterior.chains import Runner, Sampling, run_until, start_chains
from jaxce.workflow.posterior.checkpoint import Checkpoint, prior_marks, run_identity
from jaxce.workflow.posterior.layers import default_covariance
from jaxce.workflow.posterior.model import check_sampler
from jaxce.workflow.posterior.point_model import neighbour_count, point_model
from jaxce.workflow.posterior.point_result import PointPosterior, build_point_posterior
from jaxce.workflow.posterior.priors import Priors, given_priors
from jaxce.workflow.posterior.start import starting_values
from jaxce.workflow.report.progress import Progress


def checked_covariance(problem: PointProblem, cov: Covariance | None) -> Covariance:
    """Return the model to sample, or raise if these points cannot determine it."""
    cov = default_covariance(problem.geometry.layers) if cov is None else cov
    check_model(cov, problem.geometry.grid, complete=False)
    cov = separate_ranges(cov, problem.geometry).with_starting_resolution(problem.geometry.grid)
    if not slots_of(cov) and not problem.terms():
        raise ValueError("Every parameter and the mean are fixed. Use jaxce.fill.")
    check_enough_points(problem, cov)
    if slots_of(cov):
        check_bands_vary(problem)
    check_estimable(problem.scenes(), len(slots_of(cov)))
    return cov


def point_identity(problem: PointProblem, cov: Covariance) -> dict[str, object]:
    """Do what ``run_identity`` does, with the points' positions in place of a grid."""
    assert problem.coordinates is not None
    columns = [own.astype(float) for own in problem.coordinates.columns.values()]
    geometry, bands = problem.geometry, () if problem.bands is None else (problem.bands,)
    positions = {
        "coordinates": digest(*columns, *bands),
        "units": list(geometry.units),
        "layers": [list(pair) for pair in zip(geometry.layers, geometry.dims, strict=False)],
    }
    own = {"grid": None, "positions": positions, "neighbours": neighbour_count(problem)}
    return run_identity(problem, cov, None) | own


def sample_points(
    problem: PointProblem,
    covariance: Covariance | None,
    priors: Priors,
    sampling: Sampling,
    total: int,
    num_chains: int,
    checkpoint: str | os.PathLike[str] | None,
    mesh: Mesh,
    seed: int | None,
    progress: bool,
) -> PointPosterior:
    """Run each chain for ``total`` steps of NUTS on the points' likelihood, with the warm-up."""
    if sampling.method == "metropolis":
        raise ValueError('The papers\' sampler needs a grid. For Points use method="nuts".')
    check_sampler(sampling.method, problem)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    stored = file.header if file else {}

    with workflow_settings(problem.values.size), Progress(progress) as shown:
        covariance = checked_covariance(problem, covariance)
        seed, key = seed_and_key(stored["run"]["seed"] if seed is None and stored else seed)
        shown.stage("Starting values")
        first = model_for(problem, covariance, False)
        unknowns = replace(first.task.unknowns, template=first.task.unknowns.template.unplaced())
        given = given_priors(priors, unknowns.template, unknowns.slots, list(problem.terms()))
        run = point_identity(problem, unknowns.template) | sampling._asdict()
        run |= {"num_chains": num_chains, "seed": seed}
        if file and stored:
            file.check(run)
        start = np.array(stored["start"]) if stored else starting_values(first, covariance, shown)

        shown.stage("Compiling")
        model, save = point_model(problem, unknowns, start, given), None
        chains = start_chains(model, sampling, key, num_chains)
        if file:
            chains = file.restore(model, chains, total) if stored else chains
            header = {"run": run, "start": start.tolist(), "priors": prior_marks(model)}
            save = functools.partial(file.save, header)
        runner = Runner(model, sampling, mesh)
        chains = run_until(runner, chains, sampling.num_warmup, "Warm-up", save, shown)
        chains = run_until(runner, chains, total, "Sampling", save, shown)
        return build_point_posterior(problem, model, sampling, chains, seed, progress)
