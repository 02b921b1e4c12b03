"""The function ``study``, which runs a simulation study in chunks and keeps its checkpoint."""

import os
import warnings

import numpy as np
import numpy.typing as npt
import xarray as xr
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.devices import flat_mesh, padded_numbers
from jaxce.grid import Grid
from jaxce.io.checkpoint import Archive
from jaxce.measurement.observations import Trend
from jaxce.sampling.simulation import checked_count
from jaxce.studies.program import is_vectorised, results_of, shares
from jaxce.version import __version__
from jaxce.workflow.data.problem import ConvergenceWarning
from jaxce.workflow.report.progress import Progress
from jaxce.workflow.study.estimators import Descriptions
from jaxce.workflow.study.plan import Plan
from jaxce.workflow.study.table import Records, summary_table

FORMAT, VERSION = "jaxce-study", 2
DEVICE_BYTES, BYTES_PER_CELL, DENSE_MATRICES = 1e9, 4000, 8


def study(
    truth: Covariance,
    grid: Grid,
    estimators: Descriptions = "scoring",
    *,
    replicates: int = 100,
    gaps: str | npt.ArrayLike = "complete",
    missing: float = 0.25,
    model: Covariance | None = None,
    mean: ArrayLike = 0.0,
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
        mean: The mean of the data, as a number or an array.
        trend: What is estimated for that mean, as in ``jaxce.fit``; None if it is known.
        chunk_size: How many replicates are run in one go. The results do not depend on it.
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
    count, mesh = checked_count(replicates, "replicates"), flat_mesh(mesh)
    size = None if chunk_size is None else checked_count(chunk_size, "chunk_size")
    file = None if checkpoint is None else Archive(checkpoint, FORMAT, VERSION)
    with workflow_settings(grid.size), Progress(progress) as shown:
        plan = Plan.of(truth, grid, estimators, gaps, missing, model, mean, trend, seed)
        size = min(size or default_chunk(grid, mesh, plan.dense is not None), count)
        size += -size % shares(mesh)
        records = stored_records(file, plan)
        while (done := len(records["failed"])) < count:
            shown.bar.n = done
            shown.stage(f"Replicates, of {count}")
            numbers = padded_numbers(done, min(size, count - done), size)
            results = results_of(plan.experiment, list(map(plan.replicate, numbers)), mesh)
            new = plan.records(results[: count - done])
            records = {name: np.concatenate([old, new[name]]) for name, old in records.items()}
            if file:
                file.write({"run": plan.identity}, records)
    records = {name: rows[:count] for name, rows in records.items()}
    table = summary_table(records, list(plan.estimators), plan.slots, plan.true_values, plan.dense)
    warn_of_failures(table)
    return table.assign_attrs(
        truth=repr(truth), seed=plan.identity["seed"], jaxce_version=__version__
    )


def default_chunk(grid: Grid, mesh: Mesh, dense: bool) -> int:
    """Return how many replicates to run in one go.

    That is as many as fit into a gigabyte on each device or, on a CPU, a few seconds' worth.
    """
    need = grid.size * (BYTES_PER_CELL + dense * 8 * DENSE_MATRICES * grid.size)
    return shares(mesh) * int(np.clip(DEVICE_BYTES / need, 1, 256 if is_vectorised(mesh) else 10))


def stored_records(file: Archive | None, plan: Plan) -> Records:
    """Return the records that the checkpoint holds."""
    empty = plan.records([])
    if file is None or not file.header:
        return empty
    file.check(plan.version_1_identity if file.header["version"] == 1 else plan.identity)
    if not empty.keys() <= file.arrays.keys():
        raise file.refusal("is damaged")
    return {name: file.arrays[name] for name in empty}


def warn_of_failures(table: xr.Dataset) -> None:
    """Warn of failed replicates, since summaries of the others alone may flatter an estimator."""
    counts = [f"{n} of {label}" for label, n in table.failures.to_series().items() if n]
    if counts:
        warnings.warn(
            f"Of {table.sizes['replicate']} replicates, {' and '.join(counts)} failed, and are "
            "left out of the summaries. The variable 'failed' marks them.",
            ConvergenceWarning,
            3,
        )
