"""``fill`` may stop short of the maximum, if its map is within 2% of an sd and it says so."""

import numpy as np
import oracles
import pytest
import xarray as xr

import jaxce
from jaxce import Exponential, Grid, Nugget
from jaxce.workflow.fit import early_stop

GRID = Grid((24, 28))
ONES, MODEL = np.ones((GRID.size, 1)), Exponential() + Nugget()


def matrix_at(p):
    return oracles.matern_matrix(GRID, p[0], p[1], nugget=p[2])


DATA = 5 + oracles.draw(matrix_at([2.0, 4.0, 0.3]), GRID.shape, 3, 0.1)
DATA[6:15, 8:20] = np.nan
GAPS = np.isnan(DATA).ravel()


def dense_map(p):
    mean, covariance = oracles.kriging(matrix_at(p), DATA, ONES)
    return np.stack([mean[GAPS], np.diag(covariance)[GAPS] ** 0.5])


def distance(one, other):
    return np.sqrt(np.mean(np.sum(((one - other) / other[1]) ** 2, axis=0)))


@pytest.fixture
def judged(monkeypatch):
    """Each judged point, with the mean's slopes there and the rule."""
    seen, judge = [], early_stop.EarlyStop.judge

    def record(rule, x, found, slopes):
        judge(rule, x, found, slopes)
        if slopes is not None and np.ptp(found.score):  # A rehearsal has placeholders.
            seen.append((x, np.asarray(slopes()), rule))

    monkeypatch.setattr(early_stop.EarlyStop, "judge", record)
    return seen


def named(rule, x):
    params = rule.task.unknowns.params(x)
    return [params[name] for name in ("variance", "range", "nugget")]


def test_the_map_is_near_that_of_the_dense_maximum_and_says_so(judged):
    out = jaxce.fill(DATA, MODEL, progress=False)
    rule = judged[-1][2]
    best = oracles.dense_maximum(matrix_at, [2, 4, 0.3], DATA, ONES)[0]
    assert distance(dense_map(named(rule, rule.judged.x)), dense_map(best)) < 0.02
    assert 0 < out.jaxce_map_movement <= 0.02 and "Use fit" in out.jaxce_early_stop


def test_the_slopes_of_the_mean_are_its_finite_differences(judged, monkeypatch):
    monkeypatch.setattr("jaxce.estimate.scoring.INFORMATION_TOLERANCE", 1e-6)
    jaxce.fill(DATA, MODEL, progress=False)
    x, slopes, rule = judged[-1]
    used = np.asarray(rule.gaps.rows.weights[0]) > 0

    def mean(x):
        return oracles.kriging(matrix_at(named(rule, x)), DATA, ONES)[0][rule.cells[0, used]]

    exact = np.stack([(mean(x + step) - mean(x - step)) / 2e-4 for step in 1e-4 * np.eye(3)], 1)
    np.testing.assert_allclose(slopes[0, used], exact, atol=2e-3 * np.abs(exact).max())


def test_a_fill_that_may_not_move_ends_where_fit_does(monkeypatch):
    monkeypatch.setattr(early_stop, "ALLOWED_MOVEMENT", 0.0)
    outs = jaxce.fill(DATA, MODEL, progress=False), jaxce.fit(DATA, MODEL, progress=False).fill()
    late, exact = (np.stack([out.filled, out.sd])[:, np.isnan(DATA)] for out in outs)
    assert outs[0].jaxce_converged and outs[0].jaxce_map_movement == 0
    assert distance(late, exact) < 0.004


@pytest.mark.long
@pytest.mark.parametrize("seed", [3, 15])
def test_a_long_step_on_a_flat_ridge_is_not_left_out(seed):
    grid = Grid((28, 31))
    root = np.linalg.cholesky(oracles.matern_matrix(grid, 1.0, 10.0, nugget=2.0))
    data = (root @ np.random.default_rng(seed).normal(size=grid.size)).reshape(grid.shape)
    data[:, 12:] = np.nan
    model = jaxce.Matern() + Nugget()
    outs = jaxce.fill(data, model, progress=False), jaxce.fit(data, model, progress=False).fill()
    early, exact = (np.stack([out.filled, out.sd])[:, np.isnan(data)] for out in outs)
    assert distance(early, exact) < 0.02


@pytest.mark.parametrize("options", [{"denoise": True}, {"tolerance": 0.002}, {"probes": 16}])
def test_some_fills_go_to_the_maximum(options):
    out = jaxce.fill(DATA, MODEL, progress=False, **options)
    filling = {"denoise": options.pop("denoise", False)}
    assert "jaxce_early_stop" not in out.attrs
    assert out.identical(jaxce.fit(DATA, MODEL, progress=False, **options).fill(**filling))


@pytest.mark.long
def test_the_automatic_map_of_a_real_scene_is_near_that_of_fit(real_data):
    data = xr.load_dataset(real_data("heaton_satellite.nc")).observed.values[100:204, 150:266]
    outs = jaxce.fill(data, progress=False), jaxce.fit(data, progress=False).fill()
    early, exact = (np.stack([out.filled, out.sd])[:, np.isnan(data)] for out in outs)
    assert "jaxce_early_stop" in outs[0].attrs and distance(early, exact) < 0.02
