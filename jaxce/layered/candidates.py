from dataclasses import dataclass
import numpy as np
import scipy
from jaxce.embedding.base import periods_of
from jaxce.measurement.ordering import neighbour_table, halvings

TUNE = dict(own=12, same=8, paired=(6, 6, 4, 4, 2, 2), near=(4, 4, 2, 2), order="full", looked=64)

@dataclass
class Candidates:
    observed: np.ndarray
    own: np.ndarray
    nearest: np.ndarray
    relevance: np.ndarray
    rank: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, observed, space, metric, among, predictors):
        layers, sites = observed.shape
        points = np.indices(space.shape).reshape(space.ndim, -1).T @ metric.T
        own = np.zeros((layers, sites, TUNE["own"]), np.int32)
        nearest = np.zeros((layers, sites, 4), np.int32)
        orders = []
        for l, seen in enumerate(observed):
            own[l], order, _ = neighbour_table(seen.reshape(space.shape), metric, periods_of(space), TUNE["own"], False, predictors)
            orders.append(order + l * sites)
            if len(order):
                ranks = scipy.spatial.cKDTree(points[order]).query(points, 4)[1]
                nearest[l] = order[np.minimum(ranks, len(order) - 1)]
        seq = np.arange(layers)
        if TUNE["order"] == "full":
            seq = np.argsort(-observed.sum(1), kind="stable")
        if TUNE["order"] == "halve":
            seq = np.concatenate([c for _, c in reversed(halvings(observed.any(1), [1.0]))])
        order = np.concatenate([orders[l] for l in seq])
        if TUNE["order"] == "site":
            lv = halvings(observed.any(0).reshape(space.shape), np.linalg.norm(metric, axis=0))
            r = np.random.default_rng(0)
            so = np.concatenate([r.permutation(c) for _, c in reversed(lv)])
            order = (so[:, None] + np.arange(layers) * sites).ravel(); order = order[observed.ravel()[order]]
            from jaxce.measurement.ordering import nearest_table
            for l, seen in enumerate(observed):
                if seen.any():
                    own[l] = nearest_table(seen, so[seen[so]], points.__getitem__, None, TUNE["own"])
        rank = np.full(observed.size, observed.size); rank[order] = np.arange(len(order))
        sd = np.sqrt(np.diag(among))
        relevance = abs(among / np.outer(sd, sd))
        self = cls(observed, own, nearest, relevance, rank, order)
        self.place = np.zeros(layers, int); self.place[seq] = np.arange(len(seq))
        return self

    def listed(self, cells, width):
        layers, sites = self.observed.shape
        parts = []
        for l in np.unique(cells // sites):
            c = cells[cells // sites == l]; s = c % sites
            ok = self.observed.any(1); ok[l] = False
            if self.observed.ravel()[c[0]] and TUNE["order"] != "site":
                ok &= self.place < self.place[l]
            others = np.flatnonzero(ok)
            others = others[np.argsort(-self.relevance[l, others], kind="stable")][: TUNE["looked"]]
            own = self.own[l, s]
            groups = [(own + l * sites, np.arange(own.shape[1]) * 0.5)]
            if len(others):
                first = others[np.argsort(~self.observed[others][:, s].T, axis=1, kind="stable")[:, : TUNE["same"]]]
                groups.append((first * sites + s[:, None], np.arange(first.shape[1]) * 0.7))
                for j, n in enumerate(TUNE["paired"][: first.shape[1]]):
                    groups.append((first[:, j:j+1] * sites + own[:, :n], 1 + j + np.arange(n)))
                for j, (m, n) in enumerate(zip(others, TUNE["near"])):
                    groups.append((m * sites + self.nearest[m, s, :n], 0.5 + j + np.arange(n)))
                    if TUNE["order"] == "site":
                        groups.append((m * sites + self.own[m, s, :n], 0.5 + j + np.arange(n)))
            cand = np.concatenate([g[0] for g in groups], 1)[:, np.argsort(np.concatenate([g[1] for g in groups]), kind="stable")]
            valid = self.rank[cand] < self.rank[c][:, None]
            cand = np.take_along_axis(np.where(valid, cand, c[:, None]), np.argsort(~valid, axis=1, kind="stable"), 1)[:, :width]
            parts.append(np.concatenate([cand, np.repeat(c[:, None], width - cand.shape[1], 1)], 1))
        return np.concatenate(parts)
