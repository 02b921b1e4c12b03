import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import Transformer

import jaxce

MODEL = "--covariance 'exponential(2, 300) + nugget(0.1)'"
FILL = f"fill wells.csv --variable head {MODEL}"
COUNT = 30


def kriged(table, places, errors=0.0, design=lambda table: np.ones((len(table), 1))):
    """Universal kriging under MODEL, by dense algebra."""

    def between(a, b):
        lags = a[["x", "y"]].to_numpy()[:, None] - b[["x", "y"]].to_numpy()
        return 2 * np.exp(-np.linalg.norm(lags, axis=-1) / 300)

    basis = design(table)
    matrix = between(table, table) + np.diag(0.1 + np.zeros(len(table)) + np.square(errors))
    system = np.block([[matrix, basis], [basis.T, np.zeros((basis.shape[1],) * 2)]])
    right = np.vstack([between(table, places), design(places).T])
    weights = np.linalg.solve(system, right)
    return table["head"].to_numpy() @ weights[: len(table)], np.sqrt(2.1 - (weights * right).sum(0))


def cells(array):
    return array.to_dataframe(name="value").reset_index()


@pytest.fixture
def wells(run):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "name": [f"Well {number}" for number in range(COUNT)],
            "x": 500_000 + random.uniform(0, 1000, COUNT).round(1),
            "y": 5_200_000 + random.uniform(0, 600, COUNT).round(1),
            "head": random.normal(10, 1.5, COUNT).round(2),
            "error": random.uniform(0, 1, COUNT).round(2),
            "ground": random.normal(size=COUNT).round(2),
        }
    )
    table.to_csv("wells.csv", index=False)
    table[["name", "x", "y", "ground"]].assign(x=table.x + 20).to_csv("sites.csv", index=False)
    return table


def test_a_geotiff_lies_where_the_points_are(run, wells):
    run(f"{FILL} --coords x,y --crs EPSG:32632 --resolution 200 --error-sd error -o out.tif")
    with rasterio.open("out.tif") as file:
        assert file.crs.to_epsg() == 32632 and file.transform[:5:4] == (200, -200)
    mean, sd = (cells(jaxce.read("out.tif", variable=name)) for name in ("filled", "sd"))
    assert_allclose([mean.value, sd.value], kriged(wells, mean, wells.error), rtol=1e-6)


def test_a_table_on_no_lattice_is_points_and_incomplete_rows_are_counted(run, wells):
    extra = "Dry,500100,5200100,NA,0,0\nLost,,5200100,3,0,0\n"
    header, rest = Path("wells.csv").read_text().split("\n", 1)
    Path("wells.csv").write_text(f"{header.replace('head', 'head (m)')}\n{extra}{rest}")
    result = run(f"{FILL} --max-distance 100 -o out.nc")
    assert "1 without a position and 1 without a value" in result.stderr
    assert f"Rows: {COUNT} with head at y, x; 2 left out" in result.stdout
    out = xr.load_dataset("out.nc")
    assert out.filled.dims == ("y", "x") and out.filled.units == "m"
    assert out.attrs["jaxce_rows_left_out"] == 2 and 0 < out.filled.isnull().mean() < 1


def test_sites_keep_their_columns_and_their_text_stays_text(run, wells):
    Path("sites.csv").write_text(
        "=name;X;Y;sd;code\n=1+1;500100,5;5200100;-1,5;007\n@a;;5200100;2;-x\n"
        "b;500300;5200300,25;3;1\n"
    )
    assert "2 predicted, 1 left empty" in run(f"{FILL} --at sites.csv -o out.csv").stdout
    out = pd.read_csv("out.csv", dtype={"code": str})
    assert list(out) == ["'=name", "X", "Y", "input_sd", "code", "mean", "sd"]
    assert out["'=name"].tolist() == ["'=1+1", "'@a", "b"]
    assert out.code.tolist() == ["007", "'-x", "1"] and out.input_sd[0] == -1.5
    placed = out.dropna().rename(columns=str.lower)
    assert_allclose([placed["mean"], placed.sd], kriged(wells, placed), rtol=1e-6)
    assert "jaxce_covariance" in json.loads(Path("out.csv.json").read_text())["attributes"]


