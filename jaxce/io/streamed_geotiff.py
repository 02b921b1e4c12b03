"""Write Dask arrays to a GeoTIFF chunk by chunk, and check that all of them arrived."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxce.io.lazy import dask_arrays

# GDAL's own cache would grow to a twentieth of the machine's memory.
SETTINGS = {"GDAL_CACHEMAX": 2**27, "GDAL_PAM_ENABLED": "NO"}
TILED = {"tiled": True, "blockxsize": 512, "blockysize": 512, "zlevel": 1}


class BandWriter:
    """One band of an open file, to which Dask assigns chunks. It notes a checksum of each."""

    def __init__(self, target: Any, number: int) -> None:
        self.target, self.number, self.checksums = target, number, dict[tuple, int]()

    def __setitem__(self, box: tuple[slice, slice], values: np.ndarray) -> None:
        window = tuple((cut.start, cut.stop) for cut in box)
        self.target.write(values, self.number, window=window)
        self.checksums[window] = checksum(values)


def checksum(values: np.ndarray) -> int:
    """Return a checksum of float64 values, in which all NaNs are alike."""
    return zlib.crc32(np.ascontiguousarray(np.where(np.isnan(values), np.inf, values)).data)


def stream_bands(target: Any, layers: Sequence[Any]) -> list[BandWriter]:
    """Write these maps as the bands of an open file. Work that they share is done once."""
    writers = [BandWriter(target, number) for number in range(1, len(layers) + 1)]
    dask_arrays().store(list(layers), writers, lock=False, scheduler="synchronous")
    return writers


def optimise_for_cloud(rasterio: ModuleType, path: Path) -> None:
    """Turn a GeoTIFF into a cloud-optimised one, with overviews."""
    from rasterio.shutil import copy

    plain = path.with_stem(f"{path.stem}-plain")
    try:
        path.replace(plain)
        options = {"compress": "deflate", "level": 1, "predictor": "yes", "bigtiff": "if_safer"}
        copy(plain, path, driver="COG", overview_resampling="nearest", **options)
    except rasterio._err.CPLE_BaseError as error:
        raise OSError(str(error)) from error
    finally:
        plain.unlink(missing_ok=True)


def check_written(rasterio: ModuleType, path: Path, writers: Sequence[BandWriter]) -> None:
    """Read the file back, since GDAL may close one on a full disk without raising an error."""
    with rasterio.open(path) as written:
        for window in writers[0].checksums:
            found = map(checksum, written.read(window=window))
            if list(found) != [writer.checksums[window] for writer in writers]:
                raise OSError("it does not hold what was written. Is the disk full?")
