import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxce.io.atomic import atomic_path
from jaxce.workflow.data.reading import read
from jaxce.workflow.data.writing import check_writable, write

TRANSFORM = rasterio.Affine(30.1, 0, 500_000.3, 0, -20.7, 6_105_000.9)


def results(data):
    filled = data.copy(data=data.fillna(1e6).values)
    variables = {"filled": filled, "sd": filled * 0, "observed": data.notnull()}
    variables["draws"] = xr.concat([filled, filled + 1], "draw")
    return xr.Dataset(variables, attrs={"model": "Matern", "seed": 7, "converged": True})


@pytest.fixture
def scene(tmp_path):
    profile = {"dtype": "int16", "nodata": -1, "crs": "EPSG:32633", "transform": TRANSFORM}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 3, 2, 1, **profile) as file:
        file.write(np.array([[[1, 2, 3], [4, -1, 6]]], "i2"))
        file.units = ["m"]
        file.update_tags(licence="CC0")
    return read(tmp_path / "in.tif")


def test_geotiff_keeps_transform_and_crs(tmp_path, scene):
    write(results(scene), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (TRANSFORM, 32633)
        assert file.descriptions == ("filled", "sd", "observed", "draw_1", "draw_2")
        assert (file.tags()["seed"], file.units[0]) == ("7", "m")
        assert_array_equal(file.read(1), [[1, 2, 3], [4, 1e6, 6]])


def test_geotiff_is_north_up_whatever_the_order_of_the_axes(tmp_path):
    lon = ("lon", [10.0, 11, 12], {"units": "degrees_east"})
    lat = ("lat", [50.0, 52], {"units": "degrees_north"})
    data = xr.DataArray([[1.0, 2], [3, 4], [5, 6]], coords=[lon, lat])
    write(results(data)[["draws"]], tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (tuple(file.bounds), file.crs.to_epsg()) == ((9.5, 49, 12.5, 53), 4326)
        assert_array_equal(file.read(1), [[2, 4, 6], [1, 3, 5]])


def test_netcdf_is_georeferenced_and_never_packed(tmp_path, scene):
    dataset = results(scene)
    dataset.filled.encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    write(dataset, tmp_path / "out.nc", like=scene)
    with xr.open_dataset(tmp_path / "out.nc", decode_coords="all") as saved:
        xr.testing.assert_equal(saved, dataset)
        assert (saved.seed, saved.input_licence, saved.filled.units) == (7, "CC0", "m")
    with rioxarray.open_rasterio(tmp_path / "out.nc", variable="filled") as saved:
        assert saved.rio.crs.to_epsg() == 32633
        assert_allclose(saved.rio.transform(), TRANSFORM)


def test_csv_opens_plainly_and_reads_back(tmp_path, scene):
    write(results(scene), tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["y", "x", "filled", "sd", "observed", "draw_1", "draw_2"]
    assert_array_equal(read(tmp_path / "out.csv", variable="draw_1")[::-1], scene.fillna(1e6))
    assert json.loads((tmp_path / "out.csv.json").read_text())["attributes"]["seed"] == 7


def test_text_stays_text_in_a_csv(tmp_path):
    data = xr.DataArray([-1.0, 2], coords={"=1+1": ["@a", "b,c"]})
    write(xr.Dataset({"filled": data}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "'=1+1,filled\n'@a,-1.0\n\"b,c\",2.0\n"


def test_unwritable_outputs_are_found_early(tmp_path):
    (tmp_path / "old.nc").write_text("precious")
    (tmp_path / "mine.csv.json").write_text("{}")
    (tmp_path / "folder.nc").mkdir()
    causes = {"old.nc": "--overwrite", "mine.csv": "--overwrite", "no/a.nc": "no folder"}
    causes |= {"folder.nc": "a folder", "a.doc": "ending", "a.tif": "two axes"}
    for name, cause in causes.items():
        with pytest.raises((OSError, ValueError), match=cause):
            check_writable(tmp_path / name, like=xr.DataArray(np.zeros((2, 2, 2))))


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    (path := tmp_path / "a.png").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_text("new")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "new")


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(FileExistsError), atomic_path(tmp_path / "a") as temporary:
        temporary.write_text("mine")
        (tmp_path / "a").write_text("theirs")
    assert (tmp_path / "a").read_text() == "theirs"


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_keep_their_calendar(tmp_path, calendar):
    time = xr.date_range("2001-02-27", periods=4, freq="36h", calendar=calendar)
    xr.DataArray([1.0, 2, 3, 4], coords={"time": time}, name="v").to_netcdf(tmp_path / "in.nc")
    write(results(read(tmp_path / "in.nc")), tmp_path / "out.nc")
    assert_array_equal(read(tmp_path / "out.nc", variable="filled").time, np.asarray(time))
