"""Where scattered points lie, and their order from coarse to fine. All of it runs on the host."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy

from jaxce.arrays import AnyArray
from jaxce.grid import Grid

CURVE_BITS = 24  # Points closer than 2^-24 of their extent share a place on the curve.
SAMPLED_PLACES = 2000


class Sites(eqx.Module):
    """The positions of some points along the axes of a model.

    Attributes:
        positions: ``(count, axes)``, in the grid's units. That along bands is the band's number.
        repeats: For each point, how many earlier ones have the very same position.
        grid: A lattice with the model's axes. It gives their typical steps, their periods and the
            number of bands; the points need not lie on it, or within it.
    """

    positions: AnyArray
    repeats: AnyArray
    grid: Grid = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.positions)


def group_numbers(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows of a matrix, and return each row's number."""
    order = np.lexsort(rows.T)
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(np.diff(rows[order], axis=0, prepend=np.nan).any(axis=1)) - 1
    return numbers


def places_in_groups(groups: np.ndarray) -> np.ndarray:
    """Return for each entry how many earlier ones have its group."""
    order = np.argsort(groups, kind="stable")
    places = np.empty(len(groups), int)
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return places


def repeats_of(positions: np.ndarray) -> np.ndarray:
    """Return ``Sites.repeats`` for these positions."""
    return places_in_groups(group_numbers(positions)).astype(float)


def curve_places(points: np.ndarray) -> np.ndarray:
    """Return each point's place on Morton's curve, along which near points mostly stay near."""
    ndim, offsets = points.shape[1], points - points.min(axis=0)
    bits = min(CURVE_BITS, 52 // ndim)
    cells = (offsets.T * ((2**bits - 1) / (offsets.max() or 1))).astype(np.int64)
    places = np.zeros(len(points), np.int64)
    for bit, axis in np.ndindex(bits, ndim):
        places |= (cells[axis] >> bit & 1) << bit * ndim + axis
    return places


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """Order points so that the first ones are spread over the region, however they cluster.

    The region is halved again and again, and each half that has no point yet gets one.
    """
    if not len(points):
        return np.zeros(0, int)
    places = curve_places(points)
    along = np.argsort(places, kind="stable")
    levels = np.frexp(places[along] ^ np.roll(places[along], 1))[1].astype(float)
    levels[0] = np.inf
    return along[np.argsort(np.random.default_rng(0).random(len(points)) - levels)]


class Spread(NamedTuple):
    """How many distinct ``places`` some points have, and the median ``distance`` to the next."""

    places: int
    distance: float

    @classmethod
    def of(cls, points: np.ndarray) -> "Spread":
        """Measure the spread of points ``(count, axes)``. One place alone has the distance 1."""
        distinct = points[np.unique(curve_places(points), return_index=True)[1]]
        if len(distinct) < 2:
            return cls(1, 1.0)
        tree = scipy.spatial.cKDTree(distinct, balanced_tree=False, compact_nodes=False)
        sample = distinct[:: max(len(distinct) // SAMPLED_PLACES, 1)]
        return cls(len(distinct), float(np.median(tree.query(sample, [2])[0])))
