"""The default on scattered points, beside GPBoost on the same splits."""

import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE, PATIENCE, data_file, row, run

import jaxce

MILLION, SIDE = 1_000_000, 1000
PEER = HERE / "peers" / "gpboost_points.py"


def split(name: str) -> dict[str, np.ndarray]:
    """The arrays of a task: where the data and the tests lie, their values, and their errors."""
    table = pd.read_csv(data_file(name))
    axes, value = {
        "stations_swiss.csv": (["x", "y"], "rainfall"),
        "stations_jura.csv": (["Xloc", "Yloc"], "Cd"),
        "soundings_co2.csv": (["lon", "lat"], "co2"),
    }[name]
    test = table.split != "train" if "split" in table else table.index % 5 == 0
    arrays = {"places": table[axes][~test], "values": table[value][~test], "names": axes}
    arrays |= {"targets": table[axes][test], "truth": table[value][test]}
    if "co2_sd" in table:
        arrays |= {"errors": table.co2_sd[~test], "target_errors": table.co2_sd[test]}
    if "Ni" in table:
        arrays |= {"others": pd.concat([table[~test], table[test]])[["Ni", "Zn"]]}
    return {key: np.asarray(each) for key, each in arrays.items()}


def simulated() -> dict[str, np.ndarray]:
    """A million noisy values at random cells of a fine lattice, and a map's cells between them."""
    import jax

    fine, random = 4 * SIDE, np.random.default_rng(0)
    with jax.enable_x64(True):
        field = np.asarray(
            jaxce.simulate(
                jax.random.key(0), jaxce.Exponential(1.0, 80.0), jaxce.Grid((fine, fine))
            )
        )
    field = field + 0.3 * random.normal(size=field.shape)
    on_map = np.zeros(field.shape, bool)
    on_map[::4, ::4] = True
    cells = random.choice(np.flatnonzero(~on_map), MILLION, replace=False)
    places = np.column_stack(np.unravel_index(cells, field.shape)) / 4
    task = {"places": places, "values": field.flat[cells], "names": np.array(["y", "x"])}
    return task | {"targets": np.argwhere(on_map) / 4, "truth": field[on_map]}


def predict(task: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The default's mean and sd at the task's targets."""
    names, places, values = task["names"].tolist(), task["places"], task["values"]
    if "others" in task:
        places = np.vstack([places, task["targets"]])
        values = np.column_stack([np.append(values, np.nan * task["truth"]), task["others"]])
    points = jaxce.Points(places, values, task.get("errors"), columns=names)
    out = jaxce.fit(points, progress=False).predict(task["targets"])
    out = out.isel(band=0, missing_dims="ignore")
    return out["mean"].values, np.hypot(out.sd.values, task.get("target_errors", 0))


def compared(label: str, task: dict[str, np.ndarray], limit: float = 0.0) -> Iterator[str]:
    """Rows for jaxce and for GPBoost, which is stopped after ``limit`` times jaxce's time."""
    with tempfile.TemporaryDirectory() as folder:
        source, target, allowed = Path(folder, "task.npz"), Path(folder, "out.npy"), 0.0
        np.savez(source, **task)
        for method, script in ("jaxce", __file__), ("GPBoost", PEER):
            done = run(script, source, target, peer=method == "GPBoost", limit=allowed)
            if not target.exists():
                yield row(
                    label,
                    method,
                    f"stopped after {allowed:.0f} s",
                    f"{done.gigabytes:.2f} GB",
                    *[""] * 4,
                )
                return
            seconds, scores = (
                float(done.output.split()[-1]),
                jaxce.scores(task["truth"], *np.load(target)),
            )
            figures = (f"{scores[name]:.4g}" for name in ("mae", "rmse", "crps"))
            yield row(
                label,
                method,
                f"{seconds:.1f} s",
                f"{done.gigabytes:.2f} GB",
                *figures,
                f"{scores['coverage']:.3f}",
            )
            target.unlink()
            label, allowed = "", limit * seconds


HEADER = row("Data", "Method", "Time", "Memory", "MAE", "RMSE", "CRPS", "Coverage", header=True)


def table() -> Iterator[str]:
    """The real stations and soundings."""
    yield HEADER
    yield from compared("Swiss rain", split("stations_swiss.csv"))
    yield from compared("Jura cadmium", split("stations_jura.csv"))
    yield from compared("CO2 soundings", split("soundings_co2.csv"))


def million() -> Iterator[str]:
    """A million simulated points, mapped on 1000 x 1000 cells."""
    yield HEADER
    yield from compared("A million", simulated(), limit=PATIENCE)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    given = dict(np.load(sys.argv[1]))
    jaxce.fit, jaxce.Points  # noqa: B018  Imports are off the clock, as the peer's are.
    start = time.perf_counter()
    np.save(sys.argv[2], predict(given))
    print(time.perf_counter() - start)
