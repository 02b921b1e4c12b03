"""Fitting a model to posed data, and the result."""
