"""``jaxce.fill(data)`` with no other argument, on small scenes and on a large one."""

import json
import sys
import time
from collections.abc import Iterator

import numpy as np
from harness import RELEASE, row, run, scene
from rasterio.fill import fillnodata

import jaxce

# Each small scene follows the ones above it in one process. All have different shapes.
SMALL_SCENES = {
    "Heaton, 104 x 116, first in its process": ("heaton_satellite.nc", "observed", 100, 104, 116),
    "Radiation, 100 x 120": ("modis_par_baja.nc", "par", 0, 100, 120),
    "GOES, 96 x 125": ("large_goes.nc", "observed", 400, 96, 125),
    "Heaton, 110 x 109": ("heaton_satellite.nc", "observed", 30, 110, 109),
}


def fill_small_scenes() -> list[float]:
    """The seconds of each."""
    fill, seconds = jaxce.fill, []
    for name, variable, corner, rows, columns in SMALL_SCENES.values():
        data = scene(name, variable)[corner : corner + rows, corner : corner + columns]
        start = time.perf_counter()
        assert fill(data, progress=False).jaxce_converged
        seconds.append(time.perf_counter() - start)
    return seconds


def fill_large_scene(method: str) -> dict[str, float]:
    """The seconds and the scores, of jaxce or of GDAL."""
    fill, data = jaxce.fill, scene("large_goes.nc", "observed")
    truth, start = scene("large_goes.nc", "truth"), time.perf_counter()
    if method == "fillnodata":
        filled = fillnodata(data.copy(), ~np.isnan(data), max_search_distance=1000)
        seconds, hidden = time.perf_counter() - start, np.isnan(data) & np.isfinite(truth)
        return {"seconds": seconds, "rmse": float(np.sqrt(np.mean((filled - truth)[hidden] ** 2)))}
    out = fill(data, progress=False)
    seconds = time.perf_counter() - start
    assert out.jaxce_converged
    scores = jaxce.scores(truth, out.filled, out.sd)
    return {"seconds": seconds} | {name: float(value) for name, value in scores.items()}


def small(peer_seconds: float) -> Iterator[str]:
    """Beside the time that GPBoost took for the whole Heaton scene."""
    yield row("Small scene", "Time", "GPBoost's time above, over that", RELEASE, header=True)
    times = (json.loads(run(__file__, "small", release=old).output) for old in (False, True))
    for name, own, before in zip(SMALL_SCENES, *times, strict=True):
        yield row(name, f"{own:.1f} s", f"{peer_seconds / own:.0f}", f"{before:.1f} s")


def large() -> Iterator[str]:
    """The GOES scene, beside GDAL's fill, which gives no sd."""
    yield row("", "Time", "Memory", "RMSE", "CRPS", "Coverage", header=True)
    for method in "jaxce", "fillnodata":
        result = run(__file__, method)
        found = json.loads(result.output)
        scores = (
            f"{found[key]:.4f}" if key in found else "" for key in ("rmse", "crps", "coverage")
        )
        yield row(method, f"{found['seconds']:.1f} s", f"{result.gigabytes:.2f} GB", *scores)


if __name__ == "__main__":
    task = sys.argv[1]
    print(json.dumps(fill_small_scenes() if task == "small" else fill_large_scene(task)))
