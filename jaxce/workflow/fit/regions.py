"""Turn a fitted stationary model into one with a component per region, for ``fit(regions=...)``."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from jaxce import thresholds
from jaxce.covariance import Covariance, Sum
from jaxce.covariance.base import summands
from jaxce.covariance.field_model import needs_spectrum
from jaxce.covariance.parameters import declarations, has_unknowns
from jaxce.embedding import Embedding, Wrapped
from jaxce.estimate.estimators import ESTIMATORS
from jaxce.estimate.unknowns import slots_of
from jaxce.nonstationary.covariance import Nonstationary, label_weights
from jaxce.nonstationary.oversampling import SparingFactors, StartingFactors
from jaxce.workflow.data.input_types import Layer, Regions
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fit.automatic_model import (
    CELLS_PER_PARAMETER,
    Candidate,
    judge_candidate,
    sampled_likelihood,
    scored_candidate,
)
from jaxce.workflow.fit.region_fits import fit_each_region, with_short_ranges
from jaxce.workflow.fit.region_labels import label_penalty, propose_labels, window_width
from jaxce.workflow.fit.screening import STARTING_GAIN, WorkingModel, screen, starting_model
from jaxce.workflow.report.progress import Progress

PROPOSED_COUNTS = (2, 3)
# Borders are blended over this share of the width of the window that found the regions, since that
# window cannot place a border more sharply.
BLEND = 0.75


def checked_regions(
    regions: Regions | None,
    cov: Covariance | None,
    problem: Problem,
    method: str,
    embedding: Embedding | None,
) -> np.ndarray | None:
    """Refuse what a nonstationary fit cannot do. Returns the weights of a given label map."""
    stationary = cov is None or cov.has_spectrum
    if regions is None and stationary:
        return None
    kind = "Nonstationary" if cov is None or stationary else cov.kind_name
    estimator = ESTIMATORS[method]
    if regions is None and cov is not None and estimator.works_on_torus:
        cov.require_torus(f"method={method!r}", problem.grid)
    elif estimator.needs_spectrum or estimator.works_on_torus:
        raise ValueError(needs_spectrum(f"method={method!r}", kind))
    if regions is not None and not isinstance(embedding, Wrapped | None):
        raise ValueError(f"{embedding!r} needs a stationary covariance; regions take Wrapped.")
    if cov is not None and regions is None:
        for term in summands(cov):
            if (blend := term.local_blend()) and blend.weights.shape[1:] == problem.grid.shape:
                needed = [len(slots_of(component)) for component in blend.components]
                check_observed(
                    np.asarray(blend.weights), needed, problem, range(1, len(needed) + 1)
                )
        return None
    if problem.geometry.layers:
        raise ValueError(
            "The model of a stack takes no regions. Leave out time=, bands= and any Separable, so "
            "that the dates and bands are axes of one lattice; or use local_scale=True instead."
        )
    if not stationary:
        raise ValueError(f"Give either regions or a {kind} covariance, not both.")
    if cov is not None and not slots_of(summands(cov)[first_correlated_term(cov)]):
        raise ValueError(
            "regions gives each region its own estimates for the covariance's first term, but all "
            "of that term's parameters are fixed."
        )
    if regions is None or isinstance(regions, str) or np.ndim(regions) == 0:
        if regions != "auto":
            raise ValueError(f'regions is a map of labels or "auto", not {regions!r}.')
        return None
    labels = aligned_labels(regions, problem)
    weights = label_weights(labels)
    least = 3 if cov is None else len(slots_of(summands(cov)[first_correlated_term(cov)]))
    names = [f"{n} (label {label})" for n, label in enumerate(np.unique(labels), 1)]
    check_observed(weights, [least] * len(weights), problem, names)
    return weights


def aligned_labels(regions: Layer, problem: Problem) -> np.ndarray:
    """Return the label map on the grid. A masked cell needs no label, and takes the nearest one."""
    scenes = problem.geometry.align(regions, "regions")
    scenes = scenes[problem.usable()]
    labels, ignored = scenes[0], problem.excluded.all(0)
    if ((scenes != labels) & (labels == labels)).any():
        raise ValueError("regions must be the same map for all replicates.")
    nearest = scipy.ndimage.distance_transform_edt(
        ignored, return_distances=False, return_indices=True
    )
    return labels[tuple(nearest)]


def check_observed(
    weights: np.ndarray, needed: list[int], problem: Problem, names: Iterable[object]
) -> None:
    """Refuse a region that has no more observed cells than parameters to estimate."""
    seen = problem.observed[problem.usable()].sum(0)
    for own, parameters, name in zip(weights, needed, names, strict=True):
        cells = int(seen[abs(own) > 1e-3 * abs(own).max()].sum())
        if parameters and cells <= parameters:
            raise ValueError(
                f"Region {name} has {cells or 'no'} observed cell(s), too few to estimate its "
                f"{parameters} parameter(s). Merge it with another, mask it, or fix its parameters."
            )


def first_correlated_term(cov: Covariance) -> int:
    """Return the index of the first term of a sum that is not a nugget."""
    return next((place for place, term in enumerate(summands(cov)) if not term.is_white), 0)


def regional_families(cov: Covariance, copies: int = 1) -> range:
    """Return the positions in ``families()`` that so many copies of the regional term take."""
    terms, place = summands(cov), first_correlated_term(cov)
    first = sum(len(term.families()) for term in terms[:place])
    return range(first, first + copies * len(terms[place].families()))


def freed_terms(model: WorkingModel) -> tuple[Covariance, ...]:
    """Return the model's terms, with each estimated parameter free and starting at its value."""
    template, families = model.task.unknowns.template, []
    for free, fitted in zip(template.families(), model.covariance.families(), strict=True):
        names = [name for name in declarations(free) if has_unknowns(getattr(free, name))]
        families.append(replace(free, init={name: getattr(fitted, name) for name in names}))
    return summands(template.with_families(iter(families)))


