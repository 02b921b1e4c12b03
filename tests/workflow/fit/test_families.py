"""Fits and fills of data that have a family or bounds, against a dense sequential oracle."""

import family_oracle as oracle
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scenes import SHAPE, distances, scene

import jaxce
from jaxce import thresholds
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.readouts import Squared

RANDOM = np.random.default_rng(1)
FIELD = (scene().values - 20) / 2
GAPS, ONES = np.isnan(FIELD), np.ones((FIELD.size, 1))
AREA = RANDOM.uniform(0.5, 4, SHAPE)
COUNTS = np.where(GAPS, np.nan, RANDOM.poisson(AREA * np.exp(np.nan_to_num(FIELD))))
SUCCESSES = np.where(GAPS, np.nan, RANDOM.binomial(5, scipy.special.expit(np.nan_to_num(FIELD))))
FLAGS, CLIPPED = np.where(GAPS, np.nan, SUCCESSES > 2), np.clip(FIELD, -0.3, 0.8)
MODEL, MATRIX = jaxce.Exponential(1.0, 3.0), np.exp(-distances() / 3)
LEVELS = (0.025, 0.5, 0.975)
NORMALS = scipy.special.ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None]
QUIET = {"progress": False}

# The data, their keywords, the oracle's tilt, and the law of a datum at the gaps given the field.
CASES = {
    "poisson": (
        COUNTS,
        {"family": "poisson", "exposure": AREA},
        oracle.poisson(COUNTS, AREA),
        lambda field: scipy.stats.poisson(AREA[GAPS] * np.exp(field)),
    ),
    "binomial": (
        SUCCESSES,
        {"family": "binomial", "trials": 5},
        oracle.binomial(SUCCESSES, 5),
        lambda field: scipy.stats.binom(5, scipy.special.expit(field)),
    ),
    "bernoulli": (
        FLAGS,
        {"family": "bernoulli"},
        oracle.binomial(FLAGS),
        lambda field: scipy.stats.bernoulli(scipy.special.expit(field)),
    ),
}


def field_of(data, tilt, matrix=MATRIX):
    """The oracle's result, and evenly spread values of the field at each cell."""
    found = oracle.propagate(matrix, data, tilt, design=ONES)
    return found, found.mean + np.sqrt(np.abs(np.diag(found.covariance))) * NORMALS


@pytest.mark.parametrize("name", CASES)
def test_gaps_get_the_law_of_the_datum(name):
    data, keywords, tilt, law = CASES[name]
    found, fields = field_of(data, tilt)
    fit = jaxce.fit(data, MODEL, **keywords, **QUIET)
    out = fit.fill(quantiles=LEVELS, sd_error=0.01)
    given_field = law(fields[10::20, GAPS.ravel()])
    mean, variance = given_field.stats()
    assert_allclose(out.filled.values[GAPS], mean.mean(0), rtol=0.02)
    assert_allclose(out.sd.values[GAPS], np.sqrt(variance.mean(0) + mean.var(0)), rtol=0.04)
    for level, quantile in zip(LEVELS, out.quantiles.values[:, GAPS], strict=True):
        assert (given_field.cdf(quantile).mean(0) > level - 0.005).all()
        assert (given_field.cdf(quantile - 1).mean(0) < level + 0.005).all()
    assert_array_equal(out.quantiles.values[:, ~GAPS], [data[~GAPS]] * 3)
    assert not out.sd.values[~GAPS].any()
    assert abs(fit.log_likelihood - found.log_likelihood) < 0.05 + 4 * fit.log_likelihood_error
    assert "approximate" in out.attrs["jaxce_approximation"]


