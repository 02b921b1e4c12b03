"""The parts of a tiled fill that need no kriging."""

import subprocess
import sys
import warnings
from types import SimpleNamespace

import dask.array
import numpy as np
import pytest
import xarray as xr

import jaxce
from jaxce.io.lazy import READING_SIDE, in_chunks
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.tiled_filling import fit_sample, pose_raster
from jaxce.workflow.tiles.filling import TiledFill
from jaxce.workflow.tiles.layout import BLEND, Layout
from jaxce.workflow.tiles.running import Store
from jaxce.workflow.tiles.survey import thin
from jaxce.workflow.tiles.wanted import Limits, wanted_cells

COV = jaxce.Exponential(1.0, 5.0)
DATA = np.random.default_rng(0).normal(size=(70, 45))


def raster_of(data, **keywords):
    return pose_raster(data, None, FitOptions.from_keywords(None), **keywords)


@pytest.mark.parametrize(("shape", "most"), [((149, 33), 32), ((1000, 2049), 500), ((5, 97), 40)])
def test_shares_add_up_to_one_and_windows_have_one_shape(shape, most):
    layout, total = Layout.of(shape, most), np.zeros(shape)
    for tile in layout.tiles:
        zone = layout.zone(tile)
        total[zone] += layout.weights(tile, zone)
        pairs = zip(layout.window(tile), zone, strict=True)
        assert all(outer.start <= own.start and own.stop <= outer.stop for outer, own in pairs)
    np.testing.assert_allclose(total, 1)
    assert len({tuple(c.stop - c.start for c in layout.window(t)) for t in layout.tiles}) == 1
    assert BLEND * layout.step <= max(layout.sides) <= most


def test_thinning_finds_stripes_that_miss_the_lattice():
    data = np.full((8, 7), np.nan)
    data[::4] = np.arange(14).reshape(2, 7)
    assert thin(data[None], 4)[0].tolist() == [[2, 6], [9, 13]]


@pytest.mark.parametrize("limits", [(None, True, False), (2.5, False, False), (1.0, True, True)])
def test_the_wanted_cells_of_a_stack_are_those_of_the_whole_grid(limits):
    random = np.random.default_rng(1)
    # So many gaps wind through several tiles, and only some of them reach the border.
    values = np.where(random.random((2, 70, 45)) < 0.57, np.nan, DATA)
    values[0, 25:42, 15:30] = np.nan
    data = xr.DataArray(values, dims=("time", "y", "x"))
    keywords = {"mask": random.random((70, 45)) < 0.02, "spacing": (1.0, 0.5)}
    layout = Layout.of(data.shape, 32)
    tasks = wanted_cells(raster_of(data, **keywords), layout, Limits(*limits), False)
    found = np.zeros(data.shape, bool)
    for tile, flags in dask.compute(tasks)[0].items():
        found[..., *layout.box(tile)] = flags
    whole = pose(data, find_layers=True, **keywords).limited_to(*limits)
    assert 0 < whole.unwanted.sum() < np.isnan(values).sum()
    np.testing.assert_array_equal(found, whole.wanted[0])


def test_degrees_are_measured_at_the_middle_latitude_of_the_whole():
    data = xr.DataArray(DATA, {"lat": np.arange(70.0), "lon": np.arange(45.0)})
    data.lat.attrs["units"], data.lon.attrs["units"] = "degrees_north", "degrees_east"
    assert raster_of(data).grid == pose(data).grid


def test_a_raster_without_gaps_is_copied_with_its_labels_and_no_kriging(monkeypatch):
    monkeypatch.setattr("jaxce.workflow.tiles.model.krige_scene", None)
    packed = {"scale_factor": 0.5, "units": "K"}
    coords = {"x": np.arange(70.0), "band": [1], "y": np.arange(45.0)}
    data = xr.DataArray((DATA[:, None] * 9).astype("i2"), coords, name="heat", attrs=packed)
    options = {"draws": 1, "quantiles": (0.1,), "progress": False}
    with pytest.warns(UserWarning, match="unpacked"):
        whole = jaxce.fill(data, COV, **options)
        tiled = jaxce.fill(data, COV, tiles=32, **options)
        assert tiled.filled.chunks == ((24, 24, 22), (1,), (24, 21))
        tiled = tiled.compute()
    assert tiled.attrs.pop("jaxce_tiles") == [24, 24] and tiled.attrs.pop("jaxce_tile_error") == 0
    xr.testing.assert_identical(tiled, whole)


@pytest.mark.parametrize("changed", [False, True])
def test_a_valid_range_is_judged_from_all_chunks_together(tmp_path, changed):
    values = DATA + 280
    values[:20, :20] = values[50, 30] = -5  # One chunk holds nothing else, and one a single cell.
    stored = xr.DataArray(values, name="z", attrs={"valid_range": [200.0, 300.0]})
    stored.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    data = xr.open_dataarray(tmp_path / "a.zarr", chunks={}).chunk(20)
    if changed:  # It keeps its encoding, but the range no longer applies.
        data -= 273
        assert not np.isnan(raster_of(data).values.compute()).any()
        return
    with pytest.warns(UserWarning, match="401 cell.s. are taken as gaps") as shown:
        found = raster_of(data).values.compute()
    assert len(shown) == 1
    np.testing.assert_array_equal(found, np.where(values < 0, np.nan, values))


def test_marks_that_the_thinning_misses_are_counted():
    data = DATA.copy()
    data[[0, 50, 60], [0, 30, 2]] = -9999
    with pytest.warns(UserWarning, match="^3 cell.s. hold -9999"):
        jaxce.fill(data, COV, tiles=32, progress=False)


