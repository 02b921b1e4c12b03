"""Expectation propagation for a posed problem, sweep by sweep on the host.

``families/stand_ins.py`` explains the method. Once the stand-ins have settled, the problem is one
of Gaussian data with their own errors, and all else treats it as that.
"""

import warnings
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from jaxce.covariance import Covariance
from jaxce.families.stand_ins import Cavities, StandIns
from jaxce.workflow.data.problem import ConvergenceWarning, Problem
from jaxce.workflow.fill.matching import (
    better_parameters,
    first_stand_ins,
    matched,
    stand_ins_of,
    with_stand_ins,
)
from jaxce.workflow.fill.scene_cavities import cavities_for
from jaxce.workflow.report.progress import Progress

AnyProblem = TypeVar("AnyProblem", bound=Problem)

# How far the cavities may be from those that a sweep finds, as an RMS and in their sds.
SETTLED, NEARLY_SETTLED, FAR_FROM_SETTLED = 0.03, 0.12, 0.3
MOST_SWEEPS, MOST_RENEWALS = 80, 3
# The share of that way which a sweep goes. All cavities move at once, and so may overshoot.
LONGEST_STEP, SHORTEST_STEP = 1.0, 0.15
# Deep among censored data a narrower cavity silences its datum, which then widens it severalfold.
# So the variances go only this share as far as the means.
VARIANCE_STEP = 0.4
MOMENTUM = 0.8


class Propagation:
    """The stand-ins of a problem, while they are being improved.

    Attributes:
        problem: With the present stand-ins as its data.
        began_near: Whether the problem came with stand-ins, as that of a fit does.
        cavities: Those from which the present stand-ins were made, in the order of the data.
        correction: The approximate log-likelihood of the data, less that of the stand-ins.
    """

    def __init__(self, problem: Problem, seed: int, progress: Progress) -> None:
        self.problem, self.seed, self.progress = first_stand_ins(problem), seed, progress
        self.began_near, self.correction, self.step = self.problem is problem, 0.0, LONGEST_STEP
        self.cavities: Cavities | None = None
        self.last_pull: np.ndarray | None = None
        self.velocity = np.zeros(())
        self.scenes = [cavities_for(problem, scene) for scene in problem.usable()]

    def forget_neighbours(self) -> None:
        """Let the next sweep find the neighbours that suit its covariance."""
        for scene in self.scenes:
            scene.forget_neighbours()

    def settle(self, cov: Covariance) -> bool:
        """Sweep until the cavities hardly move, and return whether they came to that.

        Draws renew the cavities' variances as that comes near, and again if that changed much.
        """
        renewals = 0 if all(own.is_exact for own in self.scenes) else MOST_RENEWALS
        is_stale, movement = renewals > 0, 0.0 if self.began_near else np.inf
        for _ in range(MOST_SWEEPS):
            with_draws = is_stale and movement < NEARLY_SETTLED
            movement, renewals = self.sweep(cov, with_draws), renewals - with_draws
            is_stale = (is_stale and not with_draws) or (
                renewals > 0 and NEARLY_SETTLED < movement < np.inf
            )
            if movement < SETTLED and not is_stale:
                return True
        return False

    def sweep(self, cov: Covariance, with_draws: bool = False) -> float:
        """Renew all cavities and then all stand-ins. Return how far off the cavities were."""
        problem, readings = self.problem, self.problem.readings
        assert readings is not None
        used = np.zeros_like(problem.observed)
        used[problem.usable()] = problem.observed[problem.usable()]
        each = [own.compute(problem, cov, self.seed if with_draws else None) for own in self.scenes]
        found = Cavities(*map(np.concatenate, zip(*each, strict=True)))
        movement = self.move_towards(found, stand_ins_of(problem, used))
        data, cavities = (readings.values[used], readings.known[used]), self.cavities
        assert cavities is not None
        family = better_parameters(readings.family, readings.free, *data, cavities)
        new, log_evidence = matched(family, *data, cavities)
        if movement > FAR_FROM_SETTLED and family.nugget_is_noise and not family.is_log_concave:
            new = new.no_farther_than(data[0], cavities)
        self.correction = float(np.sum(log_evidence - new.log_evidence(cavities)))
        if not np.isfinite(self.correction):
            raise RuntimeError(
                f"The family {readings.name} cannot explain these data under {cov!r}. Look for "
                "values that mark gaps, or give the covariance a larger variance or a Nugget()."
            )
        problem = replace(problem, readings=replace(readings, family=family))
        self.problem = with_stand_ins(problem, used, new)
        self.progress.bar.update()
        return movement

    def move_towards(self, found: Cavities, stand_ins: StandIns) -> float:
        """Move the cavities towards those that were found, and return how far off they were.

        Each counts by the weight of its stand-in, since a datum that says nothing changes nothing.
        """
        last, errors = self.cavities, stand_ins.variances
        if last is None or not errors.any():
            self.cavities = found
            return np.inf if errors.any() else 0.0
        sd = np.sqrt(np.maximum(found.variance, last.variance))
        weights = (errors > 0) * sd**2 / (sd**2 + errors)
        pull = np.stack([(found.mean - last.mean) / sd, np.log(found.variance / last.variance)])
        if self.last_pull is not None:
            both = [np.sum(weights * own[0] * self.last_pull[0]) for own in (pull, self.last_pull)]
            persistence = both[0] / max(both[1], 1e-300)
            factor = 1 / (1 - np.clip(persistence, -1, 0.2))
            self.step = float(np.clip(self.step * factor, SHORTEST_STEP, LONGEST_STEP))
            # Where the field creeps away from the data, as deep among zeros, it gathers speed.
            going_on = (pull * self.velocity > 0) * MOMENTUM * np.clip(persistence, 0, 1)
            self.velocity = going_on * np.clip(self.velocity, -1, 1)
        self.last_pull = pull
        self.velocity = self.velocity + self.step * np.array([[1], [VARIANCE_STEP]]) * pull
        self.cavities = Cavities(
            last.mean + sd * self.velocity[0], last.variance * np.exp(self.velocity[1])
        )
        squares = pull[0] ** 2 + (pull[1] / 4) ** 2
        return float(np.sqrt(np.average(squares, weights=weights)))


def settled_problem(
    problem: AnyProblem, cov: Covariance, seed: int, progress: Progress
) -> AnyProblem:
    """Return the problem with stand-ins that suit this covariance, or itself if it is Gaussian."""
    if problem.readings is None or not problem.observed.any():
        return problem
    progress.stage("Expectation propagation")
    propagation = Propagation(problem, seed, progress)
    if not propagation.settle(cov):
        warnings.warn(
            f"The approximation of the family did not settle in {MOST_SWEEPS} sweeps, so the "
            "results are rough. sample_posterior is exact.",
            ConvergenceWarning,
            stacklevel=5,
        )
    return cast(AnyProblem, propagation.problem)
