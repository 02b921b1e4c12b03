"""Fit and fill against GPBoost. Each side is a fresh process, timed from start to exit.

Usage: python benchmarks/fitting.py [heaton] [radiation]
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import HERE, Run, run, scene

import jaxce

CASES = {
    "heaton": ("exponential", ["scoring", "em", "automatic"]),
    "radiation": ("matern", ["scoring", "em"]),
}


def work(source: str, target: str, family: str, method: str) -> None:
    """Our side, in its own process."""
    values = np.load(source)["values"]
    if family == "matern":
        fit = jaxce.fit(values, jaxce.Matern(), method=method, progress=False)
        print(json.dumps(fit.params))
        np.savez(target)
        return
    if method == "automatic":
        out = jaxce.fill(values)
    else:
        cov = jaxce.Exponential() + jaxce.Nugget()
        out = jaxce.fill(values, cov, trend="linear", method=method)
    print(out.attrs["jaxce_covariance"], out.attrs["jaxce_trend"], out.attrs["jaxce_converged"])
    np.savez(target, filled=out.filled, sd=out.sd)


def report(name: str, result: Run, peer: Run, target: Path, truth: np.ndarray | None) -> None:
    """One line of the table."""
    cells = [name, f"{result.seconds:.1f} s", f"{peer.seconds / result.seconds:.1f}"]
    cells.append(f"{result.gigabytes:.2f} GB")
    if truth is not None:
        maps = np.load(target)
        scores = jaxce.scores(truth, maps["filled"], maps["sd"])
        cells += [f"{value:.4f}" for key, value in scores.items() if key != "cells"]
    print("| " + " | ".join(cells) + " |", flush=True)
    print(result.output, file=sys.stderr)


def compare(case: str) -> None:
    """GPBoost, then each of our methods."""
    family, methods = CASES[case]
    heaton = case == "heaton"
    values = (
        scene("heaton_satellite.nc", "observed") if heaton else scene("modis_par_baja.nc", "par")
    )
    truth = scene("heaton_satellite.nc", "truth") if heaton else None
    print(
        f"\n| {case} | time | speed-up | memory |"
        + " MAE | RMSE | CRPS | interval | coverage |" * heaton
    )
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, values=values)
        peer = run(HERE / "peers" / "gpboost_fit.py", source, target, family, peer=True)
        report("GPBoost", peer, peer, target, truth)
        for method in methods:
            result = run(__file__, "--work", source, target, family, method)
            report(f"jaxce, {method}", result, peer, target, truth)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(*sys.argv[2:])
    else:
        for name in sys.argv[1:] or CASES:
            compare(name)
