"""The stage of a fit that decides which model is to be estimated."""

import jax
import numpy as np

from jaxce.covariance import Covariance
from jaxce.estimate.unknowns import needs_fit
from jaxce.measurement.precise_data import band_numbers
from jaxce.workflow.data.problem import Problem, separate_ranges
from jaxce.workflow.fit.automatic_model import Candidate, choose_automatically
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.regions import with_regions
from jaxce.workflow.fit.screening import NeighbourSearch, WorkingModel, model_for, screen
from jaxce.workflow.fit.stack_fitting import start_stack_model
from jaxce.workflow.report.progress import Progress


def check_bands_vary(problem: Problem) -> None:
    """Refuse to estimate the covariances of a band that is constant."""
    for number, label in enumerate(problem.geometry.band_labels):
        values = problem.values.reshape(len(problem.values), -1)
        values = values[:, band_numbers(problem.grid, problem.bands) == number]
        if np.nanmin(values, initial=np.inf) == np.nanmax(values, initial=-np.inf):
            raise ValueError(f"Band {label} is constant, so it has no covariance; leave it out.")


def choose_model(
    problem: Problem,
    covariance: Covariance | None,
    region_weights: np.ndarray | None,
    options: FitOptions,
    shown: Progress,
) -> tuple[Problem, WorkingModel, list[Candidate]]:
    """Return the problem with its trend, the model to estimate, and the candidates compared."""
    if needs_fit(covariance) and problem.readings is None:
        check_bands_vary(problem)
    if covariance is None and problem.geometry.layers:
        precise = problem.precise_part()  # The model's starts and bounds come from plain moments.
        model, comparison = start_stack_model(precise, options.reml, shown), list[Candidate]()
        model = model if precise is problem else with_data_of(model, problem)
    elif covariance is None:
        problem, model, comparison = choose_automatically(problem, options.reml, shown)
    else:
        shown.stage("Starting values")
        covariance = separate_ranges(covariance, problem.geometry)
        model = model_for(problem, covariance, options.reml)
        comparison = []
    if options.regions is not None:
        stationary = screen(model, shown)
        model, comparison = with_regions(stationary, region_weights, problem, comparison, shown)
    return problem, model, comparison


def with_data_of(model: WorkingModel, problem: Problem) -> WorkingModel:
    """Return the model at its present guess, for other data on the same grid."""
    scenes = problem.scenes()
    search = NeighbourSearch.of(model.covariance, problem.grid, scenes.measurement)
    return model.with_task(scenes=jax.device_put(scenes)).with_search(search)
