"""Find the regular lattice on which coordinates or dates lie."""

import datetime
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io.cf import holds_dates

# A coordinate may be off by this share of a step, beyond what its stored precision explains.
TOLERANCE = 0.005
# An axis is nearly regular if its steps all differ from their mean by at most the share STRETCH; or
# by at most JITTER, with no cell more than DISPLACEMENT steps off. Pressure levels are neither.
STRETCH, JITTER, DISPLACEMENT = 0.05, 0.2, 0.25
MOST_DATE_REFINEMENT = 100  # The usual time between dates spans at most this many cells.
_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}


@dataclass(frozen=True)
class Lattice:
    """Where ascending coordinates lie on a regular axis."""

    index: np.ndarray  # the cell of each coordinate
    step: float  # in days for dates
    error: float = 0.0  # the largest distance of a coordinate from its cell, in steps
    months: int = 0  # the step in calendar months, if it is such a step
    exact: bool = True  # whether rounding explains the error

    @property
    def size(self) -> int:
        """The number of cells, absent ones included."""
        return int(self.index[-1]) + 1


def as_numbers(values: np.ndarray, origin: object = None) -> np.ndarray:
    """Convert coordinates to float64. Dates become days since ``origin``, by default 1970."""
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if values.dtype.kind == "M":
        return as_numbers(values - (np.datetime64("1970-01-01") if origin is None else origin))
    if holds_dates(values):
        start = origin or values[0].replace(
            year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0
        )
        return np.array([(date - start).total_seconds() / 86400 for date in values])
    return values.astype(np.float64)


def unwrap_longitudes(values: np.ndarray) -> np.ndarray:
    """Remove the jump at the date line from longitudes, and keep their stored precision."""
    unwrapped = np.unwrap(values.astype(np.float64), period=360)
    return unwrapped.astype(values.dtype) if values.dtype.kind == "f" else unwrapped


def even_lattice(values: np.ndarray, name: str) -> Lattice:
    """Return the lattice of regular or nearly regular coordinates that have no absent cell.

    They may descend, and the step is signed.
    """
    lattice = _fit(values, np.arange(len(values))) or _nearly_regular(values)
    if lattice is None:
        steps = np.diff(as_numbers(values))
        raise ValueError(
            f"The coordinates of axis {name!r} are not evenly spaced: their steps run from "
            f"{steps.min():.6g} to {steps.max():.6g}; sort them, regrid the data, select one "
            "level, or pass spacing= to take them as even."
        )
    return lattice


def gappy_lattice(values: np.ndarray, name: str, counts: np.ndarray | None = None) -> Lattice:
    """Return the lattice of distinct ascending numbers or dates, of which some may be absent.

    ``counts`` says how many points have each coordinate. A few points that lie between the cells
    of all the others are refused, not taken as a sign of a finer, nearly empty lattice.
    """
    if len(values) == 1:
        return Lattice(np.zeros(1, int), 1.0)
    counts = np.ones(len(values)) if counts is None else counts
    dates = holds_dates(values)
    numbers = as_numbers(values, values[0]) if dates else as_numbers(values)
    if dates and (monthly := _monthly_lattice(values, numbers)) is not None:
        return monthly
    stored = values if values.dtype.kind == "f" else numbers
    gaps = np.diff(numbers)
    sizes, group = np.unique(np.round(np.log(gaps / gaps.min()) * 10), return_inverse=True)
    votes = np.bincount(group, np.minimum(counts[1:], counts[:-1]) ** 2, len(sizes))
    usual = float(np.median(gaps[group == votes.argmax()]))
    if (lattice := _fit_step(stored, usual)) is not None:
        # A date that is a day off was not rounded: it is another day.
        return replace(lattice, exact=lattice.error <= TOLERANCE) if dates else lattice
    phase = (numbers - numbers[np.flatnonzero(group == votes.argmax())[0]]) / usual
    stray = np.abs(phase - np.round(phase)) > TOLERANCE
    few_strays = 0 < counts[stray].sum() <= counts.sum() / 5
    # Any dates lie on the lattice of their shortest wait, if that is only a few seconds.
    too_fine = dates and gaps.min() < np.median(gaps) / MOST_DATE_REFINEMENT
    if not (few_strays or too_fine) and (lattice := _fit_step(stored, gaps.min())) is not None:
        return lattice
    if dates:
        return nearest_lattice(numbers)
    if (lattice := _nearly_regular(stored)) is not None:
        return lattice
    raise ValueError(
        f"The coordinates of axis {name!r} are not evenly spaced: {values[stray.argmax()]} is off "
        f"the regular grid with the usual step of {usual:.6g}; correct it or regrid the data."
    )


def nearest_lattice(times: np.ndarray) -> Lattice:
    """Put any ascending times on a lattice.

    Only a wait of about two steps or more between them skips cells.
    """
    waits = np.diff(times)
    ratios = waits / np.median(waits)
    cells = np.where(ratios < 1.75, 1, np.round(ratios)).astype(np.int64)
    index = np.concatenate([[0], np.cumsum(cells)])
    return Lattice(index, *_step_and_error(times, index), exact=False)


