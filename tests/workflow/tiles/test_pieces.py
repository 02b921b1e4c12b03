"""The parts of a tiled fill that need no kriging."""

import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr

import jaxce
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.tiled_filling import pose_raster
from jaxce.workflow.tiles.layout import BLEND, Layout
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
