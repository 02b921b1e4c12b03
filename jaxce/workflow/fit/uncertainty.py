"""What a fit knows of its parameters' uncertainty beyond their standard errors.

None of it is computed until it is asked for.
"""

import functools
from dataclasses import dataclass

import jax
import numpy as np

from jaxce import thresholds
from jaxce.arrays import AnyArray
from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.covariance.kinds import Index, Positive
from jaxce.estimate.ascent import trend_errors
from jaxce.estimate.estimators import ESTIMATORS
from jaxce.estimate.profile import profile_ends, trend_intervals
from jaxce.estimate.sigma_points import sigma_points
from jaxce.estimate.surface import Surface
from jaxce.estimate.task import Estimate, Task
from jaxce.estimate.unknowns import entry_label
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fit.standard_errors import (
    Inference,
    float_or_array,
    trend_by_name,
)
from jaxce.workflow.report.marked_intervals import PROFILE, ROUGH, MarkedIntervals
from jaxce.workflow.report.progress import Progress

# The share of a positive estimate that its standard error may be, for Wald's interval to be kept.
RELIABLE_ERROR = 0.1
OF_MATRICES = "There are no profile intervals for the entries of a matrix."


def refuse_uncertainty(problem: Problem, method: str) -> None:
    """Refuse ``parameter_uncertainty`` where the fit has no likelihood that could measure it."""
    if reason := lacking_likelihood(problem, method):
        raise ValueError(
            f"parameter_uncertainty is not available {reason}. jaxce.sample_posterior, or "
            "--method mcmc, gives maps with the parameters' uncertainty."
        )


