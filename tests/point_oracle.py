"""Scattered points by dense algebra, written without the package."""

import numpy as np
import scipy


def exponential(first, second, variance=2.0, length=0.3):
    return variance * np.exp(-scipy.spatial.distance.cdist(first, second) / length)


def matern_three_halves(first, second, variance=2.0, length=0.1):
    scaled = scipy.spatial.distance.cdist(first, second) / length
    return variance * (1 + scaled) * np.exp(-scaled)


def clustered(count, seed=0, axes=2):
    """Half of the points lie in a tight cluster around 0.5, and a few places are repeated."""
    random = np.random.default_rng(seed)
    places = random.random((count, axes))
    places[: count // 2] = 0.5 + 0.003 * random.normal(size=(count // 2, axes))
    places[-3:] = places[-6:-3]
    return places


def draw(matrix, seed=1):
    return np.linalg.cholesky(matrix) @ np.random.default_rng(seed).normal(size=len(matrix))


def krige(matrix, cross, prior, values, design, target_design):
    """Universal kriging. ``cross`` is (data, targets), and ``prior`` the targets' matrix."""
    terms = design.shape[1]
    bordered = np.block([[matrix, design], [design.T, np.zeros((terms, terms))]])
    sides = np.vstack([cross, target_design.T])
    weights = np.linalg.solve(bordered, sides)
    return values @ weights[: len(values)], prior - sides.T @ weights


def krige_exponential(places, values, targets, noise, nugget=0.1, design=None, target_design=None):
    """The mean and the covariance of new data, with the nugget. ``noise`` comes on top of it."""
    matrix = exponential(places, places) + np.diag(nugget + noise + 0 * values)
    prior = exponential(targets, targets) + nugget * np.eye(len(targets))
    if design is None:
        design, target_design = np.ones((len(places), 1)), np.ones((len(targets), 1))
    return krige(matrix, exponential(places, targets), prior, values, design, target_design)


def assert_near(found_mean, found_sd, mean, covariance, share):
    """Means and sds lie within this share of an sd, at every target."""
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((np.ravel(found_mean) - mean) / sd, 0, atol=share)
    np.testing.assert_allclose(np.ravel(found_sd) / sd, 1, atol=share)
