"""The default's intervals on real scenes with gaps of three sizes, beside the release and GPBoost.

Nothing here is timed, so the methods may run at once: ``python benchmarks/honesty.py METHOD``
leaves its maps in the folder JAXCE_RESULTS, and the table computes only what is missing there.
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy
from harness import HERE, RELEASE, data_file, row, run, scene
from matplotlib import cbook

import jaxce

GAP_WIDTHS = {"small": 1, "medium": 3, "large": 8}  # The sd, in cells, of the noise's smoothing.
HIDDEN_SHARE, LONGEST_SIDE, FEWEST_IN_NINTH = 0.2, 200, 300
METHODS = "jaxce", RELEASE, "GPBoost"
SEA = "Flat sea"


def middle(values: np.ndarray) -> np.ndarray:
    """The middle of a map, if that is too large for the peers."""
    firsts = [max(size - LONGEST_SIDE, 0) // 2 for size in values.shape]
    return values[tuple(slice(first, first + LONGEST_SIDE) for first in firsts)]


def fullest_layer(name: str) -> np.ndarray:
    """The first of a stack's layers with the most data."""
    stack = scene(name, "truth")
    return stack[np.isfinite(stack).sum((1, 2)).argmax()]


def scenes() -> dict[str, np.ndarray]:
    """One map from each file of gridded data."""
    wheat = np.loadtxt(data_file("mercer.wheat.uniformity.txt"), skiprows=1)
    maps = {
        "Radiation": scene("modis_par_baja.nc", "par"),
        "Heaton": scene("heaton_satellite.nc", "truth"),
        "GOES": scene("large_goes.nc", "truth"),
        "OISST": scene("oisst_reduced.nc", "sst").squeeze(),
        "Elevation": jaxce.read(data_file("elev.tif")).values,
        "Volcano": np.loadtxt(data_file("volcano.csv"), delimiter=",", skiprows=1),
        "Wheat": wheat[np.lexsort(wheat[:, 1::-1].T), 2].reshape(20, 25),
        "Ice": scene("bounded_ice.nc", "truth"),
        "Trees": scene("counts_trees.nc", "truth"),
        "Pacific": fullest_layer("stack_pacific.nc"),
        "Cerrado": fullest_layer("stack_cerrado.nc"),
        "Alaska": fullest_layer("stack_alaska.nc"),
        "Olinda": fullest_layer("bands_olinda.nc"),
        SEA: np.maximum(cbook.get_sample_data("topobathy.npz")["topo"][:40, 10:60], 0),
    }
    return {name: middle(values.astype(float)) for name, values in maps.items()}


def hidden_cells(truth: np.ndarray, size: str) -> np.ndarray:
    """The data under the highest fifth of smoothed noise. On a small map the gaps are smaller."""
    width = GAP_WIDTHS[size] * min(min(truth.shape) / 64, 1)
    noise = np.random.default_rng([2026, GAP_WIDTHS[size], *truth.shape]).normal(size=truth.shape)
    broad, fine = (scipy.ndimage.gaussian_filter(noise, w, mode="wrap") for w in (width, width / 3))
    depth, seen = broad / broad.std() + 0.25 * fine / fine.std(), np.isfinite(truth)
    return seen & (depth > np.quantile(depth[seen], 1 - HIDDEN_SHARE))


def work(method: str, folder: Path) -> None:
    """Fill every scene by one method, unless the folder has that map already."""
    for name, truth in scenes().items():
        for size in GAP_WIDTHS:
            if (target := folder / f"{method}, {name}, {size}.npz").exists():
                continue
            values = np.where(hidden_cells(truth, size), np.nan, truth)
            if method == "GPBoost":
                np.savez(source := folder / "input.npz", values=values)
                run(HERE / "peers" / "gpboost_fit.py", source, target, "exponential", peer=True)
            else:
                with warnings.catch_warnings(action="ignore"):
                    out = jaxce.fill(values, progress=False)
                check = out.attrs.get("jaxce_coverage", np.nan)
                np.savez(target, filled=out.filled, sd=out.sd, check=check)


