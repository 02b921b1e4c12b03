"""``jaxce fill`` by tiles: from file to file, on workers, and resumed after an interruption."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import click

from jaxce.cli.fitting import status
from jaxce.cli.inputs import Inputs
from jaxce.cli.outputs import Outputs
from jaxce.cli.setup import use_compilation_cache
from jaxce.covariance import Covariance
from jaxce.io.atomic import new_folders
from jaxce.io.limits import check_size
from jaxce.io.options import require
from jaxce.workflow.data.writing import is_folder
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.options import FitOptions, split_keywords
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.fit.tiled_filling import fit_and_fill_tiles, pose_raster
from jaxce.workflow.tiles.filling import TiledFill
from jaxce.workflow.tiles.raster import refuse_with_tiles
from jaxce.workflow.tiles.running import Store, showing_progress
from jaxce.workflow.tiles.wanted import Limits

LOOPBACK = "127.0.0.1"


class TileFlags(NamedTuple):
    """The flags that ask for tiles."""

    tiles: int | None
    workers: int | None
    scheduler: str | None


def local_cluster(workers: int) -> Any:
    """Start so many processes, each for one tile at a time. All listen on loopback only."""
    distributed = require("distributed", "--workers")
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        # Without a dashboard each still serves its state, and by default on every interface.
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        worker_dashboard_address=f"{LOOPBACK}:0",
        memory_limit=0,  # Dask would pause a worker for memory that only its tile can free.
        silence_logs=logging.ERROR,
    )


@contextmanager
def computing_on(flags: TileFlags) -> Iterator[None]:
    """Give Dask the scheduler that the flags name. Without one, tiles are filled in turn."""
    with ExitStack() as stack:
        if flags.scheduler is None and (flags.workers or 1) == 1:
            stack.enter_context(require("dask", "--tiles").config.set(scheduler="synchronous"))
        else:
            distributed = require("distributed", "A cluster")
            cluster = flags.scheduler or stack.enter_context(local_cluster(flags.workers or 1))
            client = stack.enter_context(distributed.Client(cluster))
            if flags.scheduler is None:
                client.run(use_compilation_cache)
        yield


@contextmanager
def kept_work(output: str) -> Iterator[Store]:
    """Give the store of finished tiles, beside the output. It is removed once all has gone well."""
    target = Path(output).expanduser().resolve()
    folder = target.with_name(f"{target.name}.unfinished")
    with new_folders([folder]):
        yield Store(folder)
        for path in [*folder.glob(Store.PATTERN), *folder.glob(".partial-*")]:
            path.unlink()
    with suppress(OSError):  # It may be gone already, or hold files that are not ours.
        folder.rmdir()


def fill_tiles(
    given: Inputs,
    flags: TileFlags,
    limits: Limits,
    outputs: Outputs,
    filling: FillOptions,
    model: Fit | Covariance | None,
    estimating: dict[str, Any],
    progress: bool,
) -> int:
    """Fill data that were read lazily, with a saved fit or a covariance, and write the maps."""
    data, keywords, files = given
    if flags.workers is not None and flags.scheduler is not None:
        raise click.UsageError("Give either --workers or --scheduler, not both.")
    if os.environ.get("JAXCE_MAX_CELLS"):
        check_size(data.shape, bytes_per_cell=1e-9)  # Only the limit that the user set applies.
    is_table = not is_folder(outputs.path) and outputs.path.lower().endswith(".csv")
    is_mcmc = estimating.get("method") == "mcmc"
    refuse_with_tiles(**{"--plot": outputs.plot, "CSV output": is_table, "--method mcmc": is_mcmc})
    posing, others = split_keywords(keywords | estimating)
    covariance = None if isinstance(model, Fit) else model
    fitting = FitOptions.from_keywords(covariance, progress=progress, **others)
    if isinstance(model, Fit):
        raster = model._raster(data, **posing)
    else:
        raster = pose_raster(data, covariance, fitting, **posing)
    outputs.check(data, files, filling.draws)

    with kept_work(outputs.path) as store:
        if any(store.folder.glob(Store.PATTERN)):
            outputs.say(
                f"Resuming from {store.folder.name}, as far as data and flags are the same."
            )
        with computing_on(flags):
            if isinstance(model, Fit):
                filling = filling.as_chosen_by(model._setting)
                work = TiledFill.of(raster, flags.tiles, limits, filling, progress, store)
                result = model._fill_tiles(work, raster.trend, fitting.seed)
            else:
                request = raster, flags.tiles, limits, covariance, fitting, filling, store
                fitted, work, result = fit_and_fill_tiles(*request)
                if fitted is not None:
                    outputs.say(f"Fitted to a sample of the cells.\n{fitted.summary()}\n")
        outputs.say_counts(*work.survey.counts)
        sides = " x ".join(map(str, result.jaxce_tiles))
        outputs.say(
            f"Tiles: {len(work.wanted):,} of {sides} cells, {len(work.busy):,} of them kriged. "
            f"Their estimated error is {result.jaxce_tile_error:.1%} of an sd."
        )
        result.attrs["jaxce_converged"] = int(not status())
        # All that is left is to blend the finished tiles into one file.
        with computing_on(TileFlags(None, None, None)), showing_progress("Writing", progress):
            outputs.write(result, None, like=data)
    return status()
