"""The command fills a stack as Python does, and writes it back as it came."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scenes import KNOWN, SHAPE, distances, kriged, scene

import jaxce

DAYS = np.array(["2020-01-05", "2020-01-07", "2020-01-13"], "M8[ns]")
NAMES = [f"ndvi_{str(day)[:10]}.tif" for day in DAYS]
MATRIX = [[1, 0.5, 0], [0.5, 2, -0.4], [0, -0.4, 1]]
IN_TIME = f"--covariance 'separable(exponential(1, 6), {KNOWN})'"
IN_BANDS = f"--covariance 'separable(coregional({MATRIX}), {KNOWN})'"
TRANSFORM = rasterio.Affine(1, 0, 500_000, 0, -1, 6_105_010)


def stack():
    """Three scenes whose gaps differ, and in which the first cell is never observed."""
    cube = xr.concat([scene(n).roll(x=3 * n) for n in range(3)], xr.Variable("time", DAYS))
    cube[:, 0, 0] = np.nan
    return cube


def dense_fill(values, across, means):
    """Universal kriging of the stack, with the columns of ``means`` as the layers' trend."""
    matrix, values = np.kron(across, 4 * np.exp(-distances() / 3)), np.ravel(values)
    seen, design = np.isfinite(values), np.repeat(means, np.prod(SHAPE), axis=0)
    inverse = np.linalg.inv(matrix[np.ix_(seen, seen)])
    weighted = design[seen].T @ inverse
    trend = design @ np.linalg.solve(weighted @ design[seen], weighted @ values[seen])
    return (trend + matrix[:, seen] @ inverse @ (values - trend)[seen]).reshape(-1, *SHAPE)


def in_time(days=(0, 2, 8), fill_unseen=False):
    """The fill of the stack, and of empty layers on any further days."""
    values = np.concatenate([stack(), np.full((len(days) - 3, *SHAPE), np.nan)])
    across = np.exp(-np.abs(np.subtract.outer(days, days)) / 6)
    filled = dense_fill(values, across, np.ones((len(days), 1)))
    filled[:, 0, 0] += 0 if fill_unseen else np.nan
    return filled


def save(path, layers, names=None):
    layers = np.reshape(np.asarray(layers), (-1, *SHAPE))
    profile = {"dtype": "int16", "nodata": -9999, "crs": "EPSG:32633", "transform": TRANSFORM}
    with rasterio.open(path, "w", "GTiff", *layers.shape[::-1], **profile) as file:
        file.write(np.nan_to_num(1000 * layers, nan=-9999).round().astype("int16"))
        file.scales, file.descriptions = [0.001] * len(layers), names or [None] * len(layers)


@pytest.fixture
def files(run):
    stack().to_netcdf("cube.nc")
    for name, layer in zip(NAMES, stack(), strict=True):
        save(name, layer)


@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_a_cube_comes_back_as_a_cube(run, files, ending):
    stack().transpose("y", "x", "time").to_zarr("cube.zarr", zarr_format=2)
    printed = run(f"fill cube.{ending} -o out.{ending} {IN_TIME}")
    out = xr.load_dataset(f"out.{ending}")
    assert out.filled.dims == jaxce.read(f"cube.{ending}").dims and not printed.stderr
    assert_allclose(out.filled.transpose("time", ...), in_time(), atol=1e-3)
    assert "321 observed, 36 filled, 3 left unfilled" in printed.stdout


def test_dated_files_come_back_in_a_folder_or_as_one_cube(run, files):
    printed = run(f"fill {' '.join(NAMES[::-1])} -o out {IN_TIME} --fill-unseen")
    assert sorted(os.listdir("out")) == NAMES and "3 file(s) in out" in printed.stdout
    filled = jaxce.read("out/*.tif", variable="filled")
    assert_allclose(filled, in_time(fill_unseen=True), atol=1e-3)
    run(f"fill 'ndvi_*.tif' -o out.nc {IN_TIME} --fill-unseen")
    assert_array_equal(jaxce.read("out.nc", variable="filled"), filled)


@pytest.mark.long
def test_dates_that_the_user_names_get_files_of_their_own(run, files):
    flags = "--dates 2020-01-10,2020-01-05 --plot out/stack.png"
    printed = run(f"fill 'ndvi_*.tif' -o out {IN_TIME} {flags}")
    assert sorted(os.listdir("out")) == [NAMES[0], "ndvi_2020-01-10.tif", "stack.png"]
    filled = jaxce.read("out/*.tif", variable="filled")
    assert_allclose(filled, in_time((0, 2, 8, 5))[[0, 3]], atol=1e-3)
    assert "107 observed, 131 filled, 2 left unfilled" in printed.stdout


def test_bands_and_variables_are_filled_together(run):
    expected = dense_fill(stack(), MATRIX, np.eye(3))
    save("in.tif", stack(), ["red", "green", "blue"])
    printed = run(f"fill in.tif -o out.tif {IN_BANDS}")
    assert "Wrote out.tif, out_sd.tif and out_observed.tif." in printed.stdout
    assert jaxce.read("out.tif").band.values.tolist() == ["red", "green", "blue"]
    assert_allclose(jaxce.read("out.tif"), expected, atol=1e-3)
    jaxce.read("in.tif").to_dataset("band").to_netcdf("in.nc")
    run(f"fill in.nc --variable red --variable green,blue -o out.nc {IN_BANDS}")
    assert_allclose(xr.load_dataset("out.nc").green, expected[1], atol=1e-3)


