import numpy as np
import pytest
import xarray as xr
from scenes import kriged, scene

import jaxce

KNOWN = jaxce.Exponential(4.0, 3.0)


def stack(*scenes):
    days = np.datetime64("2024-01-01", "ns") + np.arange(len(scenes)) ** 2 * np.timedelta64(1, "D")
    return xr.concat(scenes, "time").assign_coords(time=days)


def test_each_slice_is_kriged_alone_and_an_empty_one_is_reported():
    data = stack(scene(0), scene(0) * np.nan, scene(1) + 50).transpose("y", "time", "x")
    with pytest.warns(UserWarning, match=r"1 slice\(s\) of time \(1\): Left unfilled"):
        out = jaxce.fill_slices(data, "time", KNOWN, draws=2, progress=False)
    assert out.draws.dims == ("draw", *data.dims) and out.filled.attrs["units"] == "m"
    assert out.status.values.tolist() == ["ok", "not filled", "ok"]
    assert out.covariance.values.tolist() == [repr(KNOWN), "", repr(KNOWN)]
    np.testing.assert_array_equal(out.time, data.time)
    np.testing.assert_array_equal(out.observed, data.notnull())
    assert out.sd[:, 1].isnull().all() and out.filled[:, 1].isnull().all()
    for day in 0, 2:
        np.testing.assert_allclose(out.filled[:, day], kriged(data[:, day]), atol=1e-4)


def test_equal_slices_get_their_own_draws_and_the_seed_repeats_them():
    data = np.stack([scene(), scene()])
    first, again = (jaxce.fill_slices(data, 0, KNOWN, draws=2, progress=False) for _ in range(2))
    xr.testing.assert_identical(first, again)
    gaps = np.isnan(data[0])
    assert (first.draws.values[0, 0, gaps] != first.draws.values[0, 1, gaps]).all()


def test_each_slice_has_its_own_fit():
    out = jaxce.fill_slices(
        stack(scene(), 10 * scene()), "time", jaxce.Exponential(), progress=False
    )
    ratio = (out.sd[1] / out.sd[0]).median()
    assert ratio == pytest.approx(10, rel=0.2) and out.attrs["jaxce_covariance"] == "by slice"


def test_a_mask_without_the_dimension_serves_every_slice():
    mask = (scene().x > 6) & (scene().y > 0)
    out = jaxce.fill_slices(stack(scene(0), scene(1)), 0, KNOWN, mask=mask, progress=False)
    np.testing.assert_array_equal(out.filled.isnull(), mask.broadcast_like(out.filled))


def test_bad_options_raise_and_are_not_taken_for_bad_slices():
    data = stack(scene() * np.nan, scene())
    with pytest.raises(TypeError, match="trnd"):
        jaxce.fill_slices(data, "time", KNOWN, trnd="linear")
    with pytest.raises(ValueError, match="method is one of"):
        jaxce.fill_slices(data, "time", jaxce.Exponential(), method="guess")
    with pytest.raises(ValueError, match="no dimension 'day'"):
        jaxce.fill_slices(data, "day", KNOWN)
