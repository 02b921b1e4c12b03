import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxce.workflow.data.geometry import locate
from jaxce.workflow.data.lattice import as_numbers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def labelled(**coords):
    shape = [len(values) for values in coords.values()]
    values = np.arange(np.prod(shape), dtype=float).reshape(shape)
    return xr.DataArray(values, dims=list(coords), coords=coords)


def globe(lat, lon, **first):
    data = labelled(**first, lat=lat, lon=lon)
    data.lat.attrs["units"], data.lon.attrs["units"] = "degrees_north", "degrees_east"
    return data


def dates(*texts):
    return np.array(texts, dtype="datetime64[ns]")


DAYS = dates("2020-01-01", "2020-01-02", "2020-01-04")


@pytest.mark.parametrize(
    "data",
    [
        np.ma.masked_equal(np.array([[1, -9999], [3, 4]], np.int16), -9999),
        [[1, None], [3, 4]],
        jnp.array([[1, jnp.nan], [3, 4]]),
        xr.Dataset({"z": (("y", "x"), [[1, np.nan], [3, 4]])}),
    ],
)
def test_every_kind_of_input_gives_the_same_values(data):
    geometry = locate(data)
    assert geometry.values.dtype == np.float64
    assert_array_equal(geometry.values, [[[1, np.nan], [3, 4]]])
    assert (geometry.units, geometry.unit_groups) == (("cells", "cells"), ((0, 1),))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1.0, np.inf], "infinite"),
        ([1j, 2], "complex"),
        (["1", "2"], "text"),
        ("scene.nc", "jaxce.read"),
        ([[1, 2], [3]], "one length"),
        ([], "empty"),
        (3.0, "more than one cell"),
        (np.zeros((2,) * 5), "at most 4"),
        (xr.Dataset({"a": ("x", [1, 2]), "b": ("x", [1, 2])}), "'a', 'b'"),
        (labelled(y=[0, 1], depth=[0, 1, 3, 7]), "'depth' are not evenly"),
        (labelled(x=6105000 + np.array([0.0, 1, 2, 4])), "'x' are not evenly"),
        (labelled(level=[1000, 850, 700, 500]), "'level' are not evenly.*select one level"),
        (labelled(x=[0, 1, np.nan]), "'x' has a missing"),
        (labelled(band=["red", "blue"]), "'band' has labels"),
        (labelled(time=DAYS[[0, 1, 1]]), "repeated"),
        (labelled(time=DAYS[[1, 0, 2]]), "out of order"),
    ],
)
def test_bad_input_names_its_cause(data, message):
    with pytest.raises(ValueError, match=message):
        locate(data)


@pytest.mark.parametrize(
    ("x", "step"),
    [
        (np.arange(40)[::-1] * 0.5, 0.5),
        ((170 + np.arange(400) * 0.01).astype(np.float32), 0.01),
        ((6105000 + np.arange(200) * 12.3).astype(np.float32), 12.3),
        (6105000 + np.arange(40) * 0.1, 0.1),
        (np.round(np.arange(100) / 12, 2), 1 / 12),
        (np.arange(40) * 1e-9, 1e-9),
    ],
)
def test_awkward_but_regular_coordinates(x, step):
    geometry = locate(labelled(x=x))
    assert_allclose(geometry.grid.spacing, [step], rtol=2e-4)
    assert_allclose(geometry.positions[0], x, atol=0.06 * step, rtol=0)


def test_each_axis_has_its_spacing_with_or_without_the_dropped_ones():
    for spacing in (2, 0.5), (2, 9, 0.5):
        grid = locate(np.zeros((17, 1, 40)), spacing=spacing).grid
        assert (grid.shape, grid.spacing) == ((17, 40), (2, 0.5))
    with pytest.raises(ValueError, match="positive"):
        locate(np.zeros(4), spacing=-1)


def test_cells_at_60_north_are_twice_as_tall_as_wide_across_the_date_line():
    geometry = locate(globe([60.1, 60, 59.9], [179.8, 179.9, -180, -179.9]))
    assert_allclose(geometry.grid.spacing, [11.1195, 5.55975], rtol=1e-5)
    assert (geometry.units, geometry.grid.periodic) == (("km", "km"), (False, False))
    assert_allclose(geometry.positions[1] / geometry.scales[1], [179.8, 179.9, 180, 180.1])


def test_global_longitude_is_periodic_and_a_wide_span_warns():
    with pytest.warns(UserWarning, match="spans latitudes"):
        geometry = locate(globe(np.arange(-80, 81, 20), np.arange(0, 360, 30)))
    assert geometry.grid.periodic == (False, True)


