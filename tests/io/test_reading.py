import sys

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxce.io import limits
from jaxce.io.limits import check_size
from jaxce.workflow.data.reading import read

VALUES = np.array([[1.5, 2.25, -3.0], [4.0, np.nan, 6.0]])
Y, X = [115.0, 105.0], [5.0, 15.0, 25.0]
GRID = xr.DataArray(VALUES, coords={"y": Y, "x": X}, name="v")
ESRI = "NCOLS 3\nnrows 2\nxllcorner 0\nyllcenter 105\ncellsize 10\nNODATA_value -1\n"
ESRI += "1.5 2.25 -3\n4 -1 6\n"
GSLIB = "title\n1 3 2 1 5 115 0 10 -10 1\nv\n1.5\n2.25\n-3\n4\nNaN\n6\n"


def save_tiff(path, bands, **profile):
    profile = {"transform": rasterio.Affine(10, 0, 0, 0, -10, 120), "crs": "EPSG:32633", **profile}
    count, height, width = bands.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=bands.dtype, **profile) as f:
        f.write(bands)


SAVE = {
    "3.nc": lambda path: GRID.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "4.nc": GRID.to_netcdf,
    "group.nc": lambda path: GRID.to_netcdf(path, group="level2"),
    "a.zarr": lambda path: GRID.to_zarr(path, consolidated=False),
    "a.tif": lambda path: save_tiff(path, VALUES[None]),
    "a.asc": lambda path: path.write_text(ESRI),
    "a.gslib": lambda path: path.write_text(GSLIB),
    "a.npy": lambda path: np.save(path, VALUES),
    "a.npz": lambda path: np.savez(path, v=VALUES, x=X, y=Y),
}


@pytest.mark.parametrize("name", SAVE)
def test_one_grid_reads_the_same_from_every_format(tmp_path, name):
    SAVE[name](tmp_path / name)
    data = read(tmp_path / name)
    assert_array_equal(data, VALUES)
    if name != "a.npy":
        assert (list(data.y), list(data.x)) == (Y, X)
    assert np.isnan(read(tmp_path / name, nodata=6)[1, 2])
    with pytest.raises(MemoryError, match="JAXCE_MAX_CELLS"):
        read(tmp_path / name, max_cells=5)


@pytest.mark.parametrize("name", [name for name in SAVE if name != "a.zarr"])
def test_truncated_and_empty_files_give_one_line(tmp_path, name):
    SAVE[name](path := tmp_path / name)
    content = path.read_bytes()
    for length in 0, 20, len(content) // 2, len(content) - 8:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=rf"\A.*{name}.*\Z"):
            read(path)


def test_mislabelled_and_absent_files(tmp_path):
    save_tiff(tmp_path / "a.nc", VALUES[None])
    (tmp_path / "b.tif").write_text("1,2,3")
    (tmp_path / "c.csv").write_bytes(bytes(range(256)))
    np.save(tmp_path / "d.npy", np.array([{}, {}]))
    causes = {
        "a.nc": "holds GeoTIFF",
        "b.tif": "not GeoTIFF",
        "c.csv": "neither",
        "d.npy": "object",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            read(tmp_path / name)
    with pytest.raises(FileNotFoundError, match=r"absent\.nc"):
        read(tmp_path / "absent.nc")


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.array([0, 100], "i2")},
        {"valid_min": np.int16(0), "valid_max": np.int16(100)},
        {"valid_min": np.float32(10), "valid_max": np.float32(20)},
    ],
)
def test_packing_fill_values_and_valid_range(tmp_path, limits):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 6)
        variable = file.createVariable("v", "i2", "x", fill_value=50)
        variable[:] = [0, 100, -1, 101, 50, 51]
        variable.setncatts({"scale_factor": np.float32(0.1), "add_offset": 10.0, **limits})
        variable.setncatts({"missing_value": np.int16(51), "units": "K"})
    data = read(tmp_path / "a.nc")
    assert_allclose(data, [10, 20, *[np.nan] * 4])
    assert data.attrs == {"units": "K"}


