"""Whatever array the user holds, as a labelled Dask array in float64 with NaN for gaps."""

import functools
import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxce.io import cf, packing
from jaxce.io.lazy import in_chunks, is_lazy
from jaxce.workflow.data.labelled import (
    MOST_FLAGS,
    are_the_files_own,
    as_labelled,
    as_real_array,
    invalid_in_file,
    only_variable,
    with_gaps_as_nan,
    with_plain_dates,
)
from jaxce.workflow.data.layers import variables_as_bands
from jaxce.workflow.tiles.running import compute_all, task


def labelled_as(block: np.ndarray, attrs: dict, encoding: dict) -> xr.DataArray:
    """Give a chunk the attributes and the encoding that say how its array is stored."""
    data = xr.DataArray(block if block.dtype.kind in "fiub" else as_real_array(block), attrs=attrs)
    data.encoding = encoding
    return data


def decode_block(
    attrs: dict, encoding: dict, reasons: list[str], block: np.ndarray
) -> tuple[np.ndarray, packing.Gaps]:
    """Return a chunk's values, and those of its data that a file would hold invalid, by reason.

    Only those that are invalid for one of the ``reasons`` become gaps.
    """
    # Without a range and a file, nothing is decided from the values of this one chunk.
    marks = {key: value for key, value in attrs.items() if key not in packing.VALID_RANGE}
    storage = {("original_shape" if key == "source" else key): encoding[key] for key in encoding}
    values = with_gaps_as_nan(labelled_as(block, marks, storage), is_chunk=True).values
    if "dtype" not in storage or not storage.keys() & {"original_shape", "preferred_chunks"}:
        return values, {}
    present = ~np.isnan(values)
    invalid = invalid_in_file(labelled_as(block, attrs, encoding), values, present)
    for reason in reasons:
        values[invalid[reason]] = np.nan
    return values, {reason: cells & present for reason, cells in invalid.items()}


def values_of(attrs: dict, encoding: dict, reasons: list[str], block: np.ndarray) -> np.ndarray:
    """Return the values of ``decode_block``."""
    return decode_block(attrs, encoding, reasons, block)[0]


def suspects_in(attrs: dict, encoding: dict, reason: str, block: np.ndarray) -> tuple:
    """Return a few of a chunk's distinct invalid values, their number, and that of all data."""
    values, invalid = decode_block(attrs, encoding, [], block)
    suspects = block[invalid[reason]]
    return np.unique(suspects)[: MOST_FLAGS + 1], suspects.size, np.sum(~np.isnan(values))


def reasons_for_gaps(data: xr.DataArray, chunks: Any) -> list[str]:
    """Return which of a file's rules for invalid values still hold, as judged from all chunks.

    One chunk cannot tell. It may hold nothing but a flag, as over land, or only one cell of it.
    """
    reasons = []
    with warnings.catch_warnings(action="ignore"):
        rules = decode_block(data.attrs, data.encoding, [], np.zeros(1, data.dtype))[1]
    for reason in rules:
        look = functools.partial(suspects_in, data.attrs, data.encoding, reason)
        tasks = {place: task(look, chunks.blocks[place]) for place in np.ndindex(chunks.numblocks)}
        levels, counts, totals = zip(*compute_all(tasks, "Reading", False).values(), strict=True)
        distinct, count = np.unique(np.concatenate(levels)), sum(counts)
        sample = np.resize(distinct, min(count, 2 * len(distinct)))
        is_unread = not is_lazy(data) and not getattr(data.variable, "_in_memory", True)
        others = sum(totals) - count
        if count and (is_unread or are_the_files_own(sample, data, sample.size + others)):
            warnings.warn(f"{count:,} cell(s) are taken as gaps: {reason}.", stacklevel=6)
            reasons.append(reason)
    return reasons


def decoded(data: Any) -> xr.DataArray:
    """Do what ``as_labelled`` does, chunk by chunk and lazily. Several variables become bands.

    Infinite values are left for the survey to find.
    """
    if isinstance(data, xr.Dataset) and len(cf.candidate_variables(data)) > 1:
        return variables_as_bands(data, decoded).rename(None)  # Not that of the Dask array.
    data = only_variable(data) if isinstance(data, xr.Dataset) else data
    if not isinstance(data, xr.DataArray):
        data = xr.DataArray(data).rename(None) if hasattr(data, "dtype") else as_labelled(data)
    chunks = (data if is_lazy(data) else in_chunks(data)).data
    reasons = reasons_for_gaps(data, chunks)
    decode = functools.partial(values_of, data.attrs, data.encoding, reasons)
    with warnings.catch_warnings(action="ignore"):
        labels = as_labelled(xr.DataArray(np.zeros(1), attrs=data.attrs))
    lazy = chunks.map_blocks(decode, meta=np.empty((0,) * data.ndim))
    # Without a name of its own it would take that of the Dask array.
    result = xr.DataArray(lazy, data.coords, data.dims, attrs=labels.attrs).rename(data.name)
    return cf.link_crs(with_plain_dates(result))
