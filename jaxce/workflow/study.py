"""``study``."""

import operator
import os
import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.sharding import Mesh

from jaxce.compilation import everyday
from jaxce.covariance import Covariance
from jaxce.devices import flat_mesh, gathered, padded_numbers
from jaxce.embedding.choice import check_model
from jaxce.estimate.start import starting_point
from jaxce.estimate.unknowns import Slot
from jaxce.grid import Grid
from jaxce.observations import Trend, checked_mean, design_matrix
from jaxce.samplers import exact_sampler
from jaxce.simulation import checked_count, draw
from jaxce.solve.preconditioners import find_neighbours
from jaxce.studies.gaps import checked_design, is_random, observed_cells
from jaxce.studies.program import Experiment, Replicate, run_chunk
from jaxce.version import __version__
from jaxce.workflow.checkpoint import Archive, digest
from jaxce.workflow.problem import ConvergenceWarning, Problem, pose, seeded
from jaxce.workflow.progress import Progress
from jaxce.workflow.quadrature import provisional
from jaxce.workflow.screening import neighbour_count
from jaxce.workflow.study_estimators import Estimator, by_slot, named, prepare
from jaxce.workflow.study_table import Records, as_records, tabulate

FORMAT, VERSION = "jaxce-study", 1
DEVICE_BYTES, BYTES_PER_CELL, DENSE_MATRICES = 1e9, 4000, 8
WIDEST_BATCH = {"cpu": 4}  # A batch waits for its slowest fit, and a CPU gains little from width.


def study(
    truth: Covariance,
    grid: Grid,
    estimators: Any = "scoring",
    *,
    replicates: int = 100,
    gaps: Any = "complete",
    missing: float = 0.25,
    model: Covariance | None = None,
    mean: Any = 0.0,
    trend: Trend = "constant",
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """Simulate data sets, hide cells, run estimators on each, and tabulate their errors.

    Args:
        truth: The covariance to simulate from.
        estimators: One, a list, or a dict by label. Each is a ``method`` of ``jaxce.fit`` or
            "mcmc"; a dict of such a ``method`` and its options; or a JAX function of a key and the
            data that returns a dict of estimates, or an object with ``params`` as ``em`` does.
        gaps: "complete", "random", "disk", "clouds", or a mask that is true at the gaps.
        missing: The share of the cells that the named designs hide.
        model: The covariance to fit. By default ``truth`` with all its parameters unknown.
        mean: Of the data, as a number or an array.
        trend: What is estimated for that mean, as in ``jaxce.fit``; None if it is known.
        chunk_size: How many replicates run at once. The results do not depend on it.
        mesh: The devices to spread them over; by default all local ones.
        checkpoint: A file that keeps the finished chunks. The same call resumes from it, and
            more ``replicates`` extend it.

    Returns:
        By estimator and parameter: ``bias``, ``rmse``, the RMS ``difference_from_dense`` if
        "dense" is an estimator, the ``coverage`` of 95% intervals and, for MCMC, the mean
        ``lag_1_correlation`` and ``effective_sample_size``. They leave out the replicates that
        ``failed``. Each replicate's ``estimate``, ``stderr``, ``low`` and ``high`` are there too.

    Example:
        >>> table = study(jaxce.Exponential(1.0, 3.0), jaxce.Grid(50), "dense", replicates=4)
        >>> table.rmse.dims, table.parameter.values.tolist()
        (('estimator', 'parameter'), ['variance', 'range', 'mean'])
    """
    check_model(truth, grid)
    count, design = checked_count(replicates, "replicates"), checked_design(gaps, missing, grid)
    model = unknown(truth) if model is None else model
    check_model(model, grid, complete=False)
    mean, described = checked_mean(mean, np.zeros(grid.shape)), named(estimators)
    file = None if checkpoint is None else Archive(checkpoint, FORMAT, VERSION)
    mesh = flat_mesh(mesh, count)

    with everyday(grid.size), Progress(progress) as shown:
        (seed, key), sampler = seeded(seed), exact_sampler(truth, grid)

        def replicate(number: int) -> Replicate:
            observed = observed_cells(design, missing, grid, np.random.default_rng([seed, number]))
            found = find_neighbours(grid, observed, truth, count=neighbour_count(grid))
            return Replicate(np.int32(number), observed, jax.tree.map(np.asarray, found))

        first = replicate(0)
        pilot = posed(
            np.where(first.observed, mean + draw(sampler, key, None), np.nan), grid, mean, trend
        )
        model, terms = provisional(model, grid), {n: t[0] for n, t in pilot.terms().items()}
        slots = starting_point(model, grid, pilot.scenes()[1])[0].slots
        if not slots:
            raise ValueError("Every parameter of the model is fixed; leave some as None.")
        slots += tuple(Slot(name, (), "real") for name in terms)
        ready = {
            label: prepare(each, pilot, truth, model, slots) for label, each in described.items()
        }
        runs = tuple(each.run for each in ready.values())
        experiment = Experiment(key, sampler, mean, model, tuple(terms.items()), runs, grid)
        dense = next((n for n, each in ready.items() if is_dense(each)), None)
        size = checked_count(
            chunk_size or default_chunk(grid, mesh, dense is not None), "chunk_size"
        )
        size = min(size, count)
        size += -size % mesh.size

        run = {
            "truth": [repr(truth), digest(*jax.tree.leaves(truth))],
            "model": [repr(model), digest(*jax.tree.leaves(model))],
            "grid": digest(grid.shape, grid.spacing, grid.periodic),
            "gaps": [design, missing] if isinstance(design, str) else digest(design),
            "mean": [*terms, digest(mean, *terms.values())],
            "estimators": [[label, each.identity] for label, each in ready.items()],
            "seed": seed,
        }
        records = resumed(file, run, as_records([], len(ready), len(slots)))
        while (done := len(records["failed"])) < count:
            shown.bar.n = done
            shown.stage(f"Replicates, of {count}")
            numbers = padded_numbers(done, min(size, count - done), size)
            chunk = [
                replicate(n) if is_random(design) else first._replace(number=n) for n in numbers
            ]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *chunk)
            results = gathered(run_chunk(experiment, stacked, mesh, bool(os.environ.get("B"))))
            rows = [read(ready, results, place) for place in range(min(size, count - done))]
            new = as_records(rows, len(ready), len(slots))
            records = {name: np.concatenate([old, new[name]]) for name, old in records.items()}
            if file:
                file.write({"run": run}, records)

    records = {name: rows[:count] for name, rows in records.items()}
    true = by_slot(truth.params | true_coefficients(mean, terms, grid), slots)
    table = tabulate(records, list(ready), slots, true, dense)
    warn_of_failures(table)
    return table.assign_attrs(truth=repr(truth), seed=seed, jaxce_version=__version__)


