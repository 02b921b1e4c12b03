"""The local scale: how much rougher or calmer a field is, place by place, than its model says.

Given the data, the gaps have the law ``Normal(mean, S K S)``. The mean and ``K`` are those of
kriging, and the diagonal ``S`` is the scale. docs/uncertainty.md explains the estimator.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from jaxce.covariance.kinds import Z_95
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.innovations import Innovations
from jaxce.workflow.fill.scale_frame import Frame, positions_of, reaches
from jaxce.workflow.fill.spreading import spread

FEWEST_DATA = 40
# By default the scale is used only if one half of the innovations foretells the sizes of the other
# half by so many standard errors.
LEAST_EVIDENCE = 4.0
CALMEST = 0.003  # The roughness that a flat place gets, as a share of the scene's.
# So many data of a scene, or of a layer, count as much for its level as the model does.
PRIOR_DATA, PRIOR_DATA_OF_LAYER = 200, 20
JUDGED_DATA, REGRESSION_STEPS, LARGEST_POWER = 200_000, 8, 1.1

# The numbers below gave about the best interval scores on observed cells of twenty scenes.
FADING = 0.2, 0.33  # Of the broad and of the fine factor, for each doubling of the remoteness.
# The doubt about a half-faded scale grows with the sd of its log over the map, up to a limit.
WIDENING, LARGEST_SPREAD = 1.05, 0.6
NARROWING = 0.03  # All data foretell better than the half on which the level is judged.
OTHER_LAYERS = 1.0  # The weight of the mean of all layers, beside a layer's own data.


@dataclass(frozen=True, eq=False)
class LocalScale:
    """The factor on the kriging errors, at the cells of a frame and between them.

    Attributes:
        overall: The RMS of all innovations, which is 1 for a model that was fitted to them.
        broad, fine: The logs of two further factors, ``(layers, *frame.shape)``. The first changes
            slowly across the map, and so holds deeper into a gap.
        remoteness: How much farther away the data are than usual, in doublings.
        widening: How much is added for the doubt about a scale that has partly faded. One that
            has faded entirely is ``overall``, which includes that doubt already.
    """

    frame: Frame
    overall: float
    broad: np.ndarray
    fine: np.ndarray
    remoteness: np.ndarray
    widening: float

    def on_cells(self) -> np.ndarray:
        """Return the scale at all cells of the frame, ``(layers, *frame.shape)``."""
        return self._faded(self.broad, self.fine, self.remoteness)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Return the scale at positions ``(n, axes)`` on the geometry's grid."""
        layer, indices = self.frame.locate(positions)
        inside = np.clip(indices, 0, np.array(self.frame.shape)[:, None] - 1)
        broad, fine, remoteness = (
            scipy.ndimage.map_coordinates(maps, np.vstack([layer, inside]), order=1, mode="nearest")
            for maps in (self.broad, self.fine, self.remoteness)
        )
        beyond = np.linalg.norm(indices - inside, axis=0)
        # Another date has its own level, and is as remote as a layer without any data.
        beyond += max(self.frame.shape) * self.frame.steps_from_layers(positions)
        # Nothing is known of the scale some widths of the map away.
        remoteness = np.log2(2.0**remoteness + beyond) + beyond / max(self.frame.shape)
        return self._faded(broad, fine, remoteness)

    def _faded(self, broad: np.ndarray, fine: np.ndarray, remoteness: np.ndarray) -> np.ndarray:
        kept = [np.exp(-rate * np.maximum(remoteness, 0)) for rate in FADING]
        total = kept[0] * broad + kept[1] * fine + kept[0] * (1 - kept[0]) * self.widening
        return self.overall * np.exp(total, dtype=float)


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
    places = np.vstack([layer, np.round(indices)], dtype=np.int32, casting="unsafe")

    # Two random halves are smoothed apart, so that each can be judged by the other.
    random, overall = np.random.default_rng(0), float(np.sqrt(np.mean(sizes**2)))
    relative, half = sizes / sizes.mean(), random.integers(2, size=len(cells), dtype=np.int8)
    judged = random.choice(len(cells), min(len(cells), JUDGED_DATA), replace=False)
    across, maps, foretold = (1 - half[judged], *places[:, judged]), [], []
    for wider in 1, 0:
        totals, masses, remoteness = smoothed_halves(frame, places, levels + wider, relative, half)
        maps.append(np.log(totals.sum(axis=0) / masses.sum(axis=0) + CALMEST))
        foretold.append(np.log(totals[across] / masses[across] + CALMEST))
    evidence = max(evidence_of_link(relative[judged], own) for own in foretold)
    if evidence < LEAST_EVIDENCE and not always:
        return None

    factors = np.stack([foretold[0], foretold[1] - foretold[0]])
    powers = best_powers(relative[judged], factors) * np.clip(evidence / LEAST_EVIDENCE, 0, 1) ** 2
    # The innovations' intervals have their best interval score at this level.
    widths = np.exp(powers @ factors)
    level = np.quantile(sizes[judged] / widths, 0.95, weights=widths, method="inverted_cdf")
    level = max(level / (Z_95 * overall), CALMEST) ** (len(cells) / (len(cells) + PRIOR_DATA))
    first, second = powers.tolist()
    broad = first * (maps[0] - NARROWING) + float(np.log(level))
    fine = second * (maps[1] - maps[0])
    doubt = min(float(np.std(broad[across[1:]] + fine[across[1:]])), LARGEST_SPREAD)
    remoteness -= np.median(remoteness[across[1:]])
    return LocalScale(frame, overall, broad, fine, remoteness, WIDENING * doubt)


