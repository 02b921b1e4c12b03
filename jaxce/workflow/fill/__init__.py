"""Compute filled maps from a checked problem and a covariance."""
