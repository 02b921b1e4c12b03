"""Stacks' models beside their dense matrices, which are written out with ``np.kron``."""

import numpy as np

import jaxce
from jaxce import Constant, Coregional, Exponential, Nugget, Periodic, Separable

TIMES = np.array([0.0, 1.0, 4.0, 5.0, 12.0])
SPACE = (6, 7)
SITES = np.indices(SPACE).reshape(2, -1).T
WHITE, LEVEL = np.eye(len(SITES)), np.ones((len(SITES),) * 2)
UNITS = np.array([1e3, 1.0, 1e-3])
AMONG = np.array([[1, -0.7, 0.4], [-0.7, 1, -0.2], [0.4, -0.2, 1]]) * np.outer(UNITS, UNITS)
NOISE = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]) * np.outer(UNITS, UNITS) / 10


def in_space(length):
    return np.exp(-np.linalg.norm(SITES[:, None] - SITES, axis=-1) / length)


def dates_model(duration=3.0, length=2.0):
    season = Periodic(0.3, 7.0, 2.0) * Exponential(1.0, 30.0)
    return (
        Separable(Exponential(1.0, duration) + Nugget(0.2) + season, Exponential(1.0, length))
        + Separable(Constant(0.5), Exponential(1.0, 5.0) + Nugget(0.1))
        + Separable(Exponential(0.4, 9.0), Constant(1.0))
        + Nugget(0.05)
    )


def dates_matrix(times=TIMES, duration=3.0, length=2.0, noise=0.05):
    lags, same = np.abs(np.subtract.outer(times, times)), np.eye(len(times))
    season = 0.3 * np.exp(-((7 / np.pi * np.sin(np.pi * lags / 7) / 2) ** 2) - lags / 30)
    return (
        np.kron(np.exp(-lags / duration) + 0.2 * same + season, in_space(length))
        + np.kron(0.5 + 0 * lags, in_space(5.0) + 0.1 * WHITE)
        + np.kron(0.4 * np.exp(-lags / 9), LEVEL)
        + noise * np.kron(same, WHITE)
    )


def bands_model(among=AMONG, length=2.0):
    noise = Separable(Coregional(NOISE), Nugget(1.0))
    return Separable(Coregional(among), Exponential(1.0, length)) + noise


def bands_matrix(among=AMONG, length=2.0, noise=NOISE):
    return np.kron(among, in_space(length)) + np.kron(noise, WHITE)


def both_model():
    passing = Separable(Exponential(1.0, 3.0), Separable(Coregional(AMONG), Exponential(1.0, 2.0)))
    return passing + Separable(Coregional(NOISE), Nugget(1.0))


def both_matrix():
    in_time = np.exp(-np.abs(np.subtract.outer(TIMES, TIMES)) / 3)
    noise = np.kron(np.eye(len(TIMES)), np.kron(NOISE, WHITE))
    return np.kron(in_time, np.kron(AMONG, in_space(2.0))) + noise


DATES = jaxce.Grid((len(TIMES), *SPACE), times=TIMES)
BANDS = jaxce.Grid((3, *SPACE))
BOTH = jaxce.Grid((len(TIMES), 3, *SPACE), times=TIMES)
CASES = {
    "dates": (dates_model(), DATES, dates_matrix()),
    "bands": (bands_model(), BANDS, bands_matrix()),
    "both": (both_model(), BOTH, both_matrix()),
}


def with_gaps(matrix, shape, seed=0):
    """A draw from the matrix, with a third of its cells missing."""
    random, sds = np.random.default_rng(seed), np.sqrt(np.diag(matrix))
    values = sds * (np.linalg.cholesky(matrix / np.outer(sds, sds)) @ random.normal(size=len(sds)))
    return np.where(random.random(len(sds)) < 1 / 3, np.nan, values).reshape(shape)


def band_means(grid):
    """The design that gives each of the three bands, along the axis before space, its own mean."""
    bands = np.indices(grid.shape)[-3].ravel()
    return (bands[:, None] == np.arange(3)).astype(float)


def krige(matrix, data, design, target=None):
    """The mean and the covariance of universal kriging, of ``target`` if that is another field."""
    target, seen = matrix if target is None else target, np.isfinite(data).ravel()
    sds = np.sqrt(np.diag(matrix))[seen]
    inverse = np.linalg.inv(matrix[np.ix_(seen, seen)] / np.outer(sds, sds)) / np.outer(sds, sds)
    weights, values, rows = target[:, seen] @ inverse, data.ravel()[seen], design[seen]
    spread = np.linalg.inv(rows.T @ inverse @ rows)
    coefficients, left = spread @ rows.T @ inverse @ values, design - weights @ rows
    covariance = target - weights @ target[seen] + left @ spread @ left.T
    return (weights @ values + left @ coefficients).reshape(data.shape), covariance


def log_density(matrix, data):
    seen, sds = np.isfinite(data).ravel(), np.sqrt(np.diag(matrix))
    block, values = (matrix / np.outer(sds, sds))[np.ix_(seen, seen)], (data.ravel() / sds)[seen]
    logdet = np.linalg.slogdet(2 * np.pi * block)[1] + 2 * np.log(sds[seen]).sum()
    return -(logdet + values @ np.linalg.solve(block, values)) / 2
