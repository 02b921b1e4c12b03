"""The variable ``quantiles`` in each format."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxce.workflow.data.reading import read
from jaxce.workflow.data.writing import check_writable, output_paths, write

LEVELS = [0.975, 0.025]
NAMES = ["quantile_0.975", "quantile_0.025"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counts(path="in.tif", bands=1, scale=1.0):
    """A raster of bytes with one gap."""
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 6e6)}
    with rasterio.open(
        path, "w", "GTiff", 3, 2, bands, dtype="uint8", nodata=255, **profile
    ) as file:
        file.write(np.array([[[1, 2, 3], [4, 255, 6]]] * bands, "u1"))
        file.scales = [scale] * bands
    return read(path)


def results(data):
    """A fill with values in the gap that no byte can hold."""
    ends = xr.concat([data.fillna(300.5), data.fillna(-0.25)], pd.Index(LEVELS, name="quantile"))
    variables = {"filled": data.fillna(2.75), "sd": data.fillna(1) * 0, "observed": data.notnull()}
    return xr.Dataset(variables | {"quantiles": ends})


@pytest.mark.parametrize("path", ["out.nc", "out.zarr"])
def test_a_cube_keeps_the_dimension_and_rounds_nothing(path):
    out = results(data := counts().assign_attrs(flag_values=[0, 1]))
    out.filled.encoding = {"dtype": "uint8", "_FillValue": 255}
    write(out, path, like=data)
    stored = xr.load_dataset(path)
    assert stored["quantile"].values.tolist() == LEVELS and stored.filled[1, 1] == 2.75
    assert_array_equal(stored.quantiles, out.quantiles)
    assert "flag_values" not in stored.filled.attrs


def test_a_map_gets_a_band_or_a_column_for_each_level():
    data = counts()
    write(results(data), "out.tif", like=data)
    write(results(data), "out.csv", like=data)
    with rasterio.open("out.tif") as file:
        assert file.descriptions == ("filled", "sd", "observed", *NAMES)
        assert file.read()[:, 1, 1].tolist() == [2.75, 0, 0, 300.5, -0.25]
    table = pd.read_csv("out.csv")
    assert list(table) == ["y", "x", "filled", "sd", "observed", *NAMES]
    assert table.loc[4, NAMES].tolist() == [300.5, -0.25]


def test_packed_bands_get_a_file_for_each_level():
    data = counts(bands=2, scale=0.5)
    files = write(results(data), "out.tif", like=data)
    assert files == output_paths("out.tif", data, quantiles=LEVELS)
    assert [file.name for file in files[3:]] == [f"out_{name}.tif" for name in NAMES]
    assert_allclose(read(files[3]), data.fillna(300.5))
    with rasterio.open(files[3]) as file:
        assert file.scales == (0.5, 0.5)
    for file in files[:3]:
        file.unlink()
    with pytest.raises(FileExistsError, match=NAMES[0]):
        check_writable("out.tif", like=data, quantiles=LEVELS)


def test_several_variables_keep_their_names():
    xr.Dataset({"oak": counts(), "ash": counts()}).to_netcdf("in.nc")
    data = read("in.nc", variable=["oak", "ash"])
    write(results(data), "out.nc", like=data)
    write(results(data), "out.csv", like=data)
    stored = xr.load_dataset("out.nc").ash_quantiles
    assert stored.dims == ("quantile", "y", "x") and stored.long_name == "ash, quantiles"
    assert list(pd.read_csv("out.csv"))[-2:] == [f"ash_{name}" for name in NAMES]


def test_an_axis_of_the_data_may_be_called_quantile_unless_quantiles_are_wanted():
    data = counts().rename(y="quantile")
    write(xr.Dataset({"filled": data}), "out.csv")
    assert list(pd.read_csv("out.csv")) == ["quantile", "x", "filled"]
    with pytest.raises(ValueError, match="have a coordinate 'quantile'"):
        check_writable("out.nc", like=data, quantiles=LEVELS)
