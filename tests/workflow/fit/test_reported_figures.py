"""The figures that follow from an estimate by a formula: intervals, criteria and moments."""

import numpy as np
import oracles
import pytest
import scipy.stats

import jaxce
from jaxce import Exponential, Grid, Nugget

GRID = Grid((18, 16))
ONES = np.ones((GRID.size, 1))
MATRIX = oracles.matern_matrix(GRID, 2.0, 4.0, nugget=0.3)
DATA = 10 + oracles.draw(MATRIX, GRID.shape, 3, 0.15)
DATA[5:10, 4:9] = np.nan
Z = scipy.stats.norm.ppf([0.025, 0.975])


@pytest.mark.usefixtures("without_profiles")
def test_walds_intervals_are_on_a_log_scale_and_cut_at_zero_for_a_nugget():
    fit = jaxce.fit(DATA, Exponential() + Nugget(), method="dense", progress=False)
    assert "rough: " in fit.summary() and "more than 0 parameters" in fit.summary()
    for name in ("variance", "range"):
        value, error = fit.params[name], fit.stderr[name]
        np.testing.assert_allclose(fit.intervals[name], value * np.exp(Z * error / value), 1e-6)
    low, high = fit.params["nugget"] + Z * fit.stderr["nugget"]
    assert low < 0 and fit.intervals["nugget"] == pytest.approx((0, high))


def test_criteria_count_the_cells_and_coefficients_of_every_scene():
    stack = np.stack([DATA, oracles.draw(MATRIX, GRID.shape, 4)])
    fit = jaxce.fit(stack, Exponential(range=4.0), replicates=0, method="dense", progress=False)
    matrix = oracles.matern_matrix(GRID, fit.params["variance"], 4.0)
    deviance = -2 * sum(oracles.log_likelihood(matrix, scene, ONES) for scene in stack)
    assert fit.aic == pytest.approx(deviance + 2 * 3)
    assert fit.bic == pytest.approx(deviance + np.log(np.isfinite(stack).sum()) * 3)


@pytest.mark.parametrize(("name", "inverse"), [("log", np.exp), ("sqrt", np.square)])
def test_transformed_maps_hold_the_moments_on_the_scale_of_the_data(name, inverse):
    # An sd as large as the mean, so that the higher terms of the formulas matter.
    scaled, cov = np.abs(DATA - 10) / 2, Exponential(1.0, 4.0) + Nugget(0.3)
    plain = jaxce.fill(scaled, cov, progress=False)
    out = jaxce.fill(inverse(scaled), cov, transform=name, progress=False)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    values = inverse(plain.filled.values[..., None] + plain.sd.values[..., None] * nodes)
    mean = np.average(values, -1, weights)
    variance = np.average((values - mean[..., None]) ** 2, -1, weights)
    np.testing.assert_allclose(out.filled, mean, rtol=1e-5)
    np.testing.assert_allclose(out.sd, np.sqrt(variance), rtol=1e-5, atol=1e-10)


def test_whittles_trend_has_the_error_of_least_squares_on_a_correlated_field():
    fit = jaxce.fit(DATA, Exponential(), method="debiased", progress=False)
    seen = np.isfinite(DATA).ravel()
    matrix = oracles.matern_matrix(GRID, fit.params["variance"], fit.params["range"])
    assert fit.params["mean"] == pytest.approx(np.nanmean(DATA))
    # The fit's 200 draws leave it a Monte Carlo error of 5%.
    assert fit.stderr["mean"] == pytest.approx(np.sqrt(matrix[np.ix_(seen, seen)].mean()), rel=0.15)
