"""Posteriors by quadrature over dense likelihoods, and a judge of chains against them."""

import functools

import numpy as np
import oracles
from numpyro.diagnostics import effective_sample_size

import jaxce

GRID = jaxce.Grid((8, 7))
EXACT = jaxce.Standard(shape=(16, 16))
DATA = 3 + oracles.draw(oracles.matern_matrix(GRID, 2.0, 1.5, nugget=0.3), GRID.shape, 4, 0.2)
DATA = DATA.round(3)  # The stored checkpoint needs the same bits on every platform.
MEAN_SD = 5.0
# Each parameter's prior is log-normal with this centre and spread.
LOG_NORMAL = {"variance": (0.5, 0.7), "range": (0.0, 0.3), "nugget": (-1.0, 0.7)}


def quadrature(nodes=21):
    """Weights, the parameters' conditional moments, and those of the map, at every node."""
    axes = {
        name: (np.exp(centre + spread * u), -(u**2) / 2)
        for name, (centre, spread) in LOG_NORMAL.items()
        for u in [np.linspace(-4.5, 4.5, nodes)]
    }
    seen, y = ~np.isnan(DATA.ravel()), DATA.ravel()
    logs, first, second = [], [], []
    for scale, range_prior in zip(*axes["range"], strict=True):
        correlation = oracles.matern_matrix(GRID, 1.0, scale)
        for variance, variance_prior in zip(*axes["variance"], strict=True):
            for nugget, nugget_prior in zip(*axes["nugget"], strict=True):
                matrix = variance * correlation + nugget * np.eye(GRID.size) + MEAN_SD**2
                block = matrix[np.ix_(seen, seen)]
                cross = np.vstack([np.full(seen.sum(), MEAN_SD**2), matrix[~seen][:, seen]])
                solved = np.linalg.solve(block, np.column_stack([y[seen], cross.T]))
                fit = np.linalg.slogdet(block)[1] + y[seen] @ solved[:, 0]
                logs.append(range_prior + variance_prior + nugget_prior - fit / 2)
                means = np.r_[variance, scale, nugget, cross @ solved[:, 0]]
                prior = np.r_[MEAN_SD**2, np.diag(matrix)[~seen]]
                spread = np.r_[0, 0, 0, prior - np.sum(cross.T * solved[:, 1:], axis=0)]
                first.append(means)
                second.append(means**2 + spread)
    weights = np.exp(np.array(logs) - max(logs))
    mean, square = (np.average(x, axis=0, weights=weights) for x in (first, second))
    return mean, np.sqrt(square - mean**2)


@functools.cache
def exact_posterior():
    """Mean and sd of each parameter by name, and of the missing cells under "gaps"."""
    mean, sd = quadrature()
    named = {name: (mean[i], sd[i]) for i, name in enumerate([*LOG_NORMAL, "mean"])}
    return named | {"gaps": (mean[4:], sd[4:])}


def assert_moments(draws, mean, sd, *, least=150):
    """Chains ``(chain, draw)`` have this mean and sd, within 4 Monte Carlo standard errors."""
    draws = np.asarray(draws)
    for values, expected in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        effective = effective_sample_size(values)
        assert effective > least, "Too few effective draws for the comparison to mean anything."
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(effective)


def dense_densities(grid, data, variances, ranges, means=0.0, nugget=0.0):
    """Each scene's log-likelihood under an exponential. The parameters have one entry per scene."""
    residuals = data - means
    batch = residuals.shape[: -grid.ndim]
    variances = np.broadcast_to(variances, batch)
    ranges = np.broadcast_to(ranges, batch + np.shape(ranges)[len(batch) :])
    densities = [
        oracles.log_likelihood(
            oracles.matern_matrix(grid, variances[i], ranges[i], nugget=nugget), residuals[i]
        )
        for i in np.ndindex(batch)
    ]
    return np.reshape(densities, batch)


def scenes_of(grid, count, scale=1.5, missing=0.25):
    """Scenes with their own gaps, from an exponential of variance 1."""
    matrix = oracles.matern_matrix(grid, 1.0, scale)
    return np.array([oracles.draw(matrix, grid.shape, seed, missing) for seed in range(count)])


def regression_posterior(matrix, data, design, prior_sd):
    """Mean and sd of coefficients with a normal prior about 0, for a known covariance."""
    seen = ~np.isnan(data.ravel())
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)], design[seen])
    spread = np.linalg.inv(design[seen].T @ weights + np.eye(design.shape[1]) / prior_sd**2)
    return spread @ (data.ravel()[seen] @ weights), np.sqrt(np.diag(spread))


def left_out_densities(matrix, data, cells):
    """Each cell's log density given the others: the likelihood with it, less that without it."""
    numbers = np.arange(data.size).reshape(data.shape)
    without = [oracles.log_likelihood(matrix, np.where(numbers == i, np.nan, data)) for i in cells]
    return oracles.log_likelihood(matrix, data) - np.array(without)
