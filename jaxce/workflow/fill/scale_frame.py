"""Where the data of a grid, a stack or points lie on the maps that hold their local scale."""

import math
from dataclasses import dataclass

import numpy as np

from jaxce.workflow.data.layers import TIME
from jaxce.workflow.data.point_problem import PointProblem
from jaxce.workflow.data.problem import Problem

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
