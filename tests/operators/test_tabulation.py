"""Matrices that the host puts together are the dense ones, also when their table is cut short."""

import numpy as np
import oracles
import pytest

from jaxce import Exponential, Grid, Matern, Nugget, thresholds
from jaxce.estimate.task import linearise
from jaxce.measurement.observations import observe_stack
from jaxce.operators.tabulation import needed_reach, tabulated_operator
from jaxce.workflow.fit.screening import starting_model


def assert_is_matrix(operator, matrix):
    random = np.random.default_rng(0)
    columns, cells = (
        random.normal(size=(len(matrix), 2)),
        random.integers(len(matrix), size=(9, 40)),
    )
    np.testing.assert_allclose(operator.matvec(columns), matrix @ columns, atol=1e-8)
    exact = matrix[cells[:, :, None], cells[:, None]]
    np.testing.assert_allclose(operator.block(cells.astype(np.int32)), exact, atol=1e-9)


@pytest.mark.parametrize(
    ("grid", "ranges", "angle"),
    [
        (Grid(17, 0.5), 2.0, None),
        (Grid((9, 14), (1.0, 2.0)), (7.0, 2.0), 0.6),
        (Grid((4, 5, 3)), 2.0, None),
    ],
)
def test_a_tabulated_matrix_is_the_dense_one(grid, ranges, angle):
    turned = {} if angle is None else {"angle": angle}
    operator = tabulated_operator(Matern(2.0, ranges, 1.2, **turned) + Nugget(0.3), grid)
    assert_is_matrix(operator, oracles.matern_matrix(grid, 2.0, ranges, 1.2, 0.3, angle or 0.0))


@pytest.mark.parametrize(
    ("ranges", "reach"), [((0.1, 0.1), (6, 6)), ((0.5, 0.05), (24, 24)), ((3.0, 0.1), (39, 47))]
)
def test_a_covariance_that_dies_out_gets_a_shorter_table(monkeypatch, ranges, reach):
    monkeypatch.setattr(thresholds, "SHORT_TABLE_CELLS", 0)
    grid, cov = Grid((40, 48)), Exponential(2.0, ranges, angle=0.6) + Nugget(0.3)
    assert needed_reach(cov, grid) == reach
    exact = oracles.matern_matrix(grid, 2.0, ranges, 0.5, 0.3, 0.6)
    assert_is_matrix(tabulated_operator(cov, grid), exact)


def test_tabulated_derivatives_are_those_of_the_compiled_matrix():
    grid = Grid((9, 14))
    data = oracles.draw(oracles.matern_matrix(grid, 2.0, 3.0), grid.shape, 0)[None]
    cov = Exponential(range=(None, None), angle=None) + Nugget()
    model = starting_model(cov, grid, observe_stack(data, grid, 0.0, {}), False)
    assert model.task.is_tabulated
    compiled = linearise(model.task.unknowns, model.x + 0.2, grid, None)[1]
    tabulated = model.task.linearise(model.x + 0.2)[1]
    np.testing.assert_allclose(tabulated.table, compiled.table, atol=1e-12)
