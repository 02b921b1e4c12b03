"""One tiny scene whose errors span six orders of magnitude, and its dense answers."""

import numpy as np
import oracles

import jaxce

GRID = jaxce.Grid((10, 12))
TRUTH = np.array([4.0, 3.0])
COV = jaxce.Exponential(*TRUTH)
ONES = np.ones((GRID.size, 1))

_random = np.random.default_rng(3)
ERRORS = 10 ** _random.uniform(-3, 3, GRID.shape) * (_random.random(GRID.shape) > 0.1)
DATA = 20 + oracles.draw(oracles.matern_matrix(GRID, *TRUTH), GRID.shape, 0, 0.2)
DATA += ERRORS * _random.normal(size=GRID.shape)
GAPS = np.isnan(DATA)
ERRORS[GAPS] = np.nan


def matrix(params=TRUTH, errors=ERRORS, nugget=0.0):
    noise = np.diag(np.nan_to_num(errors).ravel() ** 2)
    return oracles.matern_matrix(GRID, *params, nugget=nugget) + noise


def kriged(params=TRUTH, data=DATA, errors=ERRORS, nugget=0.0, denoise=False):
    """The mean and the covariance of the data and their gaps, or of the field without any noise."""
    errors = np.where(np.isnan(data), 0, errors)
    whole = matrix(params, errors, nugget)
    target = oracles.matern_matrix(GRID, *params) if denoise else whole
    joint = np.block([[target, target], [target, whole]])
    values = np.append(np.full(GRID.size, np.nan), data)
    mean, covariance = oracles.kriging(joint, values, np.vstack([ONES, ONES]))
    if not denoise:  # The inverse leaves round-off at the data, in proportion to their errors.
        covariance[: GRID.size, : GRID.size] *= np.outer(np.isnan(data), np.isnan(data))
    return mean[: GRID.size].reshape(GRID.shape), covariance[: GRID.size, : GRID.size]


def assert_is_kriged(mean, sd, expected):
    exact = np.sqrt(np.maximum(np.diag(expected[1]), 0)).reshape(GRID.shape)
    unsure = exact > 1e-5
    np.testing.assert_allclose(mean, expected[0], atol=1e-3)
    np.testing.assert_allclose(np.asarray(sd)[~unsure], 0, atol=1e-4)
    assert np.sqrt(np.mean((np.asarray(sd)[unsure] / exact[unsure] - 1) ** 2)) < 0.08
