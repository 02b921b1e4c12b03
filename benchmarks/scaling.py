"""Fit plus fill of ever larger simulated scenes, each in a fresh process."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from harness import RELEASE, row, run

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


def measure(side: int, repeats: int = 1, release: bool = False) -> tuple[float, float, float]:
    """Seconds, gigabytes and coverage, with a quarter of the cells under clouds."""
    grid = jaxce.Grid((side, side))
    observed = observed_cells("clouds", 0.25, grid, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "scene.npz")
        np.savez(source, truth=jaxce.simulate(jax.random.key(0), TRUTH, grid), observed=observed)
        result = run(__file__, source, repeats, release=release)
    seconds, coverage = map(float, result.output.split())
    return seconds, result.gigabytes, coverage


def line(name: str, seconds: float, gigabytes: float, coverage: float) -> str:
    """Of the table."""
    return row(name, f"{seconds:.0f} s", f"{gigabytes:.2f} GB", f"{coverage:.3f}")


def growth() -> Iterator[str]:
    """Ten times the cells."""
    yield row("Grid", "Time", "Memory", "Coverage", header=True)
    small, again, large = measure(512), measure(512, 2), measure(1620)
    yield line("512 x 512", *small)
    yield line("512 x 512, compiled before", *again)
    yield line("1620 x 1620", *large)
    yield row("Last over first", f"{large[0] / small[0]:.1f}", f"{large[1] / small[1]:.1f}", "")


def largest() -> Iterator[str]:
    """4096 x 4096, by today's code and by the first release."""
    yield row("4096 x 4096", "Time", "Memory", "Coverage", header=True)
    yield line("Today", *(now := measure(4096)))
    yield line(RELEASE, *(before := measure(4096, release=True)))
    yield row("Ratio", f"{before[0] / now[0]:.1f}", f"{before[1] / now[1]:.1f}", "")


if __name__ == "__main__":
    work(*sys.argv[1:])
