"""Gaussian random fields on large grids with gaps."""
