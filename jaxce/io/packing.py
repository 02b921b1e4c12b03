"""Turn a file's stored numbers into values, by its sign, fill values, range, scale and offset."""

import functools
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxce.io.cf import link_crs
from jaxce.io.lazy import is_lazy

FILL_VALUES = ("_FillValue", "missing_value")
# Outside the CF conventions, so xarray leaves such cells as they are.
OTHER_GAP_MARKS = ("nodata", "nodatavals", "nodata_value", "no_data", "fill_value")
PACKING = ("scale_factor", "add_offset", "_Unsigned")
VALID_RANGE = ("valid_range", "valid_min", "valid_max")
STORAGE_ATTRIBUTES = (*FILL_VALUES, *PACKING, *VALID_RANGE, "actual_range", "grid_mapping")

Attributes = Mapping[Hashable, object]  # A file may store anything under a name.
# The cells that became gaps, by the words that say why.
Gaps = dict[str, np.ndarray]


def unpack(
    data: xr.DataArray, nodata: Iterable[float] = (), is_chunk: bool = False
) -> xr.DataArray:
    """Convert a variable as its file stores it to float64 values, with NaN for gaps.

    The file's fill value and the marks in ``nodata``, which may be stored or unpacked numbers, are
    masks. Cells that become gaps for any other reason are counted in a warning.
    """
    if is_lazy(data):
        each = functools.partial(
            unpack_chunk, attrs=dict(data.attrs), encoding=dict(data.encoding), nodata=tuple(nodata)
        )
        return with_gaps(data, data.data.map_blocks(each, meta=np.empty((0,) * data.ndim)), {})
    attrs, stored = data.attrs, with_declared_sign(np.asarray(data.values), data.attrs)
    values = scaled_values(stored, attrs)
    for mark in (*(attrs.get(key) for key in FILL_VALUES), *nodata):
        values[holds_mark(stored, mark, attrs)] = np.nan
    scale, offset = scale_and_offset(attrs)
    for mark in nodata if (scale, offset) != (1, 0) else ():
        values[np.abs(values - mark) <= abs(scale) / 2 * (stored.dtype.kind != "f")] = np.nan
    gaps = marked_gaps(stored, attrs, OTHER_GAP_MARKS)
    gaps |= invalid_cells(stored, attrs, data.encoding, ~np.isnan(values))
    return with_gaps(data, values, gaps, is_chunk)


def unpack_chunk(stored: np.ndarray, attrs: dict, encoding: dict, nodata: tuple) -> np.ndarray:
    """Unpack one chunk of a variable that has these attributes and this encoding."""
    chunk = xr.DataArray(stored, attrs=attrs)
    chunk.encoding = encoding
    return unpack(chunk, nodata, is_chunk=True).values


def with_gaps(
    data: xr.DataArray, values: np.ndarray, gaps: Gaps, is_chunk: bool = False
) -> xr.DataArray:
    """Give ``values`` the labels of ``data`` and NaN at these gaps, which a warning counts.

    A chunk's warning has no count, so that those of all chunks are one.
    """
    for reason, cells in gaps.items():
        if count := np.count_nonzero(cells & ~np.isnan(values)):
            some = "Some" if is_chunk else f"{count:,}"
            warnings.warn(f"{some} cell(s) are taken as gaps: {reason}.", stacklevel=3)
            values[cells] = np.nan
    result = data.copy(deep=False, data=values)
    result.attrs = {
        key: value
        for key, value in data.attrs.items()
        if key not in STORAGE_ATTRIBUTES and str(key).lower() not in OTHER_GAP_MARKS
    }
    result.encoding = {}
    return link_crs(result)


def with_declared_sign(stored: np.ndarray, attrs: Attributes) -> np.ndarray:
    """Give integers the sign that ``_Unsigned`` declares, for formats that have only one kind."""
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
    if kind is None or stored.dtype.kind not in "iu":
        return stored
    return stored.astype(f"{kind}{stored.dtype.itemsize}")


def scaled_values(stored: np.ndarray, attrs: Attributes) -> np.ndarray:
    """Return the stored numbers in float64, times the scale and plus the offset."""
    with np.errstate(invalid="ignore"):
        values = stored.astype(np.float64)
    values[np.isnan(values)] = np.nan  # R writes signalling NaNs, which warn at each operation.
    scale, offset = scale_and_offset(attrs)
    return values if (scale, offset) == (1, 0) else values * scale + offset


def scale_and_offset(attrs: Attributes) -> tuple[float, float]:
    """Return the scale and the offset that the attributes give, by default 1 and 0.

    Float32 attributes count as the decimals that their author wrote: 0.01, not 0.0099999998.
    """

    def decimal(key: str, default: int) -> float:
        return float(str(next(iter(numbers_in(attrs.get(key))), default)))

    return decimal("scale_factor", 1), decimal("add_offset", 0)


