"""Simulation studies as one compiled program."""
