"""The coarse level: the trend of the whole raster, and the field deep inside its large gaps.

A window cannot see across a gap that is wider than its halo. So the cells of a coarse lattice that
lie far from all data become *nodes*, whose values every window takes as further data. If a node
holds the whole-grid mean, it tells nothing new and its kriging weight is 0. Those values are found
by the full approximation scheme of multigrid: the raster is kriged from thinned data, one in each
block, and the windows report how the weights of the nodes differ when all data are used.
"""

import functools
import math
from dataclasses import replace

import numpy as np
import scipy

from jaxce.compilation import staged, workflow_settings
from jaxce.protocols import Operator
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.propagation import settled_problem
from jaxce.workflow.fill.scene import scene_maps
from jaxce.workflow.report.progress import Progress
from jaxce.workflow.tiles.layout import DEPTH, Tile
from jaxce.workflow.tiles.model import Model, Solver
from jaxce.workflow.tiles.window import Nodes

# Over the square of sd_error, the draws that carry the nodes' variance to the cells between them.
# That many are needed if half of the gaps are nodes, and fewer nodes need fewer.
PROBES = 0.02
# A halo alone will do if the correlation so many steps away, and the trend's share of the variance,
# are below these.
FAR, FAINT_CORRELATION, FAINT_TREND = 12, 0.002, 0.02
WATCHED_DEPTH = 2  # In steps. Nearer to the data, the thinned ones say little of a cell's sd.


@staged
def multiply(operator: Operator, columns: np.ndarray) -> np.ndarray:
    """Multiply a matrix with columns, as a program of its own."""
    return operator.matvec(columns)  # type: ignore[arg-type, return-value]


