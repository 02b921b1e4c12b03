"""``jaxce fill`` by tiles: files, resuming, and a cluster."""

import errno
import functools
import os
import re
from pathlib import Path

import numpy as np
import psutil
import pytest
import rasterio
import xarray as xr

import jaxce
from jaxce.cli.tiled_filling import local_cluster
from jaxce.io import streamed_geotiff
from jaxce.io.lazy import reading_lazily
from jaxce.workflow.tiles import filling, running

MODEL = "--covariance 'exponential(variance=1, range=80)'"
FILL = f"fill in.tif {MODEL} --tiles 32 --draws 1"
VRT = """<VRTDataset rasterXSize="190" rasterYSize="20"><VRTRasterBand dataType="Int16" band="1">
<NoDataValue>-999</NoDataValue><SimpleSource><SourceFilename relativeToVRT="1">in.tif
</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>""".replace("tif\n", "tif")


def write_scene(gaps=True, bands=1):
    stored = np.random.default_rng(0).integers(-99, 99, (bands, 20, 190)).astype("i2")
    if gaps:
        stored[:, 5:15, 20:150] = -999
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    with rasterio.open(
        "in.tif", "w", "GTiff", 190, 20, bands, dtype="int16", nodata=-999, **place
    ) as f:
        f.write(stored)
        f.scales = [0.01] * bands


def bands_of(path):
    with rasterio.open(path) as file:
        return file.read()


@pytest.mark.parametrize("name", ["in.tif", "in.vrt", "in.nc", "in.zarr"])
def test_a_lazy_read_gives_what_a_read_gives(run, monkeypatch, name):
    write_scene()
    Path("in.vrt").write_text(VRT)
    packed = {"z": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}}
    dataset = jaxce.read("in.tif").to_dataset(name="z")
    dataset.to_netcdf("in.nc", encoding=packed)
    dataset.to_zarr("in.zarr", encoding=packed, zarr_format=2)
    whole = jaxce.read(name, nodata=7)
    monkeypatch.setattr("jaxce.io.limits.machine_memory", lambda: 1)
    monkeypatch.setattr("jaxce.io.raster.READING_SIDE", 16)
    with reading_lazily():
        lazy = jaxce.read(name, nodata=7)
    assert lazy.chunks
    xr.testing.assert_identical(lazy.compute(), whole)


@pytest.mark.parametrize("ending", ["tif", "zarr", "nc"])
def test_a_scene_beyond_memory_gets_tiles_and_the_usual_output(run, monkeypatch, ending):
    write_scene(gaps=False)
    run(f"fill in.tif {MODEL} -o whole.{ending}")
    monkeypatch.setattr("jaxce.thresholds.TILE_CELLS", 32**2)
    with monkeypatch.context() as patch:
        patch.setattr("jaxce.io.limits.machine_memory", lambda: 399 * 20 * 190)
        assert "6 of 20 x 32 cells, 0 of" in run(f"fill in.tif {MODEL} -o tiled.{ending}").stdout
    for variable in "filled", "sd", "observed":
        whole, tiled = (jaxce.read(f"{n}.{ending}", variable=variable) for n in ("whole", "tiled"))
        xr.testing.assert_identical(tiled, whole)
    assert not list(Path().glob("*.unfinished"))
    if ending == "tif":
        with rasterio.open("tiled.tif") as file:
            assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


def test_a_terminal_shows_the_time_left_of_the_reading_and_the_writing(run, monkeypatch):
    write_scene(gaps=False)
    monkeypatch.setattr("jaxce.cli.filling.shows_progress", lambda quiet: True)
    monkeypatch.setattr(running, "tqdm", functools.partial(running.tqdm, mininterval=0, miniters=1))
    monkeypatch.setattr(running, "DELAY", 0)
    shown = run(f"{FILL} -o out.tif").stderr
    assert "Reading: 6 of 6 tiles" in shown and re.search(r"Writing: 100% .*00:00 left", shown)


