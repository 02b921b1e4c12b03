"""Simulation studies in one call."""