def all_coordinates(values: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Return the coordinates of all cells: those given, and the absent ones between them."""
    if lattice.size == len(values):
        return values
    offsets = np.arange(lattice.size) * lattice.step
    if not lattice.exact and (holds_dates(values) or values.dtype.kind == "m"):
        offsets = np.interp(np.arange(lattice.size), lattice.index, as_numbers(values, values[0]))
        offsets -= offsets[0]
    if lattice.months:
        full = _monthly_dates(values, lattice)
    elif values.dtype.kind in "Mm":
        unit, per_day = ("s", 86400) if lattice.step > 0.001 else ("us", 86400e6)
        full = values[0] + np.round(offsets * per_day).astype(f"m8[{unit}]")
    elif holds_dates(values):
        full = np.array(
            [values[0] + datetime.timedelta(seconds=round(day * 86400)) for day in offsets]
        )
    else:
        full = np.interp(np.arange(lattice.size), lattice.index, values)
        decimals = _decimals(values.astype(np.float64))
        if decimals is not None and 10.0**-decimals <= lattice.step * (1 + TOLERANCE):
            full = np.round(full, decimals)
        full = full.astype(values.dtype)
    full[lattice.index] = values
    return full


def _fit_step(values: np.ndarray, step: float) -> Lattice | None:
    gaps = np.diff(values.astype(np.float64))
    # Rounded coordinates make one gap a poor measure of the step, which would miscount long gaps.
    step = gaps[np.abs(gaps / step - 1) < 0.3].mean()
    cells = np.round(gaps / step)
    if cells.min() < 1 or cells.sum() > 2**62:
        return None
    return _fit(values, np.concatenate([[0], np.cumsum(cells.astype(np.int64))]))


def _fit(values: np.ndarray, index: np.ndarray) -> Lattice | None:
    """Fit a lattice by least squares. Return None if rounding does not explain the misfit."""
    numbers = values.astype(np.float64)
    step, error = _step_and_error(numbers, index)
    if not np.isfinite(error):
        return None
    decimals = _decimals(numbers)
    allowed = TOLERANCE
    if decimals is not None and 10.0**-decimals <= 0.15 * abs(step):
        allowed += 0.6 * 10.0**-decimals / abs(step)
    with np.errstate(over="ignore"):
        single = numbers.astype(np.float32)
    if values.dtype == np.float32 or (decimals != 0 and np.array_equal(single, numbers)):
        allowed += min(2 * float(np.spacing(np.abs(single).max())) / abs(step), 0.25)
    return Lattice(index, step, error) if error <= allowed else None


def _nearly_regular(values: np.ndarray) -> Lattice | None:
    numbers, index = values.astype(np.float64), np.arange(len(values))
    step, error = _step_and_error(numbers, index)
    if not np.isfinite(error):
        return None
    unevenness = np.abs(np.diff(numbers) / step - 1).max()
    near = unevenness <= STRETCH or (unevenness <= JITTER and error <= DISPLACEMENT)
    return Lattice(index, step, error, exact=False) if near else None


def _step_and_error(numbers: np.ndarray, index: np.ndarray) -> tuple[float, float]:
    """Return the least-squares step, and the largest displacement from its lattice in steps."""
    cells, offsets = index - index.mean(), numbers - numbers[0]
    step = float(cells @ offsets / (cells @ cells))
    if step == 0 or not np.isfinite(step):
        return step, np.inf
    error = np.abs(offsets - offsets.mean() - step * cells).max() / abs(step)
    return float(f"{step:.12g}"), float(error)


def _decimals(numbers: np.ndarray) -> int | None:
    """Return the number of decimals to which the numbers were rounded, if they were."""
    for decimals in range(9):
        if np.allclose(np.round(numbers, decimals), numbers, rtol=1e-14, atol=0):
            return decimals
    return None


def _date_index(dates: np.ndarray) -> pd.DatetimeIndex | xr.CFTimeIndex:
    return pd.DatetimeIndex(dates) if dates.dtype.kind == "M" else xr.CFTimeIndex(dates)


def _monthly_lattice(dates: np.ndarray, days: np.ndarray) -> Lattice | None:
    """Return the lattice of dates that fall at the same point of their months."""
    if np.diff(days).min() < 27:
        return None
    index = _date_index(dates)
    day, left = np.asarray(index.day), np.asarray(index.days_in_month - index.day)
    same_day = np.all((day == day.max()) | (left == 0))
    mid_month = np.all(np.abs(day - left) <= 3)
    if not (same_day or mid_month):
        return None
    months = np.asarray(index.year, np.int64) * 12 + np.asarray(index.month)
    if np.diff(months).min() < 1:
        return None
    step = int(np.gcd.reduce(np.diff(months)))
    month_days = _YEAR_DAYS.get(getattr(dates[0], "calendar", ""), 365.2425) / 12
    return Lattice((months - months[0]) // step, step * month_days, months=step)


def _monthly_dates(dates: np.ndarray, lattice: Lattice) -> np.ndarray:
    index = _date_index(dates)
    first, day = index[0], int(np.max(index.day))
    starts = [
        first.replace(year=first.year + month // 12, month=month % 12 + 1, day=1)
        for month in range(
            first.month - 1, first.month - 1 + lattice.size * lattice.months, lattice.months
        )
    ]
    lengths = _date_index(np.array(starts, dtype=dates.dtype)).days_in_month
    full = [start.replace(day=min(day, last)) for start, last in zip(starts, lengths, strict=True)]
    return np.array(full, dtype=dates.dtype)