def test_flags_name_the_layers_of_a_plain_array(run):
    np.save("last.npy", stack().transpose("y", "x", "time").values)
    run(f"fill last.npy -o out.nc --bands 2 {IN_BANDS}")
    filled = xr.load_dataset("out.nc").filled.transpose("dim_2", ...)
    assert_allclose(filled, dense_fill(stack(), MATRIX, np.eye(3)), atol=1e-3)
    stack().assign_coords(time=[0, 2, 8]).rename(time="step").T.to_netcdf("steps.nc")
    assert "no dimension 'week'" in run("fit steps.nc --time week", 1).stderr


def test_a_band_that_is_the_mask_is_not_filled(run):
    land = np.arange(np.prod(SHAPE)).reshape(SHAPE) == 40
    save("in.tif", [scene(), land], ["height", "land"])
    run(f"fill in.tif -o out.tif --mask land --covariance '{KNOWN}'")
    expected = np.where(land, np.nan, kriged(scene()))
    assert_allclose(jaxce.read("out.tif", variable="filled"), expected, atol=1e-3)


def test_a_model_without_bands_does_not_take_them_for_an_axis_in_silence(run, refused):
    save("named.tif", stack(), ["red", "green", "blue"])
    assert "separable(coregional" in refused("fit named.tif --covariance matern")
    save("numbered.tif", stack())
    printed = run("fill numbered.tif -o folder --covariance matern", 1)
    assert printed.stderr.startswith("Warning: The model has no bands")


def test_slices_of_dated_files_are_filled_one_by_one(run, files):
    run(f"fill 'ndvi_*.tif' -o out --slices time --covariance '{KNOWN}'")
    assert_allclose(jaxce.read(f"out/{NAMES[1]}", variable=1), kriged(stack()[1]), atol=1e-3)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("'ndvi_*.tif' -o . --overwrite", 1, "is an input"),
        (f"'ndvi_*.tif' -o {NAMES[1]} --overwrite", 1, "is an input"),
        ("b_sd.tif -o b.tif --overwrite", 1, "b_sd.tif is an input"),
        ("store.zarr/inner -o store.zarr --overwrite", 1, "overlaps an input"),
        ("'ndvi_*.tif' -o absent/out", 1, "no folder"),
        ("'ndvi_*.tif' -o notes --overwrite", 1, "not a folder"),
        ("'ndvi_*.tif' -o out --select time=2020-01-05", 1, "one date was selected"),
        ("'ndvi_*.tif' -o out --max-cells 300", 1, "3 x 10 x 12"),
        ("'evi_*.tif' -o out", 1, "no file matches"),
        (f"{NAMES[0]} scene.nc -o out", 1, "not on the grid"),
        ("cube.nc -o out", 1, "several input files"),
        ("cube.nc -o out.nc --dates soon", 1, "--dates cannot be read"),
        ("scene.nc -o out.nc --dates 2020-01-05", 1, "--dates needs a stack"),
        ("cube.nc -o out.nc --dates 2020-01-05 --slices time", 2, "--slices"),
        ("cube.nc -o out.nc --time time --bands 0", 1, "--time, --bands"),
    ],
)
def test_a_bad_stack_is_one_line_before_any_fit(refused, files, monkeypatch, line, status, cause):
    monkeypatch.setattr("jaxce.cli.filling.fit_and_fill", None)
    save("b_sd.tif", stack())
    Path("notes").write_text("mine")
    if "zarr" in line:
        stack().to_zarr("store.zarr", group="inner", zarr_format=2)
    assert cause in refused(f"fill {line}", status)


def test_a_fill_gives_a_long_model_in_words_only(run, files, monkeypatch):
    monkeypatch.setattr("jaxce.workflow.report.summary.MOST_BRIEF_ROWS", 3)
    printed = run(f"fill 'ndvi_*.tif' {IN_TIME} --method dense -o out.nc").stdout
    assert "weather that passes in 6 days" in printed and "std. error" not in printed


@pytest.mark.long
def test_files_are_fitted_validated_and_filled_by_a_saved_fit(run, files):
    model = "--covariance 'separable(exponential(1, 6), exponential(range=3))'"
    fit = json.loads(run(f"fit 'ndvi_*.tif' {model} --method dense --json -o fit.json").stdout)
    assert fit["num_observed"] == 321
    run("fill 'ndvi_*.tif' --model fit.json -o out.tif")
    assert_allclose(jaxce.read("out.tif"), in_time(), atol=1e-3)
    scores = json.loads(run(f"validate {' '.join(NAMES)} {IN_TIME} --json").stdout)
    assert scores["cells"] > 10 and scores["rmse"] < 3


@pytest.mark.long
def test_files_of_bands_are_filled_across_dates_and_bands(run):
    cube = np.stack([stack()[:2], stack()[1:]])
    for name, layers in zip(NAMES, cube, strict=False):
        save(name, layers, ["red", "nir"])
    bands = [[1, 0.5], [0.5, 2]]
    model = f"separable(exponential(1, 6), separable(coregional({bands}), {KNOWN}))"
    run(f"fill 'ndvi_*.tif' -o out --covariance '{model}' --fill-unseen --plot out.png")
    across = np.kron(np.exp(-np.array([[0, 2], [2, 0]]) / 6), bands)
    expected = dense_fill(cube, across, np.tile(np.eye(2), (2, 1))).reshape(cube.shape)
    assert_allclose(jaxce.read("out/*.tif"), expected, atol=1e-3)
