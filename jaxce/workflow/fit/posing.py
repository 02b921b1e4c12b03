"""Pose data in the way that a covariance and the options of a fit need them."""

from typing import Any

from jaxce.covariance import Covariance
from jaxce.workflow.data.input_types import Data
from jaxce.workflow.data.problem import Problem, pose
from jaxce.workflow.fit.options import FitOptions

LAYERED_METHODS = ("scoring", "vecchia", "dense")


def pose_for(
    data: Data, covariance: Covariance | None, options: FitOptions | None, **keywords: Any
) -> Problem:
    """Pose the data, with the ``keywords`` of ``pose``.

    Without a covariance, dates and bands are taken as layers, unless an option is meant for one
    lattice: regions, a torus, or a method that works on a spectrum.
    """
    automatic = options is None or (
        options.regions is None and options.embedding is None and options.method in LAYERED_METHODS
    )
    return pose(data, covariance=covariance, find_layers=automatic, **keywords)
