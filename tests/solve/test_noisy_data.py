"""The preconditioner for data whose noise hides their neighbours."""

import jax
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Grid, Matern, Nugget, thresholds
from jaxce.solve.averaged import Averaged


def test_means_and_sds_match_dense_algebra_also_under_jit(monkeypatch):
    monkeypatch.setattr(thresholds, "NOISY_FACTOR_CELLS", 0)
    grid, cov = Grid((26, 23)), Matern(1.0, 4.0, 2.5) + Nugget(0.5)
    matrix = oracles.matern_matrix(grid, 1.0, 4.0, 2.5, 0.5)
    data = oracles.draw(matrix, grid.shape, 0, 0.1)
    data[8:16, 6:14] = np.nan
    mean, covariance = oracles.kriging(matrix, data)

    given = jaxce.condition(cov, grid, data)
    assert (
        isinstance(given.kriging.preconditioner, Averaged) and given.kriging.preconditioner.levels
    )
    np.testing.assert_allclose(given.mean.ravel(), mean, atol=1e-5)
    gaps = np.isnan(data).ravel()
    ratio = given.sd(jax.random.key(0), error=0.02).ravel()[gaps] / np.diag(covariance)[gaps] ** 0.5
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.03

    traced = jax.jit(lambda cov, data: jaxce.condition(cov, grid, data).mean)
    np.testing.assert_allclose(traced(jax.tree.map(np.asarray, cov), data).ravel(), mean, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("nugget", [1e-6, 1e-2, 10.0])
def test_a_smooth_field_takes_at_most_50_iterations(nugget):
    grid, cov = Grid((192, 192)), Matern(1.0, 20.0, 2.5) + Nugget(nugget)
    disk = np.hypot(*(np.indices(grid.shape) - 96)) < 34
    data = np.where(disk, np.nan, jaxce.simulate(jax.random.key(0), cov, grid))
    info = jaxce.condition(cov, grid, data).info
    assert info.converged and info.iterations <= 50
