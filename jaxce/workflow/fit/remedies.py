"""What is tried when an estimator's run fails, or shows that its torus was too small.

Each remedy looks at a run and may propose another. A new one is a class and an entry in
``remedies_for``.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxce.embedding import Wrapped
from jaxce.embedding.padding import is_padded_enough, torus_with_room
from jaxce.estimate.estimators import Estimator, Outcome
from jaxce.workflow.fit.screening import WorkingModel

# In the optimiser's coordinates. It is a nugget of 0.0005 of the data's cell-to-cell roughness.
SAFE_NUGGET = 0.01


@dataclass(frozen=True)
class Attempt:
    """A model at its start, and the estimator's options."""

    model: WorkingModel
    options: dict[str, object]


class Remedy:
    """A way to change the model or the options, so that a troubled fit can be run again.

    Attributes:
        most_tries: How often it may be applied in one fit.
        tries: How often it has been applied so far.
    """

    most_tries: int
    tries = 0

    def next_attempt(self, attempt: Attempt, outcome: Outcome) -> Attempt | None:
        """Return the attempt to run next, or None if this remedy has nothing to offer."""
        raise NotImplementedError

    def warning(self, attempt: Attempt, outcome: Outcome) -> str | None:
        """Return a warning for the user about the last run, or None."""
        return None


class RaiseNuggetFloor(Remedy):
    """Keeps the nugget above a floor, when noiseless data drive it so low that solves fail."""

    most_tries = 1

    def next_attempt(self, attempt: Attempt, outcome: Outcome) -> Attempt | None:
        model, unknowns = attempt.model, attempt.model.task.unknowns
        is_nugget = np.array([slot.rule.is_noise for slot in unknowns.slots])
        nuggets = np.asarray(model.x if outcome.failed else outcome.estimate.x)[is_nugget]
        if (
            not (outcome.failed or outcome.stuck)
            or not nuggets.size
            or nuggets.max() >= SAFE_NUGGET
        ):
            return None
        lower = np.where(is_nugget, np.maximum(unknowns.lower, SAFE_NUGGET), unknowns.lower)
        return replace(attempt, model=model.within_box(lower, np.asarray(unknowns.upper)))

    def warning(self, attempt: Attempt, outcome: Outcome) -> str | None:
        if not self.tries:
            return None
        return (
            "The data are almost free of noise. The nugget was kept above its maximum-likelihood "
            "value, at which the matrix cannot be solved, so the standard deviations err on the "
            "wide side."
        )


class ShortenRanges(Remedy):
    """Starts again from shorter ranges, when the matrix is singular at the start."""

    most_tries = 7

    def next_attempt(self, attempt: Attempt, outcome: Outcome) -> Attempt | None:
        if not outcome.failed:
            return None
        model, unknowns = attempt.model, attempt.model.task.unknowns
        rougher = model.x + np.array([slot.rule.rougher for slot in unknowns.slots])
        start = np.clip(rougher, unknowns.lower, unknowns.upper)
        return replace(attempt, model=replace(model, x=start))


class EnlargeTorus(Remedy):
    """Runs again on a larger torus, when the fitted range reaches across the padding."""

    most_tries = 2

    def next_attempt(self, attempt: Attempt, outcome: Outcome) -> Attempt | None:
        pinned = attempt.model.task.embedding is not None
        if outcome.failed or pinned or self.warning(attempt, outcome) is None:
            return None
        model = replace(attempt.model, x=outcome.estimate.x)
        torus = torus_with_room(model.covariance, model.task.grid)
        larger = torus != attempt.options["torus"]
        return Attempt(model, attempt.options | {"torus": torus}) if larger else None

    def warning(self, attempt: Attempt, outcome: Outcome) -> str | None:
        task, torus = attempt.model.task, attempt.options.get("torus")
        if not isinstance(torus, Wrapped):
            return None
        if is_padded_enough(task.unknowns.covariance(outcome.estimate.x), task.grid, torus):
            return None
        return (
            f"The fitted range spans the padding of the torus {torus.torus(task.grid)}, which "
            'biases the estimate. method="scoring" without embedding= needs no torus.'
        )


class RaiseResolution(Remedy):
    """Runs again at a finer numerical resolution, when the fitted ranges need one."""

    most_tries = 2

    def next_attempt(self, attempt: Attempt, outcome: Outcome) -> Attempt | None:
        if outcome.failed:
            return None
        model = replace(attempt.model, x=outcome.estimate.x)
        if not model.refinement().changed:
            return None
        return replace(attempt, model=model.with_enough_resolution())

    def warning(self, attempt: Attempt, outcome: Outcome) -> str | None:
        return replace(attempt.model, x=outcome.estimate.x).refinement().warning


def remedies_for(estimator: Estimator) -> list[Remedy]:
    """Return unused remedies for this estimator, in the order in which they are tried."""
    retreat = [] if estimator.works_on_torus else [ShortenRanges()]
    return [RaiseNuggetFloor(), *retreat, EnlargeTorus(), RaiseResolution()]


def next_attempt(remedies: list[Remedy], attempt: Attempt, outcome: Outcome) -> Attempt | None:
    """Return the first attempt that a remedy proposes, or None if the last run is final."""
    for remedy in remedies:
        if remedy.tries < remedy.most_tries and (
            following := remedy.next_attempt(attempt, outcome)
        ):
            remedy.tries += 1
            return following
    return None
