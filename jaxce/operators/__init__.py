"""Covariance matrices on a grid."""
