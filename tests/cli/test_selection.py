"""The flags that choose a part of the input, or of its gaps."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scenes import KNOWN, kriged, scene

import jaxce

FILL = f"fill --covariance '{KNOWN}' -o out.nc"


@pytest.fixture
def levels(run):
    days = np.array(["2020-01-01T12", "2020-01-02T12"], "M8[ns]")
    cube = scene() + xr.DataArray([0, 1, 2, 3], {"level": np.float32([1000, 850, 500, 0.1])})
    cube = (cube + xr.DataArray([0, 10], {"time": days})).transpose("time", "level", ...)
    xr.Dataset({"t": cube, "land": cube > 1e9}).to_netcdf("levels.nc")


def test_a_level_and_a_date_are_selected_by_coordinate(run, levels):
    run(f"{FILL} levels.nc --variable t --mask land --select level=0.1 --select time=2020-01-02")
    out = xr.load_dataset("out.nc")
    assert_allclose(out.filled, kriged(scene() + 13), atol=1e-4)
    assert out.level == np.float32(0.1)


@pytest.mark.parametrize(
    ("flags", "words", "status"),
    [
        ("", "pick one level with --select", 1),
        ("--select level=900", "1000.0, 850.0", 1),
        ("--select time=2020-01", "matches 2 cells", 1),
        ("--select depth=1", "no dimension 'depth'", 1),
        ("--select 850", "DIM=VALUE", 2),
    ],
)
def test_a_bad_selection_says_what_there_is(refused, levels, flags, words, status):
    assert words in refused(f"{FILL} levels.nc --variable t {flags}", status)


def test_the_command_gives_the_result_and_the_warnings_of_python(run):
    data = scene().assign_attrs(valid_max=23.0)
    data[0, 0], data[9, 9] = np.nan, -9999
    data.to_netcdf("odd.nc")
    printed = run(f"{FILL} odd.nc --holes-only --max-distance 1")
    with pytest.warns(UserWarning) as caught:
        limits = {"holes_only": True, "max_distance": 1, "progress": False}
        out = jaxce.fill(xr.load_dataset("odd.nc"), jaxce.Exponential(4.0, 3.0), **limits)
    assert len(caught) == 2 and np.isnan(out.filled[0, 0]) and "left unfilled" in printed.stdout
    assert printed.stderr.splitlines() == [f"Warning: {each.message}" for each in caught]
    assert_array_equal(xr.load_dataset("out.nc").filled, out.filled)
