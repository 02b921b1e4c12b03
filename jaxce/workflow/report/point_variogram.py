"""The variogram of scattered data and of their model, from one sample of pairs."""

import numpy as np
import scipy
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.compilation import compiled, workflow_settings
from jaxce.covariance import Covariance
from jaxce.measurement.precise_data import precise_data
from jaxce.scattered.entries import PointEntries
from jaxce.scattered.search import entries_of
from jaxce.scattered.sites import group_numbers
from jaxce.workflow.data.layers import TIME
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.report.panels import Variogram

RANDOM_PAIRS = 50_000
# Random pairs are seldom close, so some points are also paired with their nearest neighbours.
CENTRES, NEIGHBOURS = 2000, 7
MOST_PAIRS = RANDOM_PAIRS + CENTRES * NEIGHBOURS
BINS, FEWEST_PAIRS = 18, 8


@compiled
def semivariances(entries: PointEntries, first: AnyArray, second: AnyArray) -> Array:
    """Return half the variance that the model gives the difference within each pair of points."""
    among = entries.between(first, first) + entries.between(second, second)  # type: ignore[arg-type]
    return among / 2 - entries.between(first, second)  # type: ignore[arg-type]


def sample_pairs(places: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return distinct pairs ``(2, count)`` of points that share a group, both near and far."""
    random, count = np.random.default_rng(0), len(places)
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    first = random.integers(count, size=RANDOM_PAIRS)
    second = order[
        (np.cumsum(sizes) - sizes)[groups[first]] + random.integers(sizes[groups[first]])
    ]
    apart = np.column_stack([places, groups * 2 * (np.ptp(places, axis=0).sum() or 1)])
    tree = scipy.spatial.cKDTree(apart, balanced_tree=False, compact_nodes=False)
    centres = random.permutation(count)[:CENTRES]
    lags, near = tree.query(apart[centres], list(range(1, min(NEIGHBOURS, count) + 1)))
    # At longer lags these pairs would be those of isolated points alone.
    close = lags <= np.median(lags[:, -1])
    first, second = np.append(first, centres[close.nonzero()[0]]), np.append(second, near[close])
    kept = (first != second) & (groups[first] == groups[second])
    return np.unique(np.sort([first[kept], second[kept]], axis=0), axis=1)


def bin_numbers(distances: np.ndarray) -> np.ndarray:
    """Number bins of ascending distances. They widen with the distance, and have a few pairs."""
    starts = [0]
    for edge in np.searchsorted(distances, distances[-1] * np.linspace(0, 1, BINS + 1) ** 2):
        if starts[-1] + FEWEST_PAIRS <= edge <= len(distances) - FEWEST_PAIRS:
            starts.append(edge)
    return np.searchsorted(starts, np.arange(len(distances)), "right") - 1


def point_variograms(problem: PointProblem, cov: Covariance, bands: int) -> list[list[Variogram]]:
    """Compute the variogram of the first bands in space and, if places repeat, in time.

    The empirical one is that of the data less their least squares trend and less what their own
    errors add. The model's is averaged over the very same pairs, whatever their directions.
    """
    geometry, positions = problem.geometry, problem.positions
    space = list(range(len(geometry.layers), geometry.grid.ndim))
    time = [0] if TIME in geometry.layers else []
    periods = np.where(geometry.grid.periodic, geometry.grid.extent, np.inf)
    variances = np.zeros(len(positions)) if problem.error_sd is None else problem.error_sd[0] ** 2
    with workflow_settings(MOST_PAIRS):
        found = precise_data(problem.scenes(), problem.grid, problem.bands)
        residuals, precise = (np.asarray(each)[0] for each in found)
        entries = entries_of(cov, problem.placed(cov).sites)

        def curve(points: np.ndarray, along: list[int], fixed: list[int]) -> Variogram | None:
            groups = np.zeros(len(points), int)
            if fixed:
                groups = group_numbers(positions[points][:, fixed])
            if groups.max() >= len(points) / 2:  # Hardly any two share a date, or a place.
                if along == time:
                    return None
                groups = 0 * groups
            pairs = points[sample_pairs(positions[points][:, along], groups)]
            lags = np.abs(positions[pairs[0]] - positions[pairs[1]])
            distances = np.linalg.norm(np.minimum(lags, np.abs(periods - lags))[:, along], axis=1)
            if not len(distances):
                return None
            reach = max(distances.max() / 2, np.median(distances))
            order = np.argsort(distances)[: np.sum(distances <= reach)]
            (first, second), bins = pairs[:, order], bin_numbers(distances[order])
            padded = (np.resize(each, MOST_PAIRS).astype(np.int32) for each in (first, second))
            fitted = np.asarray(semivariances(entries, *padded))[: len(order)]
            squares = (residuals[first] - residuals[second]) ** 2
            empirical = (squares - variances[first] - variances[second]) / 2
            means = [
                np.bincount(bins, each) / np.bincount(bins)
                for each in (distances[order], empirical, fitted)
            ]
            units = {geometry.units[axis] for axis in along}
            name = ", ".join(str(geometry.dims[axis]) for axis in along)
            return Variogram(name, units.pop() if len(units) == 1 else "", *means)

        curves = []
        for band in range(bands):
            points = np.flatnonzero(precise & (problem.bands is None or problem.bands == band))
            views = [view for view in ((space, time), (time, space)) if view[0] and len(points) > 1]
            curves.append([own for view in views if (own := curve(points, *view)) is not None])
    return curves
