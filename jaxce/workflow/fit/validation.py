"""Validation on the user's own data: hide gap-shaped parts, fill them, and score the fill."""

import inspect
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.workflow.data.hiding import hidden_like_gaps
from jaxce.workflow.data.input_types import Data
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readouts import Readout, Transformed, readout_of
from jaxce.workflow.fill.maps import conditional_maps
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.propagation import settled_problem
from jaxce.workflow.fill.scaling import scale_maps
from jaxce.workflow.fit.fitting import fit, fit_problem
from jaxce.workflow.fit.options import FitOptions, refuse_fit_as_model, split_keywords
from jaxce.workflow.fit.point_validation import held_out_predictions
from jaxce.workflow.fit.posing import pose_for
from jaxce.workflow.fit.record import CONSTANT
from jaxce.workflow.fit.standard_errors import Z_95
from jaxce.workflow.report.progress import Progress


def scores(truth: ArrayLike, filled: ArrayLike, sd: ArrayLike) -> dict[str, float]:
    """Score how well normal predictions match the truth, over the cells that were predicted.

    Those are the cells with a finite ``truth`` and a positive ``sd``, so whole maps may be passed.
    With ``e = |truth - filled|``, ``z = e / sd`` and ``h = 1.96 sd``, the result has the means:

    - "mae": ``e``; "rmse": the root of that of ``e^2``; "coverage": ``e <= h``;
    - "crps": ``sd (z (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi))``;
    - "interval_score": ``2 h + 40 max(e - h, 0)``; and "cells", their number.

    Example:
        >>> result = scores([1.0, 2.0], filled=[1.0, 5.0], sd=[1.0, 1.0])
        >>> result["mae"], result["coverage"]
        (1.5, 0.5)
    """
    arrays: list[np.ndarray] = [
        np.ma.filled(np.ma.asarray(each, float), np.nan) for each in (truth, filled, sd)
    ]
    if len({array.shape for array in arrays if array.ndim}) > 1:
        raise ValueError(f"truth, filled and sd differ in shape: {[a.shape for a in arrays]}.")
    truth, filled, sd = np.broadcast_arrays(*arrays)
    scored = np.isfinite(truth) & (sd > 0)
    if not scored.any():
        raise ValueError("No cell has both a finite truth and a positive sd.")
    truth, filled, sd = truth[scored], filled[scored], sd[scored]
    z = np.abs(truth - filled) / sd
    crps = z * scipy.special.erf(z / np.sqrt(2)) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)
    crps = sd * (crps - 1 / np.sqrt(np.pi))
    return mean_scores(truth, filled, crps, filled - Z_95 * sd, filled + Z_95 * sd)


def mean_scores(
    truth: np.ndarray, filled: np.ndarray, crps: np.ndarray, low: np.ndarray, high: np.ndarray
) -> dict[str, float]:
    """Average the scores over the cells, given each one's prediction, CRPS and 95% interval."""
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {
        "mae": float(np.mean(np.abs(truth - filled))),
        "rmse": float(np.sqrt(np.mean((truth - filled) ** 2))),
        "crps": float(np.mean(crps)),
        "interval_score": float(np.mean(high - low + 40 * miss)),
        "coverage": float(np.mean(miss == 0)),
        "cells": len(truth),
    }


def readout_scores(
    truth: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    readout: Readout,
    known: np.ndarray,
    error_sd: ArrayLike = 0.0,
) -> dict[str, float]:
    """Score by the data's true predictive law, given the field's ``mean`` and ``sd``.

    The truth's ``error_sd``, on the field's scale, widens each law but does not move the fill.
    """
    filled, law = readout.moments(mean, sd, known)[0], (mean, np.hypot(sd, error_sd), known)
    low, high = (readout.quantile(level, *law) for level in (0.025, 0.975))
    return mean_scores(truth, filled, readout.crps(truth, *law), low, high)


