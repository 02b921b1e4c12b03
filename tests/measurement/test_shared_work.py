"""Cells share their rows of the factor, and scenes their programs, without changing a result."""

import jax
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Exponential, Grid, Nugget, thresholds
from jaxce.likelihood.control_variate import control_terms
from jaxce.measurement.neighbours import cell_neighbours
from jaxce.operators.tabulation import tabulated_operator
from jaxce.solve.vecchia import Vecchia
from jaxce.solve.whitened import Whitened


@pytest.mark.parametrize(
    ("shape", "cov"),
    [((70, 61), Exponential(1.0, (9.0, 4.0), angle=0.5)), ((900,), Exponential(1.0, 9.0))],
)
def test_twins_give_the_factor_that_each_cell_would_compute(shape, cov):
    grid, observed = Grid(shape), np.random.default_rng(0).random(shape) > 0.005
    observed[20:31] &= np.indices(shape)[-1][20:31] % 40 > 15
    found = cell_neighbours(grid, observed, cov, 12, None, with_twins=True)
    assert np.mean(found.twins != np.arange(grid.size)) > 0.4

    operator, factorise = tabulated_operator(cov + Nugget(0.1), grid), jax.jit(Vecchia.of)
    plain = factorise(operator, observed.ravel(), found.table)
    shared = factorise(operator, observed.ravel(), found.table, found.twins)
    columns = jax.device_put(np.random.default_rng(1).normal(size=(grid.size, 2)))
    np.testing.assert_allclose(shared(columns), plain(columns), atol=1e-5)
    np.testing.assert_allclose(shared.logdet(), plain.logdet())


def test_twins_give_the_control_variate_that_each_cell_would_compute():
    grid, random = Grid((40, 45)), np.random.default_rng(0)
    observed = random.random(grid.shape) > 0.005
    cov = Exponential(1.0, 6.0) + Nugget(0.1)
    found, observed = cell_neighbours(grid, observed, cov, 8, None, True), observed.ravel()
    assert np.mean(found.twins != np.arange(grid.size)) > 0.4
    operator = tabulated_operator(cov, grid)
    signs, left = random.normal(size=(2, grid.size, 3)) * observed[None, :, None]

    @jax.jit
    def terms(twins):
        system = Whitened(operator, Vecchia.of(operator, observed, found.table, twins))
        return control_terms(operator, system, signs, left, observed, twins)

    np.testing.assert_allclose(terms(found.twins), terms(None), rtol=1e-9)


def test_a_canvas_changes_no_estimate_and_no_mean(monkeypatch):
    grid = Grid((11, 14), (1.0, 2.0))
    data = 3 + oracles.draw(oracles.matern_matrix(grid, 2.0, 4.0), grid.shape, 0)

    def fitted():
        fit = jaxce.fit(data, Exponential(), spacing=grid.spacing, trend="linear", progress=False)
        return [*fit.params.values(), fit.log_likelihood, *fit.fill().filled.values.ravel()]

    on_canvas = fitted()
    monkeypatch.setattr(thresholds, "CANVAS_SIDES", {})
    np.testing.assert_allclose(on_canvas, fitted(), atol=1e-4)
