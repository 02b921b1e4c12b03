"""The rule by which ``fill`` stops estimating, once further steps would hardly move its map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray
from jaxce.estimate.ascent import (
    LARGEST_RADIUS,
    Ascent,
    Evaluation,
    bounded_step,
)
from jaxce.estimate.composite import row_terms
from jaxce.estimate.estimators import ESTIMATORS
from jaxce.estimate.sample import Sample, sample_size
from jaxce.estimate.task import Task
from jaxce.likelihood.vecchia import Rows
from jaxce.measurement.data_covariance import reads_cells_exactly
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.screening import WorkingModel

# The promise is 2% of an sd. The rest is a margin, since the movement is itself an estimate.
ALLOWED_MOVEMENT = 0.015
# Derivatives foresee only a short step. On a flat ridge a long one may gain little at first and
# much later, so it is left out only if its gain is near the tolerance of a full fit.
SHORT_STEP, NEGLIGIBLE_GAIN = 0.25, 0.005
FAR_GAIN = 1e-3  # Per datum. A step that gains this much moves a map by about 5% of its sd.
SAMPLED_GAPS = 1500


def is_foreseeable(step: AnyArray, score: AnyArray) -> bool:
    """Whether first derivatives tell what this step would do to the map."""
    return bool(np.abs(step).max() <= SHORT_STEP or score @ step / 2 <= NEGLIGIBLE_GAIN)


class Judged(NamedTuple):
    """A point, the step that its information asks for, and the map's sensitivity there."""

    x: AnyArray
    step: AnyArray
    sensitivity: np.ndarray


@dataclass
class EarlyStop:
    """Judges how far the map at a point of the ascent lies from the map at the maximum.

    The derivatives of the mean and the sd at a sample of the gaps turn the remaining step into a
    movement: the RMS change of both, over the sd. The sd is that of a prediction from neighbours.

    Attributes:
        judged: The last point that was evaluated, if it was near the maximum.
        movement: That of the step which was left out; 0 if the ascent ran to its end.
    """

    task: Task
    gaps: Sample
    judged: Judged | None = None
    movement: float = 0.0

    @classmethod
    def of(cls, task: Task, wanted: np.ndarray) -> "EarlyStop":
        """Sample the ``wanted`` gaps, ``(scenes, cells)``, evenly."""
        # With as many rows as half a starting sample, this shares the compiled program of that.
        size = sample_size(task, thresholds.STARTING_ROWS) // 2
        cells, weights = np.zeros((len(wanted), size), np.int32), np.zeros((len(wanted), size))
        for scene, flags in enumerate(wanted):
            gaps = np.flatnonzero(flags)
            own = np.random.default_rng(0).choice(gaps, min(len(gaps), size, SAMPLED_GAPS), False)
            cells[scene, : len(own)], weights[scene, : len(own)] = own, len(gaps) / max(len(own), 1)
        tables = np.take_along_axis(np.asarray(task.neighbours.table), cells[..., None], 1)
        return cls(task, Sample(Rows(cells, tables, weights / weights.sum()), task.grid))

    @property
    def cells(self) -> AnyArray:
        """The sampled gaps, ``(scenes, count)``."""
        return self.gaps.rows.cells

    def sensitivity(self, x: AnyArray, mean_slopes: AnyArray) -> np.ndarray:
        """Return the matrix ``S`` for which a step ``s`` from ``x`` moves the map by ``s' S s``."""
        terms = row_terms(*self.gaps.linearise(self.task, x), *self.gaps.data(self.task))
        sd = np.exp(np.asarray(terms.log_variance)[..., None] / 2)
        slopes = np.stack([np.asarray(mean_slopes) / sd, np.asarray(terms.variance_slopes) / 2])
        return np.einsum("ksrp,sr,ksrq->pq", slopes, self.gaps.rows.weights, slopes, optimize=True)

    @property
    def knows_sensitivity(self) -> bool:
        """Whether the last point was judged."""
        return self.judged is not None

    def judge(
        self, x: AnyArray, found: Evaluation, mean_slopes: Callable[[], Array] | None
    ) -> None:
        """Find the step and the sensitivity at ``x``, unless it is plainly far from the maximum.

        Without ``mean_slopes`` the sensitivity of the last point is kept.
        """
        last, self.judged = self.judged, None
        if not np.isfinite(found.value + found.score.sum() + found.information.sum()):
            return
        box = self.task.unknowns.lower - x, self.task.unknowns.upper - x
        step = bounded_step(found.score, found.information, *box, LARGEST_RADIUS)
        gain, data = found.score @ step / 2, np.count_nonzero(self.task.scenes.observed)
        if not is_foreseeable(step, found.score) or gain > FAR_GAIN * data:
            return
        if mean_slopes is not None:
            self.judged = Judged(x, step, self.sensitivity(x, mean_slopes()))
        elif last is not None:
            self.judged = last._replace(x=x, step=step)

    def suffices(self, state: Ascent) -> bool:
        """Whether the step that remains from the best point would hardly move the map."""
        if state.converged or self.judged is None or not np.array_equal(state.x, self.judged.x):
            return False
        # The ascent's own next step also knows where the information misjudged the curvature.
        steps = np.stack([self.judged.step, state.trial - state.x])
        if not is_foreseeable(steps[1], state.best.score):
            return False
        movement = np.abs(np.sum(steps @ self.judged.sensitivity * steps, axis=1)).max() ** 0.5
        if movement <= ALLOWED_MOVEMENT:
            self.movement = float(movement)
        return bool(movement <= ALLOWED_MOVEMENT)


def gaps_to_map(
    problem: Problem, model: WorkingModel, fitting: FitOptions, filling: FillOptions | None
) -> np.ndarray | None:
    """Return the gaps ``(scenes, cells)`` whose map may end the fit early, or None if none may.

    A denoised map also changes at the data, which the rule does not watch. A user who sets the
    estimator's tolerance or its probes has asked for a certain estimate, and gets it.
    """
    if filling is None or filling.denoise or fitting.tuning.keys() & {"tolerance", "probes"}:
        return None
    usable = ESTIMATORS[fitting.method].stops_for_maps and model.covariance.has_spectrum
    if not usable or not reads_cells_exactly(model.task.scenes.measurement):
        return None
    gaps = (problem.wanted & ~problem.observed)[problem.usable()]
    return gaps.reshape(len(gaps), -1) if gaps.any() else None
