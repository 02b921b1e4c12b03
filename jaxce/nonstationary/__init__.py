"""Fields whose spectrum changes from place to place: a covariance, its operator and its sampler."""

from jaxce.nonstationary.covariance import Nonstationary
from jaxce.nonstationary.transfer import interpolate_transfer

__all__ = ["Nonstationary", "interpolate_transfer"]
