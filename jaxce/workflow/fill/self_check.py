"""The default's check of itself: how often its 95% intervals hold data that were hidden from it."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxce.covariance import Covariance
from jaxce.covariance.kinds import Z_95
from jaxce.embedding import Embedding
from jaxce.scattered.sites import group_numbers
from jaxce.workflow.data.hiding import hidden_like_gaps
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.innovations import innovations_of
from jaxce.workflow.fill.local_scale import estimate_scale
from jaxce.workflow.fill.scale_frame import positions_of
from jaxce.workflow.report.progress import Progress

HIDDEN_SHARE, FEWEST_HIDDEN = 0.2, 20
BLOCKS_PER_AXIS = 6  # Neighbours miss together, so the error of the coverage is that among blocks.
# A warning needs a coverage outside these, and so many of its errors from 95%.
FAIR_COVERAGE, TELLING_ERRORS = (0.92, 0.985), 3.0


class Coverage(NamedTuple):
    """The ``share`` of so many hidden ``data`` that lay in their intervals, with its ``error``."""

    share: float
    error: float
    data: int

    @property
    def is_off(self) -> bool:
        """Whether it is far from 95%, and by more than chance."""
        is_fair = FAIR_COVERAGE[0] <= self.share <= FAIR_COVERAGE[1]
        return not is_fair and abs(self.share - 0.95) > TELLING_ERRORS * self.error

    def sentence(self) -> str:
        """Say what was found."""
        return (
            f"The 95% intervals held {self.share:.1%} (give or take {self.error:.1%}) of "
            f"{self.data:,} data that were hidden as a check."
        )


def covered_in(
    problem: Problem,
    cov: Covariance,
    local_scale: bool | None,
    embedding: Embedding | None,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Hide data of a problem's one scene. Return whether each was covered, and its position.

    Each is predicted from near and far neighbours, with that prediction's exact sd. The trend and
    the local scale are estimated without the hidden data; the covariance is not estimated again.
    """
    if problem.is_scattered:
        hidden = problem.observed & (random.random(problem.values.shape) < HIDDEN_SHARE)
    else:
        hidden = hidden_like_gaps(problem, HIDDEN_SHARE, random)
    found, flags = innovations_of(problem, 0, cov, embedding, hidden=hidden[0]), hidden.ravel()
    cells = np.flatnonzero(flags & np.isfinite(found.errors))
    errors, positions = found.errors[cells], positions_of(problem, cells)
    rest = found._replace(errors=np.where(flags, np.nan, found.errors))
    if local_scale is not False and (scale := estimate_scale(problem, rest, bool(local_scale))):
        errors = errors / scale.at(positions)
    return np.abs(errors) <= Z_95, positions


def coverage_of(
    problem: Problem,
    cov: Covariance,
    local_scale: bool | None,
    embedding: Embedding | None,
    seed: int,
) -> Coverage | None:
    """Return the coverage over all scenes, or None if too few data could be judged."""
    random, grid = np.random.default_rng([seed, 2]), problem.geometry.grid
    covered, blocks, first = [], [], len(problem.geometry.layers)
    for scene in problem.usable():
        if HIDDEN_SHARE * problem.observed[scene].sum() >= FEWEST_HIDDEN:
            own = problem if len(problem.values) == 1 else problem.part(slice(scene, scene + 1))
            flags, positions = covered_in(own, cov, local_scale, embedding, random)
            covered.append(flags)
            blocks.append(np.floor(BLOCKS_PER_AXIS * positions / grid.extent)[:, first:])
    if sum(map(len, covered)) < FEWEST_HIDDEN:
        return None
    flags = np.concatenate(covered)
    by_block = np.bincount(group_numbers(np.concatenate(blocks)), flags - flags.mean())
    variance = max(np.sum(by_block**2), 0.95 * 0.05 * len(flags))
    return Coverage(float(flags.mean()), float(np.sqrt(variance)) / len(flags), len(flags))


def check_coverage(
    problem: Problem,
    cov: Covariance,
    local_scale: bool | None,
    embedding: Embedding | None,
    seed: int,
    progress: Progress,
) -> dict[str, object]:
    """Run the check, warn if the coverage is off, and return the result's attributes for it."""
    progress.stage("Checking the intervals")
    if (found := coverage_of(problem, cov, local_scale, embedding, seed)) is None:
        return {}
    if found.is_off:
        remedies = "local_scale=True" if local_scale is False else "a transform, bounds or a mask"
        how = "narrow" if found.share < 0.95 else "wide"
        warnings.warn(
            f"{found.sentence()} So sd is likely too {how}; try {remedies}.", stacklevel=6
        )
    return {
        "jaxce_coverage": round(found.share, 4),
        "jaxce_coverage_error": round(found.error, 4),
        "jaxce_coverage_check": found.sentence(),
    }
