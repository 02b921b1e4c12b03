"""One grid and one family throughout, so that the tests share their compilations."""

import functools
import subprocess
import sys

import jax
import numpy as np
import oracles
import pytest
import xarray as xr

import jaxce
from jaxce import Exponential, Grid, Nugget
from jaxce.embedding.padding import is_padded_enough, torus_with_room
from jaxce.workflow.data.hiding import cells_to_hide

fit = functools.partial(jaxce.fit, progress=False)
fill = functools.partial(jaxce.fill, progress=False)

GRID = Grid((18, 16))
ONES = np.ones((GRID.size, 1))
MODEL = Exponential() + Nugget()


def matrix_at(p):
    return oracles.matern_matrix(GRID, p[0], p[1], nugget=p[2])


DATA = 10 + oracles.draw(matrix_at([2.0, 4.0, 0.3]), GRID.shape, 3, 0.15)
DATA[5:10, 4:9] = np.nan


def vector(values):
    return np.array([values[name] for name in ("variance", "range", "nugget")])


@pytest.fixture(scope="module")
def fitted():
    return fit(DATA, MODEL)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reml": True},
        {"method": "dense"},
        {"method": "dense", "reml": True},
        {"method": "vecchia"},
    ],
    ids=str,
)
def test_estimates_errors_and_likelihood_match_the_dense_maximum(options):
    result = fit(DATA, MODEL, **options)
    best, value, errors = oracles.dense_maximum(
        matrix_at, [2, 4, 0.3], DATA, ONES, "reml" in options
    )
    assert result.converged and not result.remarks
    assert (np.abs(vector(result.params) - best) < 0.1 * errors).all()
    np.testing.assert_allclose(vector(result.stderr), errors, rtol=0.1)
    if "reml" in options:
        value = oracles.log_likelihood(matrix_at(vector(result.params)), DATA, ONES)
    assert abs(result.log_likelihood - value) < 4 * result.log_likelihood_error + 0.01
    assert result.aic == pytest.approx(8 - 2 * result.log_likelihood)
    seen = np.isfinite(DATA).ravel()
    weights = np.linalg.solve(matrix_at(best)[np.ix_(seen, seen)], np.ones(seen.sum()))
    assert result.stderr["mean"] == pytest.approx(weights.sum() ** -0.5, rel=0.05)
    assert result.params["mean"] == pytest.approx(
        weights @ DATA.ravel()[seen] / weights.sum(), abs=0.03
    )
    assert all(
        0 <= low < result.params[name] < high for name, (low, high) in result.intervals.items()
    )


def test_a_range_longer_than_the_grid():
    data = oracles.draw(matrix_at([20.0, 40.0, 0.3]), GRID.shape, 1, 0.1)
    result = fit(data, MODEL, mean=0.0)
    best, _, errors = oracles.dense_maximum(matrix_at, [20, 40, 0.3], data)
    assert result.converged and best[1] > 18
    assert (np.abs(vector(result.params) - best) < 0.1 * errors).all()
    np.testing.assert_allclose(vector(result.stderr), errors, rtol=0.1)


def test_a_nugget_at_zero_is_an_answer():
    data = oracles.draw(oracles.matern_matrix(GRID, 1.0, 2.0, 1.0), GRID.shape, 0)
    result = fit(data, MODEL)
    assert result.converged and result.remarks == {"nugget": "at its lower bound"}
    assert result.intervals["nugget"][0] == 0 and "at its lower bound" in result.summary()


def test_white_noise_leaves_the_range_undetermined():
    result = fit(np.random.default_rng(0).normal(size=GRID.shape), MODEL)
    assert result.converged and {"range", "variance"} & set(result.remarks)


def test_estimates_rescale_and_nothing_else_changes(fitted):
    scaled = fit(DATA * 1e-6 + 300, MODEL, spacing=1e4)
    expected = vector(fitted.params) * [1e-12, 1e4, 1e-12]
    np.testing.assert_allclose(vector(scaled.params), expected, rtol=1e-4)
    np.testing.assert_allclose(
        scaled.fill(progress=False).sd, 1e-6 * fitted.fill(progress=False).sd, rtol=1e-3
    )


def test_a_masked_integer_array_is_the_same_as_nan():
    whole = np.round(100 * DATA)
    masked = np.ma.masked_equal(np.nan_to_num(whole, nan=-9999).astype(np.int16), -9999)
    assert fit(masked, MODEL).params == fit(whole, MODEL).params


def test_a_fit_that_is_cut_off_does_not_pass_for_converged():
    with pytest.warns(jaxce.ConvergenceWarning):
        result = fit(DATA, MODEL, max_iterations=1, tolerance=1e-12)
    assert not result.converged and "DID NOT CONVERGE" in result.summary()
    with pytest.warns(jaxce.ConvergenceWarning):
        assert result.fill(progress=False).attrs["jaxce_converged"] == 0


