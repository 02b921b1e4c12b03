"""A covariance at scattered points, which the solvers see as the cells of a one-dimensional grid."""

from jaxce.scattered.covariance import AtPoints, at_points

__all__ = ["AtPoints", "at_points"]