@pytest.mark.long
def test_sites_in_degrees_are_projected(run, wells):
    sites = pd.read_csv("sites.csv")
    lon, lat = Transformer.from_crs(32632, 4326, always_xy=True).transform(sites.x, sites.y)
    pd.DataFrame({"Longitude": lon, "Latitude": lat}).to_csv("degrees.csv", index=False)
    wells.rename(columns={"x": "a", "y": "b"}).to_csv("wells.csv", index=False)
    run(f"{FILL} --coords y=b,x=a --crs EPSG:32632 --at degrees.csv -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["mean"], kriged(wells, sites)[0], rtol=1e-6)


@pytest.mark.long
def test_covariates_go_beside_a_polynomial(run, wells):
    def design(table):
        return np.column_stack([table.x**0, table.x - 5e5, table.y - 5.2e6, table.ground])

    run(f"{FILL} --covariate ground --trend linear --at sites.csv -o out.csv")
    out = pd.read_csv("out.csv")
    assert_allclose([out["mean"], out.sd], kriged(wells, out, design=design), rtol=1e-6)
    axes = {"y": 5_200_600 - 150.0 * np.arange(5), "x": 500_000 + 200.0 * np.arange(6)}
    ground = xr.DataArray(np.random.default_rng(1).normal(size=(5, 6)), axes, name="dem")
    ground.to_netcdf("dem.nc")
    run(f"{FILL} --covariate ground=dem.nc --trend linear --like dem.nc -o out.nc")
    expected = kriged(wells, cells(ground).rename(columns={"value": "ground"}), design=design)
    assert_allclose(xr.load_dataset("out.nc").filled.values.ravel(), expected[0], rtol=1e-6)


def test_a_workbook_gives_what_its_csv_does(run, refused, wells):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("wells.xlsx") as book:
        wells[:5].to_excel(book, sheet_name="Old", index=False)
        wells.to_excel(book, sheet_name="New", index=False, startrow=2)
    line = f"{FILL} --at sites.csv -o out.csv".replace("wells.csv", "wells.xlsx")
    assert "(Old, New); choose one with --sheet" in refused(line)
    run(f"{line} --sheet new")
    out = pd.read_csv("out.csv")
    assert_allclose(out["mean"], kriged(wells, out)[0], rtol=1e-6)


def test_a_lattice_stays_a_grid_unless_a_flag_asks_for_points(run, refused):
    Path("plots.csv").write_text("x,y,v\n0,0,1\n1,0,2\n0,1,3\n1,1,5\n1,1,6\n")
    assert "need --points" in refused(f"fill plots.csv {MODEL} -o out.nc")
    Path("plots.csv").write_text("x,y,v\n0,0,1\n1,0,2\n0,1,3\n")
    assert "--mask is for grids" in refused("fill plots.csv --points --mask v -o out.nc", 2)
    assert "neither a file nor a variable" in refused("fill plots.csv --mask w -o out.nc")


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--resolution 1 --like scene.nc", 2, "only one of"),
        ("--resolution 0.001", 1, "--resolution 0.001 is too fine"),
        ("--resolution 1,2,3", 1, "--resolution is one positive number"),
        ("--at sites.csv", 1, "ending .csv"),
        ("--at scene.nc -o out.csv", 1, "table of sites"),
        ("--at sites.csv -o sites.csv --overwrite", 1, "is an input"),
        ("--at sites.csv -o out.csv --covariate error", 1, "no column for the covariate error"),
        ("--like absent.tif", 1, "Cannot read absent.tif"),
        ("--covariate ground", 1, "ground=FILE"),
        ("--covariate absent.tif", 1, "no single column 'absent.tif'"),
        ("--crs EPSG:0", 1, "--crs is not a known CRS"),
        ("--crs EPSG:4326", 1, "swapped"),
        ("--crs EPSG:32632 --coords error,ground", 1, "y=COLUMN,x=COLUMN"),
        ("--crs EPSG:32632 --coords lat=y,lon=x", 1, "is in degrees"),
        ("--error-sd ground", 1, "negative"),
        ("--holes-only", 2, "not for points"),
        ("--spacing 2", 2, "for grids"),
        ("--dates 2020-01-01", 1, "--dates needs points with dates"),
        ("--select name=none", 1, "matches no row"),
        ("--sheet 2", 1, "sheet of a workbook"),
        ("--station-coords y,x", 2, "need --stations"),
    ],
)
def test_bad_flags_name_the_cause(refused, wells, flags, status, cause):
    assert cause in refused(f"{FILL} -o out.nc {flags}", status)


