"""Gaussian random fields on large grids with gaps: fit, fill and simulate, in JAX."""

import importlib
from typing import Any

from jaxce.conditioning import Conditional, condition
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

# These load xarray or NumPyro, which a user of the core should not have to wait for.
_LAZY = {
    "ConvergenceWarning": "jaxce.workflow.problem",
    "Fit": "jaxce.workflow.result",
    "em": "jaxce.estimate.em",
    "fill": "jaxce.workflow.fitting",
    "fit": "jaxce.workflow.fitting",
    "load": "jaxce.workflow.storage",
    "scores": "jaxce.workflow.validation",
    "validate": "jaxce.workflow.validation",
    "read": "jaxce.io",
}


def __getattr__(name: str) -> Any:
    if name == "bayes":
        return importlib.import_module("jaxce.bayes")
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'jaxce' has no attribute {name!r}")