def marked_gaps(stored: np.ndarray, attrs: Attributes, names: Iterable[str]) -> Gaps:
    """Find the cells that hold the value of an attribute with one of these names, in any case."""
    names = {name.lower() for name in names}
    return {
        f"they hold the attribute {key}, {_shown(numbers_in(mark))}": holds_mark(
            stored, mark, attrs
        )
        for key, mark in attrs.items()
        if str(key).lower() in names
    }


def holds_mark(stored: np.ndarray, marks: object, attrs: Attributes) -> np.ndarray:
    """Mark where the stored numbers equal one of the marks, in the precision of their own type."""
    found = np.zeros(stored.shape, bool)
    for mark in numbers_in(marks):
        with np.errstate(invalid="ignore"):
            found |= stored == _in_type(mark, stored.dtype, attrs)
    return found


def invalid_cells(
    stored: np.ndarray, attrs: Attributes, encoding: Attributes, data: np.ndarray
) -> Gaps:
    """Return the cells of a file that were never written, or lie outside its valid range.

    ``data`` is true where the cell is not already known to be a gap.
    """
    gaps: Gaps = {}
    is_netcdf = "source" in encoding and "rasterio_dtype" not in encoding
    if is_netcdf and "_FillValue" not in attrs and stored.dtype.itemsize > 1:
        from netCDF4 import default_fillvals

        mark = default_fillvals.get(stored.dtype.str[1:])
        reason = f"they hold {mark:.8g}, netCDF's mark for cells that were never written"
        gaps[reason] = holds_mark(stored, mark, attrs)
    limits = numbers_in(attrs.get("valid_range"))
    if len(limits) != 2:
        limits = [next(iter(numbers_in(attrs.get(key))), None) for key in VALID_RANGE[1:]]
    if limits != [None, None]:
        reason = f"they lie outside the file's valid range, {_shown(limits, ' to ')}"
        gaps[reason] = _outside(stored, limits, attrs, data)
    return gaps


def _outside(stored: np.ndarray, limits: list, attrs: Attributes, data: np.ndarray) -> np.ndarray:
    """Mark the cells that lie outside the limits of the valid range.

    The conventions put limits in stored units, but some producers give them unpacked.
    """
    integers, nowhere = stored.dtype.kind in "iu", np.zeros(stored.shape, bool)
    given = [limit for limit in limits if limit is not None]
    low, high = (
        default if limit is None else _in_type(limit, stored.dtype, attrs)
        for limit, default in zip(limits, (-np.inf, np.inf), strict=True)
    )
    with np.errstate(invalid="ignore"):
        as_stored = (stored < low) | (stored > high) if low <= high else nowhere
    if not integers:
        return as_stored
    scale, offset = scale_and_offset(attrs)
    if (scale, offset) != (1, 0) and any(limit.dtype.kind == "f" for limit in given):
        values, slack = scaled_values(stored, attrs), abs(scale) / 2
        as_unpacked = (values < low - slack) | (values > high + slack)
        kept = [len(np.unique(stored[data & ~lost])) for lost in (as_stored, as_unpacked)]
        if any(limit % 1 for limit in given) or kept[1] > 2 * kept[0]:
            return as_unpacked
    if np.iinfo(stored.dtype).max < high < np.inf and low >= 0 and (data & (stored < 0)).any():
        warnings.warn(
            f"The valid range, {_shown(limits, ' to ')}, does not fit the file's signed type, and "
            'is ignored. If the negative values are not meant, give the variable _Unsigned="true".',
            stacklevel=4,
        )
        return nowhere
    return as_stored


def numbers_in(attribute: object) -> list:
    """Return the numbers in an attribute, each in its own type.

    Some producers write them as text.
    """
    if isinstance(attribute, str):
        words = re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", attribute)
        attribute = [int(word) if word.lstrip("+-").isdigit() else float(word) for word in words]
    items = np.ravel(np.asarray(attribute, object if isinstance(attribute, list | tuple) else None))
    return [np.asarray(item)[()] for item in items if np.asarray(item).dtype.kind in "fiu"]


def _in_type(number: np.generic, dtype: np.dtype, attrs: Attributes) -> Any:
    """Convert a mark or limit to the stored type.

    Under ``_Unsigned`` it may have the other sign.
    """
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return number.astype(dtype)
    if "_Unsigned" not in attrs or not {dtype.kind, number.dtype.kind} <= {"i", "u"}:
        return number
    other = np.iinfo(f"{'i' if dtype.kind == 'u' else 'u'}{dtype.itemsize}")
    same_bits = number.dtype == other.dtype or other.min <= number.item() < 0
    return number.astype(dtype) if same_bits else number


def _shown(numbers: list, between: str = ", ") -> str:
    return between.join("any" if number is None else f"{number:.8g}" for number in numbers)
