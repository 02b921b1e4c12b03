"""Gaussian random fields on large grids with gaps: fit, fill and simulate, in JAX."""

import importlib.util
from typing import TYPE_CHECKING

from jaxce.version import __version__

if TYPE_CHECKING:
    from jaxce import bayes
    from jaxce.conditioning.condition import condition
    from jaxce.conditioning.conditional import Conditional
    from jaxce.conditioning.marginal_likelihood import log_likelihood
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
    from jaxce.embedding import (  # type: ignore[no-redef]  # A module is called efficiency too.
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
    from jaxce.estimate.em.interface import em
    from jaxce.families import Family, Student
    from jaxce.grid import Grid
    from jaxce.layered import Constant, Coregional, Periodic, Separable
    from jaxce.likelihood.cholesky import dense_log_likelihood, kl_divergence
    from jaxce.likelihood.vecchia import vecchia_log_likelihood
    from jaxce.likelihood.whittle import whittle_log_likelihood
    from jaxce.measurement.neighbours import find_neighbours
    from jaxce.nonstationary import Nonstationary, interpolate_transfer
    from jaxce.polygon import inside_polygon, polygon_mask
    from jaxce.sampling.dense import dense_covariance, simulate_dense
    from jaxce.sampling.simulation import field_from_noise, simulate
    from jaxce.scattered import at_points
    from jaxce.workflow.data.points import Points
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
    "Constant",
    "ConvergenceWarning",
    "Coregional",
    "Covariance",
    "Cutoff",
    "Exponential",
    "Family",
    "Fit",
    "Gaussian",
    "Grid",
    "Matern",
    "Nonstationary",
    "Nugget",
    "Periodic",
    "Points",
    "Posterior",
    "PoweredExponential",
    "QuasiMatern",
    "Radial",
    "Separable",
    "Spherical",
    "Standard",
    "Student",
    "Window",
    "Wrapped",
    "__version__",
    "at_points",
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

# A name is imported when it is first used, so that nobody waits for libraries that they do not
# need, and the command's help waits for none.
_NAMES_BY_MODULE = {
    "conditioning.condition": ("condition",),
    "conditioning.conditional": ("Conditional",),
    "conditioning.marginal_likelihood": ("log_likelihood",),
    "covariance": (
        "Cauchy",
        "Covariance",
        "Exponential",
        "Gaussian",
        "Matern",
        "Nugget",
        "PoweredExponential",
        "QuasiMatern",
        "Radial",
        "Spherical",
        "parameter",
    ),
    "embedding": (
        "Circulant",
        "Cutoff",
        "Standard",
        "Window",
        "Wrapped",
        "choose_embedding",
        "covariance_error",
        "efficiency",
        "embed",
    ),
    "estimate.em.interface": ("em",),
    "families": ("Family", "Student"),
    "grid": ("Grid",),
    "layered": ("Constant", "Coregional", "Periodic", "Separable"),
    "likelihood.cholesky": ("dense_log_likelihood", "kl_divergence"),
    "likelihood.vecchia": ("vecchia_log_likelihood",),
    "likelihood.whittle": ("whittle_log_likelihood",),
    "measurement.neighbours": ("find_neighbours",),
    "nonstationary": ("Nonstationary", "interpolate_transfer"),
    "polygon": ("inside_polygon", "polygon_mask"),
    "sampling.dense": ("dense_covariance", "simulate_dense"),
    "sampling.simulation": ("field_from_noise", "simulate"),
    "scattered": ("at_points",),
    "workflow.data.points": ("Points",),
    "workflow.data.problem": ("ConvergenceWarning",),
    "workflow.data.reading": ("read",),
    "workflow.fit.filling": ("fill",),
    "workflow.fit.fitting": ("fit",),
    "workflow.fit.loading": ("load",),
    "workflow.fit.result": ("Fit",),
    "workflow.fit.slices": ("fill_slices",),
    "workflow.fit.validation": ("scores", "validate"),
    "workflow.posterior.result": ("Posterior",),
    "workflow.posterior.sampling": ("sample_posterior",),
    "workflow.study.running": ("study",),
}


def __getattr__(name: str) -> object:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxce.{module}"), name)
    if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"jaxce.{name}"):
        return importlib.import_module(f"jaxce.{name}")
    raise AttributeError(f"module 'jaxce' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