def evidence_of_link(sizes: np.ndarray, foretold: np.ndarray) -> float:
    """Return the covariance of the two, in its own standard errors."""
    products = (sizes - sizes.mean()) * (foretold - foretold.mean())
    return float(products.sum() / max(float(np.linalg.norm(products)), 1e-300))


def best_powers(sizes: np.ndarray, log_factors: np.ndarray) -> np.ndarray:
    """Return the powers of the factors ``(k, n)`` whose product best foretells the mean size.

    This is a gamma regression, in which no single outlier may count for much.
    """
    design = np.column_stack([np.ones(len(sizes)), *log_factors])
    inverse, coefficients = np.linalg.pinv(design), np.array([0, *[0.5] * len(log_factors)])
    for _ in range(REGRESSION_STEPS):
        coefficients += inverse @ np.minimum(sizes * np.exp(-design @ coefficients) - 1, 5)
    return np.clip(coefficients[1:], 0, LARGEST_POWER)


def smoothed_halves(
    frame: Frame, places: np.ndarray, levels: np.ndarray, sizes: np.ndarray, half: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spread the data at ``places``, ``(1 + d, n)``, over their layers.

    Return the sums of the sizes and of the masses, ``(2, layers, *frame.shape)`` each, for the
    two halves; and the remoteness of the data from each cell.
    """
    count, flags = frame.layer_count, np.stack([half == 0, half == 1])
    sums = np.empty((4, count, *frame.shape), np.float32)
    remoteness = np.empty((count, *frame.shape), np.float32)
    order = np.argsort(places[0], kind="stable")
    for layer, own in enumerate(
        np.split(order, np.searchsorted(places[0, order], range(1, count)))
    ):
        values = np.vstack([sizes[own] * flags[:, own], flags[:, own]], dtype=np.float32)
        sums[:, layer], remoteness[layer] = spread(
            places[1:, own], levels[own], values, frame.shape
        )
    sums += np.finfo(np.float32).tiny
    totals, masses = sums[:2], sums[2:]
    for own, total, mass in zip(flags, totals, masses, strict=True) if count > 1 else ():
        borrow_from_other_layers(total, mass, places[:, own], sizes[own])
    return totals, masses, remoteness


def borrow_from_other_layers(
    total: np.ndarray, mass: np.ndarray, places: np.ndarray, sizes: np.ndarray
) -> None:
    """Add to each layer's sums the pattern that all layers share, at that layer's own level."""
    expected = (total.sum(axis=0) / mass.sum(axis=0))[*places[1:]]
    found, usual = (np.bincount(places[0], each, len(total)) for each in (sizes, expected))
    levels = (found + PRIOR_DATA_OF_LAYER) / (usual + PRIOR_DATA_OF_LAYER)
    levels = levels.reshape(-1, *[1] * (total.ndim - 1))
    pattern, shared = total.sum(axis=0) / np.sum(levels * mass, axis=0), mass.mean(axis=0)
    total += OTHER_LAYERS * levels * pattern * shared
    mass += OTHER_LAYERS * shared
