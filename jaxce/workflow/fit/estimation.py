"""The stages of a fit that lead from a chosen model to its estimate."""

from dataclasses import replace

import jax
import numpy as np

from jaxce import thresholds
from jaxce.arrays import AnyArray
from jaxce.embedding import Embedding, Wrapped
from jaxce.estimate.estimators import ESTIMATORS, Outcome, evaluate_at
from jaxce.estimate.task import Task
from jaxce.workflow.data.problem import Problem, key_from
from jaxce.workflow.fit.early_stop import EarlyStop
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.remedies import Attempt, next_attempt, remedies_for
from jaxce.workflow.fit.screening import NeighbourSearch, WorkingModel, screen
from jaxce.workflow.report.progress import Progress

# An ascent on sampled rows ends once a few more steps gain less log-likelihood than this: for a
# map per datum, and for a fit in all, which is a fraction of a standard error.
MAP_GAIN, FIT_GAIN = 5e-4, 0.25


def on_sampled_rows(options: FitOptions, problem: Problem, for_map: bool, rows: int) -> FitOptions:
    """Return the options for an automatic model with many parameters: of a stack, or with regions.

    An exact step takes a solve for each parameter. So unless the user names a method, the estimate
    is the maximum of Vecchia's likelihood on a large sample of ``rows``.
    """
    if not options.method_is_default:
        return options
    gain = max(FIT_GAIN, MAP_GAIN * problem.observed.sum() * for_map)
    gain = options.tuning.get("tolerance", gain)
    own = {"tolerance": gain / 4, "least_gain": gain, "rows": rows}
    return replace(options, method="vecchia", tuning=own | {"max_iterations": 200} | options.tuning)


def start_model(
    model: WorkingModel, embedding: Embedding | None, shown: Progress, exact: bool = True
) -> WorkingModel:
    """Move the model near its maximum, and find the neighbours that suit it there.

    ``exact`` says whether an estimator will follow whose steps cost far more than these.
    """
    model = screen(model, shown)
    if isinstance(embedding, Wrapped):
        # On a wrapped torus, a cell's neighbours may lie across the seam.
        search = NeighbourSearch.of(
            model.covariance, model.task.grid, model.task.scenes.measurement, embedding
        )
        model = model.with_search(search)
    else:
        model = model.with_suitable_neighbours()
        count = np.count_nonzero(model.task.scenes.observed)
        if model.covariance.layer_axes:
            # With many parameters, an exact step is worth the sparing however few the data are.
            model = screen(model, shown, thresholds.STACK_ROWS) if exact else model
        elif count > thresholds.EVEN_SAMPLE_DATA and (exact or model.covariance.has_spectrum):
            # Here a step on the larger sample costs a tenth of an exact one, and saves several.
            model = screen(model, shown, thresholds.COMPARING_ROWS)
    return model.with_task(embedding=embedding).with_enough_resolution()


def estimate_model(
    model: WorkingModel, options: FitOptions, shown: Progress, gaps: np.ndarray | None = None
) -> tuple[WorkingModel, Outcome]:
    """Run the estimator, and run it again for as long as a remedy proposes another attempt.

    Return the model and the outcome of the last run. If only a map of the ``gaps`` is wanted,
    the estimator may stop short of the maximum.
    """
    shown.stage(f"Fitting by {options.method}")
    key, estimator = key_from(np.int64(options.seed)), ESTIMATORS[options.method]
    if estimator.needs_products:
        model = replace(model, task=model.task.with_products(model.x))
    # For a few points, a Cholesky factor also gives the likelihood of a fixed model at once.
    is_dense = options.method == "dense" and model.covariance.is_scattered
    if not model.task.unknowns.slots and not is_dense:
        return model, evaluate_or_raise(model.task, model.x, key)

    remedies = remedies_for(estimator) if model.task.unknowns.slots else []
    attempt = first_attempt(model, options, gaps)
    while True:
        model = attempt.model
        outcome = estimator.run(model.task, model.x, key, shown.loop, **attempt.options)
        if (following := next_attempt(remedies, attempt, outcome)) is None:
            break
        attempt = with_goal(following, gaps)  # A remedy may have changed the bounds.
    if outcome.failed:
        raise singular_error(model.task, model.x)

    if isinstance(stop := attempt.options.get("goal"), EarlyStop):
        outcome = replace(outcome, map_movement=stop.movement)
    else:
        outcome = estimator.refine_errors(model.task, outcome, key, shown.loop, **attempt.options)
    doubts = filter(None, (remedy.warning(attempt, outcome) for remedy in remedies))
    return model, replace(outcome, warnings=(*doubts, *outcome.warnings))


def first_attempt(
    model: WorkingModel, options: FitOptions, gaps: np.ndarray | None = None
) -> Attempt:
    """Pair the model with the user's options and those that the estimator chooses for it."""
    own = ESTIMATORS[options.method].choose_options(
        model.covariance, model.task.grid, options.embedding
    )
    return with_goal(Attempt(model, options.tuning | own), gaps)


def with_goal(attempt: Attempt, gaps: np.ndarray | None) -> Attempt:
    """Let the attempt end once its map of the ``gaps`` has settled, if there are any."""
    if gaps is None:
        return attempt
    goal = EarlyStop.of(attempt.model.task, gaps)
    return replace(attempt, options=attempt.options | {"goal": goal})


def evaluate_or_raise(task: Task, x: AnyArray, key: jax.Array) -> Outcome:
    """Compute the exact likelihood and the trend at ``x``, or raise if the matrix is singular."""
    outcome = evaluate_at(task.with_products(x), x, key)
    if outcome.failed:
        raise singular_error(task, x)
    return outcome


def singular_error(task: Task, x: AnyArray) -> ValueError:
    """Return the error for a model at which nothing could be solved."""
    cause = "" if task.embedding is None else f", or {task.embedding!r} is not valid for it"
    return ValueError(
        f"The matrix of {task.unknowns.covariance(x).unplaced()!r} is numerically singular on "
        f"these data{cause}. Add a Nugget(), or use a rougher family or a larger embedding."
    )
