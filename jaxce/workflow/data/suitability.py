"""Warnings for data that a Gaussian field plainly does not describe.

Each check returns what it saw and what to do, or None. The thresholds leave a margin over real
scenes without that trouble: clouds, cities, terrain, sea temperatures and rounded readings.
"""

import itertools
import math
import warnings

import numpy as np

from jaxce.workflow.data.readings import Readings
from jaxce.workflow.data.transforms import apply_transform

CUSTOMARY_MARKS = [-99, -99.9, -99.99, -999, -999.9, -999.99, -999.25, -9999, -9999.9, -9999.99]
CUSTOMARY_MARKS += [-99999, -999999, -9999999, -32767, -32768, -(2**31), 1 - 2**31]
CUSTOMARY_MARKS += [999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535, 2**31 - 1]
FEWEST_CELLS = 50  # With fewer, any of these patterns can arise by chance.
FEW_CODES, MOST_CODES = 8, 40
PILE_SHARE = 0.05
LISTED_SPIKES, MOST_SPIKES = 5, 10_000


def warn_if_unsuitable(
    values: np.ndarray,
    transform: str | None,
    error_sd: np.ndarray | None = None,
    readings: Readings | None = None,
) -> None:
    """Give one warning for the gravest trouble in scenes ``(scenes, *shape)`` with NaN for gaps.

    ``error_sd`` has their shape, and is on the transformed scale. Data that have ``readings`` are
    spared the warnings which their family or their bounds answer.
    """
    if readings is not None and readings.bounds is None:
        return warn_of_sentinels(values)
    # Squares cannot be negative, so that transform already respects a bound at zero.
    bounds = [0.0] * (transform == "sqrt")
    if readings is not None and readings.bounds is not None:
        bounds += [readings.detection_limit or readings.bounds[0], readings.bounds[1]]
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    trouble = describe_sentinels(levels, counts)
    axes = tuple(range(1, values.ndim))
    constant = np.fmin.reduce(values, axes, keepdims=True) == np.fmax.reduce(
        values, axes, keepdims=True
    )
    if trouble is None and constant.any():
        # A dry day among separate scenes has its own mean, and says nothing of the others.
        values = np.where(constant, np.nan, values)
        levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if trouble is None and len(levels) > 1 and counts.sum() >= FEWEST_CELLS:
        trouble = (
            describe_class_codes(values, levels, counts)
            or describe_directions(values, levels)
            or (
                describe_offset_zeros(levels, counts) if transform == "log" and not bounds else None
            )
            or describe_pile_up(levels, counts, bounds)
            or describe_spikes(apply_transform(values, transform), error_sd)
        )
    if trouble is not None:
        warnings.warn(trouble, stacklevel=4)


def warn_of_sentinels(values: np.ndarray, subject: str = "") -> None:
    """Warn of a value that seems to mark gaps. ``subject`` names an array that is not the data."""
    trouble = describe_sentinels(*np.unique(values[np.isfinite(values)], return_counts=True))
    if trouble is not None:
        warnings.warn(f"{subject}: {trouble}" if subject else trouble, stacklevel=3)


def describe_sentinels(levels: np.ndarray, counts: np.ndarray) -> str | None:
    """Marks for gaps, such as -9999, at either end of the distinct ascending values ``levels``."""
    with np.errstate(over="ignore", invalid="ignore"):
        ends = np.unique(np.r_[0:3, -3:0] % max(len(levels), 1))[: len(levels)]
        near = np.isclose(levels[ends, None], CUSTOMARY_MARKS, rtol=1e-7).any(1)
    suspect = np.zeros(len(levels), bool)
    suspect[ends] = near | (np.abs(levels[ends]) >= 1e19)
    customary = suspect.copy()
    if len(levels) > MOST_CODES:
        # Any other mark, such as 0 among temperatures in kelvin, shows by being repeated.
        suspect[[0, -1]] |= counts[[0, -1]] >= np.maximum(5, counts[[1, -2]] + 1)
    if suspect.all():
        return None
    others, shares = levels[~suspect], np.cumsum(counts[~suspect]) / counts[~suspect].sum()
    low, high = others[np.searchsorted(shares, [0.01, 0.99])]
    distance = np.maximum(others[0] - levels, levels - others[-1])
    marks = suspect & (distance > np.where(customary, 0.5, 3.0) * (high - low))
    if not marks.any():
        return None
    flags = " ".join(f"--nodata={float(mark)!r}".removesuffix(".0") for mark in levels[marks])
    return (
        f"{counts[marks].sum():,} cell(s) hold {' or '.join(f'{m:.8g}' for m in levels[marks])}, "
        "far from all other values; if that marks a gap, set those cells to NaN or read the file "
        f"with {flags}"
    )