def test_draws_are_counts_and_denoising_gives_the_intensity_with_its_nugget():
    data, keywords, tilt, _ = CASES["poisson"]
    fields = field_of(data, tilt, MATRIX + 0.3 * np.eye(FIELD.size))[1]
    model = MODEL + jaxce.Nugget(0.3)
    out = jaxce.fill(data, model, denoise=True, quantiles=0.9, sd_error=0.004, **keywords, **QUIET)
    assert_allclose(out.filled.values.ravel(), np.exp(fields).mean(0), rtol=0.03)
    assert_allclose(out.quantiles.values.ravel(), np.exp(fields[18_000]), rtol=0.04)
    draws = jaxce.fill(data, model, draws=1024, **keywords, **QUIET).draws.values
    assert not (draws % 1).any() and (draws[:, ~GAPS] == data[~GAPS]).all()
    totals, expected = draws[:, GAPS].sum(1), np.sum((out.filled.values * AREA)[GAPS])
    assert abs(totals.mean() - expected) < 4 * scipy.stats.sem(totals)


@pytest.mark.parametrize("transform", [None, "sqrt", "log"])
def test_bounds_censor_on_every_scale(transform):
    shift = 0.3 * (transform == "sqrt")
    inverse = {None: np.asarray, "sqrt": np.square, "log": np.exp}[transform]
    bounds = inverse(np.array([-0.3, 0.8]) + shift)
    found, fields = field_of(CLIPPED, oracle.censored(CLIPPED, -0.3, 0.8))
    expected = inverse(np.clip(fields[:, GAPS.ravel()], -0.3, 0.8) + shift)
    data = inverse(CLIPPED + shift)
    fit = jaxce.fit(data, MODEL, bounds=bounds, transform=transform, **QUIET)
    out = fit.fill(quantiles=LEVELS, draws=16, sd_error=0.01)
    assert_allclose(out.filled.values[GAPS], expected.mean(0), atol=0.01)
    assert_allclose(out.sd.values[GAPS], expected.std(0), atol=0.01)
    assert_allclose(out.quantiles.values[:, GAPS], np.quantile(expected, LEVELS, axis=0), atol=0.04)
    for name in "filled", "quantiles", "draws":
        assert bounds[0] <= out[name].min() and out[name].max() <= bounds[1]
    inside = data[(CLIPPED > -0.3) & (CLIPPED < 0.8)]
    slope = {None: 0 * inside, "sqrt": np.log(abs(4 * inside)) / 2, "log": np.log(abs(inside))}
    expected = found.log_likelihood - slope[transform].sum()
    assert abs(fit.log_likelihood - expected) < 0.1 + 4 * fit.log_likelihood_error


def test_zeros_under_a_logarithm_lie_below_the_least_value_and_come_back_as_zeros():
    rain = np.where(FIELD < -0.3, 0, np.exp(FIELD))
    out = jaxce.fill(rain, MODEL, bounds=(0, None), transform="log", draws=16, **QUIET)
    drawn = out.draws.values[:, GAPS]
    assert (drawn == 0).any() and drawn[drawn > 0].min() > 0.99 * rain[rain > 0].min()
    expected = field_of(clipped := np.maximum(FIELD, -0.3), oracle.censored(clipped, -0.3))[1]
    expected = np.where(expected > -0.3, np.exp(expected), 0).mean(0)[GAPS.ravel()]
    assert_allclose(out.filled.values[GAPS], expected, rtol=0.15)


@pytest.mark.parametrize("case", ["bernoulli", "bounds"])
def test_iterative_cavities_give_the_dense_map(case, monkeypatch):
    data, keywords = CASES[case][:2] if case in CASES else (CLIPPED, {"bounds": (-0.3, 0.8)})
    model = jaxce.Exponential(4.0, 9.0)
    dense = jaxce.fill(data, model, **keywords, **QUIET)
    monkeypatch.setattr(thresholds, "dense_cavities", lambda scattered: 0)
    found = jaxce.fill(data, model, **keywords, **QUIET)
    assert 0 < np.abs((found.filled - dense.filled) / dense.sd).values[GAPS].max() < 0.03