def test_names_alone_do_not_make_degrees_but_a_crs_does():
    with pytest.warns(UserWarning, match="no units"):
        assert locate(labelled(lat=[1, 2], lon=[1, 2])).units == ("", "")
    crs = xr.Variable((), 0, {"grid_mapping_name": "latitude_longitude"})
    geometry = locate(labelled(y=[1, 2], x=[1, 2]).assign_coords(crs=crs))
    assert geometry.units == ("km", "km")
    assert geometry.wrap(geometry.values).encoding["grid_mapping"] == "crs"


def test_only_axes_of_one_unit_are_grouped():
    data = labelled(time=[0, 1], level=[0, 1], y=[0, 1], x=[0, 1])
    assert locate(data).unit_groups == ((0,), (1, 2, 3))
    data.level.attrs["units"], data.y.attrs["units"], data.x.attrs["units"] = "hPa", "m", "metres"
    assert locate(data).unit_groups == ((0,), (1,), (2, 3))


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2020-01-01", periods=6, freq="7D"), 7),
        (pd.date_range("2020-01-01", periods=6, freq="h")[::-1], 1 / 24),
        (pd.date_range("2019-12-01", periods=6, freq="MS"), 30.436875),
        (pd.date_range("2019-12-31", periods=6, freq="ME"), 30.436875),
        (pd.date_range("2019-01-01", periods=6, freq="YS"), 365.2425),
        (xr.date_range("2001-01-01", periods=6, freq="MS", calendar="noleap"), 365 / 12),
        (xr.date_range("2001-02-28", periods=6, freq="D", calendar="360_day"), 1),
        (np.arange(1990, 1996), 1),
    ],
)
def test_absent_dates_become_empty_slices(times, step):
    geometry = locate(labelled(time=times.take([0, 1, 3, 4, 5])))
    assert_array_equal(geometry.values, [[0, 1, np.nan, 2, 3, 4]])
    assert_array_equal(geometry.template.time, np.asarray(times))
    assert_allclose(geometry.grid.spacing, [step])


@pytest.mark.parametrize("stack", [None, "a", "b", "c", "d", -1])
def test_wrap_and_align_undo_each_other(stack):
    data = labelled(a=[0, 1], b=[5], c=[2, 1, 0], d=[0, 2, 4, 6]).assign_attrs(units="K")
    geometry = locate(data, stack=stack)
    xr.testing.assert_identical(geometry.wrap(geometry.values), data)
    draws = geometry.wrap(np.stack([geometry.values, -geometry.values]), ("draw",))
    xr.testing.assert_equal(draws[1], -data)
    for other in data, data.values, data.T.sortby("c"):
        assert_array_equal(geometry.align(other, "mask"), geometry.values)


def test_stacked_scenes_need_no_regular_dates():
    geometry = locate(labelled(x=[0, 1], time=DAYS[[2, 0, 1]]), stack="time")
    assert_array_equal(geometry.values, [[0, 3], [1, 4], [2, 5]])


def test_align_broadcasts_and_follows_coordinates():
    data = globe([1.0, 2.0], [210.0, 211.0, 212.0], time=DAYS)
    geometry = locate(data)
    land = np.array([[True, False, False], [False, False, True]])
    raster = xr.DataArray(land[::-1], coords={"y": [2.0, 1.0], "x": [-150.0, -149.0, -148.0]})
    for mask in land, xr.DataArray(land), raster:
        assert_array_equal(geometry.align(mask, "mask"), np.broadcast_to(land, (1, 4, 2, 3)))
    for covariate in data, data.values, geometry.template:
        assert_array_equal(geometry.align(covariate, "covariate"), geometry.values)
    for wrong in land.T, raster.assign_coords(y=[2.5, 1.5]), raster.rename(x="depth"), data[:2]:
        with pytest.raises(ValueError, match=r"^land "):
            geometry.align(wrong, "land")


def test_the_input_is_left_alone():
    data = xr.DataArray([1.0, -9.0, 2.0], attrs={"_FillValue": -9.0})
    with pytest.warns(UserWarning, match="_FillValue"):
        locate(data).values[:] = 0
    assert (list(data.values), data.attrs) == ([1, -9, 2], {"_FillValue": -9.0})


def after(start, steps, unit="D"):
    return np.datetime64(start, "ns") + np.cumsum([0, *steps]).astype(f"m8[{unit}]")


