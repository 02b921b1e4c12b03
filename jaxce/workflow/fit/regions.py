"""Turn a fitted stationary model into one with a component per region, for ``fit(regions=...)``."""

from collections.abc import Iterable
from dataclasses import replace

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
from jaxce.workflow.data.input_types import Layer, Regions
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fit.automatic_model import CELLS_PER_PARAMETER, Candidate, judge_candidate
from jaxce.workflow.fit.region_labels import label_penalty, propose_labels, window_width
from jaxce.workflow.fit.screening import WorkingModel, screen, starting_model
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


def regional_covariance(model: WorkingModel, weights: np.ndarray) -> Covariance:
    """Return the covariance with a copy of its first correlated term for each region.

    Every estimated parameter is free again, and starts at its fitted value.
    """
    template, families = model.task.unknowns.template, []
    for free, fitted in zip(template.families(), model.covariance.families(), strict=True):
        names = [name for name in declarations(free) if has_unknowns(getattr(free, name))]
        families.append(replace(free, init={name: getattr(fitted, name) for name in names}))
    terms = list(summands(template.with_families(iter(families))))
    place = first_correlated_term(template)
    terms[place] = Nonstationary((terms[place],) * len(weights), weights)
    return Sum(tuple(terms)) if len(terms) > 1 else terms[0]


def with_regions(
    model: WorkingModel,
    given: np.ndarray | None,
    problem: Problem,
    table: list[Candidate],
    progress: Progress,
) -> tuple[WorkingModel, list[Candidate]]:
    """Return the model with regions, and the table of candidates with the new ones added.

    ``given`` holds the weights of the user's regions. If it is None, regions are proposed, and are
    kept only if they beat the stationary model.
    """
    grid, values, scenes = problem.grid, problem.values[problem.usable()], problem.scenes()
    rows, observed = model.sample(thresholds.COMPARING_ROWS), np.isfinite(values)
    table = table or [judge_candidate("stationary", problem, model, rows)._replace(chosen=True)]
    best = next(candidate for candidate in table if candidate.chosen)
    name, stationary = best.model, model
    for count in PROPOSED_COUNTS if given is None else [len(given)]:
        weights = given
        if weights is None:
            labels = propose_labels(values, grid, count)
            sizes = np.bincount(labels.ravel(), observed.sum(0).ravel(), count)
            if sizes.min() < CELLS_PER_PARAMETER * len(stationary.x):
                break
            weights = label_weights(labels, BLEND * window_width(grid))
        progress.stage(f"Screening {count} regions")
        cov = regional_covariance(stationary, weights)
        start = starting_model(cov, grid, scenes, model.task.reml, model.search)
        screened = screen(start, progress)
        candidate = judge_candidate(f"{name}, {count} regions", problem, screened, rows)
        if given is None:
            penalty = label_penalty(observed, count)
            candidate = candidate._replace(criterion=candidate.criterion + penalty)
        table = [*table, candidate]
        if given is None and not candidate.criterion < best.criterion:
            break
        model, best = screened, candidate
    return model, [each._replace(chosen=each is best) for each in table]