def test_fill_matches_universal_kriging_and_keeps_the_labels(fitted):
    coords = {"y": np.arange(18.0)[::-1], "x": np.arange(16.0)}
    labelled = xr.DataArray(DATA, coords, attrs={"units": "K"})
    with jax.enable_x64(False):
        out = fitted.fill(labelled, draws=600, progress=False)
    mean, covariance = oracles.kriging(matrix_at(vector(fitted.params)), DATA, ONES)
    seen = np.isfinite(DATA)
    np.testing.assert_allclose(out.filled.values.ravel(), mean, atol=1e-4)
    assert (out.filled.values[seen] == DATA[seen]).all() and (out.sd.values[seen] == 0).all()
    ratio = out.sd.values[~seen] / np.sqrt(np.diag(covariance)[~seen.ravel()])
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.1
    oracles.assert_sample_covariance((out.draws - out.filled).values, covariance)
    assert (
        (out.observed == seen).all()
        and out.sd.attrs["units"] == "K"
        and (out.y == labelled.y).all()
    )


def test_mask_and_covariates():
    covariate = np.random.default_rng(0).normal(size=GRID.shape)
    land = oracles.points(GRID.shape)[:, 0].reshape(GRID.shape) < 2
    data, cov = DATA + 3 * covariate, Exponential(2.0, 4.0) + Nugget(0.3)
    result = fit(data, cov, trend={"height": np.where(land, np.nan, covariate)}, mask=land)
    assert abs(result.params["height"] - 3) < 3 * result.stderr["height"] < 0.3
    design = np.c_[ONES, covariate.ravel()]
    mean = oracles.kriging(matrix_at([2, 4, 0.3]), np.where(land, np.nan, data), design)[0]
    expected = np.where(land, np.nan, mean.reshape(GRID.shape))
    np.testing.assert_allclose(result.fill(progress=False).filled, expected, atol=1e-4)


@pytest.mark.parametrize(("name", "inverse"), [("log", np.exp), ("sqrt", np.square)])
def test_transforms_come_back_with_the_right_moments(fitted, name, inverse):
    scaled = DATA / 4
    result = fit(inverse(scaled), MODEL, transform=name)
    np.testing.assert_allclose(
        vector(result.params), vector(fitted.params) / [16, 1, 16], rtol=1e-4
    )
    slope = np.nansum(np.log({"log": np.exp(scaled), "sqrt": 2 * scaled}[name] / 4))
    assert result.log_likelihood == pytest.approx(fitted.log_likelihood - slope)
    out = result.fill(draws=600, sd_error=0.01, progress=False)
    gaps = np.isnan(DATA)
    misses = (out.draws.mean("draw") - out.filled).values[gaps] / out.sd.values[gaps]
    assert np.abs(misses).max() < 4.5 / np.sqrt(600)
    assert np.mean(out.draws.std("draw").values[gaps] / out.sd.values[gaps]) == pytest.approx(
        1, abs=0.03
    )


def test_replicates_share_the_covariance():
    matrix = matrix_at([2.0, 4.0, 0.3])
    stack = np.stack(
        [10 * k + oracles.draw(matrix, GRID.shape, k) for k in range(3)] + [np.nan * DATA]
    )
    with pytest.warns(UserWarning, match="1 of 4 scenes"):
        result = fit(stack, MODEL, replicates=0)

    def total(logs):
        return sum(oracles.log_likelihood(matrix_at(np.exp(logs)), s, ONES) for s in stack[:3])

    logs = np.log(vector(result.params))
    assert (
        np.abs(oracles.finite_gradient(total, logs) * vector(result.stderr) / np.exp(logs)).max()
        < 0.3
    )
    assert np.abs(result.params["mean"][:3] - [0, 10, 20]).max() < 2.5


@pytest.mark.parametrize("method", ["whittle", "debiased"])
def test_whittle_methods_maximise_their_objective_and_give_sandwich_errors(method):
    data = np.nan_to_num(DATA, nan=10.0) if method == "whittle" else DATA
    result = fit(data, Exponential(), mean=10.0, method=method, taper=0.2)

    def objective(logs, data):
        options = {"taper": 0.2, "debiased": method == "debiased"}
        return jaxce.whittle_log_likelihood(
            Exponential(*jax.numpy.exp(logs)), GRID, data, 10.0, **options
        )

    # Under the fitted model the estimate varies as H^-1 J H^-1, where J is the covariance of the
    # objective's gradient and H its mean slope. Dense draws with the same gaps give both.
    point = np.array([result.params["variance"], result.params["range"]])
    white = np.random.default_rng(0).normal(size=(3000, GRID.size))
    fields = (white @ np.linalg.cholesky(matrix_at([*point, 0])).T).reshape(-1, *GRID.shape)
    stack = np.concatenate([[data], 10 + fields + 0 * data])
    gradients = jax.jit(jax.vmap(jax.grad(objective), (None, 0)))
    own, *others = np.asarray(gradients(np.log(point), stack))
    assert result.converged and np.abs(own).max() < 0.2
    slope = oracles.finite_gradient(lambda x: gradients(x, stack)[1:].mean(axis=0), np.log(point))
    sandwich = np.linalg.inv(slope) @ np.cov(np.transpose(others)) @ np.linalg.inv(slope)
    relative = np.array([result.stderr["variance"], result.stderr["range"]]) / point
    # The fit's own 200 draws leave it a Monte Carlo error of about 6%.
    np.testing.assert_allclose(relative, np.sqrt(np.diag(sandwich)), rtol=0.18)


