"""Pose data in the way that a covariance and the options of a fit need them."""

from typing import Any

from jaxce.covariance import Covariance
from jaxce.workflow.data.input_types import Data
from jaxce.workflow.data.problem import Problem, pose
from jaxce.workflow.fit.options import FitOptions

LAYERED_METHODS = ("scoring", "vecchia", "dense")


def finds_layers(method: str, regions: object, embedding: object = None) -> bool:
    """Whether a fit without a covariance takes dates and bands as layers.

    It does unless an option is meant for one lattice: regions, a torus, or a method that works on a
    spectrum.
    """
    return regions is None and embedding is None and method in LAYERED_METHODS


def pose_for(
    data: Data, covariance: Covariance | None, options: FitOptions | None, **keywords: Any
) -> Problem:
    """Pose the data, with the ``keywords`` of ``pose``."""
    automatic = options is None or finds_layers(options.method, options.regions, options.embedding)
    return pose(data, covariance=covariance, find_layers=automatic, **keywords)
