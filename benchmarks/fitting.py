"""Fit and fill against GPBoost. Each side is a fresh process with no compilation cache."""

import sys
import tempfile
import time
from collections.abc import Generator, Iterator
from pathlib import Path

import defaults
import numpy as np
from harness import HERE, row, run, scene

import jaxce


def work(source: str, target: str, family: str, method: str) -> None:
    """Our side, in its own process."""
    values, fit, fill, maps = np.load(source)["values"], jaxce.fit, jaxce.fill, {}
    start = time.perf_counter()
    if family == "matern":
        converged = fit(values, jaxce.Matern(), method=method, progress=False).converged
    else:
        model = {"covariance": jaxce.Exponential() + jaxce.Nugget(), "trend": "linear"}
        out = fill(values) if method == "automatic" else fill(values, method=method, **model)
        maps, converged = {"filled": out.filled, "sd": out.sd}, out.jaxce_converged
        print(out.jaxce_covariance, out.jaxce_trend, file=sys.stderr)
    assert converged
    np.savez(target, seconds=time.perf_counter() - start, **maps)


def compare(
    values: np.ndarray, truth: np.ndarray | None, family: str, methods: list[str]
) -> Generator[str, None, float]:
    """GPBoost, then each of our methods. It returns GPBoost's seconds."""
    names = [] if truth is None else ["MAE", "RMSE", "CRPS", "Interval", "Coverage"]
    yield row("", "Time", "Speed-up", "With imports", "Speed-up", "Memory", *names, header=True)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(source, values=values)
        scripts = {"GPBoost": (HERE / "peers" / "gpboost_fit.py", source, target, family)}
        scripts |= {f"jaxce, {name}": (__file__, source, target, family, name) for name in methods}
        for name, script in scripts.items():
            result, saved = run(*script, peer=name == "GPBoost"), dict(np.load(target))
            times = saved["seconds"], result.seconds
            if name == "GPBoost":
                peers = times
            pairs = [
                (f"{own:.1f} s", f"{peer / own:.1f}")
                for own, peer in zip(times, peers, strict=True)
            ]
            scores = {} if truth is None else jaxce.scores(truth, saved["filled"], saved["sd"])
            figures = [f"{value:.3f}" for key, value in scores.items() if key != "cells"]
            yield row(name, *pairs[0], *pairs[1], f"{result.gigabytes:.2f} GB", *figures)
    return float(peers[0])


def heaton() -> Iterator[str]:
    """An exponential with a nugget and a linear trend; our automatic model; and small scenes."""
    values, truth = (scene("heaton_satellite.nc", name) for name in ("observed", "truth"))
    peer_seconds = yield from compare(values, truth, "exponential", ["scoring", "em", "automatic"])
    yield ""
    yield from defaults.small(peer_seconds)


def radiation() -> Iterator[str]:
    """A Matern with its smoothness."""
    return compare(scene("modis_par_baja.nc", "par"), None, "matern", ["scoring", "em"])


if __name__ == "__main__":
    work(*sys.argv[1:])
