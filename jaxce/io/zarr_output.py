"""Write a Zarr store, whole or not at all."""

import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io.atomic import check_folder, check_replaceable
from jaxce.io.netcdf import as_cf
from jaxce.io.zarr import is_zarr


def write_zarr(dataset: xr.Dataset, path: Path, version: int) -> None:
    """Write what a netCDF file would hold, in this version of Zarr."""
    dataset = as_cf(dataset, compression={})
    for name, item in list(dataset.coords.items()):
        if item.dtype.kind == "U":  # Zarr 3 specifies only text of variable length.
            dataset.coords[name] = (item.dims, item.values.astype(np.object_), item.attrs)
    with warnings.catch_warnings():
        # xarray warns on opening a store without consolidated metadata, and zarr on writing them.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(path, mode="w-", zarr_format=version, consolidated=True)


def check_store(path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Raise an OSError now if a store could not be written at ``path`` later."""
    target = Path(path).expanduser().resolve()
    if target.exists():
        if not is_zarr(target):
            raise OSError(f"Cannot write {path}: it exists and is not a Zarr store.")
        check_replaceable(target, path, overwrite)
    check_folder(target.parent, path)


@contextmanager
def atomic_store(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Give a temporary path for a store, which becomes ``path`` if all goes well.

    An old store is moved aside, and is deleted only once the new one is in its place.
    """
    check_store(path, overwrite=overwrite)
    target, token = Path(path).expanduser().resolve(), secrets.token_hex(6)
    temporary, old = (target.with_name(f".{kind}-{token}.zarr") for kind in ("partial", "old"))
    try:
        yield temporary
        if target.exists():
            check_store(path, overwrite=overwrite)  # it may have appeared in the meantime
            target.rename(old)
        temporary.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in temporary, old:
            shutil.rmtree(leftover, ignore_errors=True)
