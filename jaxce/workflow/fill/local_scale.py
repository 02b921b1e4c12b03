"""The local scale: how much rougher or calmer a field is, place by place, than its model says.

Given the data, the gaps have the law ``Normal(mean, S K S)``. The mean and ``K`` are those of
kriging, and the diagonal ``S`` is the scale. docs/uncertainty.md explains the estimator.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from jaxce.covariance.kinds import Z_95
from jaxce.workflow.data.layers import TIME
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.innovations import Innovations
from jaxce.workflow.fill.spreading import spread

# The tuned numbers here gave about the best interval scores on observed cells of twenty scenes.
FEWEST_DATA = 40
# By default the scale is used only if one half of the innovations foretells the sizes of the other
# half by so many standard errors.
LEAST_EVIDENCE = 4.0
# As the data that inform it lie farther away, the scale fades towards 1 and widens for its doubt.
FADING, WIDENING = 0.23, 0.025
GAIN_OF_BOTH_HALVES, LARGEST_POWER = 1.15, 1.1  # All data foretell more than half of them do.
OTHER_LAYERS = 1.0  # The weight of the mean of all layers, beside a layer's own data.
PRIOR_DATA = 200  # With so many data, the overall size found counts as much as the model's.
CALMEST = 0.003  # The roughness that a flat place gets, as a share of the scene's.
MOST_CELLS_PER_POINT, MOST_LATTICE_CELLS = 64, 2**22
ROWS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Frame:
    """The maps on which a problem's scale is held: one for each layer, with these cells.

    Attributes:
        layers: For each layer axis that has its own maps, its number and its positions.
        origin, steps: The position of a map's first cell, and the size of its cells.
    """

    layers: dict[int, np.ndarray]
    origin: np.ndarray
    steps: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, problem: Problem, spacing: float = 1.0) -> "Frame":
        """Return a grid's own maps or, for points, maps whose cells have about their ``spacing``.

        It is in steps of the geometry's grid.
        """
        grid, kinds = problem.geometry.grid, problem.geometry.layers
        first, is_scattered = len(kinds), isinstance(problem, PointProblem)
        # Points seldom share their dates, so all dates share a map.
        own = (axis for axis, kind in enumerate(kinds) if not is_scattered or kind != TIME)
        layers, steps = {axis: grid.positions(axis) for axis in own}, np.array(grid.spacing[first:])
        if not isinstance(problem, PointProblem):
            return cls(layers, 0 * steps, steps, grid.shape[first:])
        places = problem.positions[:, first:]
        extents = np.ptp(places, axis=0) / steps
        most = min(MOST_CELLS_PER_POINT * len(places), MOST_LATTICE_CELLS)
        while np.prod(extents / spacing + 1) > most:
            spacing *= 1.2
        shape = tuple(int(size) + 1 for size in np.round(extents / spacing))
        return cls(layers, places.min(axis=0), steps * spacing, shape)

    @property
    def layer_count(self) -> int:
        """The number of maps."""
        return math.prod(map(len, self.layers.values()))

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest layer of positions ``(n, axes)``, and their indices ``(d, n)``."""
        layer = np.zeros(len(positions), int)
        for axis, own in self.layers.items():
            order = np.argsort(own)
            between = (own[order][1:] + own[order][:-1]) / 2
            layer = layer * len(own) + order[np.searchsorted(between, positions[:, axis])]
        return layer, ((positions[:, -len(self.shape) :] - self.origin) / self.steps).T


@dataclass(frozen=True, eq=False)
class LocalScale:
    """The factor ``overall * contrast ** exp(-FADING * r) * exp(widening * r)``, at remoteness r.

    Attributes:
        overall: The RMS of all innovations, which is 1 for a model that was fitted to them.
        log_contrast: The log of what the local innovations ask for beyond that, ``(layers, ...)``.
        remoteness: How far away those lie, in doublings of the data's spacing.
    """

    frame: Frame
    overall: float
    widening: float
    log_contrast: np.ndarray
    remoteness: np.ndarray

    def on_cells(self) -> np.ndarray:
        """Return the scale at all cells of the frame, ``(layers, *frame.shape)``."""
        return self._faded(self.log_contrast, self.remoteness)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Return the scale at positions ``(n, axes)`` on the geometry's grid."""
        layer, indices = self.frame.locate(positions)
        inside = np.clip(indices, 0, np.array(self.frame.shape)[:, None] - 1)
        contrast, remoteness = (
            scipy.ndimage.map_coordinates(maps, np.vstack([layer, inside]), order=1, mode="nearest")
            for maps in (self.log_contrast, self.remoteness)
        )
        beyond = np.linalg.norm(indices - inside, axis=0)
        return self._faded(contrast, np.log2(2.0**remoteness + beyond))

    def _faded(self, log_contrast: np.ndarray, remoteness: np.ndarray) -> np.ndarray:
        faded = log_contrast * np.exp(-FADING * remoteness)
        doubt = self.widening * np.minimum(remoteness, 1 / FADING)
        return self.overall * np.exp(faded + doubt, dtype=float)


