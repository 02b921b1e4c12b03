"""Whatever array the user holds in memory, as a labelled float64 array with NaN for gaps.

xarray carries attributes through arithmetic, so a valid range or a scale says nothing certain about
the values beside it. They are applied only to values that are still a file's own.
"""

import numbers
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io import cf, packing
from jaxce.io.limits import check_size
from jaxce.workflow.data.frames import frame_to_array

MOST_CELLS_REREAD = 2**26  # A larger file takes too long to compare; its encoding is then trusted.


def as_labelled(data: Any) -> xr.DataArray:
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
    data = with_gaps_as_nan(data)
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
            f"The Dataset has the variables {list(dataset.data_vars)}; pass one, as data[name]."
        )
    mapping = dataset[names[0]].attrs.get("grid_mapping")
    others = [name for name in dataset.data_vars if name != names[0]]
    return dataset.set_coords([n for n in others if n == mapping or cf.angle_of_name(n)])[names[0]]


def as_real_array(data: Any) -> np.ndarray:
    """A plain, masked or nested input in float64."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise ValueError(f"The data must be an array, not the text {str(data)!r}; use jaxce.read.")
    try:
        array = np.ma.asarray(data)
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


def with_gaps_as_nan(data: xr.DataArray) -> xr.DataArray:
    """The values in float64, with NaN wherever the attributes can be trusted to mark a gap."""
    attrs, given = data.attrs, np.asarray(data.values)
    values = packing.scaled_values(given, {})
    # Arithmetic, astype and where all drop the encoding that xarray gives a file's variable.
    from_file = "dtype" in data.encoding and bool(
        data.encoding.keys() & {"source", "original_shape", "preferred_chunks"}
    )
    packed = packing.scale_and_offset(attrs) != (1, 0)
    if from_file and (packed or attrs.keys() & {*packing.FILL_VALUES, "_Unsigned"}):
        return packing.unpack(data)
    marks = (*packing.FILL_VALUES, *packing.OTHER_GAP_MARKS)
    gaps = packing.marked_gaps(packing.with_declared_sign(given, attrs), attrs, marks)
    if given.dtype.kind in "iu" and (packed or "_Unsigned" in attrs):
        stored = packing.with_declared_sign(given, attrs)
        values = packing.scaled_values(stored, attrs)
        gaps |= packing.invalid_cells(stored, attrs, {}, ~np.any([*gaps.values()], 0))
        if (values != given).any():
            used = ", ".join(f"{key}={attrs[key]}" for key in packing.PACKING if key in attrs)
            warnings.warn(f"The integers were unpacked by their attributes {used}.", stacklevel=2)
    elif packed:
        scale, offset = packing.scale_and_offset(attrs)
        warnings.warn(
            f"The attributes scale_factor={scale:g} and add_offset={offset:g} were not applied, "
            "because these values are no longer a file's integers. If they are still packed, "
            "unpack them first.",
            stacklevel=2,
        )
    elif from_file:
        gaps |= gaps_left_by_xarray(data, values)
    return packing.with_gaps(data, values, gaps)


def gaps_left_by_xarray(data: xr.DataArray, values: np.ndarray) -> packing.Gaps:
    """The cells that ``jaxce.read`` makes gaps and xarray does not, unless values were changed."""
    storage = {**data.encoding, **data.attrs}
    dtype, present = np.dtype(data.encoding["dtype"]), ~np.isnan(values)
    scale, offset = packing.scale_and_offset(storage)
    stored = (values - offset) / scale
    if dtype.kind in "iu":
        stored = np.round(np.where(present, stored, 0))
        dtype = packing.with_declared_sign(np.zeros(0, dtype), storage).dtype
    elif dtype.kind != "f":
        return {}
    with np.errstate(invalid="ignore", over="ignore"):
        stored = stored.astype(dtype)
    found = packing.invalid_cells(stored, storage, data.encoding, present)
    suspects = np.asarray(data.values)[present & np.any([*found.values()], 0)]
    return found if suspects.size and are_in_source(suspects, data) else {}


def are_in_source(suspects: np.ndarray, data: xr.DataArray) -> bool:
    """Whether the array's file holds these values. A change in place leaves the encoding as it was.

    Where the file cannot be compared, its encoding is believed.
    """
    source = Path(str(data.encoding.get("source")))
    small = np.prod(data.encoding.get("original_shape", 0), dtype=float) <= MOST_CELLS_REREAD
    try:
        if small and source.is_file():
            with xr.open_dataset(source, engine="netcdf4", decode_times=False) as file:
                return bool(np.isin(suspects, file[data.name].values).all())
    except (OSError, KeyError, ValueError):
        pass
    return True
