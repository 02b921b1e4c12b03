"""Large GeoTIFFs from file to file by tiles, beside a whole-grid fill and GDAL's fillnodata."""

import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import numpy as np
import rasterio
import scipy
from harness import Run, row, run
from rasterio.fill import fillnodata

SIDES, WHOLE_SIDE, TILES = (2048, 6500, 8192), 1024, 1024
MODEL = "exponential+nugget"
# In cells. The first is that of scaling.py. From about 16 on, the tiles need nodes and passes.
SHORT_RANGE, LONG_RANGE = 12.0, 100.0


def write_scene(side: str, scale: str, folder: str) -> None:
    """Store a field with a quarter under clouds, which are of one size in every scene."""
    import jax  # GDAL's runs of this script must not pay for these imports.

    import jaxce

    shape, random = (int(side),) * 2, np.random.default_rng(0)
    cov = jaxce.Exponential(4.0, float(scale)) + jaxce.Nugget(0.1)
    truth = np.asarray(jaxce.simulate(jax.random.key(0), cov, jaxce.Grid(shape)), np.float32)
    spectrum = scipy.fft.rfft2(random.standard_normal(shape, np.float32))
    frequencies = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    clouds = scipy.fft.irfft2(spectrum / (1 + (400 * frequencies) ** 2), shape)
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    profile = {"dtype": "float32", "nodata": np.nan, "tiled": True, "compress": "deflate", **place}
    with rasterio.open(Path(folder, "scene.tif"), "w", "GTiff", *shape, 1, **profile) as file:
        file.write(np.where(clouds > np.quantile(clouds, 0.75), np.nan, truth), 1)
    np.save(Path(folder, "truth.npy"), truth)


def fill_by_gdal(source: str, target: str) -> None:
    """Search far enough to fill every gap."""
    with rasterio.open(source) as file:
        values, profile = file.read(1), file.profile
    with rasterio.open(target, "w", **profile) as file:
        file.write(fillnodata(values, ~np.isnan(values), max_search_distance=1000), 1)


def scores(folder: str, path: Path) -> tuple[str, str]:
    """The RMSE under the clouds and, if there is an sd, the coverage."""
    with rasterio.open(Path(folder, "scene.tif")) as scene, rasterio.open(path) as file:
        gaps = np.isnan(scene.read(1))
        errors = file.read(1)[gaps] - np.load(Path(folder, "truth.npy"))[gaps]
        covered = (
            f"{np.mean(abs(errors) < 1.96 * file.read(2)[gaps]):.3f}" if file.count > 1 else ""
        )
    return f"{np.sqrt(np.mean(errors**2)):.3f}", covered


def run_and_time_writing(arguments: tuple, folder: str) -> tuple[Run, str]:
    """Run a job. If it keeps finished tiles, also tell how long it went on after the last."""
    times: list[float] = []
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(run, *arguments, XDG_CACHE_HOME=folder)
        while wait([job], timeout=1).not_done:
            with suppress(FileNotFoundError):  # The tiles are removed at the end.
                times = [p.stat().st_mtime for p in Path(folder).glob("*/*-tile-*.npy")] or times
    return job.result(), f"{time.time() - max(times):.0f} s" if times else ""


def lines(side: int, scale: float, *flags: object) -> Iterator[str]:
    """One scene by the command with these flags, in one process, and by GDAL."""
    with tempfile.TemporaryDirectory() as folder:
        run(__file__, "write_scene", side, scale, folder)
        source, ours, theirs = (Path(folder, f"{name}.tif") for name in ("scene", "ours", "gdal"))
        command = "-m", "jaxce", "fill", source, "-o", ours, "--covariance", MODEL, *flags
        jobs = {
            "jaxce, by tiles" if flags else "jaxce, whole": (command, ours),
            "fillnodata": ((__file__, "fill_by_gdal", source, theirs), theirs),
        }
        for name, (arguments, path) in jobs.items():
            (seconds, gigabytes, output), writing = run_and_time_writing(arguments, folder)
            print(output, file=sys.stderr)
            cost = f"{seconds:.0f} s", writing, f"{1e6 * seconds / side**2:.1f} s"
            yield row(f"{side} x {side}", name, *cost, f"{gigabytes:.2f} GB", *scores(folder, path))


def table(scale: float = SHORT_RANGE, sides: tuple[int, ...] = SIDES) -> Iterator[str]:
    """A whole grid, and then tiled scenes with these sides."""
    costs = "Time", "Of it, writing", "Per million cells", "Memory"
    yield row("Scene", "Method", *costs, "RMSE", "Coverage", header=True)
    yield from lines(WHOLE_SIDE, scale)
    for side in sides:
        yield from lines(side, scale, "--tiles", TILES)


def long_range() -> Iterator[str]:
    """A field whose range reaches beyond the halo."""
    return table(LONG_RANGE, SIDES[:1])


if __name__ == "__main__":
    {"write_scene": write_scene, "fill_by_gdal": fill_by_gdal}[sys.argv[1]](*sys.argv[2:])