def judge(truth: np.ndarray, hidden: np.ndarray, maps: dict) -> dict[str, float]:
    """The scores, and the coverage of the worst ninth of the map that has enough hidden cells."""
    covered = (np.abs(truth - maps["filled"]) <= 1.96 * maps["sd"])[hidden]
    rows, columns = (
        3 * own // size for own, size in zip(hidden.nonzero(), hidden.shape, strict=True)
    )
    counts = np.bincount(ninths := 3 * rows + columns)
    shares = (np.bincount(ninths, covered) / np.maximum(counts, 1))[counts > FEWEST_IN_NINTH]
    scores = jaxce.scores(np.where(hidden, truth, np.nan), maps["filled"], maps["sd"])
    worst = shares.min() if len(shares) else np.inf
    return scores | {"worst": worst, "ninths": len(shares), "failing": np.sum(shares < 0.88)}


def table() -> Iterator[str]:
    """A row for each scene, and the sums over all but the flat sea."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("JAXCE_RESULTS", temporary))
        for method in METHODS:
            run(__file__, method, release=method == RELEASE, JAXCE_RESULTS=str(folder))
        maps = {path.stem: dict(np.load(path)) for path in folder.glob("*, *.npz")}
    truths, found = scenes(), {}
    sea = truths.pop(SEA)
    for name, truth in truths.items():
        for method in METHODS:
            each = ((hidden_cells(truth, s), maps[f"{method}, {name}, {s}"]) for s in GAP_WIDTHS)
            found[method, name] = [judge(truth, *pair) for pair in each]

    def scores(method: str, key: str) -> np.ndarray:
        return np.array([[own[key] for own in found[method, name]] for name in truths])

    def listed(values: np.ndarray, digits: int) -> str:
        return ", ".join(f"{x:.{digits}f}" if np.isfinite(x) else "-" for x in np.ravel(values))

    def ratios(method: str, key: str) -> np.ndarray:
        return scores(method, key) / scores(RELEASE, key)

    headings = "Coverage", "Its own check", "Worst ninth", "Interval score", "CRPS"
    yield row("Scene", *headings, header=True)
    for number, name in enumerate(truths):
        checks = np.array([maps[f"jaxce, {name}, {size}"]["check"] for size in GAP_WIDTHS])
        yield row(
            name,
            listed(scores("jaxce", "coverage")[number], 3),
            listed(checks, 2),
            listed(scores("jaxce", "worst")[number].min(), 2),
            listed(ratios("jaxce", "interval_score")[number], 2),
            listed(ratios("jaxce", "crps")[number], 3),
        )
    yield ""
    headings = "Coverage from 0.93 to 0.97", "Ninths below 0.88", "Interval score", "CRPS"
    yield row("Method", *headings, "Flat sea: median sd", "Its land: coverage", header=True)
    for method in METHODS:
        is_fair = np.abs(scores(method, "coverage") - 0.95) <= 0.02 + 1e-9
        sds, covered = [], []
        for size in GAP_WIDTHS:
            own, hidden = maps[f"{method}, {SEA}, {size}"], hidden_cells(sea, size)
            sds.append(np.median(own["sd"][hidden & (sea == 0)]))
            covered.append(judge(sea, hidden & (sea > 0), own)["coverage"])
        yield row(
            method,
            f"{is_fair.sum()} of {is_fair.size}",
            f"{scores(method, 'failing').sum()} of {scores(method, 'ninths').sum()}",
            *(f"{ratios(method, key).mean():.3f}" for key in ("interval_score", "crps")),
            f"{listed(np.array(sds), 1)} m",
            listed(np.array(covered), 2),
        )


if __name__ == "__main__":
    work(sys.argv[1], Path(os.environ["JAXCE_RESULTS"]))
