"""The fit of data that have a family or bounds.

Where the stand-ins have settled, the approximate likelihood of the data has the same slope in the
covariance as the exact likelihood of the stand-ins. So the Gaussian estimators serve: each round
takes one of their steps, and one sweep of expectation propagation.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxce import thresholds
from jaxce.covariance import Covariance, Matern
from jaxce.estimate.ascent import bounded_step
from jaxce.estimate.estimators import ESTIMATORS, Outcome
from jaxce.workflow.data.problem import Problem, key_from, separate_ranges
from jaxce.workflow.fill.propagation import NEARLY_SETTLED, Propagation
from jaxce.workflow.fit.automatic_model import choose_automatically, with_nugget
from jaxce.workflow.fit.choice import choose_model
from jaxce.workflow.fit.estimation import evaluate_or_raise, singular_error
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.reporting import report_fit
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.screening import WorkingModel, model_for, screen
from jaxce.workflow.report.progress import Progress

STARTING_ROUNDS, MOST_ROUNDS = 10, 60
NEAR_START = 0.3  # The movement of the cavities below which models can be compared.
LONGEST_STEP = 0.7  # In the optimiser's coordinates. The stand-ins must be able to follow.
STEP_SHARES = 0.2, 1.5  # The least and the most that is taken of the estimator's step.
CHEAP_STEPS = 6  # So many steps on a sample of Vecchia's rows cost about as much as a sweep.
ROUNDS_PER_RENEWAL = 4
GAIN, MAP_GAIN = 0.02, 0.3  # The log-likelihood that a last step may promise: in a fit, for a map.


def fit_with_family(
    problem: Problem,
    covariance: Covariance | None,
    options: FitOptions,
    shown: Progress,
    for_map: bool,
) -> Fit:
    """Do what ``fit_problem`` does, for a problem that has readings."""
    propagation = Propagation(problem, options.seed, shown)
    if covariance is None and not problem.geometry.layers:
        shown.stage("Starting values")
        plain = with_nugget(separate_ranges(Matern(), problem.geometry), problem)
        model = start(model_for(propagation.problem, plain, False), propagation, shown)
        chosen = choose_automatically(propagation.problem, options.reml, shown, model)
        propagation.problem, model, comparison = chosen
    else:
        _, model, comparison = choose_model(propagation.problem, covariance, None, options, shown)
        model = start(model, propagation, shown)
    model = model.with_suitable_neighbours().with_enough_resolution()
    propagation.forget_neighbours()
    shown.stage(f"Fitting by {options.method}")
    if len(model.x):
        model, outcome = estimate(model, propagation, options, shown, for_map)
    else:
        model, outcome = evaluate(model, propagation, options.seed)
    outcome = replace(outcome, correction=propagation.correction)
    return report_fit(propagation.problem, model, outcome, options, comparison)


def with_present_data(model: WorkingModel, propagation: Propagation) -> WorkingModel:
    """Give the model the present stand-ins as its data."""
    return model.with_task(scenes=jax.device_put(propagation.problem.scenes()))


def start(model: WorkingModel, propagation: Propagation, shown: Progress) -> WorkingModel:
    """Bring the model and the stand-ins near each other, by Vecchia's likelihood on a sample."""
    for _ in range(STARTING_ROUNDS if len(model.x) else 0):
        step = screen(model, shown, thresholds.STARTING_ROWS, least_gain=1.0).x - model.x
        step = np.clip(step, -LONGEST_STEP, LONGEST_STEP)
        model = replace(model, x=model.x + step, screened=True)
        movement = propagation.sweep(model.covariance.unplaced())
        model = with_present_data(model, propagation)
        if movement < NEAR_START:
            break
    return model


def estimate(
    model: WorkingModel,
    propagation: Propagation,
    options: FitOptions,
    shown: Progress,
    for_map: bool,
) -> tuple[WorkingModel, Outcome]:
    """Take rounds until the stand-ins have settled, and a step would gain next to nothing."""
    estimator, key = ESTIMATORS[options.method], key_from(np.int64(options.seed))
    if estimator.needs_products:
        model = replace(model, task=model.task.with_products(model.x))
    tuning, unknowns = dict(options.tuning), model.task.unknowns
    rounds = tuning.get("max_iterations", MOST_ROUNDS)
    tolerance = tuning.get("least_gain", tuning.get("tolerance", MAP_GAIN if for_map else GAIN))
    is_cheap = "rows" in tuning
    tuning["max_iterations"] = CHEAP_STEPS if is_cheap else 1
    share, last = 1.0, None
    for number in range(1, rounds + 1):
        movement = propagation.sweep(model.covariance.unplaced(), number % ROUNDS_PER_RENEWAL == 1)
        model = with_present_data(model, propagation)
        outcome = estimator.run(model.task, model.x, key, shown.loop, **tuning)
        if outcome.failed:
            raise singular_error(model.task, model.x)
        assert outcome.ascent is not None
        x, best = outcome.ascent.x, outcome.ascent.best
        step = x - model.x
        # A single iteration only evaluates. Cheap ones have taken steps that were seen to gain, and
        # one more, unchecked, would fall off the ridges of a model with dozens of parameters.
        if not is_cheap:
            box = unknowns.lower - x, unknowns.upper - x
            step = step + bounded_step(best.score, best.information, *box, LONGEST_STEP)
        # There is no use in finding the top more sharply than Monte Carlo noise has placed it.
        blur = np.sum(outcome.estimate.covariance * best.noise) / 2
        gain = step @ best.information @ step / 2
        converged = gain < tolerance + min(blur, 2) / 4 and movement < NEARLY_SETTLED
        if converged:
            break
        if last is not None:  # The information leaves out how the stand-ins follow a step.
            persistence = step @ best.information @ last / (last @ best.information @ last + 1e-12)
            share = float(np.clip(share / (1 - np.clip(persistence, -1, 0.3)), *STEP_SHARES))
        moved = np.clip(model.x + share * step, unknowns.lower, unknowns.upper)
        model, last = replace(model, x=moved), step
    found = replace(outcome.estimate, iterations=number, converged=converged)
    return model, replace(outcome, estimate=found)


def evaluate(
    model: WorkingModel, propagation: Propagation, seed: int
) -> tuple[WorkingModel, Outcome]:
    """Settle the stand-ins of a model that has nothing to estimate, and find their likelihood."""
    settled = propagation.settle(model.covariance.unplaced())
    model = with_present_data(model, propagation)
    outcome = evaluate_or_raise(model.task, model.x, key_from(np.int64(seed)))
    return model, replace(outcome, estimate=replace(outcome.estimate, converged=settled))
