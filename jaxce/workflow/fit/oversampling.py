"""The oversampling of a nonstationary model while it is fitted. Stationary ones pass unchanged."""

from dataclasses import replace
from typing import Any

from jaxce import thresholds
from jaxce.covariance import Covariance, Nonstationary, Sum
from jaxce.covariance.base import summands
from jaxce.covariance.nonstationary import is_stationary
from jaxce.estimate.unknowns import slots_of
from jaxce.grid import Grid
from jaxce.operators.oversampling import (
    FAIR_ERROR,
    affordable_factor,
    choose_oversampling,
    is_unsettled,
    settled,
)
from jaxce.workflow.fit.screening import WorkingModel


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


def with_enough_oversampling(model: WorkingModel) -> tuple[WorkingModel, float]:
    """The model with enough oversampling for its present values, and the error that is left."""
    if is_stationary(model.task.unknowns.template) or model.task.embedding is not None:
        return model, 0.0
    unknowns, errors = model.task.unknowns, [0.0]
    terms: list[Any] = list(summands(unknowns.template))
    for place, term in enumerate(summands(model.covariance)):
        if isinstance(term, Nonstationary) and isinstance(term.oversampling, Provisional):
            factors, error = choose_oversampling(
                term.components,
                model.task.grid,
                FAIR_ERROR,
                thresholds.FITTED_OVERSAMPLING_CELLS,
                term.oversampling,
            )
            terms[place] = terms[place].changed(oversampling=Provisional(factors))
            errors.append(error)
    unknowns = replace(unknowns, template=with_terms(unknowns.template, terms))
    return replace(model, task=replace(model.task, unknowns=unknowns)), max(errors)


def oversampling_of(model: WorkingModel) -> list[tuple[float, ...] | None]:
    """The factors of each term of the model."""
    return [getattr(term, "oversampling", None) for term in summands(model.task.unknowns.template)]
