"""Scores and cost on real scenes: the stationary default against ``regions="auto"``.

Each fill runs in a fresh process, so its time includes compilation.

Usage: python benchmarks/nonstationary_scenes.py [SCENE ...]
"""

import json
import sys
import time

import numpy as np
from harness import data_file, row, run, scene

import jaxce
from jaxce.workflow.data.hiding import cells_to_hide


def hidden_in(truth: np.ndarray, excluded: np.ndarray) -> tuple[np.ndarray, ...]:
    """A fifth of the data hidden as ``jaxce.validate`` hides them."""
    seen = np.isfinite(truth)
    hidden = cells_to_hide(seen, ~seen & ~excluded, 0.2, np.random.default_rng(0))
    return np.where(hidden, np.nan, truth), truth, excluded


def radiation() -> tuple[np.ndarray, ...]:
    """MODIS radiation off Baja California, with the land masked."""
    return hidden_in(scene("modis_par_baja.nc", "par"), scene("modis_par_baja.nc", "land") != 0)


def heaton() -> tuple[np.ndarray, ...]:
    """The whole land temperature scene, with the competition's own hidden cells."""
    data, truth = (scene("heaton_satellite.nc", name) for name in ("observed", "truth"))
    return data, truth, np.zeros(data.shape, bool)


def flat_sea() -> tuple[np.ndarray, ...]:
    """Hills beside a sea of zeros, from matplotlib's sample, with a quarter hidden at random."""
    from matplotlib.cbook import get_sample_data  # The other scenes should not pay for its import.

    heights = np.maximum(get_sample_data("topobathy.npz")["topo"][:40, 10:60], 0).astype(float)
    hidden = np.random.default_rng(0).random(heights.shape) < 0.25
    return np.where(hidden, np.nan, heights), heights, np.zeros(heights.shape, bool)


def elevation() -> tuple[np.ndarray, ...]:
    """Luxembourg, with the cells beyond its border masked."""
    heights = jaxce.read(data_file("elev.tif")).values
    return hidden_in(heights, np.isnan(heights))


SCENES = {"radiation": radiation, "elevation": elevation, "sea": flat_sea, "heaton": heaton}


def measure(name: str, regions: str | None) -> dict[str, float]:
    """Fill one scene in this process, and return its scores and the fill's CPU seconds."""
    data, truth, mask = SCENES[name]()
    start = time.process_time()
    out = jaxce.fill(data, mask=mask, regions=regions, progress=False)
    seconds = time.process_time() - start
    return {**jaxce.scores(truth, out.filled, out.sd), "seconds": seconds}


def main(names: list[str]) -> None:
    """Print a table in which each pair is the stationary default and then the regions."""
    formats = {"rmse": ".4g", "crps": ".4g", "interval_score": ".4g", "coverage": ".3f"}
    formats["seconds"] = ".0f"
    headings = "RMSE", "CRPS", "Interval score", "Coverage", "CPU seconds"
    print(row("Scene", "Hidden cells", *headings, "Cost ratio", header=True))
    for name in names or SCENES:
        plain, regional = (
            json.loads(run(__file__, "--measure", name, regions).output) for regions in ("", "auto")
        )
        pairs = (f"{plain[key]:{form}} / {regional[key]:{form}}" for key, form in formats.items())
        ratio = regional["seconds"] / plain["seconds"]
        print(row(name, f"{plain['cells']:,}", *pairs, f"{ratio:.1f}"), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2], sys.argv[3] or None)))
    else:
        main(sys.argv[1:])
