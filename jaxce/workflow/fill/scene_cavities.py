"""The cavities of one scene's stand-ins: by dense algebra for a few, and else by iteration."""

from typing import Any

import numpy as np
import scipy

from jaxce import thresholds
from jaxce.conditioning.cavities import cavities_from_posterior, dense_cavities
from jaxce.conditioning.condition import field_operator
from jaxce.conditioning.conditional import Conditional
from jaxce.conditioning.variance import kriging_variance
from jaxce.covariance import Covariance
from jaxce.families.stand_ins import Cavities, StandIns
from jaxce.measurement.canvas import Canvas
from jaxce.measurement.neighbours import Neighbours, measurement_neighbours, metric_positions
from jaxce.sampling.builder import conditioning_sampler
from jaxce.solve.factorisation import predicting_factor
from jaxce.solve.vecchia import Vecchia
from jaxce.workflow.data.problem import Problem, key_from
from jaxce.workflow.fill.matching import stand_ins_of
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.scene import CornerSampler, check_solved, krige_scene
from jaxce.workflow.report.progress import Progress

SD_ERROR = 0.1  # That of a cavity's sd. It moves the results by far less.


def scene_stand_ins(problem: Problem, scene: int) -> StandIns:
    """Return the stand-ins of one scene, in the order of its cells."""
    numbers = np.arange(len(problem.values)).reshape(-1, *[1] * problem.grid.ndim)
    return stand_ins_of(problem, problem.observed & (numbers == scene))


class DenseCavities:
    """Exact cavities, for the scene of this number."""

    is_exact = True

    def __init__(self, scene: int) -> None:
        self.scene = scene

    def compute(self, problem: Problem, cov: Covariance, seed: int | None) -> Cavities:
        """Return the cavities of the problem's present stand-ins."""
        grid, scene = problem.grid, self.scene
        cells, data = np.flatnonzero(problem.observed[scene]), scene_stand_ins(problem, scene)
        field = field_operator(
            problem.placed(cov).with_resolution(grid), grid, None, np.dtype(float)
        )
        known = problem.known_mean(scene).ravel()[cells]
        design = np.asarray(problem.observations(scene).columns)[cells, 1:]
        centred, seen = data._replace(values=data.values - known), np.ones(len(cells), bool)
        found = dense_cavities(field, cells.astype(np.int32), seen, centred, design)
        return Cavities(np.asarray(found.mean) + known, np.asarray(found.variance))

    def forget_neighbours(self) -> None:
        """Do nothing, since dense algebra needs none."""


class IterativeCavities:
    """Cavities whose means take one solve, for the scene of this number.

    A cavity's variance is that given the nearest other data, times the share of it that all the
    others leave. That share takes draws to find, but changes slowly, so it is seldom renewed.
    """

    is_exact = False

    def __init__(self, scene: int) -> None:
        self.scene, self.shares = scene, np.ones(())
        self.forget_neighbours()

    def forget_neighbours(self) -> None:
        """Let the next call find the neighbours that suit its covariance."""
        self.placed: Any = None

    def prepare(self, problem: Problem, cov: Covariance) -> None:
        """Find each datum's earlier neighbours, for the solves, and its nearest ones of all."""
        grid, measurement = problem.grid, problem.measurement(self.scene)
        self.placed = (own := problem.placed(cov)).with_products(own)
        count = thresholds.neighbour_count(grid, cov.layer_axes > 0)
        self.earlier = measurement_neighbours(measurement, grid, own, count, predictors=False)
        cells, table = np.flatnonzero(measurement.observed), np.array(self.earlier.table)
        points = metric_positions(measurement, grid, own)[cells]
        # A stack's earlier neighbours were chosen by their worth, so it keeps the best of them.
        near = table.shape[1] // (2 if cov.layer_axes else 1)
        found = cells[scipy.spatial.cKDTree(points).query(points, near, workers=-1)[1]]
        kept = table[cells, : table.shape[1] - near]
        repeated = (kept[:, :, None] == found[:, None]).any(axis=2)
        table[cells] = np.hstack([found, np.where(repeated, cells[:, None], kept)])
        self.around = Neighbours(table, self.earlier.order)  # type: ignore[arg-type]

    def compute(self, problem: Problem, cov: Covariance, seed: int | None) -> Cavities:
        """Return the cavities of the present stand-ins. With a ``seed``, the shares are renewed."""
        if self.placed is None:
            self.prepare(problem, cov)
        cov = self.placed.with_inner([cov]) if problem.is_scattered else cov
        canvas, conditional = krige_scene(
            problem, self.scene, cov, FillOptions(), None, self.earlier
        )
        check_solved(conditional, cov)
        data, cells = (
            scene_stand_ins(problem, self.scene),
            np.flatnonzero(problem.observed[self.scene]),
        )
        cells = np.asarray(canvas.renumber(cells))
        local = predicting_factor(conditional.kriging.covariance, canvas.neighbours(self.around))
        total, mean = np.asarray(local.variance)[cells], np.ravel(conditional.mean)[cells]
        nearby = np.maximum(total - data.variances, 1e-12 * total)
        if seed is not None:
            variance = self.sampled_variance(canvas, conditional, local, seed)[cells]
            shares = cavities_from_posterior(mean, variance, nearby, data).variance / nearby
            # At a sharp stand-in the draws show the solver's error, and the share hardly counts.
            self.shares = np.where(data.variances < nearby, 1, shares)
        variance = self.shares * nearby
        weights = (data.values - mean) / np.where(data.variances > 0, data.variances, np.inf)
        return Cavities(mean - variance * weights, variance)

    def sampled_variance(
        self, canvas: Canvas, conditional: Conditional, local: Vecchia, seed: int
    ) -> np.ndarray:
        """Estimate the field's variance given the data, at the cells whose data have errors."""
        kriging, grid = conditional.kriging, canvas.own
        sampler = CornerSampler(
            conditioning_sampler(conditional.target, grid, None), canvas.grid.shape
        )
        key = key_from(np.random.default_rng([seed, self.scene, 1]).integers(2**63))
        errors = np.asarray(kriging.covariance.measurement.noise_variances())
        # A stand-in that says next to nothing needs no sharp cavity.
        judged = (errors > 0) & (errors < 0.999 * np.asarray(local.variance))
        aim = np.array(SD_ERROR), judged, thresholds.draws_per_batch(grid.size)
        return np.asarray(
            kriging_variance(kriging, sampler, key, *aim, Progress(False).loop, local)
        )


def cavities_for(problem: Problem, scene: int) -> DenseCavities | IterativeCavities:
    """Choose how to compute the cavities of the scene of this number."""
    few = problem.observed[scene].sum() <= thresholds.dense_cavities(problem.is_scattered)
    return DenseCavities(scene) if few else IterativeCavities(scene)
