"""``jaxce.fill`` on stacks, beside pydineof, interpolation in time, and each layer alone."""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from harness import HERE, data_file, row, run

import jaxce

STACKS = ("stack_pacific.nc", "stack_cerrado.nc", "stack_alaska.nc", "bands_olinda.nc")
LEAST_LAYERS_FOR_DINEOF = 8  # It needs six more Krylov vectors than modes, and more layers yet.


def fill_by(method: str, data: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The filled values and their sd, which is NaN for a method that has none."""
    if method == "linear":
        # Before the first and after the last datum of a cell, it keeps that datum.
        days = (data["time"] - data["time"][0]).values / np.timedelta64(1, "D")

        def interpolate(series: np.ndarray) -> np.ndarray:
            return np.interp(days, days[np.isfinite(series)], series[np.isfinite(series)])

        return np.apply_along_axis(interpolate, 0, data.values), np.nan * data.values
    if method == "alone":
        model = jaxce.Matern() + jaxce.Nugget()
        out = jaxce.fill(data, model, replicates=data.dims[0], progress=False)
    else:
        out = jaxce.fill(data, progress=False)
        assert out.jaxce_converged
    return out.filled.values, out.sd.values


def table() -> Iterator[str]:
    """Each real stack by each method, scored on the hidden cells that the method fills."""
    yield row("Stack", "Method", "Time", "Memory", "RMSE", "Coverage", "Unfilled", header=True)
    for name in STACKS:
        stack = xr.load_dataset(data_file(name))
        hidden = (stack.truth.notnull() & stack.observed.isnull()).values
        methods = {"jaxce": "default", "each layer alone": "alone"}
        methods |= {"linear in time": "linear"} if "time" in stack.dims else {}
        methods |= {"pydineof": ""} if len(stack.truth) >= LEAST_LAYERS_FOR_DINEOF else {}
        for label, method in methods.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "filled.npy")
                if method:
                    done = run(__file__, method, data_file(name), path)
                    filled, sd = np.load(path)
                else:
                    done = run(HERE / "peers" / "dineof_fill.py", data_file(name), path, peer=True)
                    filled = np.load(path)
                    sd = np.nan * filled
            scored = hidden & np.isfinite(filled)
            errors = (filled - stack.truth.values)[scored]
            covered = f"{np.mean(abs(errors) <= 1.96 * sd[scored]):.3f}"
            yield row(
                Path(name).stem.split("_")[1].title() * (label == "jaxce"),
                label,
                f"{done.seconds:.0f} s",
                f"{done.gigabytes:.2f} GB",
                f"{np.sqrt(np.mean(errors**2)):.3g}",
                covered if np.isfinite(sd[scored]).all() else "",
                f"{1 - scored.sum() / hidden.sum():.0%}",
            )


def growth() -> Iterator[str]:
    """The default on 61 and on 244 simulated days that have the Pacific stack's clouds."""
    yield row("Layers", "Time", "Ratio", "Memory", "Ratio", "RMSE", "Coverage", header=True)
    runs = []
    for layers in 61, 244:
        with tempfile.TemporaryDirectory() as folder:
            source, path = Path(folder, "stack.nc"), Path(folder, "filled.npy")
            run(__file__, "simulate", layers, source)
            runs.append(run(__file__, "default", source, path))
            scores = jaxce.scores(xr.load_dataset(source).truth, *np.load(path))
        seconds, gigabytes = runs[-1][:2]
        costs = f"{seconds:.0f} s", f"{seconds / runs[0].seconds:.1f}", f"{gigabytes:.2f} GB"
        quality = f"{scores['rmse']:.3f}", f"{scores['coverage']:.3f}"
        yield row(layers, *costs, f"{gigabytes / runs[0].gigabytes:.1f}", *quality)


def simulate(layers: int, path: str) -> None:
    """Store a stack with a lasting pattern, weather, a level per day and noise."""
    import jax

    model = (
        jaxce.Separable(jaxce.Constant(0.5), jaxce.Exponential(1.0, 20.0))
        + jaxce.Separable(jaxce.Exponential(0.2, 3.0), jaxce.Exponential(1.0, 10.0))
        + jaxce.Separable(jaxce.Exponential(1.0, 15.0), jaxce.Constant(1.0))
        + jaxce.Nugget(0.02)
    )
    seen = np.tile(xr.load_dataset(data_file(STACKS[0])).observed.notnull(), (layers // 61, 1, 1))
    with jax.enable_x64(True):
        values = np.asarray(jaxce.simulate(jax.random.key(0), model, jaxce.Grid(seen.shape)))
    truth = xr.DataArray(values, {"time": np.arange(layers).astype("M8[D]")}, ("time", "y", "x"))
    xr.Dataset({"truth": truth, "observed": truth.where(seen)}).to_netcdf(path)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    task, given, target = sys.argv[1:]
    if task == "simulate":
        simulate(int(given), target)
    else:
        np.save(target, fill_by(task, xr.load_dataset(given).observed))
