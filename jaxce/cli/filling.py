"""``jaxce fill``."""

from typing import Any

import click
import xarray as xr

import jaxce
from jaxce.cli.fitting import estimate, status, taken
from jaxce.cli.inputs import read_inputs
from jaxce.cli.outputs import Outputs
from jaxce.cli.reporting import shows_progress
from jaxce.estimate.unknowns import slots_of
from jaxce.workflow.data.problem import Problem, pose
from jaxce.workflow.fill.maps import check_fill_options, fill_follows
from jaxce.workflow.fit.fitting import POSING
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.slices import STACK_BYTES_PER_CELL, fill_slices


def fill(
    *,
    output: str,
    plot: str | None,
    draws: int,
    denoise: bool,
    model: str | None,
    slices: str | None,
    overwrite: bool,
    quiet: bool,
    **options: Any,
) -> int:
    """Fit or load a model, fill the data, and write the maps and the figure."""
    estimating = taken(options)
    _check_combination(estimating, model, slices, options["replicates"])
    if model is not None and options["regions"] is not None:
        raise click.UsageError("--regions does not go with --model, which holds its own.")
    outputs = Outputs(output, plot, overwrite, quiet)
    outputs.check(inputs=[each for each in (options["path"], model) if each])
    saved = None if model is None else jaxce.load(model)
    if saved is not None:
        estimating.setdefault("seed", saved.seed)
    room = {} if slices is None else {"bytes_per_cell": STACK_BYTES_PER_CELL}
    options |= room | {"replicates": slices or options["replicates"]}
    data, described, files = read_inputs(**options)
    outputs.check(data, files)
    wanted: dict[str, Any] = {"draws": draws, "denoise": denoise, "progress": shows_progress(quiet)}
    problem = _posed(data, None if slices else saved, described | estimating, **room)
    check_fill_options(problem, draws, 0.5)
    covariance = estimating.get("covariance")

    if slices is not None:
        dim, estimating["covariance"] = described.pop("replicates"), saved or covariance
        result, covariance = fill_slices(data, dim, **estimating, **described, **wanted), None
    elif saved is not None:
        result, covariance = saved.fill(data, **estimating, **described, **wanted), saved.covariance
    elif covariance is not None and not slots_of(covariance) and "method" not in estimating:
        result = jaxce.fill(data, **estimating, **described, **wanted)
    else:
        with fill_follows(draws, denoise):
            fitted = estimate(data, progress=shows_progress(quiet), **estimating, **described)
            if not quiet:
                click.echo(f"{fitted.summary()}\n")
            result, covariance = fitted.fill(**wanted), None
        if isinstance(fitted, Fit):
            problem, covariance = fitted._own_problem(), fitted.covariance

    def figure() -> Any:
        from jaxce.workflow.report.figure import draw_fit

        return draw_fit(problem, covariance, result)

    outputs.say(_counts(problem, result))
    result.attrs["jaxce_converged"] = int(not status())
    outputs.write(result, figure, like=data)
    return status()


def _check_combination(
    estimating: dict[str, Any], model: str | None, slices: str | None, replicates: str | None
) -> None:
    for name in estimating:
        if model is not None and name != "seed":
            flag = name.replace("_", "-")
            raise click.UsageError(f"--{flag} does not go with --model, which is already fitted.")
    if slices is not None and replicates is not None:
        raise click.UsageError("Give either --slices or --replicates, not both.")
    if slices is not None and estimating.get("method") == "mcmc":
        raise click.UsageError("--slices does not go with --method mcmc.")


def _posed(data: xr.DataArray, saved: Fit | None, options: dict[str, Any], **room: Any) -> Problem:
    """The data on their lattice, which finds what is wrong with them before the long work."""
    if saved is None:
        return pose(data, **{name: options[name] for name in POSING if name in options}, **room)
    names = ("trend", "mean", "spacing", "mask", "replicates")
    return saved._pose(data, **{name: options.get(name) for name in names})


def _counts(problem: Problem, result: xr.Dataset) -> str:
    observed, masked = int(problem.observed.sum()), int(problem.excluded.sum())
    filled = int((result.filled.notnull() & ~result.observed).sum())
    left = problem.values.size - observed - masked - filled
    counts = {"masked": masked, "left unfilled": left}
    rest = "".join(f", {count:,} {what}" for what, count in counts.items() if count)
    return f"Cells: {observed:,} observed, {filled:,} filled{rest}."
