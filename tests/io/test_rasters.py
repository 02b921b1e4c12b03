import socket

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from jaxce.workflow.data.reading import read

VALUES = np.array([[1, 2, 3], [4, np.nan, 6]])
PLACE = {"crs": "EPSG:4326", "transform": rasterio.Affine(1, 0, 10, 0, -1, 52)}
ESRI = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 50\ncellsize 1\n"
GRASS = "north: 52\nsouth: 50\neast: 13\nwest: 10\nrows: 2\ncols: 3\n"


def convert(path, driver, **options):
    source = path.with_name("source.tif")
    with rasterio.open(source, "w", "GTiff", 3, 2, 1, dtype="uint8", nodata=9, **PLACE) as file:
        file.write(np.nan_to_num(VALUES, nan=9), 1)
    rasterio.shutil.copy(source, path, driver=driver, **options)
    return path


def assert_is_the_grid(data):
    assert_array_equal(data, VALUES)
    assert_allclose([*data[data.dims[0]], *data[data.dims[1]]], [51.5, 50.5, 10.5, 11.5, 12.5])


@pytest.mark.parametrize(
    "case",
    "ENVI:dat EHdr:bil VRT:vrt PNG:png HFA:img GSAG:grd GSBG:grd Zarr:zarr".split(),  # noqa: SIM905
)
def test_gdal_formats(tmp_path, case):
    driver, ending = case.split(":")
    data = read(convert(tmp_path / f"a.{ending}", driver))
    assert_is_the_grid(data)
    assert "spatial_ref" in data.coords or driver.startswith("GS")


@pytest.mark.parametrize("driver", ["ENVI", "EHdr", "GSBG"])
def test_a_truncated_raster_is_refused(tmp_path, driver):
    path = convert(tmp_path / "a.bil", driver)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


def test_grib(tmp_path):
    with rasterio.open(tmp_path / "a.grb2", "w", "GRIB", 3, 2, 1, dtype="float32", **PLACE) as file:
        file.write(np.nan_to_num(VALUES, nan=5), 1)
    assert_is_the_grid(read(tmp_path / "a.grb2", nodata=5))


def test_a_table_beside_another_files_header_stays_a_table(tmp_path):
    convert(tmp_path / "a.bin", "ENVI")
    (tmp_path / "a.dat").write_text("7 2 3\n4 5 9\n")
    assert_array_equal(read(tmp_path / "a.dat"), [[7, 2, 3], [4, 5, 9]])


@pytest.mark.parametrize(
    "text",
    [
        ESRI + "1,0 2,0 3,0\n4,0 NA 6,0\n",
        ESRI + "NODATA_value -3.4028234663852886e+38\n1 2 3\n4 -3.4028235e+38 6\n",
        GRASS + "1 2 3\n4 * 6\n",
        GRASS.replace("52", "52:00N") + "null: -1\nmultiplier: 0.5\n2 4 6\n8 -1 12\n",
        "DSAA\n3 2\n10.5 12.5\n50.5 51.5\n1 6\n4 1.70141e38 6\n1 2 3\n",
    ],
)
def test_ascii_grids(tmp_path, text):
    (path := tmp_path / "a.asc").write_text(text, encoding="utf-16")
    assert_is_the_grid(read(path))
    path.write_text(text + "x")
    with pytest.raises(ValueError, match="header promises"):
        read(path)


def test_the_default_mark_of_an_esri_grid_is_counted(tmp_path):
    (tmp_path / "a.asc").write_text(ESRI + "1 2 3\n4 -9999 6\n")
    with pytest.warns(UserWarning, match="1 cell.* NODATA"):
        assert_is_the_grid(read(tmp_path / "a.asc"))


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_transparent_cells_are_gaps(tmp_path, dtype):
    profile = {"dtype": dtype, "alpha": "yes", **PLACE}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 3, 2, 2, **profile) as file:
        file.write(np.stack([np.nan_to_num(VALUES), 255 * np.isfinite(VALUES)]))
    assert_is_the_grid(read(tmp_path / "a.tif"))


@pytest.mark.parametrize("prefix", ["", "/vsicurl/"])
def test_a_virtual_raster_does_not_reach_a_server(tmp_path, prefix):
    text = convert(tmp_path / "a.vrt", "VRT").read_text()
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"{prefix}http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        (tmp_path / "inner.vrt").write_text(text.replace("source.tif", address))
        (tmp_path / "a.vrt").write_text(text.replace("source.tif", "inner.vrt"))
        with pytest.raises(ValueError, match="only local files"):
            read(tmp_path / "a.vrt")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_the_fill_value_of_a_bare_zarr_array(tmp_path):
    for mark in -1, 0:
        values = np.nan_to_num(VALUES, nan=mark)
        zarr.create_array(tmp_path / f"{mark}.zarr", data=values, fill_value=mark, zarr_format=2)
    assert_array_equal(read(tmp_path / "-1.zarr"), VALUES)
    with pytest.warns(UserWarning, match="--nodata=0"):
        assert read(tmp_path / "0.zarr")[1, 1] == 0


@pytest.mark.parametrize("variable", [None, "/a/b/v", "a/b/v", "v"])
def test_coordinates_in_a_parent_group(tmp_path, variable):
    parent = xr.Dataset(coords={"y": [51.5, 50.5], "x": [10.5, 11.5, 12.5]})
    tree = xr.DataTree.from_dict({"a": parent, "a/b": xr.Dataset({"v": (("y", "x"), VALUES)})})
    tree.to_netcdf(tmp_path / "a.nc", engine="netcdf4")
    assert_is_the_grid(read(tmp_path / "a.nc", variable=variable))
