"""Kriging, conditional draws and standard deviations."""
