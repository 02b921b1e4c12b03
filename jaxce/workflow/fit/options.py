"""The options of a fit, checked once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.estimate.estimators import ESTIMATORS, choose_method
from jaxce.sampling.simulation import checked_count
from jaxce.workflow.data.grid_posing import POSING
from jaxce.workflow.data.input_types import Regions
from jaxce.workflow.data.problem import seed_and_key
from jaxce.workflow.fill.options import Scaling
from jaxce.workflow.fit.record import FitRecord

ESTIMATOR_OPTIONS = ("max_iterations", "tolerance", "probes", "mc_error", "optimizer", "taper")


@dataclass(frozen=True)
class FitOptions:
    """How to fit. The docstring of ``jaxce.fit`` explains each option.

    Attributes:
        tuning: The estimator's own options, as far as the user gave them.
        method_is_default: Whether the user left the choice of the method open.
        local_scale, self_check: For the fills, as in ``FillOptions``.
    """

    method: str
    reml: bool
    embedding: Embedding | None
    regions: Regions | None
    seed: int
    progress: bool
    tuning: dict[str, Any]
    method_is_default: bool = False
    local_scale: bool | None = False
    self_check: bool = False

    @classmethod
    def from_keywords(
        cls,
        covariance: Covariance | None,
        *,
        method: str | None = None,
        reml: bool | None = None,
        embedding: Embedding | None = None,
        regions: Regions | None = None,
        local_scale: bool | None = None,
        seed: int | None = 0,
        progress: bool = True,
        **tuning: Any,
    ) -> "FitOptions":
        """Refuse options that are unknown, out of range or at odds, and supply the defaults."""
        for name in tuning.keys() - set(ESTIMATOR_OPTIONS):
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        tuning = {name: value for name, value in tuning.items() if value is not None}
        shared = {name for name, value in (("reml", reml), ("embedding", embedding)) if value}
        is_default = method is None and not {"probes", "mc_error", "optimizer", "embedding"} & {
            *tuning,
            *shared,
        }
        method = choose_method(method, set(tuning) | shared)
        check_options(tuning)
        if reml is None:
            reml = covariance is None and "reml" in ESTIMATORS[method].options
        seed = seed_and_key(seed)[0]
        options = cls(method, bool(reml), embedding, regions, seed, progress, tuning, is_default)
        if covariance is None:
            options = replace(options, local_scale=None, self_check=True)
        return replace(options, **overruled_scaling(options, local_scale))


def overruled_scaling(usual: Scaling, local_scale: object) -> dict[str, Any]:
    """Return the fields of ``usual`` that the keyword ``local_scale`` changes; none for None.

    A fill checks its intervals if it would do so anyway, or if a scale is asked for.
    """
    if local_scale is None:
        return {}
    if not isinstance(local_scale, bool | np.bool_):
        raise ValueError(f"local_scale is True, False or None, not {local_scale!r}.")
    return {"local_scale": bool(local_scale), "self_check": bool(local_scale or usual.self_check)}


def refuse_fit_as_model(covariance: object, call: str, remedy: str) -> None:
    """Refuse a ``Fit`` where the function named ``call`` takes a covariance."""
    if isinstance(covariance, FitRecord):
        raise TypeError(f"{call} takes a covariance, and not a Fit or a saved fit. {remedy}")


def check_options(options: dict[str, Any]) -> None:
    """Refuse an estimator's option that is out of range."""
    for name, least in (("max_iterations", 1), ("probes", 2)):
        checked_count(options.get(name, least), name, least)
    for name in ("tolerance", "mc_error"):
        if isinstance(options.get(name), str) or not options.get(name, 1) > 0:
            raise ValueError(f"{name} must be positive, not {options[name]!r}.")


def split_keywords(keywords: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the keywords of ``jaxce.fit`` into those that describe the data, and the others."""
    data_keywords = {name: value for name, value in keywords.items() if name in POSING}
    return data_keywords, {name: value for name, value in keywords.items() if name not in POSING}
