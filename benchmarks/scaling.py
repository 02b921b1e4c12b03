"""Fit plus fill of ever larger simulated scenes, each in a fresh process."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from harness import row, run

import jaxce
from jaxce.studies.gaps import observed_cells

TRUTH = jaxce.Exponential(4.0, 12.0) + jaxce.Nugget(0.1)


def work(source: str, repeats: str) -> None:
    """Print the seconds of the last run, and the coverage."""
    truth = np.load(source)["truth"].astype(float)
    data = np.where(np.load(source)["observed"], truth, np.nan)
    for _ in range(int(repeats)):
        start = time.perf_counter()
        out = jaxce.fill(data, jaxce.Exponential() + jaxce.Nugget(), progress=False)
        seconds = time.perf_counter() - start
    assert out.jaxce_converged
    print(out.jaxce_covariance, file=sys.stderr)
    print(seconds, jaxce.scores(truth, out.filled, out.sd)["coverage"])


def measure(side: int, repeats: int = 1) -> tuple[float, float, float]:
    """Seconds, gigabytes and coverage, with a quarter of the cells under clouds."""
    grid = jaxce.Grid((side, side))
    observed = observed_cells("clouds", 0.25, grid, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "scene.npz")
        np.savez(source, truth=jaxce.simulate(jax.random.key(0), TRUTH, grid), observed=observed)
        result = run(__file__, source, repeats)
    seconds, coverage = map(float, result.output.split())
    return seconds, result.gigabytes, coverage


def line(name: str, seconds: float, gigabytes: float, coverage: float) -> str:
    """Of the table."""
    return row(name, f"{seconds:.0f} s", f"{gigabytes:.2f} GB", f"{coverage:.3f}")


def growth() -> Iterator[str]:
    """From a quarter of a million cells to 17 million."""
    yield row("Grid", "Time", "Memory", "Coverage", header=True)
    yield line("512 x 512", *measure(512))
    yield line("512 x 512, compiled before", *measure(512, 2))
    for side in 1620, 4096:
        yield line(f"{side} x {side}", *measure(side))


if __name__ == "__main__":
    work(*sys.argv[1:])