def test_a_rotated_raster_is_refused(refused, wells):
    turned = rasterio.Affine(100, 30, 500_000, 30, -100, 5_200_500)
    with rasterio.open(
        "turned.tif", "w", "GTiff", 3, 2, 1, "EPSG:32632", turned, "float64"
    ) as file:
        file.write(np.ones((1, 2, 3)))
    assert "not rotated" in refused(f"{FILL} --like turned.tif -o out.tif")
    assert "not rotated" in refused("fill turned.tif --at sites.csv -o out.csv")


@pytest.mark.parametrize("flag", ["--resolution 2", "--crs EPSG:4326", "--points"])
def test_a_scene_takes_no_flag_for_points(refused, flag):
    assert "one table of points" in refused(f"fill scene.nc -o out.nc {flag}")


@pytest.mark.long
def test_a_saved_fit_and_validation(run, refused, wells):
    flags = "wells.csv --variable head --error-sd error"
    run(f"fit {flags} {MODEL} --coords x,y -o model.json")
    run(f"fill {flags} --model model.json --at sites.csv -o out.csv --plot out.png")
    out = pd.read_csv("out.csv")
    assert_allclose(out["mean"], kriged(wells, out, wells.error)[0], rtol=1e-6)
    assert "--error-sd" in refused("fill wells.csv --variable head --model model.json -o out.nc")
    scores = json.loads(run(f"validate {flags} {MODEL} --scheme leave-one-out --json").stdout)
    left = [wells.drop(row) for row in wells.index]
    means = [kriged(rest, wells[n : n + 1], rest.error)[0][0] for n, rest in enumerate(left)]
    assert scores["mae"] == pytest.approx(np.abs(means - wells["head"]).mean())


@pytest.mark.long
def test_dates_and_several_variables(run, wells):
    days = pd.concat([wells[:15].assign(date=f"{day}.01.2020") for day in (13, 20)])
    days.assign(head=wells["head"].values).to_csv("days.csv", index=False)
    within = "exponential(2, 300)) + nugget(0.1)' --resolution 250"
    model = f"--covariance 'separable(exponential(1, 5), {within}"
    run(f"fill days.csv --variable head {model} --dates 2020-01-14,2020-01-15 -o days.tif")
    assert jaxce.read("days.tif").time.dt.day.values.tolist() == [14, 15]
    model = f"--covariance 'separable(coregional([[1,0.5],[0.5,1]]), {within}"
    run(f"fill wells.csv --variable head,ground {model} -o both.nc")
    assert {"head", "head_sd", "ground", "ground_sd"} <= set(xr.load_dataset("both.nc"))


@pytest.mark.long
def test_a_scene_with_stations_or_at_sites(run, wells):
    axes = {"y": 5_200_000 + 300.0 * np.arange(3), "x": 500_000 + 300.0 * np.arange(4)}
    radar = xr.DataArray(np.random.default_rng(1).normal(10, size=(3, 4)), axes, name="head")
    radar.to_netcdf("radar.nc")
    scene = cells(radar).rename(columns={"value": "head"}).assign(error=0.7)
    stations = "--stations wells.csv:head --station-error-sd error"
    run(f"fill radar.nc --error-sd 0.7 {stations} {MODEL} -o out.nc")
    both = pd.concat([scene, wells])
    expected = kriged(both, scene, both.error)[0]
    assert_allclose(xr.load_dataset("out.nc").filled.values.ravel(), expected, rtol=1e-6)
    run(f"fill radar.nc {MODEL} --at sites.csv -o out.csv")
    out = pd.read_csv("out.csv")
    assert_allclose(out["mean"], kriged(scene, out)[0], rtol=1e-6)


@pytest.mark.parametrize(
    "date", [{"date": "2020-05-08"}, {"date": 43959}, {"year": 2020, "month": 5}]
)
def test_a_date_that_all_rows_share_is_no_axis(run, wells, date):
    wells.assign(**date).to_csv("wells.csv", index=False)
    assert "with head at y, x." in run(f"{FILL} --at sites.csv -o out.csv").stdout
    out = pd.read_csv("out.csv")
    assert_allclose([out["mean"], out.sd], kriged(wells, out), rtol=1e-6)
    named = f"{FILL} --coords {','.join(date)},y,x --at sites.csv -o named.csv"
    assert "need a column for each" in run(named, 1).stderr
