"""Validation of scattered data: by spatial blocks, or by leaving out one datum at a time."""

import numpy as np

from jaxce import thresholds
from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.scattered.sites import group_numbers
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.dense import DenseKriging
from jaxce.workflow.fill.local_scale import FEWEST_DATA
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.prediction import predict_iteratively
from jaxce.workflow.fill.propagation import settled_problem
from jaxce.workflow.fill.scaling import scale_at
from jaxce.workflow.fit.fitting import fit_problem
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.record import CONSTANT
from jaxce.workflow.report.progress import Progress

SCHEMES = ("blocks", "leave-one-out")
BLOCKS = 64  # About so many squares cover the points' bounding box.
# Of more points than dense algebra takes, this share is left out at once. So few hardly notice
# that the others are missing too.
SHARE_LEFT_OUT, FEWEST_LEFT_OUT = 0.03, 300
SCALE_FOLDS = 10


def blocks_to_hide(
    problem: PointProblem, fraction: float, random: np.random.Generator
) -> np.ndarray:
    """Choose whole squares of the map, on all dates, that hold about a ``fraction`` of the data."""
    places = problem.positions[:, len(problem.geometry.layers) :]
    extents = np.maximum(np.ptp(places, axis=0), np.ptp(places, axis=0).max() / BLOCKS)
    side = (extents.prod() / BLOCKS) ** (1 / len(extents)) or 1.0
    blocks = group_numbers(np.floor(places / side + random.random(len(extents))))
    counts, chosen, left = np.bincount(blocks), [], fraction * len(blocks)
    for block in random.permutation(len(counts)):
        if counts[block] < min(2 * left, len(blocks) / 2 + 1):  # It brings the total nearer.
            chosen.append(block)
            left -= counts[block]
    return np.isin(blocks, chosen)


def held_out_predictions(
    whole: PointProblem,
    covariance: Covariance | None,
    fitting: FitOptions,
    scheme: str,
    fraction: float,
) -> tuple[Problem, np.ndarray, np.ndarray, np.ndarray]:
    """Return the problem as fitted, which data were held out, and the field's mean and sd at those.

    Blocks are hidden from the fit too. For leave-one-out, the model is fitted once to all data.
    """
    if scheme not in SCHEMES:
        raise ValueError(f"scheme is {' or '.join(map(repr, SCHEMES))}, not {scheme!r}.")
    random, count = np.random.default_rng(fitting.seed), len(whole.positions)
    if scheme == "blocks":
        hidden = blocks_to_hide(whole, fraction, random)
        if not hidden.any():
            raise ValueError(
                f'No block holds about {fraction} of the data; use scheme="leave-one-out".'
            )
        fitted = fit_problem(whole.take(np.flatnonzero(~hidden)), covariance, fitting)
    else:
        hidden = random.permutation(count) < max(SHARE_LEFT_OUT * count, FEWEST_LEFT_OUT)
        fitted = fit_problem(whole, covariance, fitting)
    if fitted.method == CONSTANT:
        raise ValueError("The values are constant, so there is nothing to score.")
    whole, cov = fitted._as_fitted(whole), fitted.covariance  # type: ignore[assignment]
    rest, points = whole.without(hidden[None]), np.flatnonzero(hidden)
    with workflow_settings(count), Progress(fitting.progress) as shown:
        if count > thresholds.DENSE_POINTS or scheme == "blocks":
            rest = settled_problem(rest, cov, fitting.seed, shown)
        if count > thresholds.DENSE_POINTS:
            mean, sd = predict_iteratively(
                rest, cov, points, FillOptions(), fitting.seed, shown, judged=False
            )[:2]
        elif scheme == "blocks":
            mean, sd = DenseKriging.of(rest, cov).predict(points, denoise=False)
        else:
            errors, sd = DenseKriging.of(whole, cov).leave_one_out()
            own = 0 if whole.error_sd is None else whole.error_sd[0]
            hidden = np.isfinite(sd)
            mean, sd = (
                (whole.values[0] - errors)[hidden],
                np.sqrt(np.maximum(sd**2 - own**2, 0))[hidden],
            )
        scale = held_out_scale(rest if scheme == "blocks" else whole, cov, fitting, hidden, shown)
    return whole, hidden[None], mean, scale * sd


def held_out_scale(
    problem: PointProblem, cov: Covariance, fitting: FitOptions, hidden: np.ndarray, shown: Progress
) -> np.ndarray:
    """Return the local scale at the ``hidden`` points, to which their own data add nothing.

    If the problem still holds them, each fold of them is hidden in turn.
    """
    points = np.flatnonzero(hidden)
    folds = SCALE_FOLDS if problem.observed[0, points].all() and hidden.mean() > 0.5 else 1
    scale = np.ones(len(points))
    for fold in np.array_split(np.random.default_rng(0).permutation(len(points)), folds):
        rest = problem.without(np.isin(np.arange(len(hidden)), points[fold])[None])
        if fitting.local_scale is not False and rest.observed.sum() >= FEWEST_DATA:
            found = scale_at(rest, cov, fitting.local_scale, shown, rest.positions[points[fold]])
            scale[fold] = 1 if found is None else found[0]
    return scale
