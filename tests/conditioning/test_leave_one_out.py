import jax
import numpy as np
import oracles
import pytest
from posterior_oracle import left_out_densities

import jaxce
from jaxce.conditioning.leave_one_out import LeftOut, leave_one_out
from jaxce.operators.builder import grid_operator


@pytest.mark.parametrize("step", [1, pytest.param(5, marks=pytest.mark.long)])
def test_cells_that_share_a_solve_have_the_densities_of_dense_refits(step):
    grid, cov = jaxce.Grid((26, 28)), jaxce.Matern(1.0, 4.0, 1.0) + jaxce.Nugget(0.1)
    matrix = oracles.matern_matrix(grid, 1.0, 4.0, 1.0, nugget=0.1)
    data, left_out = oracles.draw(matrix, grid.shape, 0), LeftOut.every(step, grid)
    observed, table = ~np.isnan(data.ravel()), jaxce.find_neighbours(grid, data, count=10).table

    def densities():
        return leave_one_out(grid_operator(cov, grid), observed, data.ravel(), table, left_out)

    found, seen = np.asarray(jax.jit(densities)()), observed[left_out.cells]
    assert np.isnan(found).tolist() == (~seen).tolist()
    expected = left_out_densities(matrix, data, left_out.cells[seen][::19])
    np.testing.assert_allclose(found[seen][::19], expected, atol=1e-3)


def test_the_cells_of_a_group_lie_apart_also_around_a_closed_axis():
    grid = jaxce.Grid((30, 25), periodic=(False, True))
    left_out = LeftOut.every(1, grid)
    for group in np.unique(left_out.groups):
        points = oracles.points(grid.shape)[left_out.cells[left_out.groups == group]]
        lags = np.abs(points[:, None] - points)
        lags[..., 1] = np.minimum(lags[..., 1], 25 - lags[..., 1])
        assert (lags.max(axis=-1)[~np.eye(len(points), dtype=bool)] >= 12).all()
