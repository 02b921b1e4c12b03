"""Gaussian random fields on large grids with gaps: fit, fill and simulate, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxce.conditioning import Conditional, condition
from jaxce.covariance import (
    Cauchy,
    Covariance,
    Exponential,
    Gaussian,
    Matern,
    Nonstationary,
    Nugget,
    PoweredExponential,
    QuasiMatern,
    Radial,
    Spherical,
    interpolate_transfer,
    parameter,
)
from jaxce.dense import dense_covariance, simulate_dense
from jaxce.embedding import (
    Circulant,
    Cutoff,
    Standard,
    Window,
    Wrapped,
    choose_embedding,
    covariance_error,
    efficiency,
    embed,
)
from jaxce.grid import Grid
from jaxce.likelihood.cholesky import dense_log_likelihood, kl_divergence
from jaxce.likelihood.exact import log_likelihood
from jaxce.likelihood.vecchia import vecchia_log_likelihood
from jaxce.likelihood.whittle import whittle_log_likelihood
from jaxce.polygon import polygon_mask
from jaxce.simulation import field_from_noise, simulate
from jaxce.solve.preconditioners import find_neighbours
from jaxce.version import __version__

if TYPE_CHECKING:
    from jaxce import bayes
    from jaxce.estimate.em import em
    from jaxce.io import read
    from jaxce.workflow.fitting import fill, fit
    from jaxce.workflow.posterior import sample_posterior
    from jaxce.workflow.posterior_result import Posterior
    from jaxce.workflow.problem import ConvergenceWarning
    from jaxce.workflow.result import Fit
    from jaxce.workflow.slices import fill_slices
    from jaxce.workflow.storage import load
    from jaxce.workflow.study import study
    from jaxce.workflow.validation import scores, validate

__all__ = [
    "Cauchy",
    "Circulant",
    "Conditional",
    "ConvergenceWarning",
    "Covariance",
    "Cutoff",
    "Exponential",
    "Fit",
    "Gaussian",
    "Grid",
    "Matern",
    "Nonstationary",
    "Nugget",
    "Posterior",
    "PoweredExponential",
    "QuasiMatern",
    "Radial",
    "Spherical",
    "Standard",
    "Window",
    "Wrapped",
    "__version__",
    "bayes",
    "choose_embedding",
    "condition",
    "covariance_error",
    "dense_covariance",
    "dense_log_likelihood",
    "efficiency",
    "em",
    "embed",
    "field_from_noise",
    "fill",
    "fill_slices",
    "find_neighbours",
    "fit",
    "interpolate_transfer",
    "kl_divergence",
    "load",
    "log_likelihood",
    "parameter",
    "polygon_mask",
    "read",
    "sample_posterior",
    "scores",
    "simulate",
    "simulate_dense",
    "study",
    "validate",
    "vecchia_log_likelihood",
    "whittle_log_likelihood",
]

# These load optax, xarray or NumPyro, which a user of the rest should not have to wait for.
_LAZY = {
    "ConvergenceWarning": "jaxce.workflow.problem",
    "Fit": "jaxce.workflow.result",
    "Posterior": "jaxce.workflow.posterior_result",
    "em": "jaxce.estimate.em",
    "fill": "jaxce.workflow.fitting",
    "fill_slices": "jaxce.workflow.slices",
    "fit": "jaxce.workflow.fitting",
    "load": "jaxce.workflow.storage",
    "read": "jaxce.io",
    "sample_posterior": "jaxce.workflow.posterior",
    "scores": "jaxce.workflow.validation",
    "study": "jaxce.workflow.study",
    "validate": "jaxce.workflow.validation",
}


def __getattr__(name: str) -> Any:
    if name == "bayes":
        return importlib.import_module("jaxce.bayes")
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'jaxce' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
