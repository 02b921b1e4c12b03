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

# The numbers below gave about the best interval scores on observed cells of twenty scenes.
GAIN_OF_BOTH_HALVES, LARGEST_POWER = 1.15, 1.1  # All data foretell more than half of them do.
# The scale fades away from the data, and faster if it changes much across so many cells.
LEAST_FADING, FADING_BY_CHANGE, CHANGE_CELLS = 0.06, 0.5, 8
WIDENING = 0.1  # The log of what is added, for the doubt, where the scale has faded entirely.
OTHER_LAYERS = 1.0  # The weight of the mean of all layers, beside a layer's own data.


@dataclass(frozen=True, eq=False)
class LocalScale:
    """The factor on the kriging errors, at the cells of a frame and between them.

    Attributes:
        overall: The RMS of all innovations, which is 1 for a model that was fitted to them.
        log_contrast: The log of what the local innovations ask for beyond that, ``(layers, ...)``.
        remoteness: How far away those lie, in doublings of the data's spacing.
        power: How strongly the contrast follows the smoothed sizes of the innovations.
        fading: The rate at which the contrast is lost with remoteness.
    """

    frame: Frame
    overall: float
    log_contrast: np.ndarray
    remoteness: np.ndarray
    power: float
    fading: float

    def on_cells(self) -> np.ndarray:
        """Return the scale at all cells of the frame, ``(layers, *frame.shape)``."""
        return self._faded(self.log_contrast, self.remoteness)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Return the scale at positions ``(n, axes)`` on the geometry's grid."""
        layer, indices = self.frame.locate(positions)
        shape = np.array(self.frame.shape)[:, None]
        inside = np.clip(indices, 0, shape - 1)
        contrast, remoteness = (
            scipy.ndimage.map_coordinates(maps, np.vstack([layer, inside]), order=1, mode="nearest")
            for maps in (self.log_contrast, self.remoteness)
        )
        beyond = np.linalg.norm(indices - inside, axis=0)
        # However steady the scale is on the map, nothing is known of it a map's width away.
        kept = np.exp(-beyond / shape.max())
        return self._faded(contrast, np.log2(2.0**remoteness + beyond), kept)

    def _faded(
        self, log_contrast: np.ndarray, remoteness: np.ndarray, kept: np.ndarray | float = 1.0
    ) -> np.ndarray:
        kept = kept * np.exp(-self.fading * remoteness)
        faded = log_contrast * np.minimum(kept, 1 / max(self.power, 1))
        return self.overall * np.exp(faded + WIDENING * self.power * (1 - kept), dtype=float)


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
    relative = sizes / sizes.mean()
    half = np.random.default_rng(0).integers(2, size=len(cells), dtype=np.int8)
    totals, masses, remoteness = smoothed_halves(frame, places, levels, relative, half)
    foretold = totals[1 - half, *places] / masses[1 - half, *places]
    products = (relative - 1) * (foretold - foretold.mean())
    evidence = products.sum() / max(np.linalg.norm(products), 1e-300)
    if evidence < LEAST_EVIDENCE and not always:
        return None

    slope = products.mean() / max(foretold.var(), 1e-12)
    power = np.clip(GAIN_OF_BOTH_HALVES * slope, 0, LARGEST_POWER)
    power = float(power * np.clip(evidence / LEAST_EVIDENCE, 0, 1))
    # The innovations' intervals have their best interval score at this level.
    widths, overall = (foretold + CALMEST) ** power, float(np.sqrt(np.mean(sizes**2)))
    level = np.quantile(sizes / widths, 0.95, weights=widths, method="inverted_cdf")
    level = max(level / (Z_95 * overall), CALMEST) ** (len(cells) / (len(cells) + PRIOR_DATA))
    log_roughness = np.log(totals.sum(axis=0) / masses.sum(axis=0) + CALMEST)
    fading = LEAST_FADING + FADING_BY_CHANGE * change_across_map(log_roughness, places)
    log_contrast = power * log_roughness + float(np.log(level))
    return LocalScale(frame, overall, log_contrast, remoteness, power, fading)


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


def change_across_map(maps: np.ndarray, places: np.ndarray) -> float:
    """Return 1 less the correlation of maps ``(layers, ...)`` at the data and a little way off."""
    here, changes = maps[*places], []
    for axis, size in enumerate(maps.shape[1:], 1):
        if step := min(CHANGE_CELLS, size // 2):
            moved = places.copy()
            moved[axis] += np.where(places[axis] + step < size, step, -step)
            changes.append(np.mean((maps[*moved] - here) ** 2) / max(2 * here.var(), 1e-12))
    return float(np.clip(np.mean(changes or 1), 0, 1))
