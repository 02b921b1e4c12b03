"""Where the tiles, their windows and the coarse lattice lie. Maps are the last two axes."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy

from jaxce import thresholds

# In steps of the coarse lattice. A window reaches HALO beyond its tile, and neighbours are blended
# over BLEND to either side of their border. A lattice cell is a node if it is DEPTH from all data.
# The halo must exceed the widest gap without a node, twice DEPTH, by enough to screen its far end.
HALO, BLEND, DEPTH = 16, 8, 6
STEPS_PER_TILE = 128  # The halo then adds about half to a tile's cells.

Tile = tuple[int, int]
Box = tuple[slice, slice]


@dataclass(frozen=True)
class Layout:
    """A map of this ``shape``, cut into tiles with these ``sides``.

    The coarse lattice has the middle cell of each block of ``step`` by ``step`` cells.
    """

    shape: tuple[int, int]
    sides: tuple[int, int]
    step: int

    @classmethod
    def of(cls, shape: tuple[int, ...], most: int) -> "Layout":
        """Cut an array into tiles of about one size, whose sides have at ``most`` so many cells."""
        least_step = math.ceil(math.sqrt(math.prod(shape) / thresholds.COARSE_LEVEL_CELLS))
        step = max(2, most // STEPS_PER_TILE, least_step)
        longest = max(most // step, 2 * BLEND)
        blocks = [math.ceil(size / step) for size in shape[-2:]]
        rows, columns = (step * math.ceil(n / math.ceil(n / longest)) for n in blocks)
        return cls((shape[-2], shape[-1]), (rows, columns), step)

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of tiles along each axis."""
        return tuple(-(-size // side) for size, side in zip(self.shape, self.sides, strict=True))

    @property
    def tiles(self) -> list[Tile]:
        """All tiles, row by row."""
        return list(itertools.product(range(self.counts[0]), range(self.counts[1])))

    def around(self, tile: Tile) -> list[Tile]:
        """Return the tile and its neighbours."""
        rows, columns = (
            range(max(place - 1, 0), min(place + 2, count))
            for place, count in zip(tile, self.counts, strict=True)
        )
        return list(itertools.product(rows, columns))

    def box(self, tile: Tile, margin: int = 0) -> Box:
        """Return the tile's cells, and those within so many of it."""
        rows, columns = (
            slice(max(place * side - margin, 0), min((place + 1) * side + margin, size))
            for place, side, size in zip(tile, self.sides, self.shape, strict=True)
        )
        return rows, columns

    def zone(self, tile: Tile) -> Box:
        """Return the cells in whose result the tile has a share."""
        return self.box(tile, BLEND * self.step)

    def window(self, tile: Tile) -> Box:
        """Return the cells from which the tile is kriged, as whole blocks.

        All windows have one shape, so that they share their programs. So at the map's border they
        are moved inwards, and the last ones may reach beyond it by less than a block.
        """
        cuts = []
        for place, side, size in zip(tile, self.sides, self.shape, strict=True):
            padded = size + -size % self.step
            length = min(side + 2 * HALO * self.step, padded)
            start = min(max(place * side - HALO * self.step, 0), padded - length)
            cuts.append(slice(start, start + length))
        return cuts[0], cuts[1]

    def blocks(self, box: Box) -> Box:
        """Return the part of the coarse lattice that lies in a box."""
        rows, columns = (slice(cut.start // self.step, -(-cut.stop // self.step)) for cut in box)
        return rows, columns

    @property
    def lattice(self) -> tuple:
        """The index that takes the coarse lattice from a window."""
        return ..., *[slice(self.step // 2, None, self.step)] * 2

    def weights(self, tile: Tile, box: Box) -> np.ndarray:
        """Return the tile's share in each cell of a box. The shares of all tiles add up to 1."""

        def rise(distance: np.ndarray) -> np.ndarray:
            # Its first four derivatives are continuous, so it leaves no kink in a smooth field.
            return scipy.special.betainc(5, 5, np.clip(0.5 + distance / width, 0, 1))

        shares, width = [], 2 * BLEND * self.step
        for place, side, count, cut in zip(tile, self.sides, self.counts, box, strict=True):
            inside = np.arange(cut.start, cut.stop) + 0.5 - place * side
            entering = rise(inside) if place else np.ones(len(inside))
            shares.append(entering * (rise(side - inside) if place + 1 < count else 1))
        return np.outer(*shares)


def within(inner: Box, outer: Box) -> tuple:
    """Return the index that takes, from an array on the ``outer`` box, what both boxes hold."""
    return ..., *(
        slice(max(own.start - cut.start, 0), min(own.stop, cut.stop) - cut.start)
        for own, cut in zip(inner, outer, strict=True)
    )
