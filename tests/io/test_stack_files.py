"""Stacks are read from bands, variables and dated files, and written back as they came."""

import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxce.workflow.data.reading import read
from jaxce.workflow.data.writing import check_writable, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 6_105_000)
SHIFTED = rasterio.Affine(30, 0, 500_015, 0, -30, 6_105_000)
STORED = np.arange(1, 37, dtype="int16").reshape(3, 3, 4)
STORED[:, 1, 1] = -1
VALUES = np.where(STORED < 0, np.nan, STORED)
DAYS = np.array(["2020-01-05", "2020-01-21", "2020-03-01"], "M8[ns]")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(path, bands, names=None, scales=None, offsets=None, units=None, **changes):
    bands = bands.reshape(-1, *bands.shape[-2:])
    profile = {"dtype": bands.dtype, "nodata": -1, "crs": "EPSG:32633", "transform": TRANSFORM}
    with rasterio.open(path, "w", "GTiff", *bands.shape[::-1], **profile | changes) as file:
        file.write(bands)
        described = {"descriptions": names, "scales": scales, "offsets": offsets, "units": units}
        for key, value in described.items():
            if value is not None:
                setattr(file, key, value)
    return path


def save_days():
    return [save(f"ndvi_{str(DAYS[n])[:10]}.tif", STORED[n]) for n in (2, 0, 1)]


def results(data, draws=0):
    filled = data.fillna(7.25)
    variables = {"filled": filled, "sd": data.isnull() * 0.5, "observed": data.notnull()}
    if draws:
        variables["draws"] = xr.concat([filled + n for n in range(draws)], "draw")
    return xr.Dataset(variables, attrs={"jaxce_seed": 3})


def cube(calendar="standard"):
    time = xr.date_range("2020-01-05", periods=3, freq="36h", calendar=calendar)
    coords = {"time": time, "y": [2.0, 1, 0], "x": [0.0, 1, 2, 3]}
    return xr.DataArray(VALUES, coords, name="sst", attrs={"units": "K"})


def test_bands_keep_their_names_scales_units_and_place():
    described = ("red", "nir", "heat"), (0.0001, 0.1, 2.0), (0.0, 0.3, 200.0), ("1", "1", "K")
    data = read(save("in.tif", STORED, *described))
    assert data.dims == ("band", "y", "x") and tuple(data.band) == described[0]
    assert_allclose(data[2], 2 * VALUES[2] + 200)
    expected = results(data, draws=2)
    expected.filled[0, 0, 1] = np.nan
    paths = write(expected, "out.tif", like=data)
    assert [path.stem[3:] for path in paths] == ["", "_sd", "_observed", "_draw_1", "_draw_2"]
    with rasterio.open("out.tif") as file:
        assert (file.descriptions, file.scales, file.offsets, file.units) == described
        assert (file.transform, file.crs.to_epsg(), file.nodata) == (TRANSFORM, 32633, -1)
        assert_array_equal(file.read()[:, 2], STORED[:, 2])
        assert file.read(1)[0, 1] == -1
    assert_allclose(read("out.tif"), expected.filled)
    assert_allclose(read("out_draw_2.tif"), expected.draws[1])
    assert_array_equal(read("out_sd.tif"), expected.sd)
    assert_array_equal(read("out_observed.tif"), expected.observed)


def test_a_value_is_never_stored_as_the_mark_for_gaps():
    data = read(save("in.tif", STORED))
    assert data.band.values.tolist() == [1, 2, 3]
    write(results(data.fillna(-1)), "out.tif", like=data)
    assert_array_equal(read("out.tif"), STORED)


def test_an_alpha_band_is_a_mask_and_one_that_looks_like_data_gets_a_warning():
    bands = np.concatenate([STORED.clip(0), 255 * (STORED[:1] > 0)]).astype("uint8")
    assert_array_equal(read(save("rgba.tif", bands, nodata=None)), VALUES)
    bands[3] = bands[0]
    with pytest.warns(UserWarning, match="--variable 1,2,3,4"):
        assert len(read(save("four.tif", bands, nodata=None))) == 3
    assert read("four.tif", variable="1,2,3,4").band.values.tolist() == [1, 2, 3, 4]


