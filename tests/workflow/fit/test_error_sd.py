"""``error_sd`` in the everyday functions, against dense algebra."""

import json
from pathlib import Path

import layered_oracle
import numpy as np
import oracles
import pytest
import xarray as xr
from error_oracle import (
    COV,
    DATA,
    ERRORS,
    GAPS,
    GRID,
    ONES,
    TRUTH,
    assert_is_kriged,
    kriged,
    matrix,
)

import jaxce
from jaxce.estimate.start import starting_point
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.hiding import cells_to_hide
from jaxce.workflow.report.figure import variograms

FIXTURE = Path(__file__).parents[2] / "fixtures" / "fit-version-3-errors.json"
QUIET = {"progress": False}


def assert_is_dense_maximum(fit):
    found = np.array([fit.params["variance"], fit.params["range"]])
    best, value, errors = oracles.dense_maximum(matrix, TRUTH, DATA, ONES)
    assert fit.converged and (abs(found - best) < 0.15 * errors).all()
    assert fit.method != "scoring" or abs(fit.log_likelihood - value) < 0.1
    np.testing.assert_allclose([fit.stderr["variance"], fit.stderr["range"]], errors, rtol=0.25)
    mean, error = oracles.generalised_least_squares(matrix(found), DATA, ONES)
    np.testing.assert_allclose([fit.params["mean"], fit.stderr["mean"]], [*mean, *error], rtol=0.02)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_fill_keeps_the_data_and_its_gaps_have_the_nugget_but_no_error():
    errors = np.where(GAPS, 50.0, ERRORS)
    out = jaxce.fill(DATA, COV + jaxce.Nugget(0.3), error_sd=errors, draws=320, **QUIET)
    expected = kriged(nugget=0.3)
    assert_is_kriged(out.filled, out.sd, expected)
    assert (out.draws.values[:, ~GAPS] == DATA[~GAPS]).all()
    oracles.assert_sample_covariance((out.draws - out.filled).values, expected[1])


@pytest.mark.parametrize(("nugget", "power"), [(0.0, 1), (0.3, 1), (0.0, 3)])
def test_denoising_takes_out_the_errors_and_any_nugget(nugget, power):
    cov, errors = COV + jaxce.Nugget(nugget) if nugget else COV, np.fmax(ERRORS, ERRORS**power)
    out = jaxce.fill(DATA, cov, error_sd=errors, denoise=True, **QUIET)
    assert_is_kriged(out.filled, out.sd, kriged(errors=errors, nugget=nugget, denoise=True))


@pytest.mark.parametrize("dimension", [{"replicates": 0}, {"dim": 0}])
def test_replicates_and_slices_have_their_own_errors(dimension):
    function = jaxce.fill_slices if "dim" in dimension else jaxce.fill
    errors = np.stack([ERRORS, 0 * ERRORS + 0.5])
    out = function(np.stack([DATA] * 2), covariance=COV, error_sd=errors, **dimension, **QUIET)
    for filled, sd, own in zip(out.filled, out.sd, errors, strict=True):
        assert_is_kriged(filled, sd, kriged(errors=own))


@pytest.mark.parametrize(
    "method",
    [
        "vecchia",
        pytest.param("scoring", marks=pytest.mark.long),
    ],
)
def test_a_fit_reaches_the_dense_maximum(method):
    assert_is_dense_maximum(
        jaxce.fit(DATA, jaxce.Exponential(), error_sd=ERRORS, method=method, **QUIET)
    )


def test_a_saved_fit_fills_only_with_errors(tmp_path):
    fit = jaxce.load(FIXTURE)
    with pytest.raises(ValueError, match="made with error_sd"):
        fit.fill(DATA)
    with pytest.raises(ValueError, match="made with error_sd"):
        jaxce.fill_slices(np.stack([DATA] * 2), 0, fit)
    with pytest.raises(ValueError, match=r"need data to describe.*error_sd"):
        fit.fill(error_sd=1.0)
    out = fit.fill(DATA, error_sd=ERRORS, **QUIET)
    assert_is_kriged(out.filled, out.sd, kriged([fit.params["variance"], fit.params["range"]]))
    assert "with their own error_sd" in fit.summary()
    fit.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again["format_version"] == 3 and again["setting"]["has_errors"] is True


