"""A model while it is being fitted, and the cheap first fit with which every method starts."""

import functools
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxce import thresholds
from jaxce.arrays import AnyArray, stack_trees
from jaxce.covariance import Covariance
from jaxce.covariance.field_model import Refinement
from jaxce.embedding import Embedding
from jaxce.estimate.composite import maximise_composite
from jaxce.estimate.sample import Sample, sampled_rows
from jaxce.estimate.start import starting_point
from jaxce.estimate.task import Task
from jaxce.estimate.unknowns import Unknowns, slots_of
from jaxce.grid import Grid
from jaxce.measurement.neighbours import Neighbours, measurement_neighbours
from jaxce.measurement.observations import Observations
from jaxce.protocols import Measurement
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.report.progress import Progress

METRIC_MISFIT = 2.0  # Neighbours are found anew once their ellipse is off by this ratio.
# The log-likelihood per datum that a few more steps must gain, where a rough start is enough.
STARTING_GAIN = 3e-3


@dataclass(frozen=True, eq=False)
class NeighbourSearch:
    """Each scene's neighbours, with the metric in which they were found."""

    neighbours: Neighbours
    metric: np.ndarray
    with_twins: bool
    samples: dict[int, Sample] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls,
        cov: Covariance,
        grid: Grid,
        measurements: Measurement,
        embedding: Embedding | None = None,
        with_twins: bool = True,
    ) -> "NeighbourSearch":
        """Search among the data of each scene. ``measurements`` has the scenes as a first axis."""
        stacked = jax.device_get(measurements)
        count = thresholds.neighbour_count(grid, cov.layer_axes > 0)
        scenes = (jax.tree.map(itemgetter(n), stacked) for n in range(len(stacked.observed)))
        # For a stack or for points they are costly, and only a fill needs them.
        predictors = not (cov.layer_axes or cov.is_scattered)
        each = [
            measurement_neighbours(scene, grid, cov, count, embedding, with_twins, predictors)
            for scene in scenes
        ]
        found = stack_trees(each)
        return cls(jax.device_put(found), cov.neighbour_metric(grid), with_twins)

    def without_twins(self) -> "NeighbourSearch":
        """Return these neighbours for a covariance that varies, under which no cells are alike."""
        return replace(self, neighbours=replace(self.neighbours, twins=None))


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A model and its data, with the present guess of its parameters.

    Attributes:
        x: The present guess, in the coordinates of ``task.unknowns``.
        screened: Whether the guess is already near the maximum.
    """

    task: Task
    x: AnyArray
    search: NeighbourSearch
    screened: bool = False

    @property
    def covariance(self) -> Covariance:
        """The model at ``x``."""
        return self.task.unknowns.covariance(self.x)

    def sample(self, rows: int) -> Sample:
        """Return a sample of so many rows, which all models with these neighbours share."""
        if rows not in self.search.samples:
            self.search.samples[rows] = sampled_rows(self.task, rows)
        return self.search.samples[rows]

    def with_task(self, **fields: Any) -> "WorkingModel":
        """Return a copy in whose task these fields are replaced."""
        return replace(self, task=replace(self.task, **fields))

    def with_search(self, search: NeighbourSearch) -> "WorkingModel":
        """Return a copy of the working model that uses these neighbours."""
        return replace(self, search=search).with_task(neighbours=search.neighbours)

    def within_box(self, lower: np.ndarray, upper: np.ndarray) -> "WorkingModel":
        """Return a copy with other bounds, whose guess is moved inside them."""
        unknowns = replace(self.task.unknowns, lower=lower, upper=upper)
        return replace(self, x=np.clip(self.x, lower, upper)).with_task(unknowns=unknowns)

    def refinement(self) -> Refinement:
        """Ask the covariance whether its numerical resolution suits the present values."""
        template = self.task.unknowns.template
        if self.task.embedding is not None:
            return Refinement(template)  # A pinned torus is the resolution.
        return template.refine_resolution(self.covariance, self.task.grid)

    def with_enough_resolution(self) -> "WorkingModel":
        """Return a copy whose numerical resolution suits the present parameter values."""
        unknowns = replace(self.task.unknowns, template=self.refinement().covariance)
        return self.with_task(unknowns=unknowns)

    def with_suitable_neighbours(self, with_twins: bool = True) -> "WorkingModel":
        """Find new neighbours, if the anisotropy has changed much or twins are lacking.

        Those of a stack follow all its parameters, so they are renewed if any was estimated.
        """
        cov, grid = self.covariance, self.task.grid
        if cov.unplaced().layer_axes:
            renewed = len(self.x) and NeighbourSearch.of(cov, grid, self.task.scenes.measurement)
            return self.with_search(renewed) if renewed else self
        misfit = np.linalg.cond(cov.neighbour_metric(grid) @ np.linalg.inv(self.search.metric))
        if misfit < METRIC_MISFIT and with_twins <= self.search.with_twins:
            return self
        return self.with_search(
            NeighbourSearch.of(cov, grid, self.task.scenes.measurement, None, with_twins)
        )


def starting_model(
    cov: Covariance,
    grid: Grid,
    scenes: Observations,
    reml: bool,
    search: NeighbourSearch | None = None,
) -> WorkingModel:
    """Return the model at the starting values that the data's variogram suggests."""
    return model_at(*start_values(cov, grid, scenes), grid, scenes, reml, search, with_twins=True)


