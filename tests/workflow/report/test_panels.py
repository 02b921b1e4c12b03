import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from jaxce.io import cf
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.fill.maps import Maps, as_dataset
from jaxce.workflow.report import panels
from jaxce.workflow.report.figure import draw_fields, draw_fit


@pytest.fixture
def axes():
    plt.switch_backend("agg")
    yield plt.subplots()[1]
    plt.close("all")


def place_of_largest(axes):
    """Where the largest value is drawn, as fractions of the panel from its lower left corner."""
    mesh = axes.collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    centre = mesh.get_coordinates()[row : row + 2, column : column + 2].mean((0, 1))
    start, end = np.transpose([axes.get_xlim(), axes.get_ylim()])
    return (centre - start) / (end - start)


def test_a_matrix_is_drawn_as_printed(axes):
    panels.show_map(axes, xr.DataArray([[0, 0, 0, 1], [0, 0, 0, 0]]), "")
    np.testing.assert_allclose(place_of_largest(axes), [7 / 8, 3 / 4])
    assert axes.get_box_aspect() == 0.5


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("step", [1, -1])
def test_north_is_up_and_cells_have_their_shape_across_the_date_line(axes, order, step):
    coords = {"lat": ("lat", [59.5, 60.5], cf.LATITUDE)}
    coords["lon"] = ("lon", [178.5, 179.5, -179.5, -178.5], cf.LONGITUDE)
    array = xr.DataArray([[0, 0, 0, 0], [0, 0, 0, 1]], coords, ("lat", "lon"))
    panels.show_map(axes, array[::step].transpose(*order), "")
    np.testing.assert_allclose(place_of_largest(axes), [7 / 8, 3 / 4])
    assert axes.get_box_aspect() == pytest.approx(1) and axes.get_ylabel() == "lat [degrees_north]"


def test_a_series_shows_its_gaps_and_its_band(axes):
    data = xr.DataArray([1, 2, np.nan, np.nan, 5, 6])
    result = xr.Dataset({"filled": data.fillna(3), "sd": 10.0 * data.isnull()})
    panels.show_series(axes, data, result, "")
    gaps, band = (each.get_paths()[0].get_extents() for each in axes.collections)
    assert (gaps.x0, gaps.x1) == (1.5, 3.5)
    assert (band.x0, band.x1, band.y0, band.y1) == (1, 4, -17, 23)


def figure_of(data, converged=1, **options):
    problem = pose(data, **options)
    mean = np.nan_to_num(problem.values)
    maps = Maps(mean, np.ones_like(mean), np.zeros((0, *mean.shape)))
    return draw_fit(problem, None, as_dataset(problem, maps, False, {"jaxce_converged": converged}))


def test_a_cube_shows_a_map_with_gaps_and_a_series_through_it(axes):
    values = np.random.default_rng(0).normal(size=(5, 6, 4))
    values[:, :, 0] = values[:2, :, 2] = np.nan
    days = np.arange("2024-03-01", "2024-03-05", dtype="datetime64[D]").astype("datetime64[ns]")
    figure = figure_of(xr.DataArray(values, {"time": days}, ("y", "x", "time")), converged=0)
    assert figure.get_suptitle() == "time = 2024-03-03, THE FIT DID NOT CONVERGE"
    assert [each.get_xlabel() for each in figure.axes[::4]] == ["x [cells]", "time"]


def test_replicated_series_are_not_drawn_as_a_map(axes):
    values = np.random.default_rng(0).normal(size=(3, 80))
    values[1, 50:60] = np.nan
    figure = figure_of(values, replicates=0)
    gap = next(each for each in figure.axes if each.get_title() == "The longest gap")
    assert figure.get_suptitle() == "dim_0 = 1" and gap.get_xlim() == pytest.approx((30, 79), abs=1)


@pytest.mark.parametrize(("shape", "panels"), [((2, 9), 1), ((9, 4, 5), 4), ((1, 3, 4, 5), 1)])
def test_fields_of_any_dimension(axes, shape, panels):
    draws = xr.DataArray(np.ones(shape)).rename(dim_0="draw")
    assert len(draw_fields(draws, "").axes) == panels


def test_dollar_signs_are_drawn_as_they_are(axes):
    data = xr.DataArray([1.0, np.nan, 2.0], name="from $_ to $^", attrs={"units": "$_$"})
    figure = figure_of(data)
    figure.draw_without_rendering()
    assert figure.get_suptitle() == r"from \$_ to \$^"


def test_the_labels_of_a_narrow_map_do_not_touch(axes):
    coords = {"y": np.linspace(0, 2, 9), "x": np.linspace(-153, -152.6, 9)}
    panels.show_map(axes, xr.DataArray(np.ones((9, 9)), coords), "")
    axes.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)
