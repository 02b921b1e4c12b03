"""Conjugate gradients, preconditioners and log-determinants, for any covariance operator."""