def hidden_cell_predictions(
    whole: Problem, covariance: Covariance | None, fitting: FitOptions, fraction: float
) -> tuple[Problem, np.ndarray, np.ndarray, np.ndarray]:
    """Hide cells and fit the rest. Return its problem, the cells, and the field's mean and sd."""
    seed = fitting.seed
    hidden = hidden_like_gaps(whole, fraction, np.random.default_rng(seed))
    if not hidden.any():
        raise ValueError(f"A fraction of {fraction} of {whole.observed.sum()} cells hides none.")
    fitted = fit_problem(whole.without(hidden), covariance, fitting)
    if fitted.method == CONSTANT:
        raise ValueError("The observed values are constant, so there is nothing to score.")
    with workflow_settings(hidden.size), Progress(fitting.progress) as shown:
        rest = settled_problem(fitted._own_problem(), fitted.covariance, seed, shown)
        cov, known = fitted.covariance, (fitting.embedding, fitted._neighbours)
        maps = conditional_maps(rest, cov, seed, shown, FillOptions(), *known)
        maps = maps.scaled(scale_maps(rest, cov, fitting.local_scale, shown, *known))
    hidden &= np.isfinite(maps.mean)
    return rest, hidden, maps.mean[hidden], maps.sd[hidden]


def check_validation_options(covariance: Covariance | None, options: dict[str, Any]) -> None:
    """Refuse what belongs to a map, a finished fit or a posterior."""
    refuse_fit_as_model(covariance, "validate", "Pass fit.covariance, with the fit's keywords.")
    for name in sorted(options.keys() - inspect.signature(fit).parameters.keys()):
        raise TypeError(
            f"validate got an unexpected keyword argument {name!r}. It takes those of jaxce.fit, "
            "and none for a map. To score a map, hide some data yourself and use jaxce.scores."
        )
    if options.get("method") == "mcmc":
        raise ValueError(
            "validate scores a fit, and not sample_posterior. To score a posterior's map, hide "
            "some data yourself and use jaxce.scores."
        )


def validate(
    data: Data,
    covariance: Covariance | None = None,
    *,
    fraction: float = 0.2,
    scheme: str | None = None,
    seed: int | None = 0,
    progress: bool = True,
    **options: Any,
) -> dict[str, float]:
    """Hide gap-shaped parts of the data, fit to the rest, and give the ``scores`` there.

    In a stack of dates, the hidden parts are the clouds of other dates.

    Args:
        fraction: The share of the observed cells to hide. The same ``seed`` hides the same cells,
            so models can be compared.
        scheme: For ``Points``, "blocks" (the default) hides whole squares of the map.
            "leave-one-out" fits once, and predicts each datum from all the others.
        options: The keywords of ``jaxce.fit``. With a transform, a family or bounds, the scores
            are those of the true predictive law, on the data's own scale.
            With ``error_sd`` a hidden datum is scored with ``sd^2 + error_sd^2``.

    Example:
        >>> data = jaxce.simulate(jax.random.key(0), jaxce.Exponential(1.0, 3.0), jaxce.Grid(200))
        >>> validate(data, jaxce.Exponential(), method="dense", progress=False)["cells"]
        40
    """
    if not 0 < fraction < 1:
        raise ValueError(f"fraction lies between 0 and 1, not {fraction!r}.")
    check_validation_options(covariance, options)
    data_keywords, others = split_keywords(options)
    fitting = FitOptions.from_keywords(covariance, seed=seed, progress=progress, **others)
    whole = pose_for(data, covariance, fitting, **data_keywords)
    if isinstance(whole, PointProblem):
        rest, hidden, mean, sd = held_out_predictions(
            whole, covariance, fitting, scheme or "blocks", fraction
        )
    elif scheme is None:
        rest, hidden, mean, sd = hidden_cell_predictions(whole, covariance, fitting, fraction)
    else:
        raise ValueError("scheme is for Points. A grid is validated in the shape of its own gaps.")
    truth = whole.given_values[hidden]
    errors = 0.0 if whole.own_errors is None else whole.own_errors[hidden]
    if whole.transform is None and whole.readings is None:
        return scores(truth, mean, np.hypot(sd, errors))
    known = np.ones(len(truth)) if whole.readings is None else whole.readings.known[hidden]
    readout = Transformed(whole.transform) if whole.readings is None else readout_of(rest)
    if whole.readings is not None and whole.readings.bounds is not None:
        # Rounding must not put a censored datum outside an interval that reaches its bound.
        truth = readout.draws(whole.readings.values[hidden], known, 0)
    with workflow_settings(len(truth)):
        return readout_scores(truth, mean, sd, readout, known, errors)