@pytest.mark.long
def test_the_estimate_is_the_maximum_of_the_oracle():
    data, keywords, tilt, _ = CASES["poisson"]
    options = {"method": "dense", "tolerance": 1e-4}
    fit = jaxce.fit(data, jaxce.Exponential(range=3.0), **options, **keywords, **QUIET)
    variance, error = fit.params["variance"], fit.stderr["variance"] / fit.params["variance"]
    low, top, high = (
        field_of(data, tilt, variance * np.exp(step) * MATRIX)[0].log_likelihood
        for step in (-0.2, 0, 0.2)
    )
    curvature = (2 * top - low - high) / 0.2**2
    assert fit.converged and abs(high - low) / 0.4 / curvature < 0.1 * error
    assert error == pytest.approx(curvature**-0.5, rel=0.2)
    assert fit.log_likelihood == pytest.approx(top, abs=0.05)


def test_spikes_do_not_reach_the_map_under_student():
    spiked = FIELD.copy()
    spiked[2, 5], spiked[6, 6] = 300, -200
    clean = jaxce.fill(np.where(spiked == FIELD, FIELD, np.nan), MODEL, **QUIET)
    fit = jaxce.fit(spiked, MODEL, family="student", **QUIET)
    out = fit.fill(denoise=True)
    assert np.abs(out.filled - clean.filled).max() < 0.4 and 0 < fit.family.scale < 0.3


def test_a_spike_that_makes_all_data_look_like_outliers_throws_nothing_off():
    data, family = np.array([1, 1, 9e4, 1, 1]), jaxce.Student(4, 0.01)
    out = jaxce.fill(data, jaxce.Exponential(1.0, 9.0), family=family, denoise=True, **QUIET)
    assert_allclose(out.filled, 1, atol=0.01)


class NegativeBinomial(jaxce.Family):
    size: float | None = None

    def distribution(self, field, known):
        return dist.NegativeBinomial2(known * jnp.exp(field), self.size)


@pytest.mark.long
def test_a_family_from_numpyro_has_its_parameter_estimated():
    def tilt(size):
        chances = lambda field: size / (size + np.exp(field))  # noqa: E731
        return oracle.tilt_of(
            lambda i, f: scipy.stats.nbinom.logpmf(data.flat[i], size, chances(f))
        )

    data = np.random.default_rng(0).negative_binomial(1, 1 / (1 + 9 * np.exp(np.nan_to_num(FIELD))))
    data = np.where(GAPS, np.nan, data)
    fit = jaxce.fit(data, MODEL, family=NegativeBinomial(), **QUIET)
    low, top, high = (field_of(data, tilt(fit.family.size * k)) for k in (0.85, 1, 1.18))
    assert top[0].log_likelihood > max(low[0].log_likelihood, high[0].log_likelihood)
    out = fit.fill(quantiles=[0.5], draws=2, sd_error=0.01)
    assert_allclose(out.filled.values[GAPS], np.exp(top[1]).mean(0)[GAPS.ravel()], rtol=0.03)
    assert (out.quantiles.values[0][GAPS] < out.filled.values[GAPS]).all()


def test_points_take_their_exposure_by_row_and_other_data_need_theirs():
    data, _, tilt, _ = CASES["poisson"]
    expected = np.exp(field_of(data, tilt)[1]).mean(0)[GAPS.ravel()]
    points = jaxce.Points(np.argwhere(~GAPS), data[~GAPS])
    fit = jaxce.fit(points, MODEL, family="poisson", exposure=AREA[~GAPS], **QUIET)
    with pytest.warns(UserWarning, match="takes its exposure as 1"):
        assert_allclose(fit.predict(np.argwhere(GAPS))["mean"], expected, rtol=0.02)
    found = fit.predict(np.argwhere(GAPS), exposure=AREA[GAPS], quantiles=LEVELS)
    assert_allclose(found["mean"], expected * AREA[GAPS], rtol=0.02)
    assert found.quantiles.dims == ("quantile", "point")
    with pytest.raises(ValueError, match="pass these data's as exposure"):
        fit.predict([[1.0, 1.0]], data=points)


