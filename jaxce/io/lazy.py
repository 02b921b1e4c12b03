"""Arrays that Dask reads piece by piece, and that need not fit in memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import xarray as xr

from jaxce.io.options import require

READING_SIDE = 512  # Of a chunk. A window reads little beyond itself, and in few pieces.
_is_on: ContextVar[bool] = ContextVar("reading_lazily", default=False)


def dask_arrays() -> ModuleType:
    """Import ``dask.array``, or say how to install it."""
    require("dask", "Filling by tiles")
    return require("dask.array", "Filling by tiles")


def is_lazy(data: Any) -> bool:
    """Whether Dask holds this array or Dataset. Asking loads nothing, and imports no Dask."""
    if isinstance(data, xr.Dataset):
        return any(map(is_lazy, data.data_vars.values()))
    return data.chunks is not None if isinstance(data, xr.DataArray) else hasattr(data, "dask")


@contextmanager
def reading_lazily() -> Iterator[None]:
    """Make the readers of rasters, netCDF and Zarr give Dask arrays, and read no values."""
    dask_arrays()
    token = _is_on.set(True)
    try:
        yield
    finally:
        _is_on.reset(token)


def reads_lazily() -> bool:
    """Whether this is within ``reading_lazily``."""
    return _is_on.get()


def in_chunks(data: xr.DataArray) -> xr.DataArray:
    """Return a file's variable as a Dask array, whose chunks are whole chunks of the file."""
    stored, sides = data.encoding.get("preferred_chunks", {}), {}
    cells = float(READING_SIDE**2)  # Of a chunk, however many layers a stack has.
    for done, dim in enumerate(sorted(data.dims, key=data.sizes.__getitem__)):
        side, own = round(cells ** (1 / (data.ndim - done))), stored.get(dim, 1)
        sides[dim] = max(side // own, 1) * own
        cells /= max(min(sides[dim], data.sizes[dim]), 1)
    return data.copy(deep=False, data=data.variable.chunk(sides).data)
