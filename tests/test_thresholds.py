"""The paths for very large grids give the same answers, here with their thresholds lowered."""

import jax
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import thresholds
from jaxce.estimate import scoring

# No other test has this shape, so nothing that was compiled under the usual thresholds is reused.
GRID = jaxce.Grid((13, 19))
ONES = np.ones((GRID.size, 1))
LOWERED = ["HUGE_GRID_CELLS", "QUICK_COMPILATION_CELLS", "CACHED_TRANSFORM_CELLS"]
LOWERED += ["HESSIAN_CELLS", "REMEMBERED_TORUS_CELLS", "SHORT_TABLE_CELLS", "TWIN_CELLS"]
LOWERED += ["NOISY_FACTOR_CELLS", "EVEN_SAMPLE_DATA"]


def matrix_at(p):
    return oracles.matern_matrix(GRID, p[0], p[1], nugget=p[2])


def record_calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or function(*args))
    return calls


@pytest.mark.long
def test_the_paths_for_huge_grids_match_dense_algebra(monkeypatch):
    for name in LOWERED:
        monkeypatch.setattr(thresholds, name, 100)
    monkeypatch.setattr(thresholds, "ENTRIES_PER_SOLVE", 2 * GRID.size)
    monkeypatch.setattr(thresholds, "CANVAS_SIDES", {})
    shares = record_calls(monkeypatch, scoring, "control_share")
    solves = record_calls(monkeypatch, scoring, "solve_groups")
    data = 5 + oracles.draw(matrix_at([2.0, 3.0, 0.4]), GRID.shape, 0, 0.15)
    data[4:8, 6:12] = np.nan

    fit = jaxce.fit(data, jaxce.Exponential() + jaxce.Nugget(), progress=False)
    assert fit._neighbours.twins is not None and fit._neighbours.table.shape[-1] == 12
    assert shares and all(np.sum(call[-1]) == fit.num_observed for call in shares)
    assert {group.shape[-1] for call in solves for group in call[3]} == {2}

    best, value, errors = oracles.dense_maximum(matrix_at, [2, 3, 0.4], data, ONES)
    found = np.array([fit.params[name] for name in ("variance", "range", "nugget")])
    assert fit.converged and (np.abs(found - best) < 0.1 * errors).all()
    assert abs(fit.log_likelihood - value) < 4 * fit.log_likelihood_error + 0.01
    out, gaps = fit.fill(draws=400, sd_error=0.02), np.isnan(data).ravel()
    mean, covariance = oracles.kriging(matrix_at(found), data, ONES)
    np.testing.assert_allclose(out.filled.values.ravel(), mean, atol=1e-4)
    ratio = out.sd.values.ravel()[gaps] / np.sqrt(np.diag(covariance)[gaps])
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.03
    oracles.assert_sample_covariance((out.draws - out.filled).values, covariance)
    jax.clear_caches()
