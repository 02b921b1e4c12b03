import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxce
from jaxce.workflow.data.point_problem import pose_points
from jaxce.workflow.data.targets import map_frame
from jaxce.workflow.report.figure import draw_fit
from jaxce.workflow.report.point_figure import MOST_POINTS
from jaxce.workflow.report.point_variogram import point_variograms

plt.switch_backend("agg")


def posed(names, count=60, variables=1):
    random = np.random.default_rng(0)
    columns = {name: random.uniform(0, 10, count) for name in names}
    if "time" in columns:
        columns["time"] = np.datetime64("2020-01-01") + np.arange(count) % 3
    if "lon" in columns:
        columns["lon"] = (columns["lon"] + 355) % 360 - 180
    return pose_points(jaxce.Points(columns, random.normal(size=(count, variables))), None)


def empty_map(problem):
    frame = map_frame(problem, 2.0, None, None)
    if labels := problem.geometry.band_labels:
        frame = frame.expand_dims(band=list(labels))
    return xr.Dataset({"filled": frame, "sd": frame + 1, "draws": frame.expand_dims("draw")})


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("names", "count", "variables", "panels", "drawn"),
    [
        ("x y", 5000, 1, 3, MOST_POINTS),
        ("lon lat", 60, 1, 3, 60),
        ("time y x", 60, 1, 3, 20),
        ("x y z", 60, 1, 3, 16),
        pytest.param("y x", 60, 4, 9, 60, marks=pytest.mark.long),
    ],
)
def test_points_lie_on_the_map_and_share_its_colours(names, count, variables, panels, drawn):
    problem = posed(names.split(), count, variables)
    figure = draw_fit(problem, None, empty_map(problem))
    first = figure.axes[0]
    mesh, dots = first.collections
    assert len(figure.axes) == panels and len(dots.get_offsets()) == drawn
    assert mesh.get_clim() == dots.get_clim()
    for values, (low, high) in zip(dots.get_offsets().T, first.viewLim.get_points().T, strict=True):
        assert low <= values.min() and values.max() <= high < low + 15


@pytest.mark.parametrize("names", [["x"], ["x", "y"]])
def test_a_table_of_predictions_is_drawn(names):
    sites = {name: ("point", [1.0, np.nan, 3.0]) for name in names}
    table = xr.Dataset(dict.fromkeys(("mean", "sd"), ("point", [1.0, np.nan, 2.0])), sites)
    assert len(draw_fit(posed(names), None, table).axes) == 2


@pytest.mark.long
def test_the_variogram_leaves_out_the_trend_and_the_errors():
    random = np.random.default_rng(0)
    places, errors = random.uniform(0, 10, (5000, 2)), random.uniform(0.5, 1.5, 5000)
    values = 3 * places[:, 0] + random.normal(size=5000) * np.hypot(1, errors)
    cov = jaxce.Exponential(0.5, 2.0) + jaxce.Nugget(1.0)
    problem = pose_points(jaxce.Points(places, values, errors), cov, trend="linear")
    ((curve,),) = point_variograms(problem, cov, 1)
    assert_allclose(curve.empirical[3:], 1, atol=0.3)
    assert_allclose(curve.fitted, 1.5 - 0.5 * np.exp(-curve.distance / 2), rtol=0.01)
