"""The mean, the sd and the draws of one scene, computed step by step on the host."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.conditioning.condition import condition_on
from jaxce.conditioning.conditional import Conditional, draw_fields, sd_with_trend
from jaxce.conditioning.preconditioning import Plan, Ready, choose_plan
from jaxce.conditioning.variance import kriging_variance
from jaxce.covariance import Covariance
from jaxce.devices import flat_mesh
from jaxce.embedding import Embedding
from jaxce.measurement.canvas import Canvas
from jaxce.measurement.cells import Cells
from jaxce.measurement.neighbours import Neighbours, measurement_neighbours
from jaxce.operators.tabulation import can_tabulate
from jaxce.protocols import Sampler
from jaxce.sampling.builder import conditioning_sampler
from jaxce.solve.conjugate_gradient import MAX_ITERATIONS
from jaxce.workflow.data.problem import Problem, key_from
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.report.progress import Progress

TOLERANCE = 1e-6
STACK_ITERATIONS = 5000  # A stack that is smooth in time and space may need over a thousand.


class CornerSampler(eqx.Module):
    """A scene's own draws, in the corner of a canvas of this ``shape`` that is 0 elsewhere."""

    sampler: Sampler
    shape: tuple[int, ...] = eqx.field(static=True)

    def sample(self, key: Array, num: int) -> Array:
        fields = self.sampler.sample(key, num)
        return jnp.pad(fields, [(0, n) for n in np.subtract((num, *self.shape), fields.shape)])


def scene_maps(
    problem: Problem,
    scene: int,
    cov: Covariance,
    seed: int,
    progress: Progress,
    options: FillOptions,
    embedding: Embedding | None,
    neighbours: Neighbours | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, the sd and the draws of the scene of this number.

    It raises a RuntimeError if a solve does not converge.
    """
    progress.stage("Kriging")
    neighbours = None if cov.layer_axes else neighbours  # A stack's fit finds none for the gaps.
    canvas, conditional = krige_scene(problem, scene, cov, options, embedding, neighbours)
    return maps_from(problem, scene, cov, canvas, conditional, seed, progress, options)


def maps_from(
    problem: Problem,
    scene: int,
    cov: Covariance,
    canvas: Canvas,
    conditional: Conditional,
    seed: int,
    progress: Progress,
    options: FillOptions,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do the rest of ``scene_maps``, given what ``krige_scene`` found."""
    grid, width = problem.grid, thresholds.draws_per_batch(problem.grid.size)
    check_solved(conditional, cov)

    progress.stage("Standard deviations")
    # Seeds are spawned on the host, which spares compiling JAX's key splitting.
    sd_key, draw_key = map(key_from, np.random.default_rng([seed, scene]).integers(2**63, size=2))
    sampler = conditioning_sampler(conditional.target, grid, conditional.embedding)
    sampler = CornerSampler(sampler, canvas.grid.shape)
    judged = problem.wanted[scene] if problem.unwanted[scene].any() else np.ones(grid.shape, bool)
    aim = np.array(options.sd_error), canvas.spread(judged.ravel())
    variance = kriging_variance(conditional.kriging, sampler, sd_key, *aim, width, progress.loop)
    sd = canvas.cut(sd_with_trend(variance, conditional.trend_root).reshape(canvas.grid.shape))

    draws = np.zeros((0, *grid.shape))
    if count := options.draws:
        progress.stage("Conditional draws")
        mesh, width = flat_mesh(options.mesh, math.ceil(count / width)), min(width, count)
        draws = canvas.cut(draw_fields(conditional, sampler, draw_key, count, width, mesh))
    if np.isnan(sd).any() or np.isnan(draws).any():
        raise RuntimeError(
            f"The solver did not converge on a draw. The matrix of {cov!r} is nearly "
            "singular; add a small Nugget."
        )
    return canvas.cut(conditional.mean), sd, draws


def check_solved(conditional: Conditional, cov: Covariance) -> None:
    """Raise if the solve for the mean did not converge."""
    if not conditional.info.converged:
        raise RuntimeError(
            f"The solver did not converge: residual {float(conditional.info.residual):.1g} "
            f"after {int(conditional.info.iterations)} iterations. The matrix of {cov!r} is "
            "nearly singular; add a small Nugget."
        )


def canvas_for(
    problem: Problem, scene: int, cov: Covariance, embedding: Embedding | None
) -> Canvas:
    """Return the grid of standard size on which this scene is computed, if it can be moved."""
    movable = can_tabulate(cov, problem.grid, embedding, np.dtype(float))
    return Canvas.around(problem.grid, movable and isinstance(problem.measurement(scene), Cells))


def krige_scene(
    problem: Problem,
    scene: int,
    cov: Covariance,
    options: FillOptions,
    embedding: Embedding | None,
    neighbours: Neighbours | None,
    ready: Ready | None = None,
) -> tuple[Canvas, Conditional]:
    """Condition on the scene of this number, on a canvas that may be larger than its grid."""
    grid, data = problem.grid, problem.observations(scene)
    canvas = canvas_for(problem, scene, cov, embedding)
    own, data = data.measurement, canvas.observations(data)
    plan: Plan | Ready | None = ready
    if plan is None:
        if neighbours is None:
            count = thresholds.neighbour_count(grid, cov.layer_axes > 0)
            neighbours = measurement_neighbours(own, grid, cov, count, embedding)
        moved = canvas.neighbours(neighbours)
        plan = choose_plan("auto", cov, canvas.grid, data.measurement, embedding, moved)
    values, mean = (
        canvas.spread(each.ravel()).reshape(canvas.grid.shape)
        for each in (problem.values[scene], problem.known_mean(scene))
    )
    # A small job shares the solver of its draws. A large one gains more from using two cores.
    width = thresholds.draws_per_batch(grid.size)
    if grid.size > thresholds.QUICK_COMPILATION_CELLS:
        width = min(width, math.ceil(data.columns.shape[1] / 2))
    return canvas, condition_on(
        cov,
        canvas.grid,
        data,
        values,
        mean,
        plan,
        embedding=embedding,
        denoise=options.denoise,
        tolerance=TOLERANCE,
        max_iterations=STACK_ITERATIONS if cov.unplaced().layer_axes else MAX_ITERATIONS,
        width=width,
        keep_errors=problem.readings is None,
    )