def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each array of one stack with each of another."""
    axes = tuple(range(1, first.ndim))
    return np.tensordot(first, second, (axes, axes))


class CoarseLevel:
    """The thinned data of a raster, kriged, and the present values of the nodes.

    Attributes:
        problem: The thinned data with their trend, on the field's scale.
        where: True at the nodes.
        watched: True at the gaps by which progress is judged. They include the nodes.
        sd: At each cell of the lattice, given the thinned data.
        trend_doubt: By how many sds the thinning may move the mean, by way of the trend.
        state: The mean at the watched cells, and then the trend's coefficients in the ``basis``.
    """

    def __init__(self, model: Model, problem: Problem, shown: Progress) -> None:
        self.model, cov, seed = model, model.covariance, model.seed_for()
        problem.usable()
        depth = np.full(problem.grid.shape, np.inf)
        for layer in np.ndindex(depth.shape[:-2]):
            if (seen := problem.observed[0][layer]).any():
                depth[layer] = scipy.ndimage.distance_transform_edt(~seen)
        self.where, self.watched = depth >= DEPTH, depth >= WATCHED_DEPTH
        self.history: list[tuple[np.ndarray, np.ndarray]] = []
        with workflow_settings(problem.values.size):
            self.problem = settled_problem(problem, cov, seed, shown)
            shown.stage("Kriging the coarse level")
            self.solver = Solver(self.problem, cov, FillOptions())
            self.start = self.state = self.krige_thinned_data()
            self.where &= self.reaches_far()
            self.numbers = np.cumsum(self.where).reshape(depth.shape) - 1
            self.sd, self.errors = self.draw_errors(seed, shown)
            self.trend_doubt = self.doubt_trend()

    def krige_thinned_data(self) -> np.ndarray:
        """Fit the trend by generalised least squares, and return the first state."""
        scene, shape = self.problem.observations(0), self.problem.grid.shape
        columns = np.asarray(scene.columns).T.reshape(-1, *shape)
        fitted, weights = self.solver.krige(columns)
        self.basis, self.unexplained = columns[1:], (columns - fitted)[1:, self.watched]
        gram = products(weights[1:], columns)
        self.gram, ordinary = gram[:, 1:], np.asarray(scene.ordinary)
        change = np.linalg.solve(self.gram, gram[:, 0])
        mean = fitted[0, self.watched] + change @ self.unexplained
        return np.concatenate([mean + ordinary @ self.basis[:, self.watched], ordinary + change])

    def covary(self, sources: np.ndarray) -> np.ndarray:
        """Multiply the lattice's covariance matrix with maps ``(count, *shape)``."""
        operator = self.solver.conditional.kriging.covariance.field
        return self.solver.arrays(multiply(operator, self.solver.columns(sources)))

    def reaches_far(self) -> bool:
        """Whether the field or the doubt about the trend ties cells that no window holds both."""
        *layers, rows, columns = self.where.shape
        source, middle = np.zeros(self.where.shape), (..., rows // 2, columns // 2)
        source[middle] = np.random.default_rng(0).uniform(1, 2, layers)  # No layers cancel then.
        field = np.abs(self.covary(source[None])[0])
        lags = np.ogrid[-(rows // 2) : rows - rows // 2, -(columns // 2) : columns - columns // 2]
        far = field[..., np.maximum(*map(np.abs, lags)) >= FAR].max(axis=-1, initial=0)
        of_trend = np.sum(self.unexplained * np.linalg.solve(self.gram, self.unexplained), axis=0)
        variance = self.solver.local_variance()[self.watched]
        is_faint = np.all(far < FAINT_CORRELATION * field[middle])
        return not (is_faint and np.all(of_trend < FAINT_TREND * variance))

    def draw_errors(self, seed: int, shown: Progress) -> tuple[np.ndarray, np.ndarray]:
        """Return the sd on the lattice, and the ``errors`` of ``Nodes`` for all of them."""
        count, aim = self.model.options.draws, self.model.options.sd_error
        sd, errors = np.zeros(self.where.shape), np.zeros((count, 0))
        known = self.model.covariance, seed, shown
        if self.where.any():
            problem = replace(self.problem, unwanted=~self.where[None])
            share = min(2 * self.where.sum() / np.sum(~self.problem.observed), 1)
            probes = 8 * math.ceil(PROBES * share / aim**2 / 8)
            options = FillOptions(count + probes, False, aim / 1.5)
            mean, sd, draws = scene_maps(problem, 0, *known, options, None, None)
            errors = draws[:, self.where] - mean[self.where]
            # With their mean square made exact, these few draws need only give the correlations.
            errors[count:] *= sd[self.where] / np.sqrt(np.mean(errors[count:] ** 2, axis=0))
        elif self.watched.any():  # The sd is then only a yardstick.
            sd = scene_maps(self.problem, 0, *known, FillOptions(sd_error=0.2), None, None)[1]
        return sd, errors

    def doubt_trend(self) -> float:
        """Return ``trend_doubt``, from what the trend would lose if the data were thinned again."""
        if not self.unexplained.size:
            return 0.0
        values = np.full(self.problem.values.shape, np.nan)
        values[..., ::2, ::2] = self.problem.values[..., ::2, ::2]
        solver = Solver(replace(self.problem, values=values), self.model.covariance, FillOptions())
        gram = products(solver.krige(self.basis)[1], self.basis) + 1e-9 * self.gram
        lost = (np.linalg.inv(gram) - np.linalg.inv(self.gram)) @ self.unexplained
        variance = np.sum(self.unexplained * lost, axis=0) / self.sd[self.watched] ** 2
        return float(np.sqrt(max(variance.max(), 0)))

    def correct(self, pulls: np.ndarray, on_trend: np.ndarray) -> float:
        """Move the state, given the windows' pulls. Return the largest move of a mean, in sds."""
        source = np.zeros((1, *self.where.shape))
        source[0, self.where] = pulls
        with workflow_settings(source.size):
            field = self.covary(source)
            explained = self.solver.krige(field)[0]
        # The move is the pulls times the conditional covariance, with the trend's uncertainty.
        change = np.linalg.solve(self.gram, self.unexplained @ source[0, self.watched] - on_trend)
        move = (field - explained)[0, self.watched] + change @ self.unexplained
        state, sd = self.start - np.concatenate([move, change]), self.sd[self.watched]
        residual = (state - self.state)[: len(sd)] / sd
        # Anderson's mixing: of all combinations of the passes, the one with the least residual.
        earlier, self.history = self.history, [*self.history, (state, residual)]
        if earlier:
            states, residuals = map(np.array, zip(*earlier, strict=True))
            mixing = np.linalg.lstsq((residual - residuals).T, residual)[0]
            state = state + mixing @ (states - state)
        moved = np.abs(state - self.state)[: len(sd)] / sd
        self.state = state
        self.__dict__.pop("node_means", None)
        return float(max(moved.max(), np.abs(residual).max()))

    @functools.cached_property
    def node_means(self) -> np.ndarray:
        """The present mean at each node."""
        return self.state[: self.watched.sum()][self.where[self.watched]]

    def cut(self, tile: Tile) -> tuple:
        """Return the index of the tile's window on the lattice."""
        return ..., *self.model.layout.blocks(self.model.layout.window(tile))

    def numbers_in(self, tile: Tile) -> np.ndarray:
        """Return the numbers of the nodes in the tile's window."""
        return self.numbers[self.cut(tile)][self.where[self.cut(tile)]]

    def nodes_in(self, tile: Tile, with_errors: bool = False) -> Nodes:
        """Return the part of the level that the tile's window needs."""
        cut, numbers = self.cut(tile), self.numbers_in(tile)
        coefficients = self.state[len(self.state) - len(self.basis) :]
        trend, where = np.tensordot(coefficients, self.basis[cut], 1), self.where[cut]
        errors = self.errors[: None if with_errors else 0, numbers]
        return Nodes(
            trend + self.problem.mean, where, self.node_means[numbers] - trend[where], errors
        )

    def thinned_in(self, tile: Tile) -> Problem:
        """Return the thinned data in the tile's window, as Gaussian ones on the field's scale."""
        problem, cut, step = self.problem, self.cut(tile), self.model.layout.step
        errors = None if problem.error_sd is None else problem.error_sd[0][cut]
        plain = replace(self.model.poser, transform=None, bounds=None)
        return plain.pose(problem.values[0][cut], errors, step)
