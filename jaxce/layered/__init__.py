"""Covariances of stacks, whose layers are dates or bands: ``sum_k B_k (layers) x C_k (space)``."""

from jaxce.layered.coregional import Coregional
from jaxce.layered.lasting import Constant, Periodic
from jaxce.layered.separable import Separable

__all__ = ["Constant", "Coregional", "Periodic", "Separable"]