@pytest.mark.long
def test_validation_scores_the_hidden_data_with_their_errors():
    found = jaxce.validate(DATA, COV, error_sd=ERRORS, **QUIET)
    hidden = cells_to_hide(~GAPS, GAPS, 0.2, np.random.default_rng(0))
    mean, covariance = kriged(data=np.where(hidden, np.nan, DATA))
    sd = np.sqrt(np.diag(covariance).reshape(GRID.shape) + ERRORS**2)
    assert found == pytest.approx(jaxce.scores(DATA[hidden], mean[hidden], sd[hidden]), rel=0.01)


def test_errors_are_aligned_by_their_labels_and_follow_the_data_to_new_dates():
    dates = np.datetime64("2020-01-01") + np.array([0, 1, 5], "m8[D]")
    coords = {"time": dates, "y": np.arange(10.0), "x": np.arange(12.0)}
    data = xr.DataArray(np.stack([DATA] * 3), coords, ("time", "y", "x"))
    errors = data[0].drop_vars("time").copy(data=ERRORS).T[::-1]
    problem = pose(data, error_sd=errors, find_layers=True).at_dates(["2020-01-03"])
    np.testing.assert_array_equal(problem.error_sd[0, :3], [np.nan_to_num(ERRORS)] * 3)
    assert problem.error_sd.shape == problem.values.shape
    assert problem.at_own_dates().error_sd.shape == (1, *data.shape)


def test_masked_cells_need_no_error_and_errors_of_zero_are_none():
    mask = ERRORS > 1
    assert pose(DATA, error_sd=np.where(mask, -1, ERRORS), mask=mask).error_sd.max() <= 1
    assert pose(np.ones((3, 3)), error_sd=0).error_sd is None


def test_a_transform_converts_the_errors_by_its_slope():
    data, errors = np.array([4.0, 25.0, 0.0, 0.0, np.nan]), np.array([0.4, 1.0, 0.09, 0.0, -1.0])
    found = pose(data, error_sd=errors, transform="sqrt").error_sd[0]
    np.testing.assert_allclose(found, [0.1, 0.1, 0.3, 0, 0])
    found = pose(data + 1, error_sd=errors, transform="log").error_sd[0]
    np.testing.assert_allclose(found, [0.08, 1 / 26, 0.09, 0, 0])


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (DATA, {"error_sd": -1}, "error_sd is negative"),
        (DATA, {"error_sd": np.where(GAPS, 1, np.nan)}, "error_sd is missing at 9. observed"),
        (DATA, {"error_sd": np.full(GRID.shape, np.inf)}, "error_sd is infinite"),
        (DATA, {"error_sd": ERRORS[1:]}, "error_sd has shape"),
        (DATA, {"error_sd": ERRORS, "method": "whittle"}, "cannot hold an error_sd"),
        (DATA, {"error_sd": ERRORS, "method": "debiased"}, "cannot hold an error_sd"),
        (0 * DATA + 2, {"error_sd": ERRORS}, "values are constant"),
    ],
)
def test_what_cannot_be_done_is_refused(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxce.fill(data, **options, **QUIET)


def test_huge_errors_do_not_set_the_starts_and_bounds_of_any_band():
    cov, grid, dense = layered_oracle.CASES["bands"]
    random, units = np.random.default_rng(0), layered_oracle.UNITS[:, None, None]
    errors = units * np.where(random.random(grid.shape) < 0.2, 1e4, 0.01)
    errors[:, 0] = 0.01 * units[:, 0]
    data = np.linalg.cholesky(dense) @ random.normal(size=grid.size)
    data = data.reshape(grid.shape) + errors * random.normal(size=grid.shape)
    free = jaxce.Separable(jaxce.Coregional(), jaxce.Exponential(1.0, 2.0))
    problem = pose(data, error_sd=errors, bands=0, covariance=cov)
    assert (problem.precise_part().observed[0] == (errors < units)).all()
    free = free.with_starting_resolution(problem.grid)
    unknowns, start = starting_point(free, problem.grid, problem.scenes())
    sds = np.sqrt(np.diag(unknowns.covariance(start).across.matrix)) / layered_oracle.UNITS
    assert ((sds > 0.3) & (sds < 3)).all()


def test_the_variogram_leaves_out_what_the_errors_add():
    random, grid = np.random.default_rng(0), (150, 160)
    errors = np.where(random.random(grid) < 0.1, 1e3, random.uniform(0, 1.5, grid))
    data = random.normal(size=grid) + errors * random.normal(size=grid)
    for curve in variograms(pose(data, error_sd=errors), jaxce.Nugget(1.0)):
        np.testing.assert_allclose(curve.empirical, curve.fitted, atol=0.1)