@pytest.mark.long
def test_a_stack_of_counts_is_filled_jointly_also_at_new_dates():
    data = np.stack([COUNTS[:4], COUNTS[1:5]])
    cube = xr.DataArray(data, {"time": pd.date_range("2020", periods=2)}, ("time", "y", "x"))
    whole = np.concatenate([data, np.nan * data[:1]])
    in_time = np.exp(-np.abs(np.subtract.outer([0, 1, 3], [0, 1, 3])) / 4)
    matrix, design = np.kron(in_time, MATRIX[:48, :48]), np.ones((144, 1))
    found = oracle.propagate(matrix, whole, oracle.poisson(whole, 2.0), design=design)
    expected = 2 * np.exp(found.mean + np.diag(found.covariance) / 2).reshape(whole.shape)
    model = jaxce.Separable(jaxce.Exponential(1.0, 4.0), MODEL)
    keywords = {"family": "poisson", "exposure": 2.0, "dates": ["2020-01-04"], "sd_error": 0.01}
    out = jaxce.fill(cube, model, fill_unseen=True, **keywords, **QUIET)
    assert_allclose(out.filled, expected[2:], rtol=0.03)


@pytest.mark.long
def test_validation_scores_the_law_of_the_counts():
    points = jaxce.Points(np.argwhere(~GAPS), COUNTS[~GAPS])
    keywords = {"family": "poisson", "exposure": AREA[~GAPS], "scheme": "leave-one-out"}
    found = jaxce.validate(points, MODEL, mean=0.0, **keywords, **QUIET)
    own = oracle.propagate(MATRIX, COUNTS, CASES["poisson"][2])
    precision = np.linalg.inv(MATRIX[~GAPS.ravel()][:, ~GAPS.ravel()] + np.diag(own.variances))
    mean = own.values - precision @ own.values / np.diag(precision)
    fields = mean + np.sqrt(1 / np.diag(precision) - own.variances) * NORMALS[50::100]
    counts = np.arange(200)[:, None]
    chances = scipy.special.pdtr(counts[:, None], AREA[~GAPS] * np.exp(fields)).mean(axis=1)
    crps = np.sum((chances - (counts >= COUNTS[~GAPS])) ** 2, axis=0).mean()
    assert found["crps"] == pytest.approx(crps, rel=0.01)


