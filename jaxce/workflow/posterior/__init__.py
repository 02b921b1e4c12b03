"""Posterior sampling in one call."""
