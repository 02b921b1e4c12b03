"""The oversampling of a nonstationary model while it is fitted. Stationary ones pass unchanged."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxce.covariance import Covariance, Nonstationary, Sum
from jaxce.covariance.base import summands
from jaxce.covariance.nonstationary import is_stationary
from jaxce.estimate.task import Task
from jaxce.estimate.unknowns import slots_of
from jaxce.grid import Grid
from jaxce.operators.oversampling import (
    FAIR_ERROR,
    affordable_factor,
    choose_oversampling,
    is_unsettled,
    settled,
)
from jaxce.workflow.fit.methods import ENLARGEMENTS, Outcome
from jaxce.workflow.fit.screening import Screened

MOST_CELLS = 2**20  # Every step transforms the torus once per parameter and pair of components.
TOLERATED_ERROR = 0.01


class Provisional(tuple):
    """Factors that the fit chose, and so may raise; unlike those that the user gave."""


def with_terms(cov: Covariance, terms: list[Any]) -> Covariance:
    """The same sum, or the same single term, over new terms."""
    return Sum(tuple(terms)) if isinstance(cov, Sum) else terms[0]


def provisional(cov: Covariance, grid: Grid) -> Covariance:
    """The model on a small torus, which is enough to find the neighbourhood of the maximum."""
    if is_stationary(cov) or not slots_of(cov):
        return settled(cov, grid)
    factors = Provisional([affordable_factor(grid, 2.0)] * grid.ndim)
    terms: Any = summands(cov)
    return with_terms(
        cov, [t.changed(oversampling=factors) if is_unsettled(t) else t for t in terms]
    )


def with_enough_oversampling(model: Screened) -> tuple[Screened, float]:
    """The model with enough oversampling for its present values, and the error that is left."""
    unknowns, errors = model.task.unknowns, [0.0]
    terms: list[Any] = list(summands(unknowns.template))
    for place, term in enumerate(summands(model.covariance)):
        if isinstance(term, Nonstationary) and isinstance(term.oversampling, Provisional):
            factors, error = choose_oversampling(
                term.components, model.task.grid, FAIR_ERROR, MOST_CELLS, term.oversampling
            )
            terms[place] = terms[place].changed(oversampling=Provisional(factors))
            errors.append(error)
    unknowns = replace(unknowns, template=with_terms(unknowns.template, terms))
    return replace(model, task=replace(model.task, unknowns=unknowns)), max(errors)


def estimated(
    model: Screened, estimator: Callable[[Task, np.ndarray], Outcome]
) -> tuple[Screened, Outcome]:
    """Run an estimator, and again from its result while that needs a larger torus."""
    if is_stationary(model.task.unknowns.template) or model.task.embedding is not None:
        return model, estimator(model.task, model.x)

    def factors(each: Screened) -> list[Any]:
        return [getattr(term, "oversampling", None) for term in summands(each.covariance)]

    larger = with_enough_oversampling(model)[0]
    for _ in range(ENLARGEMENTS):
        model, outcome = larger, estimator(larger.task, larger.x)
        larger, error = with_enough_oversampling(replace(model, x=outcome.estimate.x))
        if enough := factors(larger) == factors(model):
            break
    if error > TOLERATED_ERROR or not enough:
        outcome.warnings.append(
            "A fitted range of the Nonstationary reaches round its oversampled torus, so the "
            "estimates are those of that periodic model, which fills use too. A stationary term "
            "for the long range, such as + Exponential(), has no such limit."
        )
    return model, outcome