def test_gaussian_quantiles_are_normal_also_in_slices():
    out = jaxce.fill_slices(np.stack([FIELD, FIELD + 1]), 0, MODEL, quantiles=[0.1, 0.5], **QUIET)
    assert_allclose(out.quantiles.sel(quantile=0.1), out.filled - 1.2815516 * out.sd, atol=1e-6)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (COUNTS - 1, {"family": "poisson"}, "negative counts"),
        (COUNTS + 0.5, {"family": "poisson"}, "not whole counts"),
        (0 * COUNTS, {"family": "poisson"}, "are all 0"),
        (COUNTS, {"family": "poisson", "exposure": -1}, "exposure is negative"),
        (COUNTS, {"family": "poisson", "exposure": 0}, "exposure of 0"),
        (COUNTS, {"family": "poisson", "exposure": np.nan * AREA}, "exposure is missing"),
        (COUNTS, {"family": "poisson", "method": "em"}, "are fitted by scoring"),
        (COUNTS, {"family": "gamma"}, "family is 'gaussian'"),
        (COUNTS, {"exposure": AREA}, "exposure applies only"),
        (COUNTS, {"family": "bernoulli"}, "neither 0 nor 1"),
        (0 * COUNTS + 1, {"family": "bernoulli"}, "all successes"),
        (SUCCESSES, {"family": "binomial"}, "needs trials"),
        (SUCCESSES, {"family": "binomial", "trials": 4}, "more successes than trials"),
        (FIELD, {"bounds": (0, None)}, "lie below the bound 0"),
        (FLAGS, {"bounds": (0, 1)}, "all at the bounds"),
        (FIELD, {"bounds": (1, 0)}, "must lie below"),
        (FIELD, {"quantiles": (5, 95)}, "between 0 and 1"),
    ],
)
def test_bad_input_is_refused(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxce.fill(data, jaxce.Exponential(), **keywords, **QUIET)


def test_a_dry_day_stays_dry_and_a_rounded_bound_still_censors():
    with pytest.warns(UserWarning, match="constant"):
        out = jaxce.fill(0 * FIELD, bounds=(0, None), quantiles=LEVELS, **QUIET)
    assert not out.filled.any() and not out.sd.any() and not out.quantiles.any()
    readings = pose(CLIPPED.astype(np.float32), bounds=(-0.3, 0.8)).readings
    assert_array_equal(readings.values[0] == -0.3, CLIPPED == -0.3)


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_dry_slice_stays_dry_under_a_fixed_covariance(transform):
    days = np.stack([0 * FIELD, np.where(FIELD < -0.3, 0, np.exp(FIELD))])
    with pytest.warns(UserWarning, match="all lie at one bound"):
        out = jaxce.fill_slices(days, 0, MODEL, bounds=(0, None), transform=transform, **QUIET)
    assert not out.filled[0].any() and out.filled[1].values[GAPS].all()


@pytest.mark.parametrize(
    ("wet", "keywords"), [(COUNTS, {"family": "poisson"}), (CLIPPED + 0.3, {"bounds": (0, 1.1)})]
)
def test_a_dry_replicate_leaves_the_others_as_they_are(wet, keywords):
    with pytest.warns(UserWarning, match="1 of 2 scenes (have no level|lie all at one bound)"):
        out = jaxce.fill(np.stack([0 * wet, wet]), MODEL, replicates=0, **keywords, **QUIET)
    assert_array_equal(out.filled[0], 0 if "bounds" in keywords else 0 * wet)
    assert_allclose(
        out.filled[1], jaxce.fill(wet, MODEL, **keywords, **QUIET).filled, rtol=0.05, atol=0.01
    )


def test_a_fit_keeps_its_detection_limit(tmp_path):
    rain = np.where(FIELD < -0.3, 0, np.exp(FIELD))
    jaxce.fit(rain, MODEL, bounds=(0, None), transform="log", **QUIET).save(tmp_path / "fit.json")
    other = jaxce.load(tmp_path / "fit.json")._pose(np.where(rain > 3, 30, 0 * rain))
    assert other.readings.detection_limit == pytest.approx(rain[rain > 0].min(), rel=0.002)


@pytest.mark.parametrize(
    "keywords", [{"family": "poisson"}, {"family": "bernoulli"}, {"bounds": (0, None)}]
)
def test_a_covariate_that_parts_the_zeros_is_named(keywords):
    lake = 1.0 * (np.indices(SHAPE)[1] > 8)
    data, trend = FLAGS * (1 - lake), {"area": AREA, "lake": lake}
    with pytest.raises(ValueError, match="term lake has no finite estimate"):
        jaxce.fill(data, MODEL, trend=trend, **keywords, **QUIET)


def test_means_that_the_far_tail_decides_are_pointed_out():
    with pytest.warns(UserWarning, match="far above all data"):
        jaxce.fill(COUNTS, jaxce.Exponential(80.0, 3.0), family="poisson", **QUIET)


def test_predictions_take_their_exposure_from_the_grid():
    fit = jaxce.fit(COUNTS, MODEL, **CASES["poisson"][1], **QUIET)
    expected = fit.fill(sd_error=0.01).filled.values[GAPS]
    assert_allclose(fit.predict(np.argwhere(GAPS))["mean"], expected, rtol=0.02)


def test_quantiles_under_a_root_are_those_of_its_square():
    mean, sd = np.array([0.2, -3.0, 1.0]), np.array([1.0, 0.5, 0.0])
    found = Squared("sqrt").quantile(0.3, mean, sd, np.ones(3))
    expected = sd[:2] ** 2 * scipy.stats.ncx2.ppf(0.3, 1, (mean[:2] / sd[:2]) ** 2)
    assert_allclose(found, [*expected, 1.0], rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_rounded_rain_with_its_bound_gets_no_warning():
    y, x = np.indices((40, 50))
    rain = np.round(np.maximum(np.sin(y / 5) * np.cos(x / 7), 0) ** 3 * 9, 1)
    assert pose(rain, bounds=(0, None)).readings.bounds == (0, np.inf)