def test_dated_bands_are_a_time_axis_and_go_back_in_their_own_order():
    names = ("NDVI_2020_03_01", "NDVI_2020_01_05", "NDVI_2020_01_21")
    data = read(save("in.tif", STORED, names))
    assert_array_equal(data.time, DAYS)
    assert_array_equal(data, VALUES[[1, 2, 0]])
    write(results(data), "out.tif", like=data)
    with rasterio.open("out.tif") as file:
        assert file.descriptions == names
        assert_array_equal(file.read()[:, 0], STORED[:, 0])
    assert "band" in read(save("spectrum.tif", STORED, ("2010", "2020", "2030"))).dims


def test_a_cube_of_dates_becomes_dated_bands():
    write(results(cube()), "out.tif")
    assert_array_equal(read("out.tif").time, cube().time)


def test_the_results_for_one_map_are_not_taken_for_a_stack():
    write(results(read(save("in.tif", STORED[0]))), "out.tif")
    with pytest.raises(ValueError, match="filled, sd, observed"):
        read("out.tif")


def test_dated_files_in_any_order_are_one_cube_and_go_back_to_a_folder():
    names = save_days()
    Path(f"{names[0]}.aux.xml").write_text("<PAMDataset/>")
    data = read(names)
    xr.testing.assert_identical(data, read("ndvi_*"))
    assert_array_equal(data.time, DAYS)
    assert_array_equal(data, VALUES)
    write(results(data), "out", like=data)
    assert sorted(os.listdir("out")) == sorted(names)
    assert_array_equal(read("out/*.tif", variable="filled"), results(data).filled)
    with pytest.raises(FileExistsError, match="--overwrite"):
        check_writable("out", like=data)


def test_several_files_of_bands_give_dates_and_bands():
    save("s_20200105.tif", STORED, ("red", "green", "blue"))
    save("s_20200121.tif", 2 * STORED[::-1].clip(0), ("blue", "green", "red"), [0.5] * 3, nodata=0)
    data = read("s_*.tif")
    assert data.dims == ("time", "band", "y", "x")
    assert_array_equal(data, [VALUES, VALUES])
    write(results(data), "out", like=data)
    with rasterio.open("out/s_20200121.tif") as file:
        assert (file.descriptions, file.scales) == (("blue", "green", "red"), (0.5,) * 3)
    assert_array_equal(read("out/*.tif"), results(data).filled)
    assert_array_equal(read("out/sd/*.tif"), results(data).sd)
    with pytest.raises(ValueError, match="both 'time' and 'band'"):
        check_writable("out.tif", like=data)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_files_with_dates_of_their_own_need_none_in_their_names(calendar):
    whole = cube(calendar)
    whole[2:].to_netcdf("a.nc"), whole[:2].to_netcdf("b.nc")
    data = read(["a.nc", "b.nc"])
    xr.testing.assert_identical(data, whole)
    write(results(data), "out", like=data)
    xr.testing.assert_equal(read("out/b.nc", variable="filled"), results(whole[:2]).filled)


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("ndvi_last.tif", {}, "ndvi_last.tif has no date in its name"),
        ("ndvi_20200121.tif", {}, "both have the date 2020-01-21"),
        ("ndvi_2020-04.tif", {}, "ndvi_2020-04.tif names a month"),
        ("ndvi_2020-04-01.tif", {"crs": "EPSG:32634"}, "its CRS differs"),
        ("ndvi_2020-04-01.tif", {"crs": None}, "its CRS differs"),
        ("ndvi_2020-04-01.tif", {"transform": SHIFTED}, "its x"),
        ("ndvi_2020-04-01.tif", {"bands": STORED[0, :2]}, r"2 \(y\) x 4 \(x\) cells, not 3"),
        ("ndvi_2020-04-01.tif", {"bands": STORED}, r"3 \(band\)"),
    ],
)
def test_files_that_are_no_stack_are_refused(name, changes, cause):
    with pytest.raises(ValueError, match=cause):
        read([*save_days(), save(name, **{"bands": STORED[0]} | changes)])


def test_a_stack_is_refused_from_its_first_header(monkeypatch):
    names, bands = save_days(), save("bands.tif", STORED)
    xr.Dataset(dict.fromkeys("abc", cube()[0])).to_netcdf("abc.nc")
    monkeypatch.setattr(rasterio.io.DatasetReader, "read", None)
    monkeypatch.setattr(xr.DataArray, "load", None)
    for path, variable in (names, None), (bands, None), ("abc.nc", "a,b,c"):
        with pytest.raises(MemoryError, match="3 x 3 x 4 cells"):
            read(path, variable=variable, max_cells=30)