def describe_class_codes(values: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> str | None:
    """A few whole numbers; or a few dozen that form patches and border each other in any order."""
    if len(levels) > MOST_CODES or (levels % 1).any() or counts.sum() < 10 * len(levels):
        return None
    if len(levels) > FEW_CODES:
        ranks = np.where(np.isnan(values), np.nan, np.searchsorted(levels, values))
        steps = neighbour_steps(ranks)
        if (steps == 0).sum() < 0.6 * len(steps) or (steps > 1).sum() < 0.6 * (steps > 0).sum():
            return None
    shown = ", ".join(f"{level:g}" for level in levels[:FEW_CODES])
    return (
        f"The data take only {len(levels)} distinct values ({shown}"
        f"{', ...' * (len(levels) > FEW_CODES)}), like class codes, and the fill will lie between "
        'them. For counts, use family="poisson". For classes, fill a map of 0 and 1 for each class '
        'with family="bernoulli", and take the largest.'
    )


def describe_directions(values: np.ndarray, levels: np.ndarray) -> str | None:
    """Values that span one turn, with neighbours a whole turn apart more often than half a turn."""
    for turn in 360.0, 2 * math.pi:
        ends = np.array([levels[0], levels[-1]]) / turn
        if not any(np.abs(ends - whole).max() < 0.03 for whole in ([0, 1], [-0.5, 0.5])):
            continue
        steps = neighbour_steps(values) / turn
        wraps = int((steps > 0.85).sum())
        if wraps >= 5 and wraps > 0.5 * (np.abs(steps - 0.5) < 0.075).sum():
            return (
                f"The data look like directions that wrap at {turn:.4g}: {wraps:,} pairs of "
                "neighbours differ by nearly a whole turn, and the fill between them will point "
                "the wrong way. Fill the sine and the cosine, and join them with arctan2."
            )
    return None


def describe_offset_zeros(levels: np.ndarray, counts: np.ndarray) -> str | None:
    """A tiny least value, which the logarithm turns into a cliff."""
    median = levels[np.searchsorted(np.cumsum(counts[1:]), counts[1:].sum() / 2) + 1]
    if counts[0] < max(3, 2 * counts[1]) or levels[0] > median / 200:
        return None
    return (
        f"{counts[0]:,} cells pile up at {levels[0]:g}, as when an offset is added to zeros. Their "
        "logarithm lies far below the others, so the fill can be orders of magnitude too large. "
        'Leave the offset out, and give bounds=(0, None); transform="sqrt" often suits such data.'
    )


def describe_pile_up(levels: np.ndarray, counts: np.ndarray, respected: list[float]) -> str | None:
    """A least or greatest value, not a ``respected`` one, that is far commoner than the next."""
    piles, bounds = [], ["None", "None"]
    for end, beside, side in (0, counts[1:4], "least"), (-1, counts[-4:-1], "greatest"):
        if levels[end] in respected:
            bounds[end] = f"{levels[end]:.8g}"
        elif counts[end] >= max(10, PILE_SHARE * counts.sum(), 2 * beside.max()):
            piles.append(f"{counts[end] / counts.sum():.0%} at their {side} value, {levels[end]:g}")
            bounds[end] = f"{levels[end]:.8g}"
    if not piles:
        return None
    return (
        f"The data pile up at a bound: {', and '.join(piles)}. A Gaussian field knows no bound, so "
        "the fill can pass it and sd is too wide beside it. Give "
        f'bounds=({", ".join(bounds)}) or, for counts, family="poisson".'
    )


def describe_spikes(values: np.ndarray, error_sd: np.ndarray | None = None) -> str | None:
    """Single cells that stand out from their neighbours far more than any others do."""
    cells, heights = find_spikes(values)
    if error_sd is not None:  # A spike that its own error accounts for spoils nothing.
        unexplained = heights > 5 * error_sd[tuple(cells.T)]
        cells, heights = cells[unexplained], heights[unexplained]
    if not len(cells):
        return None
    shown = cells[:LISTED_SPIKES, int(len(values) == 1) :].tolist()
    return (
        f"{len(cells):,} cell(s) are spikes, up to {heights.max():.3g} away from their neighbours: "
        f"at index {', '.join(str(tuple(cell)) for cell in shown)}"
        f"{', ...' * (len(cells) > LISTED_SPIKES)}. They spoil the fitted covariance and so the "
        'whole fill; if they are errors, use family="student", set them to NaN or mask them.'
    )


def find_spikes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the spikes: their indices, and their distances from their neighbours' median.

    A spike is tall beside the scene's large steps and beside the spread of its own neighbours. And
    there is a clear break between the spikes and all other cells, which real heavy tails lack.
    """
    axes = range(max(values.ndim - 2, 1), values.ndim)  # Layers may differ in level and in scale.
    steps = neighbour_steps(values)
    large_step = np.quantile(steps, 0.95) if len(steps) else 0.0
    steepest = np.zeros(values.shape)
    for axis, shift in itertools.product(axes, (-1, 1)):
        steepest = np.fmax(steepest, np.abs(values - np.roll(values, shift, axis)))
    flat = np.flatnonzero(steepest > 1.5 * large_step)
    flat = flat[np.argsort(-steepest.flat[flat])[:MOST_SPIKES]]
    cells = np.column_stack(np.unravel_index(flat, values.shape))

    reach = range(-1, 2) if len(axes) == 2 else range(-3, 4)
    offsets = np.array([each for each in itertools.product(reach, repeat=len(axes)) if any(each)])
    places = cells[:, None] + np.pad(offsets, ((0, 0), (axes[0], 0)))
    inside = ((places >= 0) & (places < values.shape)).all(-1)
    around = np.where(inside, values[tuple(np.moveaxis(places % values.shape, -1, 0))], np.nan)
    judged = np.isfinite(around).sum(1) >= 3
    if large_step == 0 or not judged.any():
        return cells[:0], np.zeros(0)
    cells, around = cells[judged], around[judged]
    middle = np.nanmedian(around, axis=1)
    heights = np.abs(values[tuple(cells.T)] - middle)
    # At a cliff or in a rough patch the neighbours disagree among themselves, which excuses a part.
    excess = heights - 2 * np.nanmedian(np.abs(around - middle[:, None]), axis=1)
    order = np.argsort(-excess)
    cells, heights, excess = cells[order], heights[order], excess[order]
    following = np.maximum(np.append(excess[1:], 0), large_step / 2)
    breaks = np.flatnonzero((excess > 3 * large_step) & (excess > 2.5 * following))
    count = breaks[-1] + 1 if len(breaks) else 0
    return cells[:count], heights[:count]


def neighbour_steps(values: np.ndarray) -> np.ndarray:
    """The absolute differences between observed neighbours along the last two axes of scenes."""
    axes = range(max(values.ndim - 2, 1), values.ndim)
    steps = np.concatenate([np.abs(np.diff(values, axis=axis)).ravel() for axis in axes])
    return steps[np.isfinite(steps)]
