"""Expectation propagation for a posed problem, sweep by sweep on the host.

``families/stand_ins.py`` explains the method. Once the stand-ins have settled, the problem is one
of Gaussian data with their own errors, and all else treats it as that.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jaxce import thresholds
from jaxce.conditioning.cavities import cavities_from_posterior, dense_cavities
from jaxce.conditioning.condition import field_operator
from jaxce.covariance import Covariance
from jaxce.families.stand_ins import Cavities, StandIns
from jaxce.measurement.neighbours import Neighbours, measurement_neighbours
from jaxce.workflow.data.problem import ConvergenceWarning, Problem
from jaxce.workflow.fill.matching import (
    better_parameters,
    first_stand_ins,
    matched,
    stand_ins_of,
    with_stand_ins,
)
from jaxce.workflow.fill.scene import field_at_data
from jaxce.workflow.report.progress import Progress

# A sweep may move the cavities' means by this much, as an RMS and in their sds, and be the last.
SETTLED = 0.03
MOST_SWEEPS = 60
# The share of the way to the new stand-ins that a sweep goes. All move at once, and so may overshoot.
LONGEST_STEP, SHORTEST_STEP = 1.0, 0.15
ROUGH_SD_ERROR = 0.25


class Propagation:
    """The stand-ins of a problem, while they are being improved.

    Attributes:
        problem: With the present stand-ins as its data.
        correction: The approximate log-likelihood of the data, less that of the stand-ins.
    """

    def __init__(self, problem: Problem, seed: int, progress: Progress) -> None:
        self.problem, self.seed, self.progress = first_stand_ins(problem), seed, progress
        self.correction, self.sweeps, self.step = 0.0, 0, LONGEST_STEP
        self.cavities: Cavities | None = None
        self.last_move: np.ndarray | None = None
        self.forget_neighbours()

    def forget_neighbours(self) -> None:
        """Let the next sweep find the neighbours that suit its covariance."""
        self.neighbours: dict[int, Neighbours] = {}
        self.placed: Any = None

    def settle(self, cov: Covariance, sd_error: float, tolerance: float = SETTLED) -> bool:
        """Sweep until the cavities hardly move, and return whether they came to that."""
        return any(self.sweep(cov, sd_error) < tolerance for _ in range(MOST_SWEEPS))

    def sweep(self, cov: Covariance, sd_error: float = ROUGH_SD_ERROR) -> float:
        """Renew all cavities and then all stand-ins. Return how far the cavities have moved."""
        problem, readings = self.problem, self.problem.readings
        assert readings is not None
        used = np.zeros_like(problem.observed)
        used[problem.usable()] = problem.observed[problem.usable()]
        each = [self.scene_cavities(scene, cov, sd_error) for scene in problem.usable()]
        cavities = Cavities(*map(np.concatenate, zip(*each, strict=True)))
        data, old = (readings.values[used], readings.known[used]), stand_ins_of(problem, used)
        family = better_parameters(readings.family, readings.free, *data, cavities)
        new, log_evidence = matched(family, *data, cavities)
        self.correction = float(np.sum(log_evidence - old.log_evidence(cavities)))
        if not np.isfinite(self.correction):
            raise RuntimeError(
                f"The family {readings.name} cannot explain these data under {cov!r}. Look for "
                "values that mark gaps, or give the covariance a larger variance or a Nugget()."
            )
        movement = self.adapt_step(cavities, old.variances > 0)
        problem = replace(problem, readings=replace(readings, family=family))
        self.problem = with_stand_ins(problem, used, old.towards(new, self.step))
        self.sweeps += 1
        self.progress.bar.update()
        import os

        if os.environ.get("EPLOG"):
            import time

            print(
                f"{time.time() % 1000:.1f} sweep {self.sweeps} move {movement:.3f} step {self.step:.2f} s {np.median(cavities.variance):.3g}",
                cov,
                readings.name,
                flush=True,
            )
        return movement

    def adapt_step(self, cavities: Cavities, judged: np.ndarray) -> float:
        """Shorten the step if the cavities swing back, and return their movement for a full one."""
        last, self.cavities = self.cavities, cavities
        if last is None or not judged.any():
            return np.inf if judged.any() else 0.0
        move = judged * (cavities.mean - last.mean) / np.sqrt(cavities.variance) / self.step
        if self.last_move is not None:
            persistence = move @ self.last_move / max(self.last_move @ self.last_move, 1e-300)
            factor = 1 / (1 - np.clip(persistence, -1, 0.2))
            self.step = float(np.clip(self.step * factor, SHORTEST_STEP, LONGEST_STEP))
        self.last_move = move
        return float(np.sqrt(move @ move / judged.sum()))

    def scene_cavities(self, scene: int, cov: Covariance, sd_error: float) -> Cavities:
        """Return the cavities of one scene's data, in the order of its cells."""
        problem = self.problem
        grid, seen = problem.grid, problem.observed[scene].ravel()
        data = StandIns(
            problem.values[scene].ravel()[seen], problem.error_sd[scene].ravel()[seen] ** 2
        )  # type: ignore[index]
        if seen.sum() <= thresholds.dense_cavities(problem.is_scattered):
            field = field_operator(
                problem.placed(cov).with_resolution(grid), grid, None, np.dtype(float)
            )
            known, cells = problem.known_mean(scene).ravel()[seen], np.flatnonzero(seen)
            design = np.asarray(problem.observations(scene).columns)[seen, 1:]
            centred = data._replace(values=data.values - known)
            found = dense_cavities(field, cells.astype(np.int32), seen[seen], centred, design)
            return Cavities(np.asarray(found.mean) + known, np.asarray(found.variance))
        if problem.is_scattered:
            self.placed = self.placed or (own := problem.placed(cov)).with_products(own)
            cov = self.placed.with_inner([cov])
        if scene not in self.neighbours:
            count = thresholds.neighbour_count(grid, cov.layer_axes > 0)
            self.neighbours[scene] = measurement_neighbours(
                problem.measurement(scene), grid, cov, count, None, predictors=False
            )
        found = field_at_data(problem, scene, cov, self.neighbours[scene], self.seed, sd_error)
        return cavities_from_posterior(*(x[seen] for x in found), data)


def settled_problem(
    problem: Problem, cov: Covariance, seed: int, sd_error: float, progress: Progress
) -> Problem:
    """Return the problem with stand-ins that suit this covariance, or itself if it is Gaussian."""
    if problem.readings is None or not problem.observed.any():
        return problem
    progress.stage("Expectation propagation")
    propagation = Propagation(problem, seed, progress)
    if not propagation.settle(cov, sd_error):
        warnings.warn(
            f"The approximation of the family did not settle in {MOST_SWEEPS} sweeps, so the "
            "results are rough. sample_posterior is exact.",
            ConvergenceWarning,
            stacklevel=5,
        )
    return propagation.problem