def test_bands_are_written_back_as_bands(run):
    write_scene(gaps=False, bands=2)
    model = "'separable(coregional([[1,0.5],[0.5,1]]), exponential(variance=1, range=80))'"
    run(f"fill in.tif --covariance {model} --tiles 64 -o out.tif")
    np.testing.assert_array_equal(bands_of("out.tif"), bands_of("in.tif"))


def test_a_geotiff_that_lost_cells_is_not_put_in_place(run, refused, monkeypatch):
    write_scene(gaps=False)
    optimise = streamed_geotiff.optimise_for_cloud

    def lose_cells(module, path):
        with rasterio.open(path, "r+") as file:
            if file.width > 2:  # The trial of a corner still succeeds.
                file.write(np.zeros((2, 2)), 1, window=((0, 2), (0, 2)))
        optimise(module, path)

    monkeypatch.setattr("jaxce.io.geotiff.optimise_for_cloud", lose_cells)
    assert "does not hold what was written" in refused(f"{FILL} -o out.tif -q")


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("-o out.csv", 1, "CSV output does not go with tiles"),
        ("-o out.tif --plot out.png", 1, "--plot does not go with tiles"),
        ("-o out.tif --covariate in.tif", 1, "--covariate does not go with tiles"),
        ("-o out.tif --family poisson", 1, "--family does not go with tiles"),
        ("-o out.tif --max-cells 100", 1, "beyond the limit"),
        ("-o out.tif --workers 2 --scheduler tcp://127.0.0.1:1", 2, "not both"),
    ],
)
def test_flags_that_tiles_cannot_serve_are_refused(refused, flags, status, words):
    write_scene()
    assert words in refused(f"{FILL} {flags}", status)


@pytest.mark.long
def test_a_run_that_fills_its_disk_resumes_to_the_same_result(run, monkeypatch):
    write_scene()
    run(f"{FILL} -o whole.tif")
    work, save, tiles = filling.fill_window, np.save, []
    monkeypatch.setattr(filling, "fill_window", lambda *a: tiles.append(a[1]) or work(*a))

    def save_two(path, array):
        save(path, array)
        if len(tiles) > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(running.np, "save", save_two)
        assert "run the same command again" in run(f"{FILL} -o out.tif", 1).stderr
    assert not Path("out.tif").exists() and len(os.listdir("out.tif.unfinished")) == 2
    kept = {path: path.read_bytes() for path in Path("out.tif.unfinished").iterdir()}
    assert "Resuming" in run(f"{FILL} -o out.tif").stdout
    assert len(tiles) == 3 + 3 and not Path("out.tif.unfinished").exists()
    np.testing.assert_array_equal(bands_of("out.tif"), bands_of("whole.tif"))

    # Tiles that were kept for other data are not taken.
    Path("out.tif.unfinished").mkdir()
    for path, content in kept.items():
        path.write_bytes(content)
    run(f"{FILL} -o out.tif --overwrite --nodata 7")
    assert len(tiles) == 3 + 3 + 6


@pytest.mark.long
def test_a_cluster_on_loopback_gives_the_same_result_although_a_worker_is_killed(run):
    import distributed

    write_scene()
    run(f"{FILL} -o alone.tif")

    class Killer(distributed.SchedulerPlugin):
        """Ends the first worker that is handed a tile to keep."""

        killed = None

        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "processing" and "save_result" in str(key) and self.killed is None:
                self.killed = pids[cluster.scheduler.tasks[key].processing_on.address]
                psutil.Process(self.killed).kill()

    with local_cluster(2) as cluster:
        pids = {nanny.worker_address: nanny.pid for nanny in cluster.workers.values()}
        processes = map(psutil.Process, [os.getpid(), *pids.values()])
        sockets = [each for process in processes for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        cluster.scheduler.add_plugin(killer := Killer())
        run(f"{FILL} -o out.tif --scheduler {cluster.scheduler_address}")
    assert killer.killed
    np.testing.assert_allclose(bands_of("out.tif"), bands_of("alone.tif"), rtol=0, atol=1e-9)
