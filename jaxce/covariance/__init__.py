"""Covariance models: the families, their sums and products, and their parameters."""

from jaxce.covariance.base import Covariance, Nugget, Product, Sum
from jaxce.covariance.families import Cauchy, PoweredExponential, Spherical
from jaxce.covariance.matern import Exponential, Gaussian, Matern
from jaxce.covariance.parameters import parameter
from jaxce.covariance.quasi_matern import QuasiMatern
from jaxce.covariance.radial import Radial

__all__ = [
    "Cauchy",
    "Covariance",
    "Exponential",
    "Gaussian",
    "Matern",
    "Nugget",
    "PoweredExponential",
    "Product",
    "QuasiMatern",
    "Radial",
    "Spherical",
    "Sum",
    "parameter",
]
