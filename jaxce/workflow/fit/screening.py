"""A cheap first fit, on a sample of Vecchia's rows: the start of every method."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxce.covariance import Covariance
from jaxce.covariance.metric import local_metric
from jaxce.embedding import Embedding
from jaxce.estimate.composite import maximise_composite, needed_lags, sampled_rows
from jaxce.estimate.scoring import HUGE_CELLS
from jaxce.estimate.start import starting_point
from jaxce.estimate.task import Task
from jaxce.grid import Grid
from jaxce.measurement.observations import Observations
from jaxce.solve.preconditioners import Neighbours, stack_neighbours
from jaxce.workflow.report.progress import Progress

SAMPLED_ROWS = 6000
METRIC_MISFIT = 2.0  # Neighbours are found anew once their ellipse is off by this ratio.


def neighbour_count(grid: Grid) -> int:
    """A large grid gains more from a cheaper factor than it loses in iterations."""
    if grid.ndim == 1:
        return 12
    return 30 if grid.size <= 2**15 else 24 if grid.size <= HUGE_CELLS else 16


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Each scene's neighbours, with the metric and the shape of grid for which they were found."""

    neighbours: Neighbours
    metric: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls, cov: Covariance, grid: Grid, values: np.ndarray, embedding: Embedding | None = None
    ) -> "Surroundings":
        """Search."""
        found = stack_neighbours(grid, values, cov, embedding, neighbour_count(grid))
        return cls(jax.device_put(found), local_metric(cov, grid), grid.shape)

    def suited(self, cov: Covariance, grid: Grid, values: np.ndarray) -> "Surroundings":
        """These if they still suit the model, or else new ones."""
        misfit = np.linalg.cond(local_metric(cov, grid) @ np.linalg.inv(self.metric))
        return self if misfit < METRIC_MISFIT else Surroundings.of(cov, grid, values)


@dataclass(frozen=True, eq=False)
class Screened:
    """A model near its maximum."""

    task: Task
    x: np.ndarray
    surroundings: Surroundings

    @property
    def covariance(self) -> Covariance:
        """The model at ``x``."""
        return self.task.unknowns.covariance(self.x)

    def resurveyed(self, values: np.ndarray) -> "Screened":
        """The same with neighbours that suit the fitted anisotropy."""
        surroundings = self.surroundings.suited(self.covariance, self.task.grid, values)
        return Screened(
            replace(self.task, neighbours=surroundings.neighbours), self.x, surroundings
        )


def begin(
    cov: Covariance,
    grid: Grid,
    values: np.ndarray,
    scenes: Observations,
    restricted: bool,
    surroundings: Surroundings | None = None,
) -> Screened:
    """The model at its starting values."""
    unknowns, x = starting_point(cov, grid, scenes)
    surroundings = surroundings or Surroundings.of(unknowns.covariance(x), grid, values)
    task = Task(unknowns, jax.device_put(scenes), surroundings.neighbours, grid, None, restricted)
    return Screened(task, x, surroundings)


def screen(model: Screened, progress: Progress) -> Screened:
    """Move to about the maximum of the sampled composite likelihood."""
    if not model.task.unknowns.slots:
        return model
    rows = sampled_rows(model.task, SAMPLED_ROWS)
    tolerance = 0.01 * max(float(np.asarray(rows.weights).mean()), 1)
    state = maximise_composite(
        model.task,
        model.x,
        rows,
        places=needed_lags(model.task, rows),
        tolerance=tolerance,
        max_iterations=30,
        loop=progress.loop,
    )
    return replace(model, x=state.x)
