"""Which observed cells to hide, so that predicting them is as hard as filling the real gaps."""

import numpy as np

from jaxce.studies.gaps import cloud_depth
from jaxce.workflow.data.layers import TIME
from jaxce.workflow.data.problem import Problem

SHIFTS = 40
CLOUD_ROUNDS = 4  # The most clouds of other dates that one date gets.


def hidden_like_gaps(problem: Problem, fraction: float, random: np.random.Generator) -> np.ndarray:
    """Choose a ``fraction`` of the observed cells of each scene of a grid or a stack."""
    layers, gaps = problem.geometry.layers, ~problem.observed & ~problem.excluded
    hide = clouds_of_other_dates if TIME in layers else cells_to_hide
    pairs = zip(problem.observed, gaps, strict=True)
    return np.stack([hide(*pair, fraction, random, len(layers)) for pair in pairs])


def cells_to_hide(
    observed: np.ndarray,
    gaps: np.ndarray,
    fraction: float,
    random: np.random.Generator,
    layers: int = 0,
) -> np.ndarray:
    """Choose about a ``fraction`` of one scene's observed cells, in the shape of its own gaps.

    The gaps are moved elsewhere. If they cover too much there, whole regions of them are kept;
    if too little, they are moved again. A scene with hardly any gaps gets clouds. Its first
    ``layers`` axes move together, so that bands which share their gaps share the hidden cells too.
    """
    wanted, depth = round(fraction * observed.sum()), cloud_depth(observed.shape[layers:], random)
    covered = np.zeros_like(observed)
    for _ in range(SHIFTS):
        if covered.sum() < wanted:
            shift = [random.integers(size) for size in gaps.shape[layers:]]
            covered |= observed & np.roll(gaps, shift, tuple(range(layers, gaps.ndim)))
    return deepest(covered if covered.sum() >= wanted else observed, depth, wanted)


def deepest(cells: np.ndarray, depth: np.ndarray, count: int) -> np.ndarray:
    """Mark the ``count`` of these cells that lie deepest under a cloud."""
    candidates, kept = np.flatnonzero(cells), np.zeros_like(cells)
    kept.flat[
        candidates[np.argsort(-np.broadcast_to(depth, cells.shape).flat[candidates])[:count]]
    ] = True
    return kept


def clouds_of_other_dates(
    observed: np.ndarray,
    gaps: np.ndarray,
    fraction: float,
    random: np.random.Generator,
    layers: int = 1,
) -> np.ndarray:
    """Choose a ``fraction`` of a stack's observed cells, under the clouds of other dates.

    One date after another gets all the gaps of another date that has data, so that the hidden
    regions are as large as the real ones. A stack with too few gaps gets simulated clouds too.
    """
    space, wanted = tuple(range(1, observed.ndim)), round(fraction * observed.sum())
    hidden, dates = np.zeros_like(observed), np.flatnonzero(observed.any(space))
    clouds = gaps & observed.any(axis=0)  # Land is no cloud.
    cloudy = dates[clouds[dates].any(space)]
    for date in np.concatenate([random.permutation(dates) for _ in range(CLOUD_ROUNDS)]):
        left, others = wanted - hidden.sum(), cloudy[cloudy != date]
        if left > 0 and len(others):
            covered = observed[date] & ~hidden[date] & clouds[random.choice(others)]
            hidden[date] |= deepest(covered, cloud_depth(observed.shape[layers:], random), left)
    for number, date in enumerate(dates):
        # Each date takes its share of what is still to be hidden.
        seen = observed[dates[number:]] & ~hidden[dates[number:]]
        if (left := wanted - hidden.sum()) > 0 and seen[0].any():
            count = round(left * seen[0].sum() / seen.sum())
            hidden[date] |= deepest(seen[0], cloud_depth(observed.shape[layers:], random), count)
    return hidden
