"""A map lands where its input was, by GDAL's account of both."""

import os

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

from jaxce.workflow.data.geometry import locate
from jaxce.workflow.data.reading import read
from jaxce.workflow.data.writing import check_writable, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VALUES = np.arange(20.0).reshape(4, 5)
UPRIGHT = Affine(30, 0, 500_000, 0, -20, 6_000_000)
UTM = {key: value for key, value in pyproj.CRS(32633).to_cf().items() if key != "crs_wkt"}
UTM_IN_KM = pyproj.CRS("+proj=utm +zone=33 +datum=WGS84 +units=km").to_cf()
SATELLITE = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0}
SATELLITE |= {"longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0}
SATELLITE |= {"semi_major_axis": 6378137.0, "inverse_flattening": 298.2572221}
POLE = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
POLE |= {"grid_north_pole_longitude": -162.0, "earth_radius": 6371229.0}
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tiff(transform=None, crs="EPSG:32633", **more):
    with rasterio.open("in.tif", "w", "GTiff", 5, 4, 1, crs, transform, "float64", **more) as file:
        file.write(VALUES, 1)
    return "in.tif"


def netcdf(
    mapping, units, x, y, step, names=("projection_y_coordinate", "projection_x_coordinate")
):
    coords = [
        (dim, first + step * np.arange(size), {"units": units, "standard_name": name})
        for dim, first, size, name in zip("yx", (y, x), VALUES.shape, names, strict=True)
    ]
    data = xr.DataArray(VALUES, coords, attrs={"grid_mapping": "crs"})
    xr.Dataset({"v": data, "crs": ((), 0, mapping)}).to_netcdf("in.nc")
    return "in.nc"


def rotated_pole():
    dataset = xr.load_dataset(
        netcdf(POLE, "degrees", -3, 2, 0.5, ("grid_latitude", "grid_longitude"))
    )
    dataset.y.attrs["axis"], dataset.x.attrs["axis"] = "Y", "X"
    dataset.rename(y="rlat", x="rlon").to_netcdf("in.nc")
    return "in.nc"


def gaussian():
    latitudes = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))
    coords = [("lat", latitudes, NORTH), ("lon", np.arange(5.0), EAST)]
    xr.DataArray(np.ones((64, 5)), coords, name="v").to_netcdf("in.nc")
    return "in.nc"


def save(data, path):
    check_writable(path, like=data)
    geometry = locate(data)
    write(xr.Dataset({"filled": geometry.wrap(geometry.values)}), path, like=data)
    assert not [name for name in os.listdir() if name.startswith(".") or name.endswith(".xml")]
    return path


def corners(path):
    """The four corners, in degrees if there is a CRS, and the value in each."""
    with rasterio.open(path) as file:
        x, y = file.transform * (np.tile([0, file.width], 2), np.repeat([0, file.height], 2))
        if file.crs and not file.crs.to_wkt().startswith("LOCAL"):
            x, y = pyproj.Transformer.from_crs(file.crs, 4326, always_xy=True).transform(x, y)
        return sorted(zip(file.read(1)[[0, 0, -1, -1], [0, -1, 0, -1]], x, y, strict=True))


INPUTS = {
    "upright": lambda: tiff(UPRIGHT),
    "south-up": lambda: tiff(UPRIGHT * Affine.scale(1, -1)),
    "feet": lambda: tiff(Affine(30, 0, 1e6, 0, -30, 2e5), "EPSG:2263"),
    "hardly rotated": lambda: tiff(Affine(30, 1e-12, 500_000, 1e-12, -20, 6_000_000)),
    "rotated": lambda: tiff(UPRIGHT * Affine.rotation(30)),
    "quarter turn": lambda: tiff(UPRIGHT * Affine.rotation(90)),
    "sheared": lambda: tiff(UPRIGHT * Affine.shear(10)),
    "rotated without a CRS": lambda: tiff(UPRIGHT * Affine.rotation(30), None),
    "rotated degrees": lambda: tiff(Affine(0.1, 0.02, 10, 0.01, -0.1, 60), "EPSG:4326"),
    "sweep x": lambda: netcdf(SATELLITE | {"sweep_angle_axis": "x"}, "rad", 0.05, 0.08, 1e-4),
    "sweep y": lambda: netcdf(SATELLITE | {"sweep_angle_axis": "y"}, "rad", 0.05, 0.08, 1e-4),
    "km": lambda: netcdf(UTM, "km", 500, 6000, 2),
    "CRS in km": lambda: netcdf(UTM_IN_KM, "km", 500, 6000, 2),
    "pole": rotated_pole,
    "Gaussian": gaussian,
}