UNEVEN_TIMES = {
    "composites that restart at New Year": after("2018-12-03", [16, 13, 16]),
    "days 1, 11 and 21": after("2021-01-01", [10, 10, 11, 10, 10, 8, 10, 10]),
    "four dekads": after("2021-01-01", [10, 10, 11]),
    "overpasses": after("2021-01-01", [1440 + 45, 1440 - 30, 1440 - 45, 1440 + 20], "m"),
    "steps of 2 and 3 days": after("2021-01-01", [2, 3, 2, 2, 3, 3, 2]),
    "two passes on one day": after("2021-01-01", [7200, 7200, 1, 7199, 7200], "m"),
    "descending": after("2021-01-01", [2, 3, 2, 3])[::-1],
    "another calendar": xr.date_range("2001-01-01", periods=11, calendar="noleap").values[
        [0, 2, 5, 7, 10]
    ],
    "plain numbers": np.array([0.0, 2, 5, 7, 10]),
}


@pytest.mark.parametrize("times", UNEVEN_TIMES.values(), ids=list(UNEVEN_TIMES))
def test_uneven_times_are_accepted_with_their_largest_displacement(times):
    days, cells = as_numbers(times), np.arange(len(times))
    line = np.polyfit(cells, days, 1)
    displacement = np.abs(days - np.polyval(line, cells)).max()
    with pytest.warns(UserWarning, match=f"largest displacement is {displacement:.2g}") as caught:
        geometry = locate(labelled(time=times))
    assert len(caught) == 1
    assert_allclose(geometry.grid.spacing, abs(line[0]))
    assert_array_equal(geometry.wrap(geometry.values).time, times)


def test_a_long_wait_between_uneven_dates_gets_empty_slices():
    times = after("2004-05-24", [16, 16, 78, 16])
    with pytest.warns(UserWarning, match="largest displacement"):
        geometry = locate(labelled(time=times))
    assert_array_equal(geometry.values, [[0, 1, 2, *[np.nan] * 4, 3, 4]])
    assert_array_equal(geometry.template.time[[0, 1, 2, 7, 8]], times)
    assert geometry.template.indexes["time"].is_monotonic_increasing


@pytest.mark.parametrize(
    "coordinate",
    [*UNEVEN_TIMES.values(), DAYS, DAYS[[1, 0, 0]], [1000, 850, 200], ["red", "blue"]],
)
def test_spacing_replaces_any_coordinates(coordinate):
    geometry = locate(labelled(time=coordinate), spacing=2.5)
    assert (geometry.grid.shape, geometry.grid.spacing) == ((len(coordinate),), (2.5,))


@pytest.mark.parametrize("rows", [64, 96, 192, 320])
def test_gaussian_latitudes_are_nearly_regular(rows):
    latitudes = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(rows)[0]))
    with pytest.warns(UserWarning) as caught:
        geometry = locate(globe(latitudes, np.arange(0, 360, 30)))
    assert any("'lat'" in str(w.message) and "displacement" in str(w.message) for w in caught)
    assert_allclose(geometry.grid.spacing[0], 111.195 * 180 / (rows + 0.5), rtol=1e-3)


def with_angles(latitude, longitude):
    coords = {
        "lat": (("y", "x"), latitude, {"units": "degrees_north"}),
        "lon": (("y", "x"), longitude, {"units": "degrees_east"}),
    }
    return xr.DataArray(np.zeros(latitude.shape), coords, ("y", "x"))


def test_a_meshgrid_of_angles_is_the_same_as_its_vectors():
    lat, lon = 70 + 0.1 * np.arange(5), 179.7 + 0.1 * np.arange(7)
    expected = locate(globe(lat, lon))
    data = with_angles(*np.meshgrid(lat, (lon + 180) % 360 - 180, indexing="ij"))
    in_dataset = data.rename("v").reset_coords()
    for given in data, data.assign_coords(x=np.arange(7)), in_dataset:
        geometry = locate(given)
        assert_allclose(geometry.grid.spacing, expected.grid.spacing)
        assert geometry.units == ("km", "km")
        assert_array_equal(geometry.wrap(geometry.values).lon, data.lon)
    assert_allclose(locate(data.T).grid.spacing, expected.grid.spacing[::-1])


def test_a_curved_grid_gets_its_typical_cell_sizes():
    rows, columns = np.indices((6, 8))
    north, east = 3 * rows * 0.8 + 2 * columns * 0.6, -3 * rows * 0.6 + 2 * columns * 0.8
    latitude = 50 + north / 111.195
    data = with_angles(latitude, east / 111.195 / np.cos(np.radians(latitude)))
    with pytest.warns(UserWarning, match="curved.* km"):
        geometry = locate(data)
    assert_allclose(geometry.grid.spacing, [3, 2], rtol=0.002)
    projected = data.assign_coords(y=("y", 3e3 * np.arange(6)), x=("x", 2e3 * np.arange(8)))
    assert locate(projected).grid.spacing == (3e3, 2e3)
    rotated = xr.DataArray(rows, {"yc": (("y", "x"), north), "xc": (("y", "x"), east)}, ("y", "x"))
    assert_allclose(locate(rotated).grid.spacing, [3, 2])
