"""Every layer on grids that close on themselves, against the dense sum over periodic images."""

import jax
import numpy as np
import oracles
import pytest
import xarray as xr

import jaxce
from jaxce import Exponential, Grid, Nugget

KEY = jax.random.key(0)
POINT = np.array([2.0, 4.0, 0.2])
CYLINDER = Grid((9, 12), (1.0, 1.5), periodic=(False, True))
TORUS = Grid((9, 11), (2.5, 2.0), periodic=True)
each_grid = pytest.mark.parametrize(
    "grid", [CYLINDER, pytest.param(TORUS, marks=pytest.mark.long)], ids=["cylinder", "torus"]
)


def model(p):
    return Exponential(p[0], p[1]) + Nugget(p[2])


def scene(grid):
    """The matrix, and data with a gap on one side of the seam, which the other side informs."""
    matrix = oracles.periodic_exponential_matrix(grid, *POINT)
    data = oracles.draw(matrix, grid.shape, 0, 0.1)
    data[:4, :3] = np.nan
    return matrix, data


def assert_sd_matches(sd, covariance, data, error):
    gaps = np.isnan(data).ravel()
    ratio = np.ravel(sd)[gaps] / np.sqrt(np.diag(covariance)[gaps])
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < error


@each_grid
def test_simulated_fields_have_the_wrapped_covariance(grid):
    matrix = scene(grid)[0]
    np.testing.assert_allclose(jaxce.dense_covariance(model(POINT), grid), matrix, atol=1e-6)
    oracles.assert_sample_covariance(jaxce.simulate(KEY, model(POINT), grid, 4000), matrix)


@each_grid
def test_mean_sd_and_draws_reach_across_the_seam(grid):
    matrix, data = scene(grid)
    mean, covariance = oracles.kriging(matrix, data)
    result = jaxce.condition(model(POINT), grid, data, neighbours=8)
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-5)
    assert_sd_matches(result.sd(KEY, error=0.01), covariance, data, 0.02)
    oracles.assert_sample_covariance(result.sample(KEY, 1500) - result.mean[None], covariance)


@each_grid
def test_likelihood_and_gradient_are_unbiased(grid):
    data = scene(grid)[1]

    def fast(p, key):
        return jaxce.log_likelihood(key, model(p), grid, data, neighbours=8)

    def dense(p):
        return oracles.log_likelihood(oracles.periodic_exponential_matrix(grid, *p), data)

    both = jax.jit(jax.vmap(jax.value_and_grad(fast), (None, 0)))
    estimates = np.column_stack(both(POINT, jax.random.split(KEY, 32)))
    expected = np.r_[dense(POINT), oracles.finite_gradient(dense, POINT)]
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert (np.abs(estimates.mean(axis=0) - expected) < 4 * error).all() and error.max() < 0.1


@pytest.mark.long
@pytest.mark.parametrize("method", ["scoring", "em", "dense"])
def test_a_fit_round_the_globe_finds_the_dense_maximum(method):
    def matrix_at(p):
        return oracles.periodic_exponential_matrix(CYLINDER, *p)

    values = oracles.draw(matrix_at([2.0, 2.0]), CYLINDER.shape, 0, 0.1)
    values[:4, :3] = np.nan
    coords = {
        "lat": ("lat", np.arange(9.0) - 4, {"units": "degrees_north"}),
        "lon": ("lon", 30 * np.arange(12.0), {"units": "degrees_east"}),
    }
    data = xr.DataArray(values, coords, ("lat", "lon"))
    options = {"trend": "linear", "spacing": CYLINDER.spacing, "progress": False}
    fit = jaxce.fit(data, Exponential(), method=method, **options)
    # A slope along the periodic axis would jump at the seam, so there is none.
    assert fit.converged and list(fit.params) == ["variance", "range", "mean", "slope_0"]

    design = np.c_[np.ones(CYLINDER.size), oracles.points(CYLINDER.shape)[:, 0]]
    best, _, errors = oracles.dense_maximum(matrix_at, [2, 2], values, design)
    found, stderr, noise = (
        np.array([each["variance"], each["range"]])
        for each in (fit.params, fit.stderr, fit.mc_error)
    )
    assert (np.abs(found - best) < 0.06 * errors + 3 * noise).all()
    np.testing.assert_allclose(stderr / found, errors / best, rtol=0.15)
    value = oracles.log_likelihood(matrix_at(found), values, design)
    # A few cells carry all the noise here, so one fit's own error bar is too unsteady to judge by.
    assert fit.log_likelihood == pytest.approx(value, abs=0.06)

    mean, covariance = oracles.kriging(matrix_at(found), values, design)
    out = fit.fill(sd_error=0.01)
    np.testing.assert_allclose(out.filled.values.ravel(), mean, atol=1e-4)
    assert_sd_matches(out.sd, covariance, values, 0.02)


@pytest.mark.parametrize("periodic", [(False, True), (True, True)])
@pytest.mark.parametrize("length", [9.0, 60.0])
def test_a_range_beyond_the_period_counts_every_image(periodic, length):
    grid, cov = jaxce.Grid((9, 11), (1.0, 1.5), periodic=periodic), jaxce.Exponential(2.0, length)
    images = [
        np.arange(-150, 151) * n * closed for n, closed in zip(grid.extent, periodic, strict=True)
    ]
    down, across = np.meshgrid(*map(np.unique, images))
    lags = grid.coordinates().reshape(-1, 2)[::7]
    expected = [2 * np.exp(-np.hypot(down + y, across + x) / length).sum() for y, x in lags]
    np.testing.assert_allclose(jaxce.dense_covariance(cov, grid)[0, ::7], expected, rtol=1e-5)
    np.testing.assert_allclose(jaxce.embed(cov, grid).base[0, 0], expected[0], rtol=1e-5)