def test_chunks_of_a_stack_are_small_and_large_ones_are_pointed_out(monkeypatch):
    stack = xr.DataArray(dask.array.zeros((3, 100, 600, 600), chunks=-1))
    assert np.prod(in_chunks(stack).data.chunksize) < 1.1 * READING_SIDE**2
    monkeypatch.setattr("jaxce.workflow.tiles.checks.MOST_CELLS_READ", 1000)
    with pytest.warns(UserWarning, match="chunks of 140 x 90 cells"):
        jaxce.fill(dask.array.from_array(np.tile(DATA, (2, 2)), -1), COV, tiles=32, progress=False)


@pytest.mark.parametrize(
    ("rows", "error", "is_doubted"), [(40, 30, True), (8, 30, False), (40, 5, False)]
)
def test_a_wide_area_of_imprecise_data_is_pointed_out(monkeypatch, rows, error, is_doubted):
    monkeypatch.setattr("jaxce.workflow.tiles.filling.CoarseLevel", lambda *_: 1 / 0)
    errors = np.where(np.arange(70)[:, None] < rows, error, 0.1) * np.ones(45)
    data = np.where(DATA > 2, np.nan, DATA + errors * DATA[::-1])
    warnings.simplefilter("error", jaxce.ConvergenceWarning)
    with pytest.raises(jaxce.ConvergenceWarning if is_doubted else ZeroDivisionError):
        jaxce.fill(data, COV, error_sd=errors, tiles=32, progress=False)


def test_the_variables_of_a_dataset_come_out_as_bands():
    data = xr.Dataset({"red": (("y", "x"), DATA), "nir": (("x", "y"), DATA.T + 1)})
    cov = jaxce.Separable(jaxce.Coregional([[1, 0.5], [0.5, 1]]), COV)
    whole, tiled = (jaxce.fill(data, cov, tiles=tiles, progress=False) for tiles in (None, 32))
    xr.testing.assert_identical(tiled.filled.compute(), whole.filled)


def test_a_kept_fit_is_not_taken_for_another_method(tmp_path, monkeypatch):
    class KeptFit(SimpleNamespace):
        def save(self, path, overwrite):
            path.touch()

    def fit(problem, cov, fitting, options):
        return KeptFit(method=fitting.method_is_default, start=cov)

    monkeypatch.setattr("jaxce.workflow.fit.tiled_filling.fit_problem", fit)
    monkeypatch.setattr("jaxce.workflow.fit.tiled_filling.load", lambda path: "kept")
    axes = {"depth": ("depth", np.arange(70.0), {"units": "m"}), "x": np.arange(45.0)}
    data, cov = xr.DataArray(DATA, axes, list(axes)), jaxce.Exponential()
    data.x.attrs["units"] = "kelvin"
    limits = Limits(None, False, False)
    work = TiledFill.of(raster_of(data), 32, limits, FillOptions(), False, Store(tmp_path))
    first, again, other = (
        fit_sample(work, cov, FitOptions.from_keywords(cov, method=method))
        for method in (None, None, "scoring")
    )
    assert (first.method, again, other.method) == (True, "kept", False)
    assert first.start.range == (None, None)  # The axes have different units.


def test_only_a_dask_array_beyond_memory_gets_tiles_unasked(monkeypatch):
    data = xr.DataArray(np.tile(DATA, (20, 40))).chunk(500)
    monkeypatch.setattr("jaxce.io.limits.machine_memory", lambda: 399 * data.size)
    assert jaxce.fill(data, COV, progress=False).filled.chunks
    assert not jaxce.fill(data[:70, :45], COV, progress=False).filled.chunks


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"tiles": 8}, "tiles.*32"),
        ({"family": "poisson"}, "family does not go with tiles"),
        ({"trend": [DATA]}, "covariates does not go"),
        ({"mean": DATA}, "array as the mean"),
        ({"replicates": 0}, "replicates does not go"),
        ({"method": "em"}, "not 'em'"),
        ({"transform": "log"}, "needs positive data"),
        ({"error_sd": -1.0}, "negative"),
        ({"max_distance": 5000}, "may span 1,024"),
        ({"mask": np.ones((70, 45))}, "no observed cells"),
        ({"mask": np.ones((70, 44))}, "mask has shape"),
        ({"covariance": jaxce.QuasiMatern(1.0, 3.0, 1.0)}, "formula at every lag"),
        ({"data": np.where(DATA[50, 30] == DATA, np.inf, DATA)}, r"row 48 .* 24: .*\(2, 6\)"),
        ({"data": DATA * np.nan, "mean": 0.0, "covariance": None}, "give no covariance"),
        ({"data": [DATA, DATA * np.nan], "bands": 0, "covariance": None}, "Band 1 has no data"),
        (
            {"data": [DATA, DATA], "bands": 0, "covariance": jaxce.Separable(jaxce.Matern(), COV)},
            "only as a Coregional",
        ),
        ({"data": DATA[0]}, "two axes in space"),
        ({"data": DATA.reshape(10, 7, 45)}, "two axes in space"),
    ],
)
def test_what_tiles_cannot_do_is_refused(keywords, words):
    with pytest.raises(ValueError, match=words):
        jaxce.fill(**{"data": DATA, "covariance": COV, "tiles": 32, "progress": False} | keywords)


@pytest.mark.long
def test_importing_jaxce_imports_no_dask():
    check = "import sys, jaxce, jaxce.cli.filling; jaxce.fill; assert 'dask' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True, timeout=300)