@pytest.mark.parametrize("ending", [".tif", ".nc"])
@pytest.mark.parametrize("kind", INPUTS)
def test_corners_of_input_and_output_agree(kind, ending):
    path = INPUTS[kind]()
    assert_allclose(corners(save(read(path), "out" + ending)), corners(path), rtol=0, atol=1e-7)


@pytest.mark.parametrize("units", ["km", "kilometers", "kilometre", "1000 m"])
@pytest.mark.parametrize(
    "mapping", [UTM, UTM | {"false_easting": 500.0}, pyproj.CRS(32633).to_cf()]
)
def test_kilometres_land_where_metres_do(mapping, units):
    expected = corners(netcdf(UTM, "m", 500_000, 6_000_000, 2000))
    data = read(netcdf(mapping, units, 500, 6000, 2))
    assert_allclose(corners(save(data, "out.tif")), expected, rtol=0, atol=1e-7)


def test_a_rotated_raster_has_true_cells_and_keeps_its_transform():
    transform = Affine.translation(5e5, 6e6) * Affine.rotation(25) * Affine.scale(30, -20)
    data = read(tiff(transform))
    assert_allclose(locate(data).grid.spacing, (20, 30))
    forms = data, read(save(data, "out.nc")), rioxarray.open_rasterio("in.tif")
    for number, form in enumerate(forms):
        with rasterio.open(save(form, f"{number}.tif")) as file:
            assert file.transform == transform
    with rasterio.open(save(data[1:, 2:], "part.tif")) as file:
        assert_allclose(file.transform, transform * Affine.translation(2, 1))


def test_control_points_and_rpcs_are_kept():
    cells = (0, 0), (4, 0), (0, 5)
    points = [rasterio.control.GroundControlPoint(i, j, 10 + j, 50 - i, 0) for i, j in cells]
    parts = ("height", "lat", "line", "long", "samp")
    terms = {f"{part}_{kind}": 2.0 for part in parts for kind in ("off", "scale")}
    terms |= {f"{a}_{b}_coeff": [0.5] * 20 for a in ("line", "samp") for b in ("num", "den")}
    data = read(tiff(None, "EPSG:4326", gcps=points, rpcs=rasterio.rpc.RPC(**terms)))
    with pytest.warns(UserWarning, match="control points"):
        through_netcdf = read(save(data, "out.nc"))
    for name, form in ("a.tif", data), ("b.tif", through_netcdf):
        with rasterio.open("in.tif") as given, rasterio.open(save(form, name)) as file:
            assert [p.asdict() for p in file.gcps[0]] == [p.asdict() for p in given.gcps[0]]
            assert (file.gcps[1], file.rpcs) == (given.gcps[1], given.rpcs)
            assert_array_equal(file.read(1), VALUES)


def mesh(bend):
    row, column = np.indices(VALUES.shape)
    coords = {"lat": (("j", "i"), 70 + row + bend * column**2, NORTH)}
    coords["lon"] = (("j", "i"), 10.0 + 2 * column, EAST)
    return xr.DataArray(VALUES, coords, ("j", "i"))


@pytest.mark.parametrize("data", [mesh(0.0), mesh(0.0).T])
def test_a_meshgrid_is_written_as_its_axes_are(data):
    expected = [(0, 9, 69.5), (4, 19, 69.5), (15, 9, 73.5), (19, 19, 73.5)]
    assert_allclose(corners(save(data, "out.tif")), expected)


def test_a_curved_grid_keeps_its_coordinates_and_is_no_geotiff():
    assert_array_equal(read(save(mesh(0.1), "out.nc")).lat, mesh(0.1).lat)
    with pytest.raises(ValueError, match="curved grid"):
        check_writable("out.tif", like=mesh(0.1))


def test_uneven_axes_and_incomplete_systems_are_refused_beforehand():
    stretched = xr.DataArray(np.ones((60, 2)), {"y": 1.001 ** np.arange(60), "x": [0, 1]})
    incomplete = read(netcdf({"grid_mapping_name": "geostationary"}, "rad", 0, 0, 1e-4))
    for data, cause in (stretched, "would move cells"), (incomplete, "incomplete"):
        with pytest.raises(ValueError, match=cause):
            check_writable("out.tif", like=data)