def regional_model(
    starts: list[WorkingModel],
    weights: np.ndarray,
    problem: Problem,
    oversampling: StartingFactors | None = None,
) -> WorkingModel:
    """Return the model with a copy of the first correlated term for each region.

    Each copy starts from its own stationary model, and the other terms from the first of these.
    """
    first = starts[0]
    terms, place = list(freed_terms(first)), first_correlated_term(first.covariance)
    blend = Nonstationary(tuple(freed_terms(start)[place] for start in starts), weights)
    terms[place] = blend.with_fields(oversampling=oversampling)
    cov = Sum(tuple(terms)) if len(terms) > 1 else terms[0]
    return starting_model(cov, problem.grid, problem.scenes(), first.task.reml, first.search)


class Proposal(NamedTuple):
    """Labels that were read off the data, each region's own fit, and the score of those fits."""

    labels: np.ndarray
    fits: list[WorkingModel]
    candidate: Candidate


def charged_for_labels(candidate: Candidate, problem: Problem, count: int) -> Candidate:
    """Add to the criterion the penalty for so many proposed regions."""
    penalty = label_penalty(problem.observed[problem.usable()], count)
    return candidate._replace(criterion=candidate.criterion + float(penalty))


def best_proposal(
    model: WorkingModel, stationary: Candidate, problem: Problem, progress: Progress
) -> Proposal | None:
    """Propose ever more regions while their separate fits improve the criterion.

    The result is None if even two regions would have too few data.
    """
    values, rows = problem.values[problem.usable()], model.sample(thresholds.COMPARING_ROWS)
    families, best = regional_families(model.covariance), None
    own = sum(slot.families[0] in families for slot in model.task.unknowns.slots)
    for count in PROPOSED_COUNTS:
        labels = propose_labels(values, problem.grid, count)
        sizes = np.bincount(labels.ravel(), np.isfinite(values).sum(0).ravel(), count)
        if sizes.min() < CELLS_PER_PARAMETER * len(model.x):
            break
        progress.stage(f"Screening {count} regions")
        fits = fit_each_region(model, families, labels, progress)
        value = sum(
            sampled_likelihood(fit, rows, labels.ravel() == n) for n, fit in enumerate(fits)
        )
        name, parameters = f"{stationary.model}, {count} regions", len(model.x) + (count - 1) * own
        candidate = scored_candidate(name, problem, parameters, value)
        candidate = charged_for_labels(candidate, problem, count)
        if best is None or candidate.criterion < best.candidate.criterion:
            best = Proposal(labels, fits, candidate)
        if not candidate.criterion < stationary.criterion:
            break
    return best


def proposed_regions(
    model: WorkingModel,
    stationary: Candidate,
    problem: Problem,
    is_automatic: bool,
    progress: Progress,
) -> tuple[WorkingModel, Candidate] | None:
    """Return the best proposal's candidate, if there is one, and its model.

    The model is built only if the separate fits beat the stationary one, which is otherwise given
    back. It is then judged anew, since its regions must also meet at their borders.
    """
    cov = model.covariance
    # The automatic model's second scale can carry the long range, exactly and at no cost.
    is_short = is_automatic and sum(not term.is_white for term in summands(cov)) > 1
    start = with_short_ranges(model, regional_families(cov)) if is_short else model
    proposal = best_proposal(start, stationary, problem, progress)
    if proposal is None or not proposal.candidate.criterion < stationary.criterion:
        return None if proposal is None else (model, proposal.candidate)

    count, rows = len(proposal.fits), model.sample(thresholds.COMPARING_ROWS)
    progress.stage(f"Blending {count} regions")
    weights = label_weights(proposal.labels, BLEND * window_width(problem.grid))
    blend = regional_model(proposal.fits, weights, problem, SparingFactors.first(problem.grid))
    blend = with_short_ranges(blend, regional_families(cov, count)) if is_short else blend
    least_gain = STARTING_GAIN * problem.observed.sum()
    blend = screen(blend.with_enough_resolution(), progress, least_gain=least_gain)
    candidate = judge_candidate(proposal.candidate.model, problem, blend, rows)
    return blend, charged_for_labels(candidate, problem, count)


def with_regions(
    model: WorkingModel,
    given: np.ndarray | None,
    problem: Problem,
    table: list[Candidate],
    progress: Progress,
) -> tuple[WorkingModel, list[Candidate]]:
    """Return the model with regions, and the table of candidates with the new one added.

    ``given`` holds the weights of the user's regions. If it is None, regions are proposed, and are
    kept only if they beat the stationary model.
    """
    rows, is_automatic = model.sample(thresholds.COMPARING_ROWS), bool(table)
    table = table or [judge_candidate("stationary", problem, model, rows)._replace(chosen=True)]
    stationary = next(candidate for candidate in table if candidate.chosen)
    if given is None:
        found = proposed_regions(model, stationary, problem, is_automatic, progress)
        if found is None:
            return model, table
        blend, candidate = found
        if not candidate.criterion < stationary.criterion:
            return model, [*table, candidate]
    else:
        progress.stage(f"Screening {len(given)} regions")
        blend = screen(regional_model([model] * len(given), given, problem), progress)
        name = f"{stationary.model}, {len(given)} regions"
        candidate = judge_candidate(name, problem, blend, rows)
    return blend, [
        *(each._replace(chosen=False) for each in table),
        candidate._replace(chosen=True),
    ]
