"""A posterior in ArviZ's form, with the observed cells and their leave-one-out densities."""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxce import thresholds
from jaxce.bayes.scenes import Scene
from jaxce.conditioning.leave_one_out import LeftOut, leave_one_out
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.neighbours import Neighbours
from jaxce.operators.builder import grid_operator
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.transforms import TRANSFORMS
from jaxce.workflow.posterior.model import SITE, DataModel, SceneModel
from jaxce.workflow.report.progress import Progress

LARGE_GRID_DRAWS = 400
ARVIZ_NAMES = {"accept_prob": "acceptance_rate", "num_steps": "n_steps"}


def draw_step(model: DataModel, shape: tuple[int, ...], max_draws: int | None) -> int:
    """Return the thinning step that leaves at most ``max_draws`` draws, but one per chain.

    ``shape`` begins with the number of chains and the number of draws in each.
    """
    if max_draws is None and model.grid.size <= thresholds.QUICK_CHOLESKY_CELLS:
        return 1
    return math.ceil(shape[1] / max((max_draws or LARGE_GRID_DRAWS) // shape[0], 1))


def cells_to_leave_out(problem: Problem, observed: np.ndarray, max_cells: int) -> LeftOut:
    """Return the finest regular subset of the grid that holds at most ``max_cells`` data.

    The data of all scenes are counted together.

    It depends on the gaps alone, so two models of the same data can be compared cell by cell.
    """
    counts = observed.sum(axis=0)
    corner = tuple(np.argwhere(counts)[0].tolist())
    for step in itertools.count(1):
        subset = counts[tuple(slice(first % step, None, step) for first in corner)]
        if subset.sum() <= max_cells or subset.size == 1:
            break
    return LeftOut.every(step, problem.grid, corner)


def cell_densities(
    model: SceneModel, values: np.ndarray, left_out: LeftOut, progress: Progress
) -> np.ndarray:
    """Compute the leave-one-out log densities, of shape ``(chain, draw, scene, cell)``.

    ``values`` holds the draws of the parameters, of shape ``(chain, draw, values)``.
    """

    def of_scene(scene: Scene, neighbours: Neighbours) -> Array:
        field = grid_operator(scene.cov, scene.grid, scene.embedding)
        operator = DataCovariance(field, scene.measurement)
        observed, residual = scene.observed.ravel(), scene.residual.ravel()
        return leave_one_out(operator, observed, residual, neighbours.table, left_out)

    @eqx.filter_jit
    def of_draw(model: SceneModel, row: Array) -> Array:
        scenes = model.field(row, row).scenes(model.data)
        return jnp.atleast_2d(scenes.map(of_scene, scenes.neighbours(), in_turn=True))

    progress.stage("Leaving out each cell")
    rows, on_device = [], jax.device_put(model)
    for row in values.reshape(-1, values.shape[-1]):
        rows.append(np.asarray(of_draw(on_device, row)))
        progress.bar.update()
    return np.reshape(rows, values.shape[:2] + rows[0].shape)


def cell_groups(
    problem: Problem, model: SceneModel, values: np.ndarray | None, max_cells: int, shown: Progress
) -> dict[str, xr.DataArray]:
    """Return the observed data and, if draws are given, their leave-one-out log densities.

    Both lie along the dimension "cell", whose coordinate is the position in the flattened input.
    """
    usable, shape = problem.usable(), problem.values.shape
    numbers = np.arange(math.prod(shape)).reshape(shape)
    positions = np.argsort(problem.geometry.wrap(numbers).values, axis=None)
    numbers = numbers[usable].reshape(len(usable), -1)
    if values is not None:
        left_out = cells_to_leave_out(problem, problem.observed[usable], max_cells)
        numbers = numbers[:, left_out.cells]
    seen = problem.observed.ravel()[numbers]
    data, cells = problem.geometry.values.ravel()[numbers[seen]], positions[numbers[seen]]
    groups = {"observed_data": xr.DataArray(data, {"cell": cells}, "cell")}
    if values is not None:
        densities = cell_densities(model, values, left_out, shown)[:, :, seen]
        if np.isnan(densities).any():
            raise RuntimeError(
                "The solver did not converge for a draw of the parameters, whose matrix is nearly "
                "singular; add a small Nugget."
            )
        # With the transform's slope they are densities of the data as given, and can be compared.
        sloped = data > 0
        densities[..., sloped] += TRANSFORMS[problem.transform].log_slope(data[sloped])
        coords = {"chain": range(values.shape[0]), "draw": range(values.shape[1]), "cell": cells}
        groups["log_likelihood"] = xr.DataArray(densities, coords, list(coords))
    return {name: group.sortby("cell") for name, group in groups.items()}


def as_arviz(
    samples: dict[str, np.ndarray],
    statistics: dict[str, np.ndarray],
    by_cell: dict[str, xr.DataArray],
) -> Any:
    """Return an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1."""
    import arviz

    renamed = {ARVIZ_NAMES.get(name, name): x for name, x in statistics.items()}
    groups: dict[str, Any] = {"posterior": samples, "sample_stats": renamed}
    groups |= {name: {SITE: array.values} for name, array in by_cell.items()}
    observed = by_cell["observed_data"]
    (dim,) = observed.dims
    labels: dict[str, Any] = {"coords": {dim: observed[dim].values}, "dims": {SITE: [dim]}}
    if arviz.__version__.startswith("0."):
        result = arviz.from_dict(**groups, **labels)
    else:
        result = arviz.from_dict(groups, **labels)
    for name in observed.coords.keys() - {dim}:
        result.observed_data.coords[name] = observed[name].variable
    return result
