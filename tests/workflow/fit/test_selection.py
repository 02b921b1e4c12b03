import jax
import numpy as np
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


def test_anisotropy_and_a_slope_are_found():
    data = simulated(Matern(1.0, (3.0, 1.0), 1.0, angle=0.6)) + 0.2 * np.arange(40)
    fit = jaxce.fit(data, progress=False)
    assert fit.converged and chosen(fit) == ("anisotropic Matern", "linear")
    for name, truth in {"range": [3, 1], "angle": 0.6, "slope_0": 0, "slope_1": 0.2}.items():
        assert np.all(np.abs(fit.params[name] - truth) < 3.5 * fit.stderr[name])
    assert len(fit.comparison) == 5 and "chosen" in fit.summary()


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
    coords = {"time": np.arange("2020-01-01", "2020-01-17", dtype="datetime64[D]")}
    data = xr.DataArray(np.array(values), coords, ("time", "y", "x"))
    fitted = jaxce.fit(data, trend="constant", progress=False).covariance
    # Two days apart only the lasting part is left, and it then fades slowly.
    now, soon, late = (fitted([days, 0.0, 0.0]) for days in (0.0, 2.0, 8.0))
    assert 0.6 < now - soon < 1.5 and late > soon / 2 > 0.1
