"""Lattice fields inside NumPyro models."""

from jaxce.bayes.distribution import TorusNormal
from jaxce.bayes.metropolis import ImputationMetropolis
from jaxce.bayes.nuts import ImputationNUTS
from jaxce.bayes.priors import paper_priors
from jaxce.bayes.results import FilledMap, filled_map
from jaxce.bayes.statements import latent_field, observe

__all__ = [
    "FilledMap",
    "ImputationMetropolis",
    "ImputationNUTS",
    "TorusNormal",
    "filled_map",
    "latent_field",
    "observe",
    "paper_priors",
]
