"""Covariance models."""

from jaxce.covariance.base import Covariance, Nugget, Product, Sum
from jaxce.covariance.families import Cauchy, PoweredExponential, Spherical
from jaxce.covariance.matern import Exponential, Gaussian, Matern
from jaxce.covariance.nonstationary import Nonstationary
from jaxce.covariance.parameters import parameter
from jaxce.covariance.quasi_matern import QuasiMatern
from jaxce.covariance.radial import Radial
from jaxce.covariance.transfer import interpolate_transfer

__all__ = [
    "Cauchy",
    "Covariance",
    "Exponential",
    "Gaussian",
    "Matern",
    "Nonstationary",
    "Nugget",
    "PoweredExponential",
    "Product",
    "QuasiMatern",
    "Radial",
    "Spherical",
    "Sum",
    "interpolate_transfer",
    "parameter",
]