@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_variables_are_bands_and_go_back_as_variables(ending):
    wind = (-cube()).assign_attrs(units="m/s").transpose("x", "y", "time")
    xr.Dataset({"sst": cube(), "wind": wind, "ice": cube()[0]}).to_netcdf("in.nc")
    data = read("in.nc", variable="sst,wind")
    xr.testing.assert_identical(data, read("in.nc", variable=["sst", "wind"]))
    write(results(data, draws=1), f"out.{ending}", like=data)
    out = xr.load_dataset(f"out.{ending}")
    endings = ("", "_sd", "_observed", "_draws")
    assert set(out) == {name + each for name in ("sst", "wind") for each in endings}
    assert (out.sst.units, out.wind.units, out.wind_sd.units) == ("K", "m/s", "m/s")
    xr.testing.assert_equal(out.wind, (-cube()).fillna(7.25))
    for variable, cause in ("sst,ice", "ice is not on the grid"), ("sst,sst", "twice"):
        with pytest.raises(ValueError, match=cause):
            read("in.nc", variable=variable)


def test_each_variable_names_its_own_draws_in_a_csv():
    xr.Dataset({"sst": cube(), "wind": -cube()}).to_netcdf("in.nc")
    data = read("in.nc", variable="sst,wind")
    write(results(data, draws=2), "out.csv", like=data)
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert_array_equal(table["sst_draw_1"], cube().fillna(7.25).values.ravel())
    assert_array_equal(table["wind_draw_2"], (-cube()).fillna(7.25).values.ravel() + 1)


def test_a_name_with_a_comma_is_still_one_variable():
    xr.Dataset({"a": cube(), "b": cube(), "a,b": -cube()}).to_netcdf("in.nc")
    assert_array_equal(read("in.nc", variable="a,b"), -VALUES)


@pytest.mark.parametrize(("version", "marker"), [(2, ".zgroup"), (3, "zarr.json")])
def test_zarr_keeps_the_version_the_calendar_and_the_crs(version, marker):
    raster = read(save("in.tif", STORED, ("red", "nir", "heat")))
    data = raster.expand_dims(time=cube("noleap").time)
    write(results(data), "first.zarr", like=data)
    xr.open_zarr("first.zarr").drop_encoding().drop_vars("band").to_zarr(
        "in.zarr", zarr_format=version, consolidated=False
    )
    write(results(data), "out.zarr", like=read("in.zarr", variable="filled"))
    out = read("out.zarr", variable="filled")
    assert Path("out.zarr", marker).exists()
    xr.testing.assert_equal(out, results(data).filled)
    assert out.spatial_ref.crs_wkt == raster.spatial_ref.crs_wkt


def test_the_names_and_units_of_bands_survive_a_cube():
    data = read(save("in.tif", STORED, ("red", "nir", "heat"), units=("1", "1", "K")))
    for name in "out.zarr", "out.nc", "out.tif":
        write(results(data), name, like=data)
        data = read(name, variable=None if name == "out.tif" else "filled")
    assert data.band.values.tolist() == ["red", "nir", "heat"]
    assert data.band_units.values.tolist() == ["1", "1", "K"]


def test_only_a_zarr_store_is_replaced_and_only_by_a_whole_one(monkeypatch):
    Path("mine.zarr").mkdir(), Path("mine.zarr/notes.txt").write_text("precious")
    with pytest.raises(OSError, match="not a Zarr store"):
        write(results(cube()), "mine.zarr", overwrite=True)
    write(results(cube(), draws=1), "out.zarr")
    with pytest.raises(FileExistsError):
        write(results(cube()), "out.zarr")
    write(results(cube()), "out.zarr", overwrite=True)
    assert not Path("out.zarr/draws").exists()

    def interrupted(dataset, path, **_):
        Path(path).mkdir()
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.Dataset, "to_zarr", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(results(-cube()), "out.zarr", overwrite=True)
    assert sorted(os.listdir()) == ["mine.zarr", "out.zarr"]
    assert_array_equal(read("out.zarr", variable="filled"), results(cube()).filled)


def test_a_failure_on_the_last_file_leaves_no_folder(monkeypatch):
    data, written = read(save_days()), []

    def full_disk(dataset, path, placement):
        path.write_text("half")
        written.append(path)
        if len(written) == 3:
            raise OSError("No space left on device")

    monkeypatch.setattr("jaxce.workflow.data.writing.write_geotiff", full_disk)
    with pytest.raises(OSError, match="No space"):
        write(results(data), "out", like=data)
    assert not Path("out").exists()