def test_the_padding_follows_the_range():
    grid, short, long = Grid((100, 100)), Exponential(1.0, 2.0), Exponential(1.0, (2.0, 30.0))
    assert torus_with_room(short, grid).shape == (128, 128) and torus_with_room(
        long, grid
    ).shape == (
        128,
        240,
    )
    assert not is_padded_enough(long, grid, torus_with_room(short, grid))


def test_em_enlarges_a_torus_that_proves_too_small(monkeypatch):
    monkeypatch.setattr("jaxce.workflow.fit.estimation.screen", lambda model, progress: model)
    monkeypatch.setattr("jaxce.thresholds.PADDED_TORUS_CELLS", 2**12)
    grid = Grid(300)
    data = oracles.draw(oracles.matern_matrix(grid, 1.0, 60.0), grid.shape, 2)
    result = fit(data, Exponential(init={"range": 2.0}), mean=0.0, method="em")
    assert result.converged and result.details["torus"][0] - 300 > 3 * result.params["range"] > 75


def test_with_a_fixed_model_fill_only_conditions():
    cov, lone = Exponential(1.0, 4.0) + Nugget(0.25), np.full(GRID.shape, np.nan)
    assert np.allclose(fill(lone, cov, mean=0.0, denoise=True).sd, 1)
    lone[3, 3] = 1
    out = fill(lone, cov, mean=0.0, denoise=True)
    np.testing.assert_allclose([out.filled[3, 3], out.sd[3, 3] ** 2], [0.8, 0.2])
    assert (fill(np.ones(GRID.shape), cov).sd == 0).all()


def test_a_singular_model_raises():
    with pytest.raises(RuntimeError, match="Nugget"):
        fill(DATA, jaxce.Gaussian(1.0, 10.0))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full((8, 8), np.nan), {}, "no observed cells"),
        (np.pad([[1.0]], 4, constant_values=np.nan), {}, "too few"),
        (np.full((8, 8), np.inf), {}, "infinite"),
        (DATA, {"trend": "linear", "mean": 0.0}, "not both"),
        (DATA, {"trend": "cubic"}, "quadratic"),
        (DATA, {"trend": DATA}, "covariate_0 is missing"),
        (DATA, {"method": "newton"}, "scoring, em"),
        (DATA, {"method": "em", "taper": 0.1}, "taper does not apply"),
        (DATA - 10, {"transform": "log"}, "positive data"),
        (DATA, {"draws": -1}, "draws"),
        (DATA, {"seed": 0.5}, "seed"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        fill(data, MODEL, **options)


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="trnd"):
        fill(DATA, Exponential(1.0, 1.0), trnd="linear")


def test_importing_changes_no_setting():
    code = "import jax;c=jax.config; a = {**c.values}; from jaxce import *; assert a == c.values"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_validation_scores_the_hidden_cells_without_having_seen_them():
    seen = np.isfinite(DATA)
    hidden = cells_to_hide(seen, ~seen, 0.3, np.random.default_rng(0))
    # Had the fit or the fill seen these cells, it would have followed their shift.
    data, rest = DATA + 2 * hidden, np.where(hidden, np.nan, DATA)
    result = jaxce.validate(data, MODEL, fraction=0.3, progress=False)
    best = oracles.dense_maximum(matrix_at, [2, 4, 0.3], rest, ONES)[0]
    mean, covariance = oracles.kriging(matrix_at(best), rest, ONES)
    cells = hidden.ravel()
    expected = jaxce.scores(data[hidden], mean[cells], np.sqrt(np.diag(covariance)[cells]))
    assert result["cells"] == round(0.3 * seen.sum())
    for name, tolerance in {
        "mae": 0.003,
        "rmse": 0.003,
        "crps": 0.01,
        "interval_score": 0.05,
    }.items():
        assert result[name] == pytest.approx(expected[name], rel=tolerance)
    assert result["coverage"] == pytest.approx(expected["coverage"], abs=2.5 / hidden.sum())
