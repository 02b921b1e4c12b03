"""The mask of a polygon, for irregular regions on a grid."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxce.grid import Grid, per_axis


def inside_polygon(
    vertices: ArrayLike, grid: Grid, *, origin: float | Sequence[float] = 0.0
) -> np.ndarray:
    """Return a mask of the cells of a 2-D grid that lie inside a polygon, by the even-odd rule.

    To fill only the polygon, pass ``mask=~inside_polygon(...)``.

    Args:
        vertices: Shape ``(corners, 2)``, in the order of the grid's axes. The last is joined to
            the first.
        origin: The position of cell (0, 0). Cell ``i`` lies at ``origin + i * spacing``.

    Example:
        >>> inside_polygon([(-0.5, -0.5), (2, -0.5), (-0.5, 2)], jaxce.Grid((2, 2))).tolist()
        [[True, True], [True, False]]
    """
    corners = np.asarray(vertices, float)
    if grid.ndim != 2:
        raise ValueError(f"A polygon needs a grid with 2 axes, not {grid.ndim}.")
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise ValueError(f"vertices must have shape (3 or more, 2), not {corners.shape}.")
    if not np.isfinite(corners).all():
        raise ValueError("vertices must be finite.")
    start = (corners - per_axis(origin, 2, "origin", float)) / grid.spacing
    end = np.roll(start, -1, axis=0)
    rows = np.arange(grid.shape[0])[:, None]
    row, edge = np.nonzero((start[:, 0] <= rows) != (end[:, 0] <= rows))
    along = (row - start[edge, 0]) / (end - start)[edge, 0]
    crossing = start[edge, 1] + along * (end - start)[edge, 1]
    crossings = np.zeros((grid.shape[0], grid.shape[1] + 1), np.int32)
    np.add.at(crossings, (row, np.clip(np.ceil(crossing), 0, grid.shape[1]).astype(int)), 1)
    return np.cumsum(crossings, axis=1)[:, :-1] % 2 == 1


polygon_mask = inside_polygon  # Its name in the first release.
