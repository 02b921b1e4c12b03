"""Whatever array the user holds in memory, as a labelled float64 array with NaN for gaps.

xarray carries attributes through arithmetic, so a valid range or a scale says nothing certain about
the values beside it. They are applied only to values that are still a file's own.
"""

import contextlib
import datetime
import numbers
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io import cf, packing
from jaxce.io.limits import check_size
from jaxce.workflow.data.frames import frame_to_array
from jaxce.workflow.data.input_types import Data, Layer

MOST_CELLS_REREAD = 2**26  # A larger file takes too long to compare with.
MOST_FLAGS = 8  # Distinct values outside a valid range that still look like a file's own flags.


def as_labelled(data: Data) -> xr.DataArray:
    """A float64 copy of any accepted input, with NaN for its gaps."""
    if isinstance(data, xr.Dataset):
        data = only_variable(data)
    elif isinstance(data, pd.Series) and data.index.nlevels == 1:
        data = xr.DataArray(data)
    elif isinstance(data, pd.Series | pd.DataFrame):
        data = frame_to_array(data)
    if not isinstance(data, xr.DataArray):
        data = xr.DataArray(as_real_array(data))
    if data.size == 0:
        raise ValueError(f"The data are empty: their shape is {data.shape}.")
    check_size(data.shape)
    if data.dtype.kind not in "fiub":
        data = data.copy(data=as_real_array(data.values))
    data = with_plain_dates(with_gaps_as_nan(data))
    if (infinite := np.isinf(data.values)).any():
        first = tuple(int(cell) for cell in np.unravel_index(infinite.argmax(), data.shape))
        raise ValueError(
            f"The data hold {infinite.sum():,} infinite value(s), the first at index {first}; "
            "mark gaps with NaN."
        )
    return data


def only_variable(dataset: xr.Dataset) -> xr.DataArray:
    """The one field of a Dataset, with its CRS, latitudes and longitudes as coordinates."""
    names = cf.candidate_variables(dataset)
    if len(names) != 1:
        raise ValueError(
            f"The Dataset has the variables {list(dataset.data_vars)}; pass one, as data[name]. "
            "They are bands only for a Separable covariance, or for fit and fill with none."
        )
    mapping = dataset[names[0]].attrs.get("grid_mapping")
    others = [name for name in dataset.data_vars if name != names[0]]
    return dataset.set_coords([n for n in others if n == mapping or cf.angle_of_name(n)])[names[0]]


