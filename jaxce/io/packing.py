"""From stored numbers to values: scale, offset, fill values and valid ranges."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from jaxce.io.cf import link_crs

_GAP_MARKS = ("_FillValue", "missing_value")
_STORAGE_ATTRIBUTES = (
    *_GAP_MARKS,
    *("scale_factor", "add_offset", "_Unsigned", "valid_min", "valid_max", "valid_range"),
    *("actual_range", "grid_mapping"),
)


def unpack(data: xr.DataArray, nodata: Iterable[float] = ()) -> xr.DataArray:
    """The variable in float64, unpacked, with NaN for fill values and values that are not valid.

    It may be as stored, or already decoded by xarray, which leaves the valid range unapplied.
    ``nodata`` are further marks of a gap, either as stored or as unpacked.
    """
    attrs = data.attrs
    stored = np.asarray(data.values)
    signed = stored.dtype
    if str(attrs.get("_Unsigned")).lower() == "true" and signed.kind == "i":
        stored = stored.astype(f"u{signed.itemsize}")

    def as_stored(number: Any) -> np.ndarray:
        number = np.asarray(number)
        if stored.dtype != signed and number.dtype.kind == "i":
            return number.astype(signed).astype(stored.dtype)
        with np.errstate(over="ignore"):
            return number.astype(stored.dtype if stored.dtype.kind == "f" else np.float64)

    values = stored.astype(np.float64)
    values[np.isnan(values)] = np.nan  # R writes signalling NaNs, which warn at each operation
    for mark in [*(attrs[key] for key in _GAP_MARKS if attrs.get(key) is not None), *nodata]:
        values[np.isin(stored, as_stored(mark))] = np.nan
    values *= _decimal(attrs.get("scale_factor", 1.0))
    values += _decimal(attrs.get("add_offset", 0.0))

    packing = {**data.encoding, **attrs}
    scale = _decimal(packing.get("scale_factor", 1.0))
    offset = _decimal(packing.get("add_offset", 0.0))
    packed = (scale, offset) != (1.0, 0.0)
    integers = np.dtype(data.encoding.get("dtype", signed)).kind in "iu"
    slack = abs(scale) / 2 if packed and integers else 0.0
    for mark in nodata if packed else ():
        values[np.abs(values - mark) <= slack] = np.nan
    for side, limit in zip((-1.0, 1.0), _valid_limits(attrs), strict=True):
        if limit is None:
            continue
        bound = float(as_stored(limit))
        # A limit is in stored units, unless its type shows it to be in unpacked ones.
        if packed and not (integers and limit.dtype.kind == "f"):
            bound, side = bound * scale + offset, side * np.sign(scale)
        values[side * (values - bound) > slack] = np.nan

    result = data.copy(deep=False, data=values)
    result.attrs = {key: value for key, value in attrs.items() if key not in _STORAGE_ATTRIBUTES}
    result.encoding = {}
    return link_crs(result)


def _valid_limits(attrs: dict) -> list[np.ndarray | None]:
    """The least and greatest valid value; some producers write them as text."""

    def numbers(key: str) -> list:
        value = attrs.get(key, [])
        if isinstance(value, str):
            words = re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", value)
            value = [int(word) if word.lstrip("+-").isdigit() else float(word) for word in words]
        return list(np.ravel(value))

    if len(both := numbers("valid_range")) == 2:
        return both
    return [next(iter(numbers(key)), None) for key in ("valid_min", "valid_max")]


def _decimal(number: Any) -> float:
    """A float32 attribute as the decimal that its author wrote: 0.01, not 0.0099999998."""
    return float(str(np.ravel(number)[0]))
