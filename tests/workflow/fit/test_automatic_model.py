import jax
import numpy as np
import oracles
import pytest
import xarray as xr

import jaxce
from jaxce import Exponential, Grid, Matern

GRID = Grid((40, 40))


def chosen(fit):
    return next((each.model, each.trend) for each in fit.comparison if each.chosen)


def simulated(cov, grid=GRID):
    data = np.array(jaxce.simulate(jax.random.key(0), cov, grid))
    data[10:18, 12:22] = np.nan
    return data


@pytest.mark.long
def test_anisotropy_and_a_slope_are_found():
    data = simulated(Matern(1.0, (3.0, 1.0), 1.0, angle=0.6)) + 0.2 * np.arange(40)
    fit = jaxce.fit(data, progress=False)
    assert fit.converged and chosen(fit) == ("anisotropic Matern", "linear")
    for name, truth in {"range": [3, 1], "angle": 0.6, "slope_0": 0, "slope_1": 0.2}.items():
        assert np.all(np.abs(fit.params[name] - truth) < 3.5 * fit.stderr[name])
    assert len(fit.comparison) == 5 and "chosen" in fit.summary()
    for each in fit.comparison:
        penalty = np.log(np.isfinite(data).sum()) * each.parameters
        assert each.criterion == pytest.approx(penalty - 2 * each.log_likelihood)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cov", "model"),
    [
        (Matern(1.0, 2.0, 1.0), "Matern"),
        (jaxce.Gaussian(1.0, 2.0) + Exponential(3.0, 15.0), "Matern + Exponential"),
    ],
    ids=repr,
)
def test_nothing_is_added_that_the_data_do_not_need(cov, model):
    fit = jaxce.fit(simulated(cov), trend="constant", progress=False)
    assert fit.converged and chosen(fit) == (model, "constant")


@pytest.mark.long
def test_a_noise_free_function_is_filled():
    truth = np.sin(np.arange(40) / 6)[:, None] * np.cos(np.arange(40) / 5)
    data = truth.copy()
    data[10:18, 12:22] = np.nan
    with pytest.warns(UserWarning, match="free of noise"):
        out = jaxce.fill(data, progress=False)
    assert np.abs(out.filled - truth).max() < 0.01 and out.attrs["jaxce_converged"]


@pytest.mark.long
def test_time_and_space_never_share_a_range():
    grid = Grid((12, 14, 14))
    values = np.array(jaxce.simulate(jax.random.key(0), Exponential(1.0, (1.0, 4.0, 4.0)), grid))
    coords = {"time": xr.date_range("2020-01-01", periods=12), "y": range(14), "x": range(14)}
    fit = jaxce.fit(xr.DataArray(values, coords), Exponential(), progress=False)
    assert (np.abs(fit.params["range"] - [1, 4, 4]) < 3.5 * fit.stderr["range"]).all()


@pytest.mark.long
def test_a_persistent_pattern_is_found_beneath_one_that_changes_daily():
    grid, keys = jaxce.Grid((16, 16, 16)), jax.random.split(jax.random.key(0))
    daily, lasting = (
        jaxce.Exponential(1.0, (0.05, 4.0, 4.0)),
        jaxce.Exponential(0.5, (20.0, 5.0, 5.0)),
    )
    values = sum(
        jaxce.simulate(key, cov, grid) for key, cov in zip(keys, (daily, lasting), strict=True)
    )
    # Dates would make the cube a stack, which has an automatic model of its own.
    coords = {"age": ("age", np.arange(16.0), {"units": "days"})}
    data = xr.DataArray(np.array(values), coords, ("age", "y", "x"))
    fit = jaxce.fit(data, trend="constant", progress=False)
    assert fit.converged and chosen(fit) == ("Matern + Exponential", "constant")

    # The mean is unknown, so the data say nothing of a constant added to the covariance, and the
    # lasting part's variance and ranges can grow together. Only differences between lags count:
    # the daily part's variance, and the lasting part's fading in time and along each axis.
    def differences(cov):
        now, soon, *others = np.array(
            cov([[0.0, 0, 0], [2, 0, 0], [8, 0, 0], [2, 4, 0], [2, 0, 4]])
        )
        return [now - soon, *(soon - np.array(others))]

    np.testing.assert_allclose(
        differences(fit.covariance), differences(daily + lasting), rtol=1 / 3
    )

    # The chosen family holds the truth, so its maximum is at least as likely. Monte Carlo noise
    # in the estimate may cost a unit or two; the best single Matern is some 40 units lower.
    def restricted_likelihood(cov):
        matrix = np.asarray(jax.jit(jaxce.dense_covariance)(cov, grid))
        return oracles.log_likelihood(matrix, data.values, np.ones((grid.size, 1)), restricted=True)

    assert restricted_likelihood(fit.covariance) > restricted_likelihood(daily + lasting) - 2
