"""The figures of data with a family or bounds, from results that are made up."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxce
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.point_problem import pose_points
from jaxce.workflow.fill.maps import Maps, as_dataset
from jaxce.workflow.report.figure import draw_fit
from jaxce.workflow.report.intervals import figure_levels
from jaxce.workflow.report.shown_data import shown_data

COVARIANCE = jaxce.Exponential(1.0, 3.0)
SERIES = np.array([0.0, 1.0, np.nan, np.nan, 1.0, 0.0])


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def drawn(problem, denoise=False, levels=None):
    """The panels for a standard normal field, of a problem whose stand-ins are all -77."""
    problem = replace(problem, values=0 * problem.values - 77)
    ones = np.ones(problem.values.shape)
    maps = Maps(0 * ones, ones, np.empty((0, *ones.shape)))
    levels = figure_levels(problem) if levels is None else levels
    return draw_fit(problem, COVARIANCE, as_dataset(problem, maps, denoise, {}, levels)).axes


def labelled(axes, label):
    (found,) = (each for each in axes.get_children() if each.get_label() == label)
    return found


@pytest.mark.parametrize(
    ("law", "ends"),
    [
        ({"family": "poisson"}, (0, 8)),
        ({"family": "bernoulli"}, (0, 1)),
        ({"bounds": (0, None)}, (0, 1.96)),
    ],
)
def test_a_series_shows_the_data_and_an_interval_of_possible_values(law, ends):
    axes = drawn(pose(SERIES, **law))
    assert_array_equal(labelled(axes[0], "data").get_ydata(), SERIES)
    band = labelled(axes[0], "95% interval").get_paths()[0].get_extents()
    assert_allclose((band.y0, band.y1), ends, atol=1e-3)
    assert not any("ariogram" in each.get_title() for each in axes)


def test_without_quantiles_a_family_gets_no_interval():
    legend = drawn(pose(SERIES, family="poisson"), levels=())[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["data", "gaps", "filled"]


def test_a_stack_shows_probabilities_beside_the_data_per_trial():
    values = np.broadcast_to(SERIES[:, None, None], (6, 3, 4))
    cube = xr.DataArray(values, {"time": xr.date_range("2020", periods=6)}, ("time", "y", "x"))
    series = drawn(pose(cube, family="binomial", trials=4, find_layers=True), denoise=True)[-1]
    assert_array_equal(labelled(series, "data per trial").get_ydata(), SERIES / 4)
    bars = np.array(labelled(series, "95% interval").get_segments())[:, :, 1]
    assert_allclose(bars, [1 / (1 + np.exp([1.96, -1.96]))] * 6, atol=1e-4)


@pytest.mark.parametrize(
    ("predicted", "name", "values"), [(0.3, "data per unit of exposure", 0.25), (9.0, "data", 5)]
)
def test_counts_at_points_are_on_the_scale_of_the_predictions(predicted, name, values):
    points = jaxce.Points([0.0, 1.0, 3.0], [5.0, 5.0, 5.0])
    problem = pose_points(points, COVARIANCE, family="poisson", exposure=20)
    shown = shown_data(problem, xr.Dataset({"mean": ("point", [predicted, np.nan])}))
    assert shown[1] == name and (shown[0] == values).all()
