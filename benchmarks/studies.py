"""A study of 100 EM fits on 32 x 32 grids, against dense maxima in SciPy on the same data."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from harness import HERE, row, run

import jaxce
from jaxce.workflow.study.plan import Plan

GRID, TRUTH = jaxce.Grid((32, 32), 1 / (32 * np.sqrt(2))), jaxce.Exponential(2.0, 0.141)
REPLICATES, MISSING = 100, 0.1


def work(target: str) -> None:
    """The study twice, in its own process; and its data, for the peer."""
    study, seconds = jaxce.study, []
    for _ in range(2):
        start = time.perf_counter()
        table = study(TRUTH, GRID, "em", replicates=REPLICATES, gaps="disk", missing=MISSING)
        seconds.append(time.perf_counter() - start)
    assert not table.failed.any()
    with jax.enable_x64(True):
        plan = Plan.of(TRUTH, GRID, "em", "disk", MISSING, None, 0.0, "constant", 0)
        simulated = jax.jit(lambda replicate: plan.experiment.data(replicate))
        data = [simulated(plan.replicate(np.int32(number))) for number in range(REPLICATES)]
    estimates = table.estimate[:, 0]
    np.savez(target, seconds=seconds, estimates=estimates, data=data, points=GRID.coordinates())


def table() -> Iterator[str]:
    """The peer has the variance and the mean profiled out, or optimises all three."""
    with tempfile.TemporaryDirectory() as folder:
        own, other = Path(folder, "own.npz"), Path(folder, "peer.npz")
        run(__file__, own)
        cold, warm = np.load(own)["seconds"]
        speedups = f"Over the study's {cold:.1f} s", f"Over its {warm:.1f} s once compiled"
        yield row("Dense maximum in SciPy", "Time", *speedups, "Difference", header=True)
        for name in ("profiled", "joint"):
            run(HERE / "peers" / "dense_fit.py", own, other, name, peer=True)
            seconds, exact = (np.load(other)[key] for key in ("seconds", "estimates"))
            spread = np.linalg.norm(exact - [2.0, 0.141, 0.0], axis=0)
            difference = np.linalg.norm(np.load(own)["estimates"] - exact, axis=0) / spread
            ratios = (f"{seconds / each:.1f}" for each in (cold, warm))
            yield row(name.capitalize(), f"{seconds:.1f} s", *ratios, f"{difference.max():.2f}")


if __name__ == "__main__":
    work(sys.argv[1])
