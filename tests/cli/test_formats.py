"""One grid, saved as users save it, gives one fit."""

import json
from pathlib import Path

import numpy as np
import pytest
from scenes import KNOWN, MODEL, SHAPE, kriged, scene

import jaxce

rasterio = pytest.importorskip("rasterio")
TRANSFORM = rasterio.Affine(1, 0, 500_000, 0, -1, 6_105_010)


def geotiff(path):
    layout = {"height": SHAPE[0], "width": SHAPE[1], "count": 1, "dtype": "int16", "nodata": -9999}
    with rasterio.open(path, "w", crs="EPSG:32633", transform=TRANSFORM, **layout) as file:
        file.write((1000 * scene()).round().fillna(-9999).values.astype("int16"), 1)
        file.scales = [0.001]


def esri(path):
    header = "ncols 12\nnrows 10\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9999"
    np.savetxt(path, scene().fillna(-9999), "%.3f", header=header, comments="")


def gslib(path):
    header = "heights 12 10 1\n1\nheight"
    np.savetxt(path, scene().fillna(-999).values.ravel(), "%.3f", header=header, comments="")


def points():
    return scene().to_dataframe().reset_index().dropna().sample(frac=1, random_state=0)


def spreadsheet(path):
    text = points().rename(columns=str.upper).to_csv(index=False, sep=";", decimal=",")
    Path(path).write_text(f"Höhen;;\n\n{text};;\n", encoding="utf-16", newline="\r\n")


def named_columns(path):
    points().rename(columns={"y": "north", "x": "east"}).assign(plot=1).to_csv(path, sep="\t")


SAVED = {
    "classic.nc": lambda path: scene().to_netcdf(path, format="NETCDF3_CLASSIC"),
    "scene.zarr": lambda path: scene().to_dataset().to_zarr(path, consolidated=False),
    "scene.tif": geotiff,
    "scene.asc": esri,
    "scene.gslib --nodata -999": gslib,
    "scene.npy": lambda path: np.save(path, scene().values),
    "scene.npz": lambda path: np.savez(path, height=scene().values),
    "matrix.csv": lambda path: scene().to_pandas().to_csv(path, header=False, index=False),
    "labelled.csv": lambda path: (
        scene().to_pandas().to_csv(path, na_rep="#N/A", encoding="utf-8-sig")
    ),
    "points.csv": lambda path: points().to_csv(path, index=False),
    "spreadsheet.csv": spreadsheet,
    "named.txt --coords north,east --variable height": named_columns,
}


@pytest.fixture(scope="module")
def reference():
    """Fits of the scene as it is, and with ascending rows, as a table of points comes out."""
    scenes = scene(), scene().sortby("y")
    return [jaxce.fit(each, jaxce.Exponential(), progress=False) for each in scenes]


@pytest.mark.parametrize("arguments", SAVED)
@pytest.mark.usefixtures("without_profiles")
def test_every_format_gives_one_fit(run, reference, arguments):
    if "zarr" in arguments:
        pytest.importorskip("zarr")
    SAVED[arguments](arguments.split()[0])
    result = run(f"fit {arguments} --covariance {MODEL} --json --quiet")
    fit = json.loads(result.stdout)
    assert fit["num_observed"] == 108 and not result.stderr
    expected = reference[arguments.startswith(("points", "spreadsheet", "named"))]
    for name, value in expected.params.items():
        assert fit["params"][name] == pytest.approx(value, abs=1e-5 * expected.stderr[name])


def test_a_geotiff_result_keeps_its_place(run):
    geotiff("scene.tif")
    run(f"fill scene.tif -o out.tif --covariance '{KNOWN}' --draws 2")
    with rasterio.open("out.tif") as file:
        assert file.transform == TRANSFORM and file.crs.to_epsg() == 32633
        assert file.descriptions == ("filled", "sd", "observed", "draw_1", "draw_2")
        np.testing.assert_allclose(file.read(1), kriged(scene()), atol=1e-4)


@pytest.mark.parametrize("name", ["classic.nc", "scene.tif", "scene.asc", "scene.npy", "scene.npz"])
def test_truncated_empty_and_mislabelled_files_give_one_line(refused, name):
    SAVED[name](name)
    content, other = Path(name).read_bytes(), "other.tif" if name.endswith("nc") else "other.nc"
    for path, damaged in (name, content[: len(content) * 2 // 3]), (name, b""), (other, content):
        Path(path).write_bytes(damaged)
        assert path in refused(f"fill {path} -o out.nc")


def test_an_undeclared_sentinel_is_one_warning_on_standard_error(run):
    np.save("marked.npy", scene().fillna(-9999).values)
    result = run(f"fill marked.npy -o out.nc --covariance '{KNOWN}' --quiet")
    (line,) = result.stderr.splitlines()
    assert line.startswith("Warning: ") and "--nodata=-9999" in line and not result.stdout
