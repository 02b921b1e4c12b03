import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import xarray as xr

import jaxce
from jaxce.measurement.ordering import neighbour_table
from jaxce.solve.conjugate_gradient import conjugate_gradient
from jaxce.solve.whitened import log_quadrature


def test_columns_converge_separately_and_warm_starts_help():
    matrix = oracles.matern_matrix(jaxce.Grid(50), 1.0, 3.0)
    rhs = np.c_[
        np.random.default_rng(0).normal(size=50), np.linalg.eigh(matrix)[1][:, -1], np.zeros(50)
    ]
    solve = jax.jit(
        lambda x: conjugate_gradient(lambda v: matrix @ v, jnp.array(rhs), tolerance=1e-9, guess=x)
    )
    solution, info, _ = solve(0 * rhs)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-7)
    assert info.converged.all() and info.iterations.tolist()[1:] == [1, 0]
    assert solve(solution + 1e-7)[1].iterations[0] < info.iterations[0] / 2


def test_neighbours_are_distinct_observed_and_earlier():
    observed = np.random.default_rng(0).random((30, 41)) < 0.6
    table, order, _ = neighbour_table(observed, np.diag([1.0, 3.0]), [None, 41], 12)
    rank = np.full(observed.size, observed.size)
    rank[order] = np.arange(len(order))
    assert sorted(order) == np.flatnonzero(observed).tolist()
    for cell, row in enumerate(table):
        used = row[row != cell]
        assert len(set(used)) == len(used) > 0 or rank[cell] == 0
        assert (rank[used] < rank[cell]).all()


def test_iterations_on_the_heaton_mask(real_data):
    data = xr.load_dataset(real_data("heaton_satellite.nc")).observed.values
    cov, grid = jaxce.Exponential(1.0, 30.0), jaxce.Grid(data.shape)
    info = jaxce.condition(cov, grid, data, np.nanmean(data), tolerance=1e-5).info
    assert info.converged and info.residual <= 1e-5 and info.iterations <= 20


@pytest.mark.parametrize("design", ["complete", "random", "disk"])
def test_iterations_on_the_designs_of_stroud(design):
    grid = jaxce.Grid((512, 512), 1 / (512 * np.sqrt(2)))
    cov = jaxce.Exponential(4.0, 0.1) + jaxce.Nugget(0.04)
    gaps = {
        "complete": False,
        "random": np.random.default_rng(0).random(grid.shape) < 0.1,
        "disk": np.hypot(*(np.indices(grid.shape) - 255.5)) < 512 * np.sqrt(0.1 / np.pi),
    }[design]
    data = np.where(gaps, np.nan, jaxce.simulate(jax.random.key(0), cov, grid))
    info = jaxce.condition(cov, grid, data, tolerance=1e-5).info
    assert info.converged and info.residual <= 1e-5 and info.iterations <= 30


def test_columns_that_memory_cannot_hold_together_are_solved_in_groups(monkeypatch):
    monkeypatch.setattr("jaxce.thresholds.ENTRIES_PER_SOLVE", 2 * 37)
    grid, cov = jaxce.Grid(37), jaxce.Exponential(1.0, 3.0)
    matrix = oracles.matern_matrix(grid, 1.0, 3.0)
    data = oracles.draw(matrix, grid.shape, 0)
    design = np.column_stack([np.ones(37), np.arange(37.0)])
    mean = jaxce.condition(cov, grid, data, trend="linear").mean
    np.testing.assert_allclose(mean, oracles.kriging(matrix, data, design)[0], atol=1e-5)


def test_the_quadrature_gives_the_forms_of_the_logarithm():
    random = np.random.default_rng(0)
    values, vectors = np.geomspace(1e-2, 30, 40), np.linalg.qr(random.normal(size=(40, 40)))[0]
    matrix, signs = vectors * values @ vectors.T, random.choice([-1.0, 1.0], (40, 3))
    recurrence = conjugate_gradient(lambda v: matrix @ v, jnp.array(signs), tolerance=1e-9)[2]
    exact = np.log(values) @ (vectors.T @ signs) ** 2 / 40
    np.testing.assert_allclose(log_quadrature(recurrence), exact, atol=1e-6)
