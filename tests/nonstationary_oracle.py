"""The nonstationary covariance by Gauss-Legendre quadrature of its integral. No FFT, no torus."""

import functools

import numpy as np
import oracles

NODES, REACH = {1: 400, 2: 96, 3: 44}, {1: 200, 2: 70, 3: 26}


def rule(ndim):
    """The nodes of one axis, all frequencies ``(count, d)``, and weights that add up to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES[ndim])
    mesh = np.stack(np.meshgrid(*[np.pi * nodes] * ndim, indexing="ij"), -1).reshape(-1, ndim)
    return np.pi * nodes, mesh, functools.reduce(np.multiply.outer, [weights / 2] * ndim).ravel()


def matern_root(grid, variance, ranges, smoothness=0.5, nugget=0.0, angle=0.0):
    """The root of the lattice spectrum at those frequencies, as the sum over all lags."""
    lags = np.arange(-REACH[grid.ndim], REACH[grid.ndim] + 1)
    mesh = np.stack(np.meshgrid(*[lags] * grid.ndim, indexing="ij"), -1) * grid.spacing
    spectrum = variance * oracles.matern(oracles.distance(mesh, ranges, angle), smoothness)
    for _ in range(grid.ndim):
        spectrum = np.tensordot(spectrum, np.exp(-1j * np.outer(lags, rule(grid.ndim)[0])), (0, 0))
    return np.sqrt(spectrum.real.ravel() + nugget)


def integrated(grid, transfer):
    """The matrix of ``transfer``, which has one row per cell and one column per frequency."""
    _, frequencies, weights = rule(grid.ndim)
    phases, scaled = oracles.points(grid.shape) @ frequencies.T, transfer * np.sqrt(weights)
    return sum(part @ part.T for part in (scaled * np.cos(phases), scaled * np.sin(phases)))


def matrix(grid, weights, components):
    """``components`` holds the arguments of ``matern_root`` for each."""
    roots = np.array([matern_root(grid, *component) for component in components])
    return integrated(grid, np.reshape(weights, (len(roots), -1)).T @ roots)
