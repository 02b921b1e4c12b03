"""The flag ``--local-scale``, and which files get the map of the scale."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import jaxce

MODEL = "--covariance 'exponential(variance=1,range=3)'"


@pytest.fixture
def uneven(run):
    random = np.random.default_rng(0)
    values = random.normal(size=(30, 32)) * np.where(np.arange(32) < 16, 0.2, 2.0)
    values[random.random(values.shape) < 0.2] = np.nan
    coords = {"y": np.arange(30.0)[::-1], "x": np.arange(32.0)}
    data = xr.DataArray(values, coords, name="height", attrs={"units": "m"})
    data.to_netcdf("uneven.nc")
    return data


@pytest.mark.long
def test_the_scale_is_written_and_the_check_is_printed(run, uneven):
    printed = run(f"fill uneven.nc {MODEL} --local-scale -o out.nc").stdout
    out = xr.load_dataset("out.nc")
    assert out.jaxce_coverage_check in printed and out.scale.units == "1"
    assert out.scale[:, 24:].mean() > 4 * out.scale[:, :8].mean()

    jaxce.fit(uneven, jaxce.Exponential(1.0, 3.0), local_scale=True).save("model.json")
    for flags, bands in ("", 3), ("--local-scale", 4):
        run(f"fill uneven.nc --model model.json {flags} -o out.tif --overwrite")
        with rasterio.open("out.tif") as raster:
            assert raster.count == bands
            np.testing.assert_allclose(raster.read(2), out.sd, rtol=0.15)
    run("fill uneven.nc --model model.json --no-local-scale -o plain.nc")
    assert "scale" not in xr.load_dataset("plain.nc")


def test_a_posterior_has_no_local_scale(refused):
    assert "--local-scale" in refused("fill scene.nc --local-scale --method mcmc -o out.nc", 2)
