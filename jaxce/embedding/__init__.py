"""The circulant operator and the ways to build one."""

from jaxce.embedding.base import Embedding
from jaxce.embedding.choice import choose_embedding, covariance_error, embed
from jaxce.embedding.circulant import Circulant
from jaxce.embedding.cutoff import Cutoff
from jaxce.embedding.efficiency import efficiency
from jaxce.embedding.standard import Standard
from jaxce.embedding.window import Window
from jaxce.embedding.wrapped import Wrapped

__all__ = [
    "Circulant",
    "Cutoff",
    "Embedding",
    "Standard",
    "Window",
    "Wrapped",
    "choose_embedding",
    "covariance_error",
    "efficiency",
    "embed",
]
