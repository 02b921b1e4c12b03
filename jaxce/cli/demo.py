"""The command ``jaxce demo``, which fills a real elevation model under simulated clouds."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import cbook

import jaxce
from jaxce.cli.fitting import score_table, status
from jaxce.cli.outputs import Outputs
from jaxce.cli.reporting import shows_progress
from jaxce.io import cf
from jaxce.studies.gaps import cloud_depth

CUT = {"lat": slice(100, 220), "lon": slice(120, 280)}
HIDDEN = 0.25
DRAWS = 2


def elevation() -> xr.DataArray:
    """Load part of the elevation model of the Jacksboro fault, Tennessee, that matplotlib ships."""
    path = cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)
    with np.load(path) as sample:
        heights, north = sample["elevation"], max(sample["ymin"], sample["ymax"])
        rows, columns = (np.arange(size) + 0.5 for size in heights.shape)
        coords = {
            "lat": ("lat", north - sample["dy"] * rows, cf.LATITUDE),
            "lon": ("lon", sample["xmin"] + sample["dx"] * columns, cf.LONGITUDE),
        }
    attrs = {"long_name": "elevation at the Jacksboro fault", "units": "m"}
    return xr.DataArray(heights.astype(float), coords, tuple(coords), "elevation", attrs).isel(CUT)


def demo(*, output: str, plot: str | None, seed: int, overwrite: bool, quiet: bool) -> int:
    """Hide a quarter of a real scene, fill it, and score the fill against what was hidden."""
    truth = elevation()
    outputs = Outputs(output, plot or str(Path(output).with_suffix(".png")), overwrite, quiet)
    outputs.check(truth)
    depth = cloud_depth(truth.shape, np.random.default_rng(seed))
    data = truth.where(depth < np.quantile(depth, 1 - HIDDEN))
    outputs.say(
        f"Elevation in m on {truth.shape[0]} x {truth.shape[1]} cells at the Jacksboro fault, "
        f"Tennessee, with {HIDDEN:.0%} hidden under simulated clouds.\n"
    )
    model = jaxce.Matern() + jaxce.Nugget()
    fitted = jaxce.fit(data, model, trend="linear", seed=seed, progress=shows_progress(quiet))
    outputs.say(f"{fitted.summary()}\n")
    result = fitted.fill(draws=DRAWS, progress=shows_progress(quiet)).assign(truth=truth)
    print(score_table(jaxce.scores(truth, result.filled, result.sd)))
    outputs.write(result, lambda: fitted.plot(result))
    return status()
