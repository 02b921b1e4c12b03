"""The model as every worker gets it, and the kriging of one window under it."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxce import thresholds
from jaxce.conditioning.kriging import predict
from jaxce.conditioning.variance import SOLVE_TOLERANCE, sums_of_errors
from jaxce.covariance import Covariance
from jaxce.devices import side_by_side
from jaxce.grid import Grid
from jaxce.measurement.cells_with_errors import check_errors
from jaxce.solve.groups import in_groups
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readings import Law
from jaxce.workflow.data.transforms import TRANSFORMS, apply_transform
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.scene import check_solved, krige_scene, maps_from
from jaxce.workflow.report.progress import Progress
from jaxce.workflow.tiles.layout import Layout
from jaxce.workflow.tiles.raster import Raster


@dataclass(frozen=True, eq=False)
class Poser:
    """What is needed to make a ``Problem`` of any piece of a raster. It holds no data."""

    corner: Geometry
    grid: Grid
    transform: str | None
    bounds: tuple[float | None, float | None] | None

    @classmethod
    def of(cls, raster: Raster) -> "Poser":
        """Take it from a raster."""
        return cls(raster.corner, raster.grid, raster.transform, raster.bounds)

    def pose(self, given: np.ndarray, error_sd: np.ndarray | None, step: int = 1) -> Problem:
        """Check data on their own scale, ``step`` cells apart, and pose them with a mean of 0."""
        spacing = *self.grid.spacing[:-2], *(step * each for each in self.grid.spacing[-2:])
        grid = Grid(given.shape, spacing, times=self.grid.times)
        geometry, given, readings = replace(self.corner, values=given[None], grid=grid), given, None
        if self.bounds is not None:
            law = Law.of(self.transform, None, bounds=self.bounds)
            given, readings = law.read(given, np.zeros(given.shape), self.transform)
            readings = readings.changed(lambda own: own[None])
        values, errors = apply_transform(given, self.transform)[None], None
        if error_sd is not None:
            check_errors(error_sd, given)
            seen, convert = ~np.isnan(given), TRANSFORMS[self.transform].error_sd
            errors = convert(np.where(seen, given, 1), np.where(seen, error_sd, 0))[None]
        nowhere = np.zeros(values.shape, bool)
        return Problem(
            geometry,
            values,
            nowhere,
            None,
            np.zeros(()),
            self.transform,
            False,
            nowhere,
            error_sd=errors,
            readings=readings and readings.with_errors(errors),
        )


@dataclass(frozen=True, eq=False)
class Model:
    """All that a tile needs beside its data and its part of the coarse level.

    Attributes:
        overall_scale: The level of the local scale over the whole raster; None if there is none.
    """

    poser: Poser
    layout: Layout
    covariance: Covariance
    options: FillOptions
    seed: int
    overall_scale: float | None = None

    def seed_for(self, *place: int) -> int:
        """Return a seed that depends on the place alone, and not on who works on it."""
        return int(np.random.default_rng([self.seed, len(place), *place]).integers(2**63))


class Solver:
    """Simple kriging, with a mean of 0, of any values at a problem's observed cells.

    Use it within ``workflow_settings``. Arrays have the shape ``(count, *grid.shape)``.
    """

    def __init__(self, problem: Problem, cov: Covariance, options: FillOptions) -> None:
        # With data of 0 the solve for the mean takes no iteration, and draws are kriging errors.
        zeros = np.where(problem.observed, 0.0, np.nan)
        self.problem = replace(problem, values=zeros, trend=None, mean=np.zeros(()))
        self.cov, self.options = cov, options
        self.canvas, self.conditional = krige_scene(self.problem, 0, cov, options, None, None)

    def columns(self, arrays: np.ndarray) -> np.ndarray:
        """Lay arrays on the canvas, as columns ``(cells, count)``."""
        return self.canvas.spread(arrays.reshape(len(arrays), -1).T, axis=0)

    def arrays(self, columns: np.ndarray) -> np.ndarray:
        """Undo ``columns``."""
        return self.canvas.cut(np.asarray(columns).T.reshape(-1, *self.canvas.grid.shape))

    def krige(self, values: np.ndarray, rough: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions and the data's weights. ``rough`` is enough for a variance."""
        kriging, size = self.conditional.kriging, self.problem.grid.size
        if rough:
            tolerance: Any = np.maximum(kriging.tolerance, SOLVE_TOLERANCE)
            kriging = replace(kriging, tolerance=tolerance)
        # These widths are those of programs that the mean and the draws have compiled.
        alone = size > thresholds.QUICK_COMPILATION_CELLS and len(values) == 1
        columns = self.columns(np.where(self.problem.observed, values, 0.0))
        groups = in_groups(columns, 1 if alone else thresholds.draws_per_batch(size))
        solved = side_by_side(functools.partial(predict, kriging), groups)
        for *_, info in solved:
            if not np.all(info.converged):
                check_solved(replace(self.conditional, info=info.worst()), self.cov)
        fitted, weights = (np.concatenate([own[n] for own in solved], axis=1) for n in (0, 1))
        return self.arrays(fitted)[: len(values)], self.arrays(weights)[: len(values)]

    def local_variance(self) -> np.ndarray:
        """Return each cell's variance given a few neighbours, which takes no draws."""
        zeros: Any = np.zeros((self.canvas.grid.size, 1))
        known = sums_of_errors(self.conditional.kriging, zeros, zeros, zeros).known
        return self.arrays(np.asarray(known)[:, None])[0]

    def errors(self, seed: int, judged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sd of the kriging error, as precise as asked where ``judged``, and draws."""
        problem = replace(self.problem, unwanted=~judged[None])
        with Progress(False) as hidden:
            solved = self.canvas, self.conditional
            return maps_from(problem, 0, self.cov, *solved, seed, hidden, self.options)[1:]