def positions_of(problem: Problem, cells: np.ndarray) -> np.ndarray:
    """Return where cells or points of these numbers lie on the geometry's grid, ``(..., axes)``."""
    if isinstance(problem, PointProblem):
        return problem.positions[cells]
    indices = np.unravel_index(cells, problem.grid.shape)
    return np.stack([problem.grid.positions(a)[own] for a, own in enumerate(indices)], axis=-1)


def reaches(problem: Problem, cells: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return how far across the map each datum was predicted, in steps of the geometry's grid.

    That is the distance to its nearest neighbour at another site, or infinity if it has none.
    """
    first, grid = len(problem.geometry.layers), problem.geometry.grid
    places = positions_of(problem, np.arange(problem.grid.size))[:, first:] / grid.spacing[first:]
    axes, found = (places - places[0]).T.astype(np.float32, order="C"), []
    for part in np.array_split(cells, math.ceil(len(cells) / ROWS_AT_ONCE)):
        table = neighbours[part]
        squares = np.asarray(sum((axis[table] - axis[part, None]) ** 2 for axis in axes))
        found.append(np.min(squares, axis=1, where=squares > 0, initial=np.inf))
    return np.sqrt(np.concatenate(found))


def estimate_scale(problem: Problem, found: Innovations, always: bool = False) -> LocalScale | None:
    """Smooth the sizes of one scene's innovations, each over the distance across which it arose.

    The result is None if the data are too few or, unless it is wanted ``always``, if they show no
    sign of calm and rough parts.
    """
    cells = np.flatnonzero(np.isfinite(found.errors))
    sizes = np.abs(found.errors[cells])
    if len(cells) < FEWEST_DATA or not sizes.any():
        return None
    reach = reaches(problem, cells, found.neighbours)
    if not np.isfinite(reach).any():
        return None
    frame = Frame.of(problem, float(np.median(reach[np.isfinite(reach)])))
    cell_size = frame.steps[-1] / problem.geometry.grid.spacing[-1]
    levels = np.clip(np.log2(reach / cell_size) + 0.25, 0, 30).astype(np.int8)
    layer, indices = frame.locate(positions_of(problem, cells))
    indices = np.round(indices).astype(np.int32)

    # Two random halves are smoothed apart, so that each can be judged by the other.
    relative, half = sizes / sizes.mean(), np.random.default_rng(0).random(len(cells)) < 0.5
    values = np.stack([relative * half, half, relative * ~half, ~half], dtype=np.float32)
    sums = np.empty((frame.layer_count, 4, *frame.shape), np.float32)
    remoteness = np.empty((frame.layer_count, *frame.shape), np.float32)
    order = np.argsort(layer, kind="stable")
    firsts = np.searchsorted(layer[order], np.arange(1, frame.layer_count))
    for number, own in enumerate(np.split(order, firsts)):
        data = indices[:, own], levels[own], values[:, own]
        sums[number], remoteness[number] = spread(*data, frame.shape)
    sums += OTHER_LAYERS * sums.mean(axis=0) + np.float32(1e-30)
    at_data = sums[layer, :, *indices].T
    foretold = np.where(half, at_data[2] / at_data[3], at_data[0] / at_data[1])

    products = (relative - 1) * (foretold - foretold.mean())
    evidence = products.sum() / max(np.linalg.norm(products), 1e-300)
    if evidence < LEAST_EVIDENCE and not always:
        return None
    slope = products.mean() / max(foretold.var(), 1e-12)
    power = np.clip(GAIN_OF_BOTH_HALVES * slope, 0, LARGEST_POWER) * np.clip(evidence / 3, 0, 1)
    overall = float(np.sqrt(np.mean(sizes**2)))
    # The innovations' intervals have their best interval score at this level.
    widths = (foretold + CALMEST) ** power
    level = np.quantile(sizes / widths, 0.95, weights=widths, method="inverted_cdf")
    level = max(level / (Z_95 * overall), CALMEST) ** (len(cells) / (len(cells) + PRIOR_DATA))
    roughness = (sums[:, 0] + sums[:, 2]) / (sums[:, 1] + sums[:, 3]) + CALMEST
    log_contrast = np.float32(power) * np.log(roughness) + np.float32(np.log(level))
    return LocalScale(frame, overall, float(WIDENING * power), log_contrast, remoteness)
