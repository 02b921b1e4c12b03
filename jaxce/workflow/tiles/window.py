"""The work on one window: its data are kriged together with the nodes of the coarse level."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from jaxce import thresholds
from jaxce.compilation import workflow_settings
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.propagation import settled_problem
from jaxce.workflow.report.progress import Progress
from jaxce.workflow.tiles.layout import Tile, within
from jaxce.workflow.tiles.model import Model, Solver
from jaxce.workflow.tiles.scaling import own_scale, scale_in_window


@dataclass(frozen=True, eq=False)
class Nodes:
    """The coarse level within one window. Its maps are on the lattice, and on the field's scale.

    Attributes:
        where: True at the nodes.
        values: The conditional mean less the trend at each node, ``(nodes,)``.
        errors: Draws of the error of those means, ``(count, nodes)``. The user's draws come first.
            The mean square of the others is the nodes' variance.
    """

    trend: np.ndarray
    where: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def with_nodes(problem: Problem, cells: np.ndarray, values: np.ndarray) -> Problem:
    """Return the problem with these values as further data, without errors, at those gaps."""
    joined = problem.values.copy()
    joined[0, cells] = values
    return replace(problem, values=joined)


def trend_on_cells(trend: np.ndarray, step: int) -> np.ndarray:
    """Carry a polynomial of degree 2 or less from the lattice to all cells, which is exact."""
    for axis in -2, -1:
        count = trend.shape[axis]
        places = step // 2 + step * np.arange(count)
        spline = scipy.interpolate.make_interp_spline(places, trend, min(2, count - 1), axis=axis)
        trend = spline(np.arange(count * step))
    return trend


class Window:
    """The problem of one tile, with the trend taken out. Use it within ``workflow_settings``."""

    def __init__(
        self, model: Model, tile: Tile, nodes: Nodes, given: np.ndarray, error_sd: np.ndarray | None
    ) -> None:
        layout, self.box = model.layout, model.layout.window(tile)
        beyond = [(0, 0)] * (given.ndim - 2) + [(0, -n % layout.step) for n in given.shape[-2:]]
        given = np.pad(given, beyond, constant_values=np.nan)
        problem = model.poser.pose(given, None if error_sd is None else np.pad(error_sd, beyond))
        self.trend = trend_on_cells(nodes.trend, layout.step)
        with Progress(False) as hidden:
            problem = replace(problem, mean=self.trend[None])
            problem = settled_problem(problem, model.covariance, model.seed_for(*tile), hidden)
        self.nodes = np.zeros(given.shape, bool)
        self.nodes[layout.lattice] = nodes.where
        self.data = replace(problem, values=problem.values - self.trend, mean=np.zeros(()))
        self.problem = with_nodes(self.data, self.nodes, nodes.values)

    def on_nodes(self, values: np.ndarray) -> np.ndarray:
        """Put rows of values ``(count, nodes)`` on the window, with 0 elsewhere."""
        spread = np.zeros((len(values), *self.nodes.shape))
        spread[:, self.nodes] = values
        return spread


def pull_on_nodes(
    model: Model,
    tile: Tile,
    nodes: Nodes,
    thinned: Problem,
    basis: np.ndarray,
    given: np.ndarray,
    error_sd: np.ndarray | None,
) -> np.ndarray:
    """Return by how much the nodes' kriging weights differ between all data and thinned ones.

    The window's edge bends both alike, so it drops out of the difference. The result is this
    tile's share: for each node, and then for the weights' sum with each term of the ``basis``.
    """
    cov, plain = model.covariance, FillOptions()
    with workflow_settings(given.size):
        window = Window(model, tile, nodes, given, error_sd)
        fine = Solver(window.problem, cov, plain).krige(window.problem.values)[1][0]
        residuals = replace(thinned, values=thinned.values - nodes.trend)
        residuals = with_nodes(residuals, nodes.where, nodes.values)
        coarse = Solver(residuals, cov, plain).krige(residuals.values)[1][0]
    layout = model.layout
    fine = fine.copy()
    fine[layout.lattice] -= coarse
    pulls = layout.weights(tile, window.box) * fine
    on_trend = [np.vdot(trend_on_cells(term, layout.step), pulls) for term in basis]
    return np.concatenate([pulls[window.nodes], on_trend])


def mean_at_border(
    model: Model,
    tile: Tile,
    nodes: Nodes,
    border: tuple[slice, slice],
    given: np.ndarray,
    error_sd: np.ndarray | None,
) -> np.ndarray:
    """Return the window's mean in a box, and its variance given a few neighbours."""
    with workflow_settings(given.size):
        window = Window(model, tile, nodes, given, error_sd)
        solver = Solver(window.problem, model.covariance, FillOptions())
        mean = solver.krige(window.problem.values)[0][0]
        return np.stack([mean, solver.local_variance()])[within(border, window.box)]


def level_of_scale(
    model: Model, tile: Tile, nodes: Nodes, given: np.ndarray, error_sd: np.ndarray | None
) -> float | None:
    """Return the level of the window's own local scale, or None if its data ask for none."""
    with workflow_settings(given.size):
        data = Window(model, tile, nodes, given, error_sd).data
    scale = own_scale(model, data, always=bool(model.options.local_scale))
    return None if scale is None else scale.overall


def fill_window(
    model: Model, tile: Tile, nodes: Nodes, given: np.ndarray, error_sd: np.ndarray | None
) -> np.ndarray:
    """Return the maps of the tile's zone, on the field's scale, along a first axis.

    They are the mean and the variance, then what the nodes' errors add to each draw, then each
    draw's error given the nodes, and last any local scale.
    """
    count, zone = model.options.draws, model.layout.zone(tile)
    with workflow_settings(given.size):
        window = Window(model, tile, nodes, given, error_sd)
        solver, cut = (
            Solver(window.problem, model.covariance, model.options),
            within(zone, window.box),
        )
        mean = window.trend + solver.krige(window.problem.values)[0][0]
        sd, own = solver.errors(model.seed_for(*tile), np.ones(mean.shape, bool))
        maps = np.zeros((2 + 2 * count, *mean[cut].shape))
        maps[0], maps[1], maps[2 + count :] = mean[cut], sd[cut] ** 2, own[cut]
        width, probes = 2 * thresholds.draws_per_batch(mean.size), len(nodes.errors) - count
        for start in range(0, count if nodes.where.any() else 0, width):
            batch = nodes.errors[start : min(start + width, count)]
            maps[2 + start :][: len(batch)] = solver.krige(window.on_nodes(batch))[0][cut]
        for start in range(count, len(nodes.errors) if nodes.where.any() else 0, width):
            spread = solver.krige(window.on_nodes(nodes.errors[start : start + width]), True)[0]
            maps[1] += np.sum(spread[cut] ** 2, axis=0) / probes
    if model.overall_scale is None:
        return maps
    return np.concatenate([maps, scale_in_window(model, window.data)[cut][None]])