def model_for(
    problem: Problem,
    cov: Covariance,
    reml: bool,
    search: NeighbourSearch | None = None,
    with_twins: bool = True,
) -> WorkingModel:
    """Do what ``starting_model`` does, for a problem of cells or of scattered points."""
    scenes, overview = problem.scenes(), problem.overview()
    unknowns, x = start_values(
        cov, overview.grid, scenes if overview is problem else overview.scenes()
    )
    unknowns = replace(unknowns, template=problem.placed(unknowns.template))
    return model_at(unknowns, x, problem.grid, scenes, reml, search, with_twins)


def start_values(cov: Covariance, grid: Grid, scenes: Observations) -> tuple[Unknowns, AnyArray]:
    """Give the model its numerical resolution, and return its ``starting_point``."""
    cov = cov.with_starting_resolution(grid) if slots_of(cov) else cov.with_resolution(grid)
    return starting_point(cov, grid, scenes)


def model_at(
    unknowns: Unknowns,
    x: AnyArray,
    grid: Grid,
    scenes: Observations,
    reml: bool,
    search: NeighbourSearch | None,
    with_twins: bool,
) -> WorkingModel:
    """Return the working model at ``x``. Its neighbours are found unless a ``search`` has them."""
    search = search or NeighbourSearch.of(
        unknowns.covariance(x), grid, scenes.measurement, None, with_twins
    )
    if not unknowns.template.has_spectrum:
        search = search.without_twins()
    task = Task(unknowns, jax.device_put(scenes), search.neighbours, grid, None, reml)
    return WorkingModel(task, x, search)


def screen(
    model: WorkingModel,
    progress: Progress,
    rows: int | None = None,
    least_gain: float | None = None,
    region: np.ndarray | None = None,
) -> WorkingModel:
    """Move to about the maximum of Vecchia's likelihood on a sample of its rows.

    A model that has been screened is moved again only if the number of ``rows`` is given.
    ``least_gain`` is that of ``maximise_composite``. A ``region`` flags the cells whose rows count.
    """
    if (model.screened and rows is None) or not model.task.unknowns.slots:
        return model
    sample = model.sample(rows or thresholds.STARTING_ROWS)
    tolerance = 0.01 * max(float(np.asarray(sample.rows.weights).mean()), 1)
    state = maximise_composite(
        model.task,
        model.x,
        *sample.data(model.task, region),
        functools.partial(sample.linearise, model.task),
        tolerance=tolerance,
        max_iterations=30,
        loop=progress.loop,
        least_gain=least_gain,
    )
    return replace(model, x=state.x, screened=True)