def lacking_likelihood(problem: Problem, method: str) -> str:
    """Say for which fits, such as this one, there is no ``Surface``; or nothing if there is."""
    if problem.readings is not None:  # The stand-ins hold only at the estimate.
        return "for data with a family or bounds"
    return "after Whittle's methods" * ESTIMATORS[method].needs_spectrum


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The profile intervals of a fit, and the covariances over which its maps can be mixed.

    Attributes:
        score: That of the estimator's own likelihood at the estimate.
        wald: The estimates with their standard errors and Wald's intervals.
        for_map: Whether the fit was made only for a map, which must not wait for profiles.
    """

    problem: Problem
    task: Task
    estimate: Estimate
    score: AnyArray
    wald: Inference
    method: str
    for_map: bool
    progress: bool

    def __getstate__(self) -> dict[str, object]:
        # Another process may load JAX arrays as float32.
        return self.__dict__ | jax.device_get({"task": self.task, "estimate": self.estimate})

    def __call__(self) -> MarkedIntervals:
        """Return the ``intervals``, for which this object stands in until they are read."""
        return self.intervals

    def numbers(self) -> dict[tuple[str, Index], int]:
        """Number the slots by name and index. Those of a matrix go by the name of its factor."""
        return {(slot.name, slot.index): n for n, slot in enumerate(self.task.unknowns.slots)}

    def unreliable(self) -> list[tuple[str, Index]]:
        """List the positive numbers, by name and index, whose Wald intervals cannot be trusted."""
        entries, found = self.task.unknowns.covariance(self.estimate.x).entries(), []
        for name in (name for name in self.wald.stderr if name in entries):
            values, errors = np.asarray(self.wald.params[name]), np.asarray(self.wald.stderr[name])
            found += [
                (name, index)
                for index in np.ndindex(values.shape)
                if isinstance(entries[name].declaration.entry_kind(index), Positive)
                if errors[index] > RELIABLE_ERROR * abs(values[index])
                or entry_label(name, index) in self.wald.remarks
            ]
        return found

    def obstacle(self) -> str:
        """Say why this fit gets no profile intervals, or nothing if it does."""
        unknowns = self.task.unknowns
        if reason := lacking_likelihood(self.problem, self.method):
            return f"There are no profile intervals {reason}."
        if not self.estimate.converged:
            return "There are no profile intervals for a fit that did not converge."
        if any(term.local_blend() for term in summands(unknowns.template)):
            return "There are no profile intervals for a nonstationary model."
        if len(unknowns.slots) > thresholds.PROFILED_PARAMETERS:
            most = thresholds.PROFILED_PARAMETERS
            return f"There are no profile intervals for a model of more than {most} parameters."
        return "Use fit for profile intervals." * self.for_map

    def surface(self, shown: Progress) -> Surface:
        """Return the likelihood on which the uncertainty is measured."""
        return Surface.around(self.task, np.asarray(self.estimate.x), self.score, shown.loop)

    @functools.cached_property
    def intervals(self) -> MarkedIntervals:
        """Wald's intervals where they are reliable, and elsewhere the profile's if possible."""
        unreliable = self.unreliable()
        if not unreliable:
            return MarkedIntervals(self.wald.intervals)
        obstacle = self.obstacle()
        if not obstacle and self.numbers().keys().isdisjoint(unreliable):
            obstacle = OF_MATRICES
        if not obstacle:
            with workflow_settings(self.problem.values.size), Progress(self.progress) as shown:
                shown.stage("Profile intervals")
                surface = self.surface(shown)
                if np.isfinite(surface.at_estimate.value):
                    return self.profiled(surface, unreliable)
            obstacle = "The likelihood for profile intervals is numerically singular."
        doubted = [entry_label(*each) for each in unreliable] + self.trend_labels()
        return MarkedIntervals(self.wald.intervals, dict.fromkeys(doubted, ROUGH), obstacle)

    def trend_labels(self) -> list[str]:
        """Return the label of each of the trend's coefficients."""
        named = trend_by_name(self.problem, np.asarray(self.estimate.coefficients)[None])
        return [entry_label(n, index) for n, (x,) in named.items() for index in np.ndindex(x.shape)]

    def profiled(self, surface: Surface, unreliable: list[tuple[str, Index]]) -> MarkedIntervals:
        """Replace the unreliable intervals by the profile's, and widen those of the trend."""
        numbers = self.numbers()
        limits = {name: np.array(pair, float) for name, pair in self.wald.intervals.items()}
        walked = profile_ends(surface, [numbers[each] for each in unreliable if each in numbers])
        kinds = {}
        for name, index in unreliable:
            kinds[entry_label(name, index)] = PROFILE if (name, index) in numbers else ROUGH
            if (name, index) in numbers:
                values = [end.value for number, end in walked if number == numbers[name, index]]
                # The restricted likelihood's interval need not hold the ordinary one's maximum.
                values.append(np.asarray(self.wald.params[name])[index])
                limits[name][(0, *index)], limits[name][(1, *index)] = min(values), max(values)
        errors = trend_errors(self.estimate.spread)
        coefficients = np.asarray(self.estimate.coefficients)
        ends = trend_intervals(surface, [end for _, end in walked], coefficients, errors)
        limits |= trend_by_name(self.problem, np.stack(ends))
        has_matrix = ROUGH in kinds.values()
        return MarkedIntervals(
            {name: (float_or_array(a), float_or_array(b)) for name, (a, b) in limits.items()},
            kinds | dict.fromkeys(self.trend_labels(), ROUGH if has_matrix else PROFILE),
            OF_MATRICES * has_matrix,
        )

    @functools.cached_property
    def alternatives(self) -> tuple[Covariance, ...]:
        """Equally likely covariances whose spread is the estimate's uncertainty."""
        refuse_uncertainty(self.problem, self.method)
        with workflow_settings(self.problem.values.size), Progress(self.progress) as shown:
            shown.stage("The parameters' uncertainty")
            surface = self.surface(shown)
            if not np.isfinite(surface.at_estimate.value):
                raise ValueError(
                    "The likelihood that measures the parameters' uncertainty is numerically "
                    "singular; add a Nugget()."
                )
            return tuple(self.task.unknowns.covariance(x).unplaced() for x in sigma_points(surface))
