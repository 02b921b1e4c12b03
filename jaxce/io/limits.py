"""The largest grid that is accepted, checked before anything is allocated."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import psutil

MAX_CELLS = 2**28  # 16,384 x 16,384
READING_BYTES_PER_CELL = 32  # the stored values, their float64 copy and the masks between them
_bytes_ahead: ContextVar[float] = ContextVar("bytes_ahead", default=READING_BYTES_PER_CELL)
_layers_ahead: ContextVar[tuple[int, ...]] = ContextVar("layers_ahead", default=())


@contextmanager
def reading_for(bytes_per_cell: float) -> Iterator[None]:
    """Make readers refuse a grid, from its header, if the work ahead would not fit in memory.

    That work needs ``bytes_per_cell`` for each cell.
    """
    token = _bytes_ahead.set(bytes_per_cell)
    try:
        yield
    finally:
        _bytes_ahead.reset(token)


@contextmanager
def reading_layers(count: int) -> Iterator[None]:
    """Make readers judge a grid, from its header, as one of so many that will be stacked."""
    token = _layers_ahead.set((*_layers_ahead.get(), count))
    try:
        yield
    finally:
        _layers_ahead.reset(token)


def check_size(
    shape: Sequence[int],
    *,
    max_cells: float | None = None,
    bytes_per_cell: float | None = None,
) -> None:
    """Refuse a grid that is beyond the largest accepted size or the machine's memory.

    Args:
        shape: The number of cells along each axis.
        max_cells: The largest number of cells. The default is the environment variable
            ``JAXCE_MAX_CELLS``, or else 16,384 x 16,384.
        bytes_per_cell: The memory that the work ahead needs for each cell; by default, reading.

    Raises:
        MemoryError: With the estimate and what to do.

    Example:
        >>> check_size((300, 500))
    """
    shape = (*_layers_ahead.get(), *shape)
    cells = math.prod(int(size) for size in shape)
    limit = _cell_limit(max_cells)
    needed = cells * (bytes_per_cell or _bytes_ahead.get())
    sizes = " x ".join(f"{int(size):,}" for size in shape if size != 1) or "1"
    estimate = f"A grid of {sizes} cells needs about {needed / 1e9:,.1f} GB"
    if cells > limit:
        raise MemoryError(
            f"{estimate} and is beyond the limit of {limit:,.0f} cells; check its coordinates, "
            "crop or coarsen it, or raise the limit with JAXCE_MAX_CELLS."
        )
    memory = machine_memory()
    if needed > memory:
        raise MemoryError(
            f"{estimate}, but this machine has {memory / 1e9:,.1f} GB; crop or coarsen it, "
            "or use a machine with more memory."
        )


def is_beyond_memory(cells: int, bytes_per_cell: float) -> bool:
    """Return whether ``check_size`` would refuse so many cells."""
    return cells > _cell_limit(None) or cells * bytes_per_cell > machine_memory()


def machine_memory() -> int:
    """Return the bytes that this process may use: the machine's, or its container's if less."""
    return min([psutil.virtual_memory().total, *_control_group_limits()])


def _cell_limit(max_cells: float | None) -> float:
    setting = max_cells if max_cells is not None else os.environ.get("JAXCE_MAX_CELLS") or MAX_CELLS
    try:
        limit = float(setting)
    except ValueError:
        limit = math.nan
    if not limit >= 1:
        name = "JAXCE_MAX_CELLS" if max_cells is None else "max_cells"
        raise ValueError(f"{name} must be a positive number, not {setting!r}.")
    return limit


def _control_group_limits(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """Yield the memory limits of this process's control groups (v1 and v2) and their parents."""
    groups = {Path()}
    for line in _contents(membership).splitlines():
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        groups.update([group, *group.parents])
    for group in groups:
        for file in root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes":
            if (limit := _contents(file)).isdigit():
                yield int(limit)


def _contents(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
