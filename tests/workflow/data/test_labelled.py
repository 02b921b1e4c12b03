"""A value that the user gave comes back unchanged, and every way to the data gives the same."""

import datetime
import re
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scenes import SHAPE, kriged, scene

import jaxce
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.labelled import as_labelled

KNOWN = jaxce.Exponential(4.0, 3.0)


def with_messages(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = function()
    return result, [str(each.message) for each in caught if each.category is UserWarning]


LIMIT = st.integers(0, 100)
ATTRIBUTES = st.fixed_dictionaries(
    {},
    optional={
        "valid_min": LIMIT,
        "valid_max": LIMIT.map(float),
        "valid_range": st.lists(LIMIT, min_size=2, max_size=2),
        "actual_range": st.just([0, 1]),
        "_FillValue": LIMIT | st.just(np.nan),
        "missing_value": LIMIT | st.just("none"),
        "nodata": LIMIT | st.none(),
        "nodatavals": st.tuples(LIMIT | st.none()),
        "scale_factor": st.just(1.0),
    },
)
ENCODINGS = st.fixed_dictionaries(
    {},
    optional={
        "dtype": st.sampled_from(["int16", "float32"]),
        "scale_factor": st.just(0.02),
        "add_offset": st.just(273.15),
        "_FillValue": LIMIT,
        "_Unsigned": st.just("true"),
    },
)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.sampled_from(["i1", "u1", "i2", "u2", "i4", "i8", "f2", "f4", "f8", ">f4", ">i2"]),
    ATTRIBUTES,
    ENCODINGS,
)
def test_values_come_back_unchanged_or_are_counted(dtype, attrs, encoding):
    values = np.random.default_rng(0).uniform(0, 100, SHAPE).astype(dtype)
    data = xr.DataArray(values, attrs=attrs)
    data.encoding = encoding
    out, messages = with_messages(lambda: jaxce.fill(data, KNOWN, progress=False))
    marks = [attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")]
    marks += attrs.get("nodatavals", ())
    marked = np.isin(values, [mark for mark in marks if isinstance(mark, int)])
    assert_array_equal(out.observed, ~marked)
    assert_array_equal(out.filled.values[~marked], values[~marked])
    counts = [re.match(r"(\d+) cell\(s\) are taken as gaps: .* attribute", m) for m in messages]
    assert sum(int(count[1]) for count in counts) == marked.sum()


def saved(path, dtype, stored, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", len(stored))
        variable = file.createVariable("v", dtype, "x", fill_value=attrs.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable[:] = np.array(stored).astype(dtype)
        variable.setncatts(attrs)
    return path


NAN = np.nan
FILES = {
    "a valid range": ("f4", [1.5, -3, 41], {"valid_min": -2.0, "valid_max": 40.0}, [1.5, NAN, NAN]),
    "packed": (
        "i2",
        [15000, 0, 7499],
        {"scale_factor": 0.02, "_FillValue": 0, "valid_range": np.array([7500, 32767], "i2")},
        [300, NAN, NAN],
    ),
    "unsigned": (
        "i1",
        [5, -7, -3, -1],
        {"_Unsigned": "true", "_FillValue": -1, "valid_range": np.array([0, -6], "i1")},
        [5, 249, NAN, NAN],
    ),
    "unsigned and packed": (
        "i2",
        [4, -8, -3],
        {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": np.array([0, -6], "i2")},
        [2, 32764, NAN],
    ),
    "signed": (
        "u1",
        [5, 250, 128],
        {"_Unsigned": "false", "valid_range": np.array([-100, 100], "i1")},
        [5, -6, NAN],
    ),
    "a range beyond the type": ("i1", [5, -7], {"valid_range": np.array([0, 255], "i2")}, [5, -7]),
    "a float range in stored units": (
        "i2",
        [100, 900, 1001],
        {"scale_factor": 0.1, "add_offset": 2000.0, "valid_range": np.array([0, 1000], "f4")},
        [2010, 2090, NAN],
    ),
    "a float range in unpacked units": (
        "i2",
        [0, 500, 700, 900, 10001],
        {"scale_factor": 0.01, "valid_range": np.array([0, 100], "f4")},
        [0, 5, 7, 9, NAN],
    ),
    "nodata": ("i2", [3, -9999, 4], {"nodata": -9999}, [3, NAN, 4]),
    "whole days": ("i2", [3, -1, 4], {"_FillValue": -1, "units": "days"}, [3, NAN, 4]),
    "never written": ("f4", [3, 9.969209968386869e36], {}, [3, NAN]),
}


@pytest.mark.parametrize(("dtype", "stored", "attrs", "values"), FILES.values(), ids=list(FILES))
def test_read_and_xarray_give_the_same_values_and_warnings(tmp_path, dtype, stored, attrs, values):
    path = saved(tmp_path / "a.nc", dtype, stored, **attrs)
    expected, messages = with_messages(lambda: as_labelled(jaxce.read(path)))
    assert_allclose(expected, values)
    undeclared = np.isnan(values).sum() - ("_FillValue" in attrs)
    assert not undeclared or messages[0].startswith(f"{undeclared} cell(s) are taken as gaps")
    for decoding in True, False:
        opened = xr.load_dataset(path, mask_and_scale=decoding).v
        found, own = with_messages(lambda opened=opened: as_labelled(opened))
        assert_allclose(found, values, rtol=1e-7)
        assert own == messages


def subtract_in_place(data):
    data -= 273.15
    return data


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize(
    "change",
    [
        lambda a: a - a.mean(),
        lambda a: a - 273.15,
        lambda a: a.where(a > 290),
        lambda a: a.astype("f8"),
        lambda a: a.copy(data=a.values / 100),
        subtract_in_place,
        lambda a: subtract_in_place(a.rename("anomaly")),
    ],
)
def test_a_valid_range_does_not_outlive_arithmetic(tmp_path, dtype, change):
    limits = np.array([7500, 32767], dtype)
    path = saved(
        tmp_path / "a.nc", dtype, [14000, 15000, 16000], scale_factor=0.02, valid_range=limits
    )
    data = change(xr.load_dataset(path).v)
    assert_array_equal(as_labelled(data), data)


def test_an_anomaly_keeps_every_observation():
    data = scene().assign_attrs(valid_min=-2, valid_max=40) * 3
    anomaly = (data - data.mean()).assign_attrs(data.attrs)
    out = jaxce.fill(anomaly, KNOWN, progress=False)
    assert anomaly.min() < -2 and "valid_min" not in out.filled.attrs
    assert_array_equal(out.filled.where(out.observed), anomaly)
    assert_array_equal(out.observed, anomaly.notnull())


def test_packing_attributes_in_memory_apply_to_integers_only_and_aloud():
    raw = xr.DataArray(np.array([2, -9, 8], "i2"), attrs={"_FillValue": -9, "scale_factor": 0.5})
    values, messages = with_messages(lambda: as_labelled(raw))
    assert_array_equal(values, [1, NAN, 4])
    assert "unpacked" in messages[0] and messages[1].startswith("1 cell(s)")
    with pytest.warns(UserWarning, match="scale_factor=0.5 .* not applied"):
        assert_array_equal(as_labelled(raw.copy(data=[1.0, NAN, 4.0])), [1, NAN, 4])


def test_a_table_of_points_is_filled_on_its_grid():
    table = scene().to_dataframe().reset_index().dropna().sample(frac=1, random_state=0)
    out = jaxce.fill(table, KNOWN, progress=False)
    assert_allclose(out.filled.sortby("y", ascending=False), kriged(scene()), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_zarr_store_is_read_alike_and_may_be_changed_in_place(tmp_path):
    data = scene().fillna(-9999).assign_attrs(valid_min=18.0)
    data.to_zarr(
        tmp_path / "a.zarr", encoding={"height": {"fill_value": -9999, "_FillValue": None}}
    )
    expected = with_messages(lambda: jaxce.read(tmp_path / "a.zarr"))
    opened = xr.open_dataset(tmp_path / "a.zarr", engine="zarr").height
    found = with_messages(lambda: as_labelled(opened))
    assert_array_equal(found[0], scene().where(scene() >= 18))
    assert found[1] == expected[1] != []
    opened.load().values[opened.values > 0] -= 5
    assert_allclose(as_labelled(opened), scene() - 5)


def test_a_scaled_raster_is_unpacked_once_as_data_or_as_a_covariate(tmp_path):
    raw = (100 * scene()).round().fillna(-5).astype("i2").assign_attrs(scale_factor=0.01)
    raw.rio.write_nodata(-5).rio.to_raster(tmp_path / "a.tif")
    expected = jaxce.read(tmp_path / "a.tif").values
    assert_allclose(expected, scene(), atol=0.006)
    for masked in False, True:
        opened = rioxarray.open_rasterio(tmp_path / "a.tif", masked=masked).load()[0]
        assert_allclose(as_labelled(opened), expected)
        assert_allclose(pose(scene()).geometry.align(opened, "height")[0], expected)
    opened *= opened.scale_factor
    with pytest.warns(UserWarning, match="not applied"):
        assert_array_equal(as_labelled(opened), opened)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01 01:00", periods=3, tz="Europe/Berlin"),
        pd.period_range("2020-01-01", periods=3, freq="D"),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
    ],
)
def test_every_kind_of_date_is_a_time_axis(index):
    geometry = pose(pd.Series([1.0, 3.0, 2.0], index)).geometry
    assert (geometry.units, geometry.grid.spacing) == (("days",), (1.0,))
    assert geometry.template[geometry.dims[0]][0] == np.datetime64("2020-01-01")


def test_a_table_is_a_matrix_unless_it_has_or_seems_to_have_points():
    months = pd.MultiIndex.from_product([[2020, 2021], range(1, 6)], names=["year", "month"])
    matrix = pd.DataFrame(scene().values, months, list("abcdefghijkl")).add_prefix("station ")
    assert_array_equal(as_labelled(matrix), scene())
    points = scene().to_dataframe().reset_index()
    assert pose(scene(), mask=points.assign(height=points.x > 6)).excluded.sum() == 60
    with pytest.raises(ValueError, match="set_index"):
        as_labelled(points.rename(columns={"y": "north", "x": "east"}))
