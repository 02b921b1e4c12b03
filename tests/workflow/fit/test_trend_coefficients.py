"""The coefficients of a quadratic trend, against dense generalised least squares."""

import numpy as np
import oracles
import pytest
import xarray as xr

import jaxce

GRID = jaxce.Grid((11, 14), (2.0, 0.5))
COV = jaxce.Exponential(2.0, 3.0) + jaxce.Nugget(0.3)
MATRIX = oracles.matern_matrix(GRID, 2.0, 3.0, nugget=0.3)
# From the middle of the grid, in the axes' units and in the direction of rising index.
Y, X = (oracles.points(GRID.shape, GRID.spacing) - [10.0, 3.25]).T
TERMS = {
    "mean": np.ones(GRID.size),
    "slope_0": Y,
    "slope_1": X,
    "quadratic_0_0": Y * Y,
    "quadratic_0_1": Y * X,
    "quadratic_1_1": X * X,
}
DESIGN = np.column_stack(list(TERMS.values()))
TREND = (DESIGN @ [50, 0.4, -1.5, 0.05, -0.2, 0.6]).reshape(GRID.shape)
DATA = TREND + oracles.draw(MATRIX, GRID.shape, 0, 0.15)
DATA[:4, :5] = np.nan  # The middle of the data is then not that of the grid.


def assert_coefficients_match(fit, matrix):
    coefficients, errors = oracles.generalised_least_squares(matrix, DATA, DESIGN)
    assert list(fit.params)[-len(TERMS) :] == list(TERMS)
    # The solver's tolerance leaves a thousandth of a standard error.
    assert (np.abs([fit.params[name] for name in TERMS] - coefficients) < 1e-3 * errors).all()
    np.testing.assert_allclose([fit.stderr[name] for name in TERMS], errors, rtol=1e-3)
    intervals = coefficients[:, None] + errors[:, None] * [-1.959964, 1.959964]
    np.testing.assert_allclose([fit.intervals[name] for name in TERMS], intervals, atol=2e-3)


def with_coordinates(y_direction, x_direction):
    y, x = 300 + 2.0 * y_direction * np.arange(11), -40 + 0.5 * x_direction * np.arange(14)
    return xr.DataArray(DATA, {"y": y, "x": x}, ("y", "x"))


@pytest.mark.parametrize(
    ("data", "spacing"),
    [
        pytest.param(DATA, GRID.spacing, id="spacing"),
        pytest.param(with_coordinates(1, 1), None, id="ascending"),
        pytest.param(with_coordinates(-1, 1), None, id="y descends"),
        pytest.param(with_coordinates(-1, -1), None, id="both descend"),
    ],
)
def test_coefficients_errors_and_map_under_a_known_covariance(data, spacing):
    fit = jaxce.fit(data, COV, trend="quadratic", spacing=spacing, progress=False)
    assert_coefficients_match(fit, MATRIX)
    mean, covariance = oracles.kriging(MATRIX, DATA, DESIGN)
    out, gaps = fit.fill(sd_error=0.01), np.isnan(DATA)
    np.testing.assert_allclose(out.filled.values.ravel(), mean, atol=1e-4)
    expected_sd = np.sqrt(np.diag(covariance)[gaps.ravel()])
    np.testing.assert_allclose(out.sd.values[gaps], expected_sd, rtol=0.05)


@pytest.mark.long
@pytest.mark.parametrize("method", ["scoring", "dense"])
@pytest.mark.usefixtures("without_profiles")  # The comparison is with Wald's intervals.
def test_coefficients_belong_to_the_estimated_covariance(method):
    options = {"trend": "quadratic", "method": method, "reml": True, "progress": False}
    fit = jaxce.fit(with_coordinates(-1, 1), jaxce.Exponential(), **options)
    assert fit.converged
    matrix = oracles.matern_matrix(GRID, fit.params["variance"], fit.params["range"])
    assert_coefficients_match(fit, matrix)
