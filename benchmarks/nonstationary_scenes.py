"""Hidden-cell scores on real scenes: the stationary default against ``regions="auto"``.

Usage: python benchmarks/nonstationary_scenes.py [SCENE ...]
"""

import sys
import time

import numpy as np
from harness import data_file, scene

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
    """The middle of the land temperature scene, with the competition's own hidden cells."""
    cut = np.s_[100:200, 190:310]
    data, truth = (scene("heaton_satellite.nc", name)[cut] for name in ("observed", "truth"))
    return data, truth, np.zeros(data.shape, bool)


def elevation() -> tuple[np.ndarray, ...]:
    """Luxembourg, with the cells beyond its border masked."""
    heights = jaxce.read(data_file("elev.tif")).values
    return hidden_in(heights, np.isnan(heights))


SCENES = {"radiation": radiation, "heaton": heaton, "elevation": elevation}


def main(names: list[str]) -> None:
    """Print each fit and its scores."""
    for name in names or SCENES:
        data, truth, mask = SCENES[name]()
        for regions in (None, "auto"):
            start = time.process_time()
            fit = jaxce.fit(data, mask=mask, regions=regions, progress=False)
            out = fit.fill(progress=False)
            scores = jaxce.scores(truth, out.filled, out.sd)
            print(f"{fit.summary()}\n\n{name}, regions={regions}:", end=" ")
            print(*(f"{score} {value:.4g}," for score, value in scores.items()), end=" ")
            print(f"{time.process_time() - start:.0f} CPU seconds\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
