"""The fit of data that have a family or bounds."""

import os
from dataclasses import replace

import jax
import numpy as np

from jaxce import thresholds
from jaxce.covariance import Matern
from jaxce.workflow.data.problem import key_from, separate_ranges
from jaxce.workflow.fill.propagation import Propagation
from jaxce.workflow.fit.automatic_model import with_nugget
from jaxce.workflow.fit.choice import choose_model
from jaxce.workflow.fit.estimation import start_model
from jaxce.workflow.fit.reporting import report_fit
from jaxce.workflow.fit.screening import model_for, screen


def with_present_data(model, propagation):
    return replace(
        model, task=replace(model.task, scenes=jax.device_put(propagation.problem.scenes()))
    )


def fit_with_family(problem, covariance, options, shown, for_map):
    propagation = Propagation(problem, options.seed, shown)
    if covariance is None and not problem.geometry.layers:
        first = with_nugget(separate_ranges(Matern(), problem.geometry), problem)
        model = model_for(propagation.problem, first, False)
        for _ in range(int(os.environ.get("R1", 5))):
            model = screen(model, shown, thresholds.STARTING_ROWS)
            propagation.sweep(model.covariance.unplaced())
            model = with_present_data(model, propagation)
    propagation.problem, model, comparison = choose_model(
        propagation.problem, covariance, None, options, shown
    )
    model = start_model(model, None, shown, False)
    propagation.forget_neighbours()
    for _ in range(int(os.environ.get("R2", 6))):
        propagation.sweep(model.covariance.unplaced())
        model = with_present_data(model, propagation)
        model = screen(model, shown, thresholds.COMPARING_ROWS)
    print("exact")
    for _ in range(int(os.environ.get("R3", 4))):
        propagation.sweep(model.covariance.unplaced())
        model = with_present_data(model, propagation)
        from jaxce.estimate.estimators import ESTIMATORS

        outcome = ESTIMATORS["scoring"].run(
            model.task, model.x, key_from(np.int64(0)), shown.loop, max_iterations=3
        )
        model = replace(model, x=outcome.estimate.x)
        print(
            outcome.likelihood[0] + propagation.correction,
            outcome.estimate.coefficients,
            np.diag(outcome.estimate.covariance) ** 0.5,
        )
    return report_fit(propagation.problem, model, outcome, options, comparison)