def unknown(truth: Covariance) -> Covariance:
    """The same families with every parameter to be estimated."""
    blank = {0: lambda size: None, 1: lambda size: (None,) * size}
    blank[2] = lambda size: tuple((None,) * (i + 1) + (0.0,) * (size - i - 1) for i in range(size))
    shapes = {name: np.shape(value) for name, value in truth.params.items()}
    return truth.with_params({n: blank[len(s)](max(s, default=0)) for n, s in shapes.items()})


def posed(data: np.ndarray, grid: Grid, mean: np.ndarray, trend: Trend) -> Problem:
    """A data set of the study, checked as ``fit`` would check it."""
    if 1 in grid.shape:
        raise ValueError(f"The grid {grid.shape} has an axis of one cell; leave that axis out.")
    problem = pose(data, trend=trend, mean=mean if trend is None else None, spacing=grid.spacing)
    return replace(problem, geometry=replace(problem.geometry, grid=grid))


def is_dense(estimator: Estimator) -> bool:
    """Whether it is the dense maximum of the model as written."""
    run = estimator.run
    return getattr(run, "method", None) == "dense" and run.embedding is None


def default_chunk(grid: Grid, mesh: Mesh, dense: bool) -> int:
    """As many replicates as fit into a gigabyte on each device."""
    need = grid.size * (BYTES_PER_CELL + dense * 8 * DENSE_MATRICES * grid.size)
    widest = WIDEST_BATCH.get(mesh.devices[0].platform, 256)
    return mesh.size * int(np.clip(DEVICE_BYTES / need, 1, widest))


def resumed(file: Archive | None, run: dict[str, Any], empty: Records) -> Records:
    """The records that the checkpoint holds."""
    if file is None or not file.header:
        return empty
    file.check(run)
    if not empty.keys() <= file.arrays.keys():
        raise file.refusal("is damaged")
    return {name: file.arrays[name] for name in empty}


def read(estimators: dict[str, Estimator], results: tuple, place: int) -> list[dict[str, Any]]:
    """Each estimator's row for one replicate of a chunk."""
    own = jax.tree.map(operator.itemgetter(place), results)
    with np.errstate(all="ignore"):
        return [each.read(result) for each, result in zip(estimators.values(), own, strict=True)]


def true_coefficients(mean: np.ndarray, terms: dict[str, Any], grid: Grid) -> dict[str, float]:
    """The least squares coefficients of the true mean."""
    design = design_matrix(terms, grid, np.dtype(float))
    values = np.linalg.lstsq(design, np.broadcast_to(mean, grid.shape).ravel())[0]
    return dict(zip(terms, values, strict=True))


def warn_of_failures(table: xr.Dataset) -> None:
    """Summaries of the survivors alone may flatter an estimator."""
    counts = [f"{n} of {label}" for label, n in table.failures.to_series().items() if n]
    if counts:
        warnings.warn(
            f"Of {table.sizes['replicate']} replicates, {' and '.join(counts)} failed, and are "
            "left out of the summaries. The variable 'failed' marks them.",
            ConvergenceWarning,
            3,
        )
