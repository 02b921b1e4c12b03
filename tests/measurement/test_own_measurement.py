"""Measurements that are defined outside the package, against dense algebra."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

from jaxce import Exponential, Grid, Nugget, Standard
from jaxce.bayes.imputation import Solver, impute
from jaxce.bayes.scenes import Scene
from jaxce.conditioning.condition import condition_on
from jaxce.conditioning.preconditioning import VecchiaPlan
from jaxce.estimate.estimators import ESTIMATORS
from jaxce.estimate.start import starting_point
from jaxce.estimate.task import Task
from jaxce.likelihood.exact import Settings, log_likelihood_of
from jaxce.measurement.cells import Cells
from jaxce.measurement.neighbours import measurement_neighbours
from jaxce.measurement.observations import Observations
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.filling import fit_and_fill
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.report.progress import Progress

GRID, KEY = Grid((12, 10)), jax.random.key(0)
DESIGN = np.column_stack([np.ones(GRID.size), oracles.points(GRID.shape)[:, 0]])
TRUTH = np.array([2.0, 3.0])
COV = Exponential(*TRUTH)
KNOWN_MEAN = 1.5


class CellsWithErrors(Cells):
    variances: jax.Array

    def noise_variances(self):
        return self.variances


class WeightedSums(eqx.Module):
    """Each datum is a weighted sum of a few cells, plus an error of its own."""

    observed: jax.Array
    cells: jax.Array
    weights: jax.Array
    variances: jax.Array
    reads_cells = False

    def apply(self, fields):
        return jnp.einsum("sk,skc->sc", self.weights, jnp.asarray(fields)[self.cells])

    def transpose(self, columns):
        shares = self.weights[..., None] * columns[:, None]
        return jnp.zeros((GRID.size, columns.shape[1])).at[self.cells].add(shares)

    def block(self, operator, slots):
        cells, weights = self.cells[slots], self.weights[slots]
        entries = operator.block(cells.reshape(*slots.shape[:-1], -1))
        entries = entries.reshape(*cells.shape, *cells.shape[-2:])
        return jnp.einsum("...ik,...ikjl,...jl->...ij", weights, entries, weights)

    def noise_variances(self):
        return self.variances

    def positions(self, grid):
        places = grid.coordinates().reshape(-1, grid.ndim)[self.cells]
        return np.einsum("sk,skd->sd", self.weights, places)


class Case(NamedTuple):
    scene: Observations
    data: np.ndarray
    h: np.ndarray
    noise: np.ndarray

    def matrix(self, params, nugget=0.0):
        field = oracles.matern_matrix(GRID, *params, nugget=nugget)
        return self.h @ field @ self.h.T + np.diag(self.noise)

    def log_likelihood(self, params, reml=False):
        residual = self.data - KNOWN_MEAN
        return oracles.log_likelihood(self.matrix(params), residual, self.h @ DESIGN, reml)

    def neighbours(self):
        return measurement_neighbours(self.scene.measurement, GRID, COV, 8)


def make_case(kind):
    random = np.random.default_rng(1)
    slots = GRID.size if kind == "cells" else 90
    observed, noise = random.random(slots) < 0.85, 10 ** random.uniform(-2, 0, slots)
    variances = np.where(observed, noise, np.nan)
    if kind == "cells":
        measurement, h = CellsWithErrors(observed, variances), np.eye(slots)
    else:
        # Bilinear interpolation at points between the cells.
        places = random.random((slots, 2)) * (np.array(GRID.shape) - 1)
        corners = np.floor(places).astype(int)[:, None] + oracles.points((2, 2)).astype(int)
        weights = (1 - abs(places[:, None] - corners)).prod(axis=2)
        cells = np.ravel_multi_index(np.moveaxis(corners, 2, 0), GRID.shape).astype(np.int32)
        measurement, h = WeightedSums(observed, cells, weights, variances), np.zeros((slots, 120))
        np.put_along_axis(h, cells, weights, 1)
    data = oracles.draw(Case(None, None, h, noise).matrix(TRUTH), slots, 2, 0)
    data = np.where(observed, data + KNOWN_MEAN + h @ DESIGN @ [3, 0.2], np.nan)
    return Case(Observations.of_measurement(measurement, data, DESIGN, KNOWN_MEAN), data, h, noise)


def as_stack(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


@pytest.fixture(scope="module")
def points():
    return make_case("points")


@pytest.mark.parametrize(
    ("kind", "denoise"),
    [
        ("points", True),
        ("cells", False),
        pytest.param("points", False, marks=pytest.mark.long),
        pytest.param("cells", True, marks=pytest.mark.long),
    ],
)
def test_kriging_mean_sd_and_draws(kind, denoise):
    case, nugget = make_case(kind), 0.2
    plan = VecchiaPlan(case.neighbours())
    found = condition_on(
        COV + Nugget(nugget), GRID, case.scene, case.data, KNOWN_MEAN, plan, denoise=denoise
    )
    # The oracle conditions the joint vector of the cells and the data on its second part.
    whole = oracles.matern_matrix(GRID, *TRUTH, nugget=nugget)
    target = whole - nugget * denoise * np.eye(GRID.size)
    joint = np.block([[target, target @ case.h.T], [case.h @ target, case.matrix(TRUTH, nugget)]])
    values = np.concatenate([np.full(GRID.size, np.nan), case.data - KNOWN_MEAN])
    mean, covariance = oracles.kriging(joint, values, np.vstack([DESIGN, case.h @ DESIGN]))
    mean, covariance = KNOWN_MEAN + mean[: GRID.size], covariance[: GRID.size, : GRID.size]

    np.testing.assert_allclose(found.mean.ravel(), mean, atol=1e-5)
    ratio = found.sd(KEY, error=0.02).ravel() / np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.025
    oracles.assert_sample_covariance(found.sample(KEY, 1600) - found.mean[None], covariance)


def test_likelihood_and_its_gradient_also_in_the_noise(points):
    scenes, tables = as_stack((points.scene, points.neighbours().table))
    settings = Settings(jnp.asarray(1e-8), jnp.int32(200), reml=True, round_off=0.0)

    def likelihood(p):
        noise = p[2] * np.nan_to_num(scenes.measurement.variances)
        own = eqx.tree_at(lambda s: s.measurement.variances, scenes, noise)
        return log_likelihood_of(
            KEY, Exponential(p[0], p[1]), GRID, None, own, tables, 256, settings
        )

    def dense(p):
        return points._replace(noise=p[2] * points.noise).log_likelihood(p[:2], reml=True)

    at = np.array([1.5, 4.0, 1.2])
    (value, info), gradient = jax.jit(jax.value_and_grad(likelihood, has_aux=True))(at)
    assert info.error < 0.1 and abs(value - dense(at)) < 4 * info.error
    np.testing.assert_allclose(gradient, oracles.finite_gradient(dense, at), atol=0.1)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("scoring", {"probes": 64}),
        pytest.param("dense", {}, marks=pytest.mark.long),
        pytest.param(
            "em", {"torus": Standard(3.0), "mc_error": 0.05, "draws": 64}, marks=pytest.mark.long
        ),
    ],
)
def test_estimators_reach_the_dense_maximum(points, method, options):
    scenes, neighbours = as_stack((points.scene, points.neighbours()))
    unknowns, start = starting_point(Exponential(), GRID, scenes)
    task = Task(unknowns, scenes, neighbours, GRID)
    estimate = ESTIMATORS[method].run(task, start, KEY, Progress(False).loop, **options).estimate
    residual = points.data - KNOWN_MEAN
    best, _, errors = oracles.dense_maximum(points.matrix, TRUTH, residual, points.h @ DESIGN)
    assert estimate.converged and (abs(unknowns.values(estimate.x) - best) < 0.15 * errors).all()


def test_a_problem_with_its_own_measurement_is_fitted_and_filled():
    case = make_case("cells")

    class ProblemWithErrors(Problem):
        def measurement(self, scene):
            return case.scene.measurement

    problem = ProblemWithErrors(
        **vars(pose(case.data.reshape(GRID.shape), trend=[DESIGN[:, 1].reshape(GRID.shape)]))
    )
    options = FitOptions.from_keywords(Exponential(), probes=64, progress=False)
    fit, out = fit_and_fill(problem, Exponential(), options, FillOptions(denoise=True))
    found = np.array([fit.params["variance"], fit.params["range"]])
    best, _, errors = oracles.dense_maximum(case.matrix, TRUTH, case.data, DESIGN)
    assert fit.converged and (abs(found - best) < 0.15 * errors).all()
    field = oracles.matern_matrix(GRID, *found)
    joint = np.block([[field, field], [field, case.matrix(found)]])
    values = np.concatenate([np.full(GRID.size, np.nan), case.data])
    mean = oracles.kriging(joint, values, np.vstack([DESIGN, DESIGN]))[0][: GRID.size]
    np.testing.assert_allclose(out.filled.values.ravel(), mean, atol=1e-4)


def test_whittle_refuses_data_that_are_not_cells(points):
    scenes, neighbours = as_stack((points.scene, points.neighbours()))
    unknowns, start = starting_point(Exponential(), GRID, scenes)
    with pytest.raises(ValueError, match="need data that are cells"):
        ESTIMATORS["whittle"].run(Task(unknowns, scenes, neighbours, GRID), start, KEY, None)


@pytest.mark.long
def test_the_gibbs_step_draws_from_the_dense_conditional(points):
    class PointScene(Scene):
        measurement = property(lambda self: jax.tree.map(jnp.asarray, points.scene.measurement))
        residual = property(lambda self: jnp.nan_to_num(points.data))

    scene = PointScene(COV, np.zeros(GRID.shape), np.zeros((1, 1)), 8, GRID, Standard(3.0))

    @jax.jit
    def draws(table):
        circulant = scene.circulant()
        solver = Solver.empty(scene, table).prepared(scene, circulant, jnp.asarray(True))
        keys = jax.random.split(KEY, 1000)
        return jax.lax.map(lambda key: scene.crop(impute(key, scene, circulant, solver)[0]), keys)

    field = oracles.matern_matrix(GRID, *TRUTH)
    joint = np.block([[field, field @ points.h.T], [points.h @ field, points.matrix(TRUTH)]])
    mean, covariance = oracles.kriging(joint, np.append(np.full(GRID.size, np.nan), points.data))
    errors = np.asarray(draws(points.neighbours().table)).reshape(1000, -1) - mean[: GRID.size]
    oracles.assert_sample_covariance(errors, covariance[: GRID.size, : GRID.size])
