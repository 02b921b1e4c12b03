"""Starting values and the box to search, from the data's own scales."""

import math
from typing import Any

import equinox as eqx
import numpy as np

from jaxce.arrays import concrete, namespace
from jaxce.covariance import Covariance
from jaxce.covariance.nonstationary import family_regions
from jaxce.estimate.moments import Moments
from jaxce.estimate.unknowns import Slot, Unknowns, ellipses, slots_of, without_redundant_variances
from jaxce.grid import Grid
from jaxce.measurement.observations import Observations

SHORTEST_RANGE = 0.02  # in cells: white noise
LONGEST_RANGE = 30.0  # in lengths of the grid: no longer told apart from infinity
SCALE_SEPARATION = 6.0  # between the starting ranges of the families in a sum


def starting_point(cov: Covariance, grid: Grid, scenes: Observations) -> tuple[Unknowns, Any]:
    """The unknowns of a model, and where to start."""
    check_estimable(scenes, len(slots_of(cov)))
    with np.errstate(invalid="ignore"):  # A fixed model may meet data without any variation.
        moments = Moments.of(scenes.columns[..., 0], scenes.observed, grid)
    xp, dtype = namespace(moments), scenes.columns.dtype
    template = without_redundant_variances(cov).with_params({})
    slots = slots_of(template)
    rows = [describe(slot, cov, grid, moments) for slot in slots]
    units, lower, upper, values = (
        xp.array([row[column] for row in rows], dtype) for column in range(4)
    )
    # An ellipse's two ranges share their unit and bounds, and its shape is within e^5 to 1.
    partner, is_shape = np.arange(len(slots)), np.zeros(len(slots), bool)
    for first, second, angle in ellipses(slots):
        partner[second], is_shape[[second, angle]] = first, True
    lower, upper = xp.where(is_shape, -2.5, lower), xp.where(is_shape, 2.5, upper)
    unknowns = Unknowns(template, units[partner], lower, upper, slots)
    start = unknowns.coordinates(values)
    # A start that the user gave outside the box widens it, except past the family's own limit.
    given = np.array([given_start(slot, cov) is not None for slot in slots], bool)
    lower = xp.where(given, xp.minimum(lower, start), lower)
    upper = xp.where(given, xp.maximum(upper, start), upper)
    unknowns = eqx.tree_at(lambda u: (u.lower, u.upper), unknowns, (lower, upper))
    return unknowns, xp.clip(start, lower, upper)


def check_estimable(scenes: Observations, count: int) -> None:
    """Refuse concrete data that cannot determine ``count`` covariance parameters."""
    known = concrete(scenes)
    if known is None or not count:
        return
    observed, needed = int(known.observed.sum()), count + known.ordinary.size + 1
    if observed < needed:
        raise ValueError(
            f"{observed} observed cell(s) are too few to estimate {needed - 1} parameters. Give "
            "the covariance's parameters and the mean as fixed values."
        )
    residuals = np.linalg.norm(known.columns[..., 0])
    if residuals <= 20 * np.finfo(known.columns.dtype).eps * np.linalg.norm(known.ordinary):
        raise ValueError(
            "The observed values are constant, or lie exactly on the trend, so there is no "
            "variation from which to estimate a covariance."
        )


def given_start(slot: Slot, cov: Covariance) -> float | None:
    """The user's ``init`` for a slot. One number serves all of a range's axes."""
    entry = cov.entries()[slot.name]
    starts = dict(cov.families()[entry.family].init)
    start = starts.get(entry.field, starts.get("nugget") if slot.kind == "nugget" else None)
    if start is None or np.ndim(start) == 0:
        return None if slot.kind == "shear" else start
    try:
        return float(np.asarray(start)[slot.index].item())
    except (IndexError, ValueError):
        raise ValueError(
            f"The start of {slot.name} does not have that parameter's shape."
        ) from None


def describe(slot: Slot, cov: Covariance, grid: Grid, moments: Moments) -> tuple[Any, ...]:
    """A slot's unit, the bounds of its coordinate, and its starting value."""
    xp, entries = namespace(moments), cov.entries()
    entry = entries[slot.name]
    ranged = [each.family for each in entries.values() if each.declaration.kind == "range"]
    regions = family_regions(cov)  # Only families that meet in a region share its variance.
    ranged = [other for other in ranged if regions[other] in (None, regions[entry.family] or 0)]
    unit: Any = 1.0
    if slot.kind == "variance":
        unit = moments.variance
        bounds, value = (math.log(1e-8), math.log(1e9)), unit / max(len(ranged), 1)
    elif slot.kind == "nugget":
        # The floor is far below what can be detected, and keeps a smooth model's matrix solvable.
        unit = 0.05 * moments.roughness
        floor = 1e-5 if unit.dtype == np.float64 else 1e-2
        bounds, value = (floor, xp.log1p(100 * moments.variance / unit)), 2 * unit
    elif slot.kind == "range":
        axes = slot.index[:1] or [a for a in range(grid.ndim) if grid.shape[a] > 1] or [0]
        unit = min(grid.spacing[axis] for axis in axes)
        longest = LONGEST_RANGE * max(grid.extent[axis] for axis in axes)
        bounds = (math.log(SHORTEST_RANGE), math.log(longest / unit))
        lengths = xp.stack([moments.lengths[axis] * grid.spacing[axis] for axis in axes])
        rank = ranged.index(entry.family) - (len(ranged) - 1) / 2
        value = xp.exp(xp.log(lengths).mean()) * SCALE_SEPARATION**rank
    elif slot.kind == "shear":
        unit, bounds, value = grid.spacing[slot.index[0]], (-100.0, 100.0), 0.0
    elif slot.kind == "angle":
        bounds, value = (-100.0, 100.0), 0.01
    else:
        search, value = entry.declaration.search, entry.declaration.start
        bounds = search if slot.kind == "real" else (math.log(search[0]), math.log(search[1]))
    given = given_start(slot, cov)
    return unit, *bounds, value if given is None else given
