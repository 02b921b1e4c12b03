import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxce
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.transforms import TRANSFORMS
from jaxce.workflow.fill.maps import Maps, as_dataset
from jaxce.workflow.report.figure import draw_fit
from jaxce.workflow.report.layer_series import interval_of

LAYERED = jaxce.Separable(jaxce.Exponential(1.0, 5.0), jaxce.Exponential(1.0, 3.0))
GAPS = (0, 2, 0, 5, 9)  # columns of 10 in each layer


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def stack(calendar="standard"):
    values = np.random.default_rng(0).normal(size=(5, 6, 10))
    for layer, count in zip(values, GAPS, strict=True):
        layer[:, :count] = np.nan
    time = xr.date_range("2020-01-01", periods=30, calendar=calendar)[[0, 1, 5, 20, 29]]
    return xr.DataArray(values, {"time": time}, ("time", "y", "x"), "sst", {"units": "K"})


def drawn(data, dates=None):
    """The panels of a fill that is 1 with an sd of 2, of which the last is the series."""
    problem = pose(data, find_layers=True).limited_to().at_dates(dates)
    ones = np.ones(problem.values.shape)
    result = as_dataset(problem, Maps(ones, 2 * ones, np.empty((0, *ones.shape))), False, {})
    return draw_fit(problem, LAYERED, result).axes


def bars(axes):
    (lines,) = (each for each in axes.collections if hasattr(each, "get_segments"))
    return np.array(lines.get_segments())


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_it_shows_the_layers_with_gaps_and_a_series_at_its_true_times(calendar):
    *maps, series = drawn(stack(calendar).transpose("y", "time", "x"))
    days = [axes.get_title().removeprefix("Data, time = 2020-01-") for axes in maps[::3]]
    assert days == ["02", "21", "30"]
    assert [axes.get_title() for axes in maps[1:3]] == ["Filled", "Standard deviation"]
    assert_allclose(bars(series)[:, :, 1], [[1 - 3.92, 1 + 3.92]] * 2, atol=1e-3)
    assert_allclose(np.diff(bars(series)[:, 0, 0]), [9])


def test_at_chosen_dates_the_series_still_has_all_data():
    *maps, series = drawn(stack(), ["2020-01-10"])
    assert len(maps) == 3 and maps[0].get_title() == "Data, time = 2020-01-10"
    (data,) = (line for line in series.lines if line.get_label() == "data")
    assert np.isfinite(data.get_ydata()).sum() == 3 and len(bars(series)) == 1


def test_bands_of_different_units_are_standardised_in_the_series_only():
    labels = {"band": [*"abcde"], "band_units": ("band", [*"KmKKK"])}
    data = stack().rename(time="band").assign_coords(labels).drop_attrs()
    *maps, series = drawn(data)
    assert maps[0].child_axes[0].get_ylabel() == "m"
    assert [label.get_text() for label in series.get_xticklabels()] == [*"abcde"]
    assert series.get_ylabel().startswith("sd from")


def test_bands_with_the_same_gaps_still_show_an_interval():
    data = stack().rename(time="band").drop_vars("band")
    assert len(bars(drawn(data.where(data.notnull().all("band")))[-1])) == 5


def test_dates_and_bands_along_a_line_give_lines_and_one_bands_series():
    *lines, series = drawn(stack().rename(y="band"))
    assert len({axes.get_title().partition("band = ")[2] for axes in lines}) == 3
    assert "band = " in series.get_title() and series.get_xlabel() == "time"


@pytest.mark.parametrize("name", ["log", "sqrt"])
def test_the_interval_is_that_of_the_transformed_scale(name):
    transform = TRANSFORMS[name]
    filled, sd = transform.moments(np.array(2.0), np.array(0.7))
    ends = interval_of(xr.Dataset({"filled": filled, "sd": sd}), name)
    expected = transform.inverse(2 + np.array([-1.96, 1.96]) * 0.7)
    assert_allclose([ends.low, ends.high], expected, rtol=1e-3)


def test_no_band_crosses_a_winter_without_layers():
    days = np.datetime64("2020-06-01", "ns") + np.array([0, 16, 32, 365, 381], "m8[D]")
    band = drawn(stack().assign_coords(time=days))[-1].collections[0]
    assert [path.get_extents().width for path in band.get_paths()] == [32, 16]
