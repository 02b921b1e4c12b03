"""Hand tasks to Dask, show their progress, and keep their results for a run that is resumed."""

import functools
import hashlib
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
from tqdm import tqdm

from jaxce.io.atomic import atomic_path
from jaxce.io.options import require
from jaxce.version import __version__
from jaxce.workflow.report.progress import DELAY

Key = TypeVar("Key", bound=Hashable)
BAR = "{desc}: {n} of {total} tiles [{elapsed} so far, {remaining} left]"
SHARE_BAR = "{desc}: {percentage:.0f}% [{elapsed} so far, {remaining} left]"


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the task that calls a function, once its Dask arrays and tasks are computed.

    Bind all other arguments with ``functools.partial``, so that Dask does not take them apart.
    """
    return require("dask", "Filling by tiles").delayed(function, pure=False)(*arguments)


def new_bar(total: int | None, description: str, layout: str, progress: bool) -> tqdm:
    """Return a bar whose time left comes from the mean speed, since tiles differ much in cost."""
    shown = {"disable": not progress, "delay": DELAY, "leave": False, "smoothing": 0}
    return tqdm(total=total, desc=description, bar_format=layout, **shown)


def compute_all(tasks: dict[Key, Any], description: str, progress: bool) -> dict[Key, Any]:
    """Compute the tasks on the scheduler that Dask has been given, and show the time left."""
    import dask
    from dask.callbacks import Callback

    distributed = sys.modules.get("distributed")
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    with new_bar(len(tasks), description, BAR, progress) as bar:
        if distributed is not None and isinstance(client, distributed.Client):
            futures = client.compute(list(tasks.values()))
            try:
                for future in distributed.as_completed(futures):
                    if future.status == "error":
                        future.result()
                    bar.update()
                results = client.gather(futures)
            except distributed.KilledWorker as error:
                raise RuntimeError(
                    "Several workers died on one tile, most likely for want of memory. Use "
                    "smaller tiles, or fewer workers on each machine."
                ) from error
            finally:
                client.cancel(futures)
        else:
            keys = {each.key for each in tasks.values()}
            with Callback(posttask=lambda key, *_: bar.update(key in keys)):
                results = dask.compute(*tasks.values())
    return dict(zip(tasks, results, strict=True))


@contextmanager
def showing_progress(description: str, progress: bool) -> Iterator[None]:
    """Show the time left of the computations that Dask has begun in this process."""
    from dask.callbacks import Callback

    with new_bar(None, description, SHARE_BAR, progress) as bar:

        def extend(_: object, state: dict) -> None:
            bar.total = bar.n + len(state["ready"]) + len(state["waiting"])

        with Callback(start_state=extend, posttask=lambda *_: bar.update()):
            yield


def save_result(path: Path, function: Callable[..., np.ndarray], *arguments: Any) -> None:
    """Call the function, and write its result whole or not at all."""
    result = function(*arguments)
    try:
        with atomic_path(path, overwrite=True) as temporary:
            np.save(temporary, result)
    except OSError as error:
        raise OSError(
            f"Cannot keep a finished tile in {path.parent}: {error.strerror or error}. If the disk "
            "is full, make room and run the same command again; it will go on from here."
        ) from error


@dataclass(frozen=True)
class Store:
    """A folder for finished work. Names start with a hash of all that the work depends on."""

    PATTERN: ClassVar[str] = "[0-9a-f]" * 16 + "-*"

    folder: Path
    key: str = __version__

    def given(self, *facts: object) -> "Store":
        """Return the store of work that depends on these facts too."""
        return replace(self, key=hashlib.sha256(repr((self.key, facts)).encode()).hexdigest()[:16])

    def path(self, name: str) -> Path:
        """Return the file of this name."""
        return self.folder / f"{self.key}-{name}"

    def finish(
        self, name: str, calls: dict[Any, tuple], description: str, progress: bool
    ) -> dict[Any, Path]:
        """Make each tile's call, a function and its arguments, unless its result is here.

        Return the files of all results.
        """
        paths = {tile: self.path(f"{name}-{tile[0]}-{tile[1]}.npy") for tile in calls}
        tasks = {
            tile: task(functools.partial(save_result, paths[tile], function), *arguments)
            for tile, (function, *arguments) in calls.items()
            if not paths[tile].exists()
        }
        compute_all(tasks, description, progress)
        if not all(path.exists() for path in paths.values()):
            raise OSError(f"The workers wrote to another {self.folder}; they must share its disk.")
        return paths
