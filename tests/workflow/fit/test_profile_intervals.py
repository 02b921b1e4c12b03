"""Profile intervals, against a dense restricted likelihood that SciPy maximises."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import oracles
import pytest
import scipy
import xarray as xr

import jaxce
from jaxce import Exponential, Grid, Nugget, thresholds
from jaxce.estimate.surface import Surface
from jaxce.studies.gaps import observed_cells
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.fitting import fit_problem
from jaxce.workflow.fit.options import FitOptions

GRID = Grid((12, 12))
ONES = np.ones((GRID.size, 1))
MODEL = Exponential() + Nugget()
NAMES = ("variance", "range", "nugget")
CRITICAL = scipy.stats.chi2.ppf(0.95, 1)
QUIET = {"method": "dense", "progress": False}


def matrix_at(values):
    return oracles.matern_matrix(GRID, values[0], values[1], nugget=values[2])


DATA = oracles.draw(matrix_at([2.0, 4.0, 0.5]), GRID.shape, 1, 0.2)


def least(function, start):
    return scipy.optimize.minimize(function, start, method="L-BFGS-B", tol=1e-7).fun


def assert_ends_are_critical(ends, estimates, likelihood):
    """At a closed end the likelihood has fallen by 1.92. Far out at an open one it has not."""
    start = np.log(np.maximum(estimates, 0.01))
    top = least(lambda x: -2 * likelihood(np.exp(x)), start)
    for number, pair in enumerate(ends):
        for end in pair:
            fixed = {0: 1e-6, np.inf: 100 * estimates[number]}.get(end, end)

            def deviance(x, number=number, fixed=fixed):
                return -2 * likelihood(np.insert(np.exp(x.clip(-12, 12)), number, fixed)) - top

            found = least(deviance, np.delete(start, number))
            if fixed == end:
                assert found == pytest.approx(CRITICAL, rel=0.03), (number, end)
            else:
                assert found < CRITICAL, (number, end)


def assert_is_profiled(fit, likelihood, names=NAMES):
    ends, estimates = [fit.intervals[n] for n in names], [fit.params[n] for n in names]
    assert_ends_are_critical(ends, estimates, likelihood)


def restricted(values, data=DATA):
    return oracles.log_likelihood(matrix_at(values), data, ONES, restricted=True)


@pytest.fixture(scope="module")
def fitted():
    return jaxce.fit(DATA, MODEL, **QUIET)


def test_the_ends_are_those_of_the_restricted_likelihood(fitted):
    assert not fitted.reml and fitted.intervals["range"][1] == np.inf
    assert_is_profiled(fitted, restricted)
    # A field whose range has no limit cannot be told from its mean.
    assert fitted.intervals["mean"] == (-np.inf, np.inf)


def test_the_marks_are_shown_saved_and_dropped_with_the_intervals(fitted, tmp_path):
    fit = dataclasses.replace(fitted, _evaluate=lambda: (0.0, 0.0))
    (row,) = (line for line in fit.summary().splitlines() if line.startswith("range"))
    assert "to inf" in row and row.endswith("profile, open above")
    fit.save(tmp_path / "fit.json")
    loaded = jaxce.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary() and loaded.intervals == fit.intervals
    assert json.loads(json.dumps(fit.intervals)).keys() == fit.stderr.keys()
    assert "profile" not in dataclasses.replace(fit, intervals=dict(fit.intervals)).summary()
    document = json.loads((tmp_path / "fit.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(document | {"interval_kinds": {"range": 1}}))
    with pytest.raises(ValueError, match="damaged: its interval_kinds"):
        jaxce.load(tmp_path / "fit.json")


def test_nothing_is_profiled_until_it_is_read_and_never_for_a_map(fitted, monkeypatch):
    expected = fitted.intervals
    with monkeypatch.context() as patch:
        patch.setattr(Surface, "around", lambda *_: pytest.fail("It was profiled."))
        fit = jaxce.fit(DATA, MODEL, **QUIET)
        fit.fill(np.nan_to_num(DATA))  # A complete scene needs no solve.
        pickled = pickle.dumps(fit._uncertainty)
        options = FitOptions.from_keywords(MODEL, **QUIET)
        for_map = fit_problem(fit._problem, MODEL, options, FillOptions()).intervals
    assert for_map.kinds["range"] == "rough" and for_map.note == "Use fit for profile intervals."
    assert pickle.loads(pickled).intervals == expected


@pytest.mark.long
def test_vecchias_likelihood_gives_nearly_the_exact_ends(fitted, monkeypatch):
    exact = fitted.intervals
    monkeypatch.setattr(thresholds, "QUICK_CHOLESKY_CELLS", 0)
    found = dataclasses.replace(fitted._uncertainty).intervals
    assert found != exact
    for name in NAMES:
        np.testing.assert_allclose(found[name], exact[name], rtol=0.1, err_msg=name)


@pytest.mark.long
def test_a_coefficient_is_widened_over_all_likely_covariances():
    design = np.column_stack([ONES, oracles.points(GRID.shape) - 5.5])
    fit = jaxce.fit(DATA, Exponential() + Nugget(0.5), trend="linear", **QUIET)
    values, slopes = [], []
    for length in np.geomspace(0.7, 360, 16):
        for variance in length * np.geomspace(0.05, 4, 30):
            matrix = matrix_at([variance, length, 0.5])
            values.append(2 * oracles.log_likelihood(matrix, DATA, design, restricted=True))
            slopes.append(np.array(oracles.generalised_least_squares(matrix, DATA, design))[:, 1])
    left, (slope, error) = CRITICAL - (max(values) - np.array(values)), np.transpose(slopes)
    reach = np.sqrt(np.where(left > 0, left, np.nan)) * error
    expected = np.nanmin(slope - reach), np.nanmax(slope + reach)
    assert np.ptp(expected) > 1.5 * 2 * 1.96 * fit.stderr["slope_0"]
    np.testing.assert_allclose(fit.intervals["slope_0"], expected, atol=0.04 * np.ptp(expected))


@pytest.mark.long
def test_a_walk_goes_on_where_another_has_passed_its_end():
    # The variance's own walk ends at a short range, which imitates the nugget.
    grid, random = Grid((16, 16)), np.random.default_rng(0)
    fields = jaxce.simulate(jax.random.key(0), Exponential(2.0, 5.0) + Nugget(0.5), grid, 3)
    seen = [observed_cells("random", 0.25, grid, random) for _ in range(2)][1]
    fit = jaxce.fit(np.where(seen, fields[1], np.nan), MODEL, trend="linear", **QUIET)
    assert fit.intervals["range"][1] == fit.intervals["variance"][1] == np.inf


@pytest.mark.long
def test_points_get_profile_intervals():
    seen = np.isfinite(DATA).ravel()
    points = jaxce.Points(oracles.points(GRID.shape)[seen], DATA.ravel()[seen])
    fit = jaxce.fit(points, MODEL, progress=False)
    assert_is_profiled(pickle.loads(pickle.dumps(fit)), restricted)


@pytest.mark.long
def test_a_stack_gets_profile_intervals():
    grid, lags = Grid((6, 6)), np.abs(np.subtract.outer(np.arange(4.0), np.arange(4.0)))

    def matrix(values):
        within = oracles.matern_matrix(grid, values[1], 2.0)
        return np.kron(np.exp(-lags / values[0]), within) + 0.2 * np.eye(144)

    data = oracles.draw(matrix([2.0, 1.0]), (4, 6, 6), 0, 0.2)
    model = jaxce.Separable(Exponential(1.0), Exponential(range=2.0)) + Nugget(0.2)
    fit = jaxce.fit(xr.DataArray(data, dims=("time", "y", "x")), model, **QUIET)
    fit = pickle.loads(pickle.dumps(fit))
    assert_is_profiled(
        fit, lambda x: oracles.log_likelihood(matrix(x), data, ONES, True), list(fit.mc_error)
    )
    members = [[own.params[n] for n in fit.mc_error] for own in fit._uncertainty.alternatives]
    means = [oracles.kriging(matrix(np.array(own)), data, ONES)[0] for own in members]
    mixed = fit.fill(parameter_uncertainty=True, fill_unseen=True)
    np.testing.assert_allclose(mixed.filled.values.ravel(), np.mean(means, axis=0), atol=1e-4)


@pytest.mark.long
def test_the_ranges_of_an_ellipse_are_profiled_over_its_angle():
    def matrix(values):
        return oracles.matern_matrix(GRID, 1.0, values[:2], nugget=0.05, angle=np.log(values[2]))

    data = oracles.draw(matrix([8.0, 1.5, np.exp(0.6)]), GRID.shape, 0, 0.1)
    fit = jaxce.fit(data, Exponential(1.0, (None, None), angle=None) + Nugget(0.05), **QUIET)
    assert_ends_are_critical(
        np.transpose(fit.intervals["range"]),
        [*fit.params["range"], np.exp(fit.params["angle"])],
        lambda values: oracles.log_likelihood(matrix(values), data, ONES, True),
    )


@pytest.mark.long
def test_a_sample_of_rows_gives_the_intervals_of_them_all(monkeypatch):
    grid = Grid((48, 48))
    data = oracles.draw(oracles.matern_matrix(grid, 2.0, 6.0, nugget=0.1), grid.shape, 0, 0.1)
    fit = jaxce.fit(data, MODEL, reml=True, method="vecchia", progress=False)
    sampled, expected = dataclasses.replace(fit._uncertainty), fit.intervals
    monkeypatch.setattr(thresholds, "STARTING_ROWS", 512)
    for name in NAMES:
        assert expected.kinds[name] == "profile"
        ends = np.log([sampled.intervals[name], expected[name]]) - np.log(fit.params[name])
        np.testing.assert_allclose(*ends, rtol=0.2, err_msg=name)
