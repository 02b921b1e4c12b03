"""A covariance at scattered points, which the solvers see as the cells of a line."""

from jaxce.scattered.covariance import AtPoints, at_points

__all__ = ["AtPoints", "at_points"]
