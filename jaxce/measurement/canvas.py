"""Small scenes in the corner of a grid of standard size, whose further cells are gaps.

That changes no result, and scenes of different shapes then share their compiled programs.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxce import thresholds
from jaxce.arrays import AnyArray
from jaxce.grid import Grid
from jaxce.measurement.neighbours import Neighbours
from jaxce.measurement.observations import Observations
from jaxce.protocols import Measurement

TERMS = 6  # Those of a quadratic trend in two dimensions.


@dataclass(frozen=True)
class Canvas:
    """A grid of standard size around a scene's own. Its methods run on the host.

    The arrays that they take may have further first axes, such as one of scenes.
    """

    own: Grid
    grid: Grid

    @classmethod
    def around(cls, own: Grid, movable: bool = True) -> "Canvas":
        """Return the smallest canvas that holds this grid.

        It is the grid itself if that is too large for any, or if the scene is not ``movable``.
        """
        sides = [
            side for side in thresholds.CANVAS_SIDES.get(own.ndim, ()) if side >= max(own.shape)
        ]
        return cls(own, Grid((sides[0],) * own.ndim, own.spacing) if sides and movable else own)

    @property
    def cells(self) -> np.ndarray:
        """The flat number on the canvas of each of the scene's cells."""
        numbers = np.arange(self.grid.size, dtype=np.int32).reshape(self.grid.shape)
        return self.cut(numbers).ravel()

    def renumber(self, cells: AnyArray) -> AnyArray:
        """Turn flat numbers of the scene's cells into those on the canvas."""
        return cells if self.grid is self.own else self.cells[np.asarray(cells)]

    def cut(self, maps: AnyArray) -> np.ndarray:
        """Take the scene's corner from maps with the canvas's shape."""
        further = (slice(None),) * (np.ndim(maps) - self.own.ndim)
        return np.asarray(maps)[further + tuple(slice(size) for size in self.own.shape)]

    def spread(
        self, values: AnyArray, axis: int = -1, elsewhere: np.ndarray | float = 0
    ) -> np.ndarray:
        """Put values that have the scene's flat cells along ``axis`` on those of the canvas."""
        if self.grid is self.own:
            return np.asarray(values)
        values = np.moveaxis(np.asarray(values), axis, -1)
        result = np.full((*values.shape[:-1], self.grid.size), elsewhere, values.dtype)
        result[..., self.cells] = values
        return np.ascontiguousarray(np.moveaxis(result, -1, axis))

    def measurement(self, cells: Measurement) -> Measurement:
        """Move a measurement by ``Cells`` to the canvas."""
        return cells if self.grid is self.own else jax.tree.map(self.spread, cells)

    def observations(self, scene: Observations) -> Observations:
        """Move data that were measured by ``Cells`` to the canvas."""
        if self.grid is self.own:
            return scene
        measurement, columns = self.measurement(scene.measurement), self.spread(scene.columns, -2)
        return jax.device_put(replace(scene, measurement=measurement, columns=columns))  # type: ignore[arg-type]

    def neighbours(self, found: Neighbours) -> Neighbours:
        """Renumber neighbours. The further cells have none, and come last in the order."""
        if self.grid is self.own:
            return found
        cells, numbers = self.cells, np.arange(self.grid.size, dtype=np.int32)
        table = self.spread(cells[np.asarray(found.table)], -2, numbers)
        own_order, further = cells[np.asarray(found.order)], np.delete(numbers, cells)
        further = np.broadcast_to(further, (*own_order.shape[:-1], len(further)))
        order = np.concatenate([own_order, further], axis=-1)
        twins = np.broadcast_to(cells, own_order.shape)
        if found.twins is not None:
            twins = cells[np.asarray(found.twins)]
        return jax.device_put(Neighbours(table, order, self.spread(twins, -1, numbers)))  # type: ignore[arg-type]


def with_idle_terms(scenes: Observations) -> Observations:
    """Add trend terms that are switched off, so that most trends share their compiled programs."""
    extra, none = (0, -scenes.ordinary.shape[1] % TERMS), (0, 0)
    return replace(
        scenes,
        columns=np.pad(scenes.columns, (none, none, extra)),  # type: ignore[arg-type]
        ordinary=np.pad(scenes.ordinary, (none, extra)),  # type: ignore[arg-type]
        unmixing=np.pad(scenes.unmixing, (none, extra, extra)),  # type: ignore[arg-type]
    )