def test_several_variables_are_listed_and_one_band_can_be_chosen(tmp_path):
    xr.Dataset({"a": GRID, "b": -GRID}).to_netcdf(tmp_path / "a.nc")
    save_tiff(tmp_path / "a.tif", np.stack([VALUES, -VALUES]))
    with pytest.raises(ValueError, match=r"a, b.*--variable"):
        read(tmp_path / "a.nc")
    for name, variable in ("a.nc", "b"), ("a.tif", "2"):
        assert_array_equal(read(tmp_path / name, variable=variable), -VALUES)


def test_geotiff_nodata_mask_and_scale(tmp_path):
    save_tiff(tmp_path / "a.tif", np.array([[[2, -1], [4, 6]]], "i2"), nodata=-1)
    with rasterio.open(tmp_path / "a.tif", "r+") as file:
        file.scales, file.offsets = [0.5], [10]
        file.write_mask(np.array([[True, True], [False, True]]))
    assert_array_equal(read(tmp_path / "a.tif"), [[11, np.nan], [np.nan, 13]])


def test_an_ascii_grid_takes_the_crs_beside_it(tmp_path):
    (tmp_path / "a.asc").write_text(ESRI)
    (tmp_path / "a.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    assert rasterio.CRS.from_wkt(read(tmp_path / "a.asc").spatial_ref.crs_wkt).to_epsg() == 32633


def test_headers_that_claim_huge_grids(tmp_path):
    (tmp_path / "a.asc").write_text(ESRI.replace("S 3", "S 200000").replace("s 2", "s 200000"))
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createVariable("v", "f4", [file.createDimension(dim, 200_000) for dim in "yx"], "zlib")
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (200_000, 200_000)}
        np.lib.format.write_array_header_1_0(file, header)
    for path in tmp_path.iterdir():
        with pytest.raises(MemoryError, match=r"200,000 x 200,000 cells needs about 1,280\.0 GB"):
            read(path)


def test_the_limits_follow_the_environment_and_the_container(tmp_path, monkeypatch):
    with pytest.raises(MemoryError, match="this machine has"):
        check_size((1000, 1000), bytes_per_cell=1e12)
    monkeypatch.setenv("JAXCE_MAX_CELLS", "1e2")
    with pytest.raises(MemoryError, match="limit of 100 cells"):
        check_size((101,))
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/memory.max").write_text("1000\n")
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    assert list(limits._control_group_limits(tmp_path, tmp_path / "cgroup")) == [1000]


def test_a_missing_library_names_the_install_command(tmp_path, monkeypatch):
    save_tiff(tmp_path / "a.tif", VALUES[None])
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match="pip install rasterio"):
        read(tmp_path / "a.tif")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "variable", "shape", "observed"),
    [
        ("heaton_satellite.nc", "observed", (300, 500), 105_569),
        ("modis_par_baja.nc", "par", (100, 120), 12_000 - 2_412),
        ("MWsstd1day.nc", None, (60, 1, 81, 81), 87_220),
        ("oisst_reduced.nc", "sst", (1, 1, 90, 180), 11_752),
        ("elev.tif", None, (90, 95), 4_608),
        ("volcano.csv", None, (87, 61), 87 * 61),
        ("mercer.wheat.uniformity.txt", "grain", (20, 25), 500),
        ("co2.csv", None, (2_284,), 2_225),
    ],
)
def test_real_grids(real_data, name, variable, shape, observed):
    data = read(real_data(name), variable=variable)
    assert (data.shape, data.count()) == (shape, observed)


@pytest.mark.parametrize("version", [2, 3])
def test_packed_zarr(tmp_path, version):
    packing = {"v": {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -99}}
    GRID.to_zarr(tmp_path / "a.zarr", encoding=packing, zarr_format=version, consolidated=False)
    assert_array_equal(read(tmp_path / "a.zarr"), VALUES)
