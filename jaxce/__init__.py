"""Gaussian random fields on large grids with gaps: fit, fill and simulate, in JAX."""

import importlib
from typing import TYPE_CHECKING

from jaxce.conditioning.condition import condition
from jaxce.conditioning.conditional import Conditional
from jaxce.covariance import (
    Cauchy,
    Covariance,
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    PoweredExponential,
    QuasiMatern,
    Radial,
    Spherical,
    parameter,
)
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
from jaxce.measurement.neighbours import find_neighbours
from jaxce.nonstationary import Nonstationary, interpolate_transfer
from jaxce.polygon import inside_polygon, polygon_mask
from jaxce.sampling.dense import dense_covariance, simulate_dense
from jaxce.sampling.simulation import field_from_noise, simulate
from jaxce.version import __version__

if TYPE_CHECKING:
    from jaxce import bayes
    from jaxce.estimate.em.interface import em
    from jaxce.workflow.data.problem import ConvergenceWarning
    from jaxce.workflow.data.reading import read
    from jaxce.workflow.fit.filling import fill
    from jaxce.workflow.fit.fitting import fit
    from jaxce.workflow.fit.loading import load
    from jaxce.workflow.fit.result import Fit
    from jaxce.workflow.fit.slices import fill_slices
    from jaxce.workflow.fit.validation import scores, validate
    from jaxce.workflow.posterior.result import Posterior
    from jaxce.workflow.posterior.sampling import sample_posterior
    from jaxce.workflow.study.running import study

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
    "inside_polygon",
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
    "ConvergenceWarning": "jaxce.workflow.data.problem",
    "Fit": "jaxce.workflow.fit.result",
    "Posterior": "jaxce.workflow.posterior.result",
    "em": "jaxce.estimate.em.interface",
    "fill": "jaxce.workflow.fit.filling",
    "fill_slices": "jaxce.workflow.fit.slices",
    "fit": "jaxce.workflow.fit.fitting",
    "load": "jaxce.workflow.fit.loading",
    "read": "jaxce.workflow.data.reading",
    "sample_posterior": "jaxce.workflow.posterior.sampling",
    "scores": "jaxce.workflow.fit.validation",
    "study": "jaxce.workflow.study.running",
    "validate": "jaxce.workflow.fit.validation",
}


def __getattr__(name: str) -> object:
    if name == "bayes":
        return importlib.import_module("jaxce.bayes")
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'jaxce' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
