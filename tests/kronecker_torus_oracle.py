"""Dense Kronecker matrices of stacks whose layers each lie on a wrapped torus."""

import functools

import numpy as np
import oracles

import jaxce
from jaxce import Constant, Coregional, Exponential, Nugget, Separable

TIMES = np.array([0.0, 0.7, 3.1])
SPACE, TORUS = (5, 6), (8, 8)
DATES = jaxce.Grid((3, *SPACE), times=TIMES)
BANDS = jaxce.Grid((2, *SPACE))
BOTH = jaxce.Grid((3, 2, *SPACE), times=TIMES)
EMBEDDING = jaxce.Wrapped(shape=TORUS)
UNITS = np.array([1e3, 1e-3])
AMONG_BANDS = np.array([[1.0, -0.6], [-0.6, 1.0]]) * np.outer(UNITS, UNITS)
BAND_NOISE = np.diag(0.2 * UNITS**2)
WHITE, LEVEL = np.eye(np.prod(TORUS)), np.ones((np.prod(TORUS),) * 2)


@functools.cache
def in_space(length):
    base = oracles.wrapped_base(lambda h: np.exp(-oracles.distance(h, length)), TORUS)
    return oracles.circulant_matrix(base)


def in_time(length):
    return np.exp(-np.abs(TIMES[:, None] - TIMES) / length)


def inside(grid):
    """The numbers on the torus of the grid's cells."""
    shape = grid.shape[:-2] + TORUS
    return np.arange(np.prod(shape)).reshape(shape)[..., : SPACE[0], : SPACE[1]].ravel()


def on_grid(matrix, grid):
    return matrix[np.ix_(inside(grid), inside(grid))]


def weather(variance, duration):
    """A model of dates with two parameters, beside ``weather_matrix``."""
    passing = Separable(Exponential(variance, duration), Exponential(1.0, 1.2) + Constant(0.3))
    return passing + Separable(Constant(0.5), Nugget(0.4)) + Nugget(0.1)


def weather_matrix(variance, duration):
    passing = np.kron(variance * in_time(duration), in_space(1.2) + 0.3 * LEVEL)
    return passing + np.kron(0.2 * np.ones((3, 3)) + 0.1 * np.eye(3), WHITE)


def unlike_bands(length, among=AMONG_BANDS):
    """A model of two bands whose units differ by a million, beside ``unlike_bands_matrix``."""
    noise = Separable(Coregional(BAND_NOISE), Nugget(1.0))
    return Separable(Coregional(among), Exponential(1.0, length)) + noise


def unlike_bands_matrix(length, among=AMONG_BANDS):
    return np.kron(among, in_space(length)) + np.kron(BAND_NOISE, WHITE)


RANK_ONE = np.outer([1.0, -2.0], [1.0, -2.0])


def dated_bands(duration):
    """A model of dates and bands whose first term is singular, beside ``dated_bands_matrix``."""
    within = Separable(Coregional(RANK_ONE), Exponential(1.0, 1.2))
    offsets = Separable(Coregional(np.diag([0.3, 0.1])), Constant(1.0))
    return Separable(Exponential(1.0, duration), within) + offsets + Nugget(0.2)


def dated_bands_matrix(duration):
    offsets = np.kron(np.kron(np.eye(3), np.diag([0.3, 0.1])), LEVEL)
    field = np.kron(np.kron(in_time(duration), RANK_ONE), in_space(1.2))
    return field + offsets + 0.2 * np.eye(len(field))


# Each is a grid, and the model and its matrix on the torus as functions of one length.
CASES = {
    "dates": (DATES, lambda x: weather(1.5, x), lambda x: weather_matrix(1.5, x)),
    "bands": (BANDS, unlike_bands, unlike_bands_matrix),
    "both": (BOTH, dated_bands, dated_bands_matrix),
}


def posterior_by_quadrature(matrix_at, nodes, log_prior, data, design, prior_sd):
    """Posterior means and sds: of the nodes' columns, the coefficients, and then the gaps.

    The coefficients have independent normal priors about 0, and are integrated out exactly.
    """
    seen, prior = ~np.isnan(data.ravel()), np.diag(np.square(prior_sd))
    values, logs, means, variances = data.ravel()[seen], [], [], []
    for node in nodes:
        cells = matrix_at(*node) + design @ prior @ design.T
        among = cells[np.ix_(seen, seen)]
        cross = np.vstack([prior @ design[seen].T, cells[np.ix_(~seen, seen)]])
        root = np.linalg.cholesky(among)
        white, weights = np.linalg.solve(root, values), np.linalg.solve(root, cross.T)
        logs.append(log_prior(*node) - np.log(np.diag(root)).sum() - white @ white / 2)
        before = np.append(np.diag(prior), np.diag(cells)[~seen])
        means.append(np.append(node, white @ weights))
        variances.append(np.append(0 * node, before - (weights**2).sum(axis=0)))
    shares = np.exp(np.array(logs) - max(logs))
    mean = np.average(means, 0, shares)
    return mean, np.sqrt(np.average((means - mean) ** 2 + variances, 0, shares))
