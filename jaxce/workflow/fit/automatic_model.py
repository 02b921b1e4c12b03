"""The automatic model: ever richer candidates, compared by BIC with Vecchia's likelihood."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxce import thresholds
from jaxce.covariance import Covariance, Exponential, Matern, Nugget
from jaxce.covariance.parameters import Parameter
from jaxce.covariance.radial import range_matrix
from jaxce.estimate.sample import Sample
from jaxce.estimate.unknowns import slots_of
from jaxce.grid import Grid
from jaxce.likelihood.vecchia import composite_value
from jaxce.measurement.observations import DEGREES
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.problem import Problem, separate_ranges
from jaxce.workflow.data.separation import check_estimable_trend
from jaxce.workflow.fit.screening import WorkingModel, model_for, screen
from jaxce.workflow.report.progress import Progress

CELLS_PER_PARAMETER = 10


class Candidate(NamedTuple):
    """One model that the automatic choice compared, with its score."""

    model: str
    trend: str
    parameters: int
    log_likelihood: float
    criterion: float
    chosen: bool = False


def oblique_shape(geometry: Geometry) -> dict[str, Parameter] | None:
    """Return the free parameters of a full anisotropy among the axes that share a unit.

    They are keywords for a family. The result is None if no axes share a unit.
    """
    ndim, groups = geometry.grid.ndim, geometry.unit_groups
    if len(groups) == ndim:
        return None
    if ndim == 2:
        return {"range": (None, None), "angle": None}
    together = {(i, j) for group in groups for i in group for j in group if j <= i}
    rows = [tuple(None if (i, j) in together else 0.0 for j in range(ndim)) for i in range(ndim)]
    return {"range": tuple(rows)}


def family_starting_from(
    family: type, shape: dict[str, Parameter], like: Any, grid: Grid, least: float, **scales: float
) -> Covariance:
    """Build a free family whose starting values are those of the fitted family ``like``.

    ``shape`` holds its free range and angle, and ``scales`` multiply the starting values by name.

    Its ranges start at ``least`` cells or more: far below a cell the likelihood is flat in them.
    """
    init = {"variance": like.variance, "range": like.range}
    if family is Matern:
        init["smoothness"] = min(like.smoothness, 3.0)
    if "angle" in shape:
        init["angle"] = like.angle
    elif np.ndim(shape["range"]) == 2:
        init["range"] = range_matrix(np, like.range, like.angle, grid.ndim)
    init = {name: scales.get(name, 1) * np.array(init[name]) for name in init}
    floor = least * np.array(grid.spacing)
    if init["range"].ndim == 2:
        np.fill_diagonal(init["range"], np.maximum(init["range"].diagonal(), floor))
    else:
        by_axis = init["range"].ndim and "angle" not in shape
        init["range"] = np.maximum(init["range"], floor if by_axis else floor.min())
    return family(**shape, init=init)


def with_nugget(field: Covariance, problem: Problem) -> Covariance:
    """Add a free nugget to a model, unless the data could not show one."""
    shown = problem.readings is None or problem.readings.family.shows_nugget
    return field + Nugget() if shown else field


def trend_options(problem: Problem) -> list[Problem]:
    """Return the problem under each trend that the data can support, the simplest first."""
    options, count = [problem], problem.observed.sum() / len(problem.usable())
    # The stand-ins of counts and flags are too noisy for Vecchia's likelihood to judge a trend.
    is_free = problem.trend_is_default and (
        not problem.readings or problem.readings.family.nugget_is_noise
    )
    for name in list(DEGREES)[1:] if is_free else ():
        option = problem.with_trend(name)
        try:
            check_estimable_trend(option)
            same_scenes = np.array_equal(option.usable(), problem.usable())
        except ValueError:
            break
        richer = len(options[-1].terms()) < len(option.terms()) <= count / CELLS_PER_PARAMETER
        scenes = option.scenes()
        varies = np.linalg.norm(scenes.columns[..., 0]) > 1e-9 * np.linalg.norm(scenes.ordinary)
        if same_scenes and richer and varies:
            options.append(option)
    return options


class Comparison:
    """The candidates so far, all judged on the same rows and neighbours.

    Attributes:
        options: The problem under each trend that may be chosen.
        working: The option under which covariances are compared.
        start: The first candidate, if it has been brought near its maximum already.
        shape: The free range and angle of the best anisotropy so far.
    """

    def __init__(
        self, options: list[Problem], progress: Progress, start: WorkingModel | None
    ) -> None:
        self.progress, self.start = progress, start
        self.options, self.working = options, options[min(1, len(options) - 1)]
        self.count = int(options[0].observed[options[0].usable()].sum())
        # Twins need another order of the cells. The richest candidate can have several maxima, so
        # with that order an evenly sampled scene could get another model than it has had so far.
        self.with_twins = self.count > thresholds.EVEN_SAMPLE_DATA
        plain = separate_ranges(Matern(), self.working.geometry)
        self.shape: dict[str, Parameter] = {"range": plain.params["range"]}
        self.entries: list[tuple[Candidate, Problem, WorkingModel]] = []

    def best(self) -> tuple[Candidate, Problem, WorkingModel]:
        """Return the entry with the lowest criterion."""
        return min(self.entries, key=lambda entry: entry[0].criterion)

    def best_family(self) -> Covariance:
        """Return the first family of the best entry, with its fitted values."""
        return self.best()[2].covariance.families()[0]

    def add(self, name: str, problem: Problem, model: Covariance | WorkingModel) -> None:
        """Fit a new field with its nugget, or an earlier model under another trend; judge it."""
        model = model if isinstance(model, WorkingModel) else with_nugget(model, problem)
        self.progress.stage(f"Screening {name}, {problem.trend_name} trend")
        if isinstance(model, WorkingModel):
            scenes = jax.device_put(problem.scenes())
            model = replace(model, screened=False).with_task(scenes=scenes)
        elif self.entries and CELLS_PER_PARAMETER * len(slots_of(model)) > self.count:
            return
        else:
            known = self.entries[0][2].search if self.entries else None
            model = model_for(problem, model, False, known, self.with_twins)
        model = screen(model, self.progress)
        if not self.entries:
            model = model.with_suitable_neighbours(self.with_twins)
            self.sample = model.sample(thresholds.COMPARING_ROWS)
        self.entries.append((judge_candidate(name, problem, model, self.sample), problem, model))


def judge_candidate(name: str, problem: Problem, model: WorkingModel, sample: Sample) -> Candidate:
    """Score a fitted model for the automatic choice."""
    return scored_candidate(name, problem, len(model.x), sampled_likelihood(model, sample))


def sampled_likelihood(
    model: WorkingModel, sample: Sample, region: np.ndarray | None = None
) -> float:
    """Return Vecchia's log-likelihood of the sample's rows, or of those in a ``region``."""
    data = sample.data(model.task, region)
    return float(composite_value(sample.operator(model.task, model.x), *data, False))


def scored_candidate(name: str, problem: Problem, own: int, value: float) -> Candidate:
    """Return the candidate whose covariance has ``own`` parameters and this log-likelihood."""
    observed = problem.observed[problem.usable()]
    terms = len(problem.terms()) * len(observed)
    penalty = math.log(np.count_nonzero(observed)) * (own + terms)
    criterion = penalty - 2 * value if math.isfinite(value) else math.inf
    return Candidate(name, problem.trend_name, own + terms, value, criterion)


def add_matern(comparison: Comparison) -> None:
    """Add the first candidate: one Matern with a free smoothness, and a nugget."""
    comparison.add("Matern", comparison.working, comparison.start or Matern(**comparison.shape))


def add_anisotropy(comparison: Comparison) -> None:
    """Add a candidate whose ranges differ by direction.

    If it wins, the later candidates have such ranges too.
    """
    problem, name = comparison.working, "anisotropic Matern"
    if oblique := oblique_shape(problem.geometry):
        turned = family_starting_from(
            Matern, oblique, comparison.best_family(), problem.geometry.grid, 0.3
        )
        comparison.add(name, problem, turned)
        comparison.shape = oblique if comparison.best()[0].model == name else comparison.shape


def add_second_scale(comparison: Comparison) -> None:
    """Add a candidate with a second, longer range beside the first.

    One Matern that is fitted to a field with two scales takes a range between them.
    """
    start = comparison.shape, comparison.best_family(), comparison.working.geometry.grid
    fine = family_starting_from(Matern, *start, 0.3, variance=0.5, range=0.5, smoothness=1.3)
    coarse = family_starting_from(Exponential, *start, 3.0, variance=0.5, range=8.0)
    name = f"{comparison.best()[0].model} + Exponential"
    comparison.add(name, comparison.working, fine + coarse)


def add_other_trends(comparison: Comparison) -> None:
    """Add the best covariance so far under each of the other trends."""
    best, _, model = comparison.best()
    for option in comparison.options:
        if option is not comparison.working:
            comparison.add(best.model, option, model)


# Each step adds the candidates that apply to the data, and may build on the best so far.
STEPS = (add_matern, add_anisotropy, add_second_scale, add_other_trends)


def choose_automatically(
    problem: Problem, reml: bool, progress: Progress, start: WorkingModel | None = None
) -> tuple[Problem, WorkingModel, list[Candidate]]:
    """Compare the candidates, and choose the best.

    Return the problem with the chosen trend, the chosen model near its maximum, and all the
    candidates that were compared.
    """
    comparison = Comparison(trend_options(problem), progress, start)
    for add_candidates in STEPS:
        add_candidates(comparison)
    best, problem, model = comparison.best()
    table = [entry[0]._replace(chosen=entry[0] is best) for entry in comparison.entries]
    return problem, model.with_task(reml=reml), table
