"""The default on counts, flags, bounded data and spikes, beside GPBoost and the Gaussian model."""

import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy
from harness import HERE, PATIENCE, data_file, row, run, scene

import jaxce

PEER = HERE / "peers" / "gpboost_family.py"
SIDE, DRAWS = 512, 100
KEYWORDS = {"bounds": {"bounds": (0, 1)}, "gaussian": {}}
Task = dict[str, np.ndarray]


def task_of(truth: np.ndarray, hidden: np.ndarray, family: str) -> Task:
    """The arrays of a task: the data, which cells are scored, and the truth there."""
    hidden = hidden & np.isfinite(truth)
    values = np.where(hidden, np.nan, truth)
    return {"values": values, "hidden": hidden, "truth": truth[hidden], "family": np.array(family)}


def real(name: str, family: str) -> Task:
    """A scene with its own split."""
    return task_of(scene(name, "truth").astype(float), np.isnan(scene(name, "observed")), family)


def flags() -> Task:
    """Whether the ice is above 0.15, with four fifths of the cells hidden at random."""
    ice = scene("bounded_ice.nc", "truth")
    hidden = np.random.default_rng(0).random(ice.shape) < 0.8
    return task_of(np.where(np.isnan(ice), np.nan, ice > 0.15), hidden, "bernoulli")


def clouds(shape: tuple[int, ...], size: float) -> np.ndarray:
    """A quarter of the cells, under smoothed noise."""
    depth = scipy.ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), size)
    return depth > np.quantile(depth, 0.75)


def spikes() -> Task:
    """The volcano, with 300 m added to one observed cell in 200."""
    heights = np.loadtxt(data_file("volcano.csv"), delimiter=",", skiprows=1)
    task = task_of(heights, clouds(heights.shape, 2.0), "student")
    return task | {
        "values": task["values"] + 300 * (np.random.default_rng(0).random(heights.shape) < 0.005)
    }


def simulated() -> Task:
    """Counts whose log intensity is an exponential field of variance 1, range 20 and mean 0."""
    import jax

    grid = jaxce.Grid((SIDE, SIDE))
    field = np.asarray(jaxce.simulate(jax.random.key(0), jaxce.Exponential(1.0, 20.0), grid), float)
    counts = np.random.default_rng(0).poisson(np.exp(field)).astype(float)
    return task_of(counts, clouds(grid.shape, 4.0), "poisson")


def crps(draws: np.ndarray, truth: np.ndarray) -> float:
    """The mean score of draws ``(draws, cells)``, without the bias of a finite sample."""
    count = len(draws)
    half_spread = (2 * np.arange(count) - count + 1) @ np.sort(draws, 0) / (count * (count - 1))
    return float(np.mean(np.abs(draws - truth).mean(0) - half_spread))


def score(task: Task, method: str, mean: np.ndarray, sd: np.ndarray) -> str:
    """Score a law of the field at the hidden cells. A Gaussian one is clipped to what can be."""
    family, truth, random = str(task["family"]), task["truth"], np.random.default_rng(0)
    count = max(DRAWS, 2**23 // len(truth))
    levels = (np.arange(count)[:, None] + random.random((count, len(truth)))) / count
    fields = mean + sd * scipy.special.ndtri(levels)
    if family == "bernoulli":
        chance = mean.clip(0, 1) if method == "Gaussian" else scipy.special.expit(fields).mean(0)
        return f"Brier {np.mean((chance - truth) ** 2):.5f}"
    if family == "student":
        return f"RMSE {np.sqrt(np.mean((mean - truth) ** 2)):.3g}"
    fields = mean + sd * random.normal(size=fields.shape)
    if family == "poisson":
        draws = fields.clip(0) if method == "Gaussian" else random.poisson(np.exp(fields))
        return f"CRPS {crps(draws, truth):.4f}"
    return f"CRPS {crps(fields.clip(0, 1), truth):.4f}"


def compared(label: str, task: Task, with_peer: bool = False, limit: float = 0.0) -> Iterator[str]:
    """Rows for the family, for the Gaussian model of the same data, and perhaps for GPBoost.

    The last two are stopped after ``limit`` times the first one's time.
    """
    with tempfile.TemporaryDirectory() as folder:
        source, target, allowed = Path(folder, "task.npz"), Path(folder, "out.npy"), 0.0
        for method in ("jaxce", "Gaussian", "GPBoost")[: 2 + with_peer]:
            np.savez(source, **task | ({"family": "gaussian"} if method == "Gaussian" else {}))
            is_peer = method == "GPBoost"
            done = run(PEER if is_peer else __file__, source, target, peer=is_peer, limit=allowed)
            memory = f"{done.gigabytes:.2f} GB"
            if not target.exists():
                yield row(label, method, f"stopped after {allowed:.0f} s", memory, "")
                continue
            seconds, law = float(done.output.split()[-1]), np.load(target)
            yield row(label, method, f"{seconds:.1f} s", memory, score(task, method, *law))
            target.unlink()
            label, allowed = "", allowed or limit * seconds


HEADER = row("Data", "Method", "Time", "Memory", "Score", header=True)


def table() -> Iterator[str]:
    """The real scenes."""
    yield HEADER
    yield from compared("Trees", real("counts_trees.nc", "poisson"), with_peer=True)
    yield from compared("Ice, from 0 to 1", real("bounded_ice.nc", "bounds"))
    yield from compared("Ice, as flags", flags(), with_peer=True)
    yield from compared("Volcano with spikes", spikes())


def large() -> Iterator[str]:
    """The simulated counts."""
    yield HEADER
    yield from compared(f"{SIDE} x {SIDE} counts", simulated(), with_peer=True, limit=PATIENCE)


def fill(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Run the default, and return the law of the field, which is what GPBoost gives too."""
    from jaxce.workflow.fill import maps

    found, make_results, family = [], maps.results_from, str(task["family"])
    maps.results_from = lambda problem, own, *rest: (
        found.append(own) or make_results(problem, own, *rest)
    )
    jaxce.fill(task["values"], progress=False, **KEYWORDS.get(family, {"family": family}))
    return found[0].mean[0][task["hidden"]], found[0].sd[0][task["hidden"]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("always", jaxce.ConvergenceWarning)
    given = dict(np.load(sys.argv[1]))
    jaxce.fill  # noqa: B018  Imports are off the clock, as the peer's are.
    start = time.perf_counter()
    np.save(sys.argv[2], fill(given))
    print(time.perf_counter() - start)