def as_real_array(data: Data) -> np.ndarray:
    """A plain, masked or nested input in float64."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise ValueError(f"The data must be an array, not the text {str(data)!r}; use jaxce.read.")
    try:
        array: np.ma.MaskedArray = np.ma.asarray(data)
    except ValueError:
        raise ValueError("The data's rows are not all of one length.") from None
    check_size(array.shape)
    kind = array.dtype.kind
    if kind == "O" and all(
        item is None or isinstance(item, numbers.Real) for item in array.compressed()
    ):
        kind = "f"
    if kind not in "fiub" and "float" not in array.dtype.name:
        what = {"c": "complex numbers", "U": "text", "S": "text", "O": "text or other objects"}
        raise ValueError(f"The data must be real numbers, not {what.get(kind, array.dtype)}.")
    return np.ma.filled(array.astype(np.float64, copy=False), np.nan)


def as_layer(layer: Layer) -> Layer:
    """A mask, label map or covariate, decoded by the same rules as the data."""
    if isinstance(layer, pd.DataFrame):
        layer = frame_to_array(layer)
    if not isinstance(layer, xr.DataArray):
        return layer
    storage = {*packing.STORAGE_ATTRIBUTES, *packing.OTHER_GAP_MARKS} & layer.attrs.keys()
    return with_plain_dates(
        with_gaps_as_nan(layer) if storage and layer.dtype.kind in "fiu" else layer
    )


def with_plain_dates(data: xr.DataArray) -> xr.DataArray:
    """Periods and Python's dates as NumPy's. Times with a zone are put in UTC."""
    for dim in set(data.dims) & set(data.indexes):
        index = data.indexes[dim]
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        elif index.dtype == object and isinstance(index[0], datetime.date):
            index = pd.to_datetime(index, utc=True)
        if isinstance(index, pd.DatetimeIndex) and data[dim].dtype != np.dtype(index.values.dtype):
            data = data.assign_coords({dim: (dim, index.values, data[dim].attrs)})
    return data


def with_gaps_as_nan(data: xr.DataArray, is_chunk: bool = False) -> xr.DataArray:
    """The values in float64, with NaN wherever the attributes can be trusted to mark a gap."""
    attrs, encoding = data.attrs, data.encoding
    # Arithmetic, astype and where all drop the encoding that xarray gives a file's variable. A
    # change in place keeps it, but cannot have happened to values that were never loaded.
    from_file = "dtype" in encoding and bool(
        encoding.keys() & {"source", "original_shape", "preferred_chunks"}
    )
    unloaded = from_file and not getattr(data.variable, "_in_memory", True) and data.chunks is None
    given = np.asarray(data.values)
    stored = packing.with_declared_sign(given, attrs)
    values = packing.scaled_values(stored, applicable_packing(data, given, from_file, unloaded))
    gaps = packing.marked_gaps(stored, attrs, (*packing.FILL_VALUES, *packing.OTHER_GAP_MARKS))
    if not from_file:
        return packing.with_gaps(data, values, gaps, is_chunk)

    # xarray leaves Zarr 3's fill value, and marks gaps among whole days with the least integer.
    declared = [attrs.get(key) for key in packing.FILL_VALUES] + [
        encoding.get("fill_value") or None
    ]
    declared += [np.iinfo(np.int64).min] * (given.dtype == np.int64 and "_FillValue" in encoding)
    for mark in declared:
        values[packing.holds_mark(stored, mark, attrs)] = np.nan
    present = ~np.isnan(values)
    for reason, cells in invalid_in_file(data, values, present).items():
        suspects = given[cells & present]
        if suspects.size and (unloaded or are_the_files_own(suspects, data, int(present.sum()))):
            gaps[reason] = cells
    return packing.with_gaps(data, values, gaps, is_chunk)


def applicable_packing(
    data: xr.DataArray, given: np.ndarray, from_file: bool, unloaded: bool
) -> Mapping[Hashable, Any]:
    """The attributes whose scale and offset still apply to the values; a warning says if unsure."""
    attrs, integers = data.attrs, given.dtype.kind in "iu"
    signed = (packing.with_declared_sign(given, attrs) != given).any() if integers else False
    if packing.scale_and_offset(attrs) == (1, 0) and not signed:
        return attrs
    if unloaded or (from_file and not np.nansum(given % 1)):
        return attrs
    used = ", ".join(f"{key}={attrs[key]}" for key in packing.PACKING if key in attrs)
    if integers:
        warnings.warn(f"The integers were unpacked by their attributes {used}.", stacklevel=2)
        return attrs
    warnings.warn(
        f"The attributes {used} were not applied, because these values are no longer a file's "
        "integers. If they are still packed, unpack them first.",
        stacklevel=2,
    )
    return {}


def invalid_in_file(data: xr.DataArray, values: np.ndarray, present: np.ndarray) -> packing.Gaps:
    """The cells that ``jaxce.read`` would make gaps if the file held these unpacked ``values``."""
    storage, dtype = {**data.encoding, **data.attrs}, np.dtype(data.encoding["dtype"])
    if dtype.kind not in "fiu":
        return {}
    scale, offset = packing.scale_and_offset(storage)
    stored = (values - offset) / scale
    if dtype.kind != "f":
        stored = np.round(np.where(present, stored, 0))
        dtype = packing.with_declared_sign(np.zeros(0, dtype), storage).dtype
    with np.errstate(invalid="ignore", over="ignore"):
        return packing.invalid_cells(stored.astype(dtype), storage, data.encoding, present)


def are_the_files_own(suspects: np.ndarray, data: xr.DataArray, count: int) -> bool:
    """Whether these values, of ``count`` in all, are invalid in the file and not made by a change.

    Where the file cannot be compared, only a few repeated values count, as flags do.
    """
    source = Path(str(data.encoding.get("source")))
    small = np.prod(data.encoding.get("original_shape", 0), dtype=float) <= MOST_CELLS_REREAD
    decoded = not data.attrs.keys() & {*packing.PACKING, *packing.FILL_VALUES}
    if small and source.is_file():
        with (
            contextlib.suppress(OSError, KeyError, ValueError),
            xr.open_dataset(
                source, engine="netcdf4", decode_times=False, mask_and_scale=decoded
            ) as file,
        ):
            return bool(np.isin(suspects, file[data.name].values).all())
    flags = len(np.unique(suspects))
    return flags <= min(MOST_FLAGS, suspects.size / 2) and suspects.size < count
