"""The cells of a stack that may become a cell's neighbours. The search runs on the host.

The layers are ordered from the fullest to the emptiest, and each of them from coarse to fine. An
observed cell may lean only on earlier ones, and a gap on any.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from jaxce.devices import side_by_side
from jaxce.embedding.base import periods_of
from jaxce.grid import Grid
from jaxce.measurement.ordering import neighbour_table

# How many candidates come from the cell's own layer, and from its own site in other layers.
OWN_LAYER, SAME_SITE = 16, 8
# For each of the layers with the same site, how many sites of the own layer's candidates it gives
# too. The difference between those and the same site is what the two layers do not share.
PAIRED = (12, 12, 8, 6, 4, 2)
# For each of the most correlated layers, how many of its data nearest to the site it gives.
NEAREST = (8, 6, 4, 4)
LAYERS_SEARCHED = 64  # Only so many of the most correlated layers are searched for the same site.


@dataclass(frozen=True, eq=False)
class Candidates:
    """What is known of each layer. Arrays begin with the axes ``(layers, sites)``.

    Attributes:
        own: Each cell's neighbours within its layer, as sites.
        nearest: The sites of the layer's data that are nearest to each cell.
        correlations: Those among the layers at one site, without their signs.
        sequence: The layers that have data, in their order.
        order: The observed cells in their order.
    """

    observed: np.ndarray
    own: np.ndarray
    nearest: np.ndarray
    correlations: np.ndarray
    sequence: np.ndarray
    order: np.ndarray

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        space: Grid,
        metric: np.ndarray,
        covariances: np.ndarray,
        with_gaps: bool,
    ) -> "Candidates":
        """Search within each layer, in this ``metric`` of its cells."""
        points = np.indices(space.shape).reshape(space.ndim, -1).T @ metric.T
        own = np.zeros((*observed.shape, OWN_LAYER), np.int32)
        nearest = np.zeros((*observed.shape, max(NEAREST)), np.int32)
        # Without gaps, a site matters only if some layer observes it.
        sites = np.flatnonzero(observed.any(axis=0) | with_gaps)

        def search(layer: int) -> np.ndarray:
            seen = observed[layer].reshape(space.shape)
            found = neighbour_table(seen, metric, periods_of(space), OWN_LAYER, False, with_gaps)
            own[layer], order = found[:2]
            tree = scipy.spatial.cKDTree(points[order], balanced_tree=False, compact_nodes=False)
            ranks = tree.query(points[sites], max(NEAREST))[1]
            nearest[layer, sites] = order[np.minimum(ranks, len(order) - 1)]
            return order + layer * space.size

        counts = observed.sum(axis=1)
        sequence = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        own[counts == 0] = np.arange(space.size)[:, None]
        order = np.concatenate([np.zeros(0, int), *side_by_side(search, sequence.tolist())])
        sds = np.sqrt(np.maximum(np.diag(covariances), np.finfo(float).tiny))
        return cls(observed, own, nearest, abs(covariances / sds / sds[:, None]), sequence, order)

    def listed(self, cells: np.ndarray, width: int) -> np.ndarray:
        """Return ``width`` candidates for each of these ascending cells: all gaps, or all data.

        A place that stays empty holds the cell's own number.
        """
        layers, sites = np.divmod(cells, self.observed.shape[1])
        firsts = np.flatnonzero(np.diff(layers, prepend=-1))
        parts = zip(layers[firsts], np.split(sites, firsts[1:]), strict=True)
        return np.concatenate([self.of_layer(layer, own, width) for layer, own in parts])

    def of_layer(self, layer: int, sites: np.ndarray, width: int) -> np.ndarray:
        """Do what ``listed`` does, for some sites of one layer."""
        size, allowed = self.observed.shape[1], self.sequence != layer
        if self.observed[layer, sites[0]]:
            allowed = np.logical_and.accumulate(allowed)
        others = self.sequence[allowed]
        others = others[np.argsort(-self.correlations[layer, others], kind="stable")]
        others, own = others[:LAYERS_SEARCHED], self.own[layer, sites]
        missing = ~self.observed[others[None], sites[:, None]]
        with_site = others[np.argsort(missing, axis=1, kind="stable")[:, :SAME_SITE]]
        # Each group has cells, and the places that they get in the list, from first to last.
        groups: list[tuple[np.ndarray, np.ndarray]] = [
            (layer * size + own, 0.5 * np.arange(OWN_LAYER)),
            (with_site * size + sites[:, None], 0.7 * np.arange(with_site.shape[1])),
        ]
        for number, (other, count) in enumerate(zip(with_site.T, PAIRED, strict=False)):
            groups.append((other[:, None] * size + own[:, :count], 1 + number + np.arange(count)))
        for number, (other, count) in enumerate(zip(others, NEAREST, strict=False)):
            near = self.nearest[other, sites, :count]
            groups.append((other * size + near, 0.5 + number + np.arange(count)))
        cells, places = (np.concatenate(each, axis=-1) for each in zip(*groups, strict=True))
        cells, itself = cells[:, np.argsort(places, kind="stable")], layer * size + sites[:, None]
        usable = self.observed.ravel()[cells] & (cells != itself)
        columns = np.cumsum(usable, axis=1) - 1
        usable &= columns < width
        listed = np.repeat(itself.astype(np.int32), width, axis=1)
        listed[np.nonzero(usable)[0], columns[usable]] = cells[usable]
        return listed
