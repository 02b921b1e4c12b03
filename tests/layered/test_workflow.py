"""``fill``, ``fit`` and ``validate`` on stacks."""

import json
from pathlib import Path

import jax
import layered_oracle as oracle
import numpy as np
import pytest
import scipy
import xarray as xr

import jaxce
from jaxce import Constant, Coregional, Exponential, Nugget, Separable
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.hiding import cells_to_hide, clouds_of_other_dates
from jaxce.workflow.fit.stack_model import StackScales, cycles_of

DAYS = np.datetime64("2020-02-25") + oracle.TIMES.astype("m8[D]")
FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-version-3.json"


def cube(dates=DAYS):
    values = oracle.with_gaps(oracle.dates_matrix(), oracle.DATES.shape) + 5
    values[2], values[0, 1:], values[:, 0, 0] = np.nan, np.nan_to_num(values[0, 1:]), np.nan
    values[0, 0, 1:] = 4.0
    return xr.DataArray(values, {"time": dates}, ("time", "y", "x"))


def band_variables():
    values = oracle.with_gaps(oracle.bands_matrix(), oracle.BANDS.shape)
    values += np.array([5e4, -3.0, 0.02])[:, None, None]
    return xr.Dataset({name: (("y", "x"), band) for name, band in zip("abc", values, strict=True)})


def assert_is_kriging(out, mean, spread):
    sd = np.sqrt(np.maximum(np.diag(spread), 0)).reshape(mean.shape)
    unsure = np.asarray(out.sd) > 0
    np.testing.assert_allclose(((out.filled - mean) / sd).values[unsure], 0, atol=1e-3)
    assert np.sqrt(np.mean((np.asarray(out.sd)[unsure] / sd[unsure] - 1) ** 2)) < 0.1


def test_true_dates_an_empty_layer_and_land():
    data, cov = cube(), oracle.dates_model()
    expected = oracle.krige(oracle.dates_matrix(), data.values, np.ones((data.size, 1)))
    out = jaxce.fill(data.transpose("y", "time", "x"), cov, progress=False)
    assert out.filled.dims == ("y", "time", "x") and out.jaxce_unseen_sites == 1
    out = out.transpose(*data.dims)
    assert out.filled[:, 0, 0].isnull().all() and out.filled.isnull().sum() == len(DAYS)
    assert_is_kriging(out, *expected)
    asked = jaxce.fill(data, cov, fill_unseen=True, progress=False)
    np.testing.assert_allclose(asked.filled, expected[0], atol=1e-4)


@pytest.mark.long
def test_layers_at_named_dates():
    data, times = cube(), np.append(oracle.TIMES, 7.5)
    longer = np.concatenate([data, np.nan * data[:1]])
    mean = oracle.krige(oracle.dates_matrix(times), longer, np.ones((longer.size, 1)))[0]
    dates = ["2020-03-03T12:00", "2020-02-26"]
    out = jaxce.fill(data, oracle.dates_model(), dates=dates, draws=2, progress=False)
    np.testing.assert_array_equal(out.time, np.array(dates, "M8[ns]"))
    np.testing.assert_allclose(out.filled[:, 1:], mean[[5, 1], 1:], atol=1e-4)
    assert out.draws.shape == (2, 2, *oracle.SPACE) and out.filled[:, 0, 0].isnull().all()


def test_times_follow_the_calendar():
    def times(calendar, *asked):
        dates = xr.date_range("2020-02-27", periods=5, calendar=calendar, use_cftime=True)
        problem = pose(cube(dates), find_layers=True).at_dates(["2020-03-10", *asked])
        return problem.grid.times[-1], problem.geometry.shown.tolist()

    assert times("noleap") == (11.0, [5])
    assert times("standard") == (12.0, [5])
    assert times("360_day", "2020-02-30") == (13.0, [5, 3])
    with pytest.raises(ValueError, match="cannot be read as times"):
        times("noleap", "2020-02-30")


@pytest.mark.long
@pytest.mark.parametrize("denoise", [False, True])
def test_variables_are_bands_with_their_own_means(denoise):
    data = band_variables()
    out = jaxce.fill(data, oracle.bands_model(), denoise=denoise, progress=False)
    assert out.band.values.tolist() == ["a", "b", "c"]
    target = oracle.bands_matrix(noise=0 * oracle.NOISE) if denoise else None
    values, design = data.to_dataarray().values, oracle.band_means(oracle.BANDS)
    assert_is_kriging(out, *oracle.krige(oracle.bands_matrix(), values, design, target))


@pytest.mark.long
def test_denoise_keeps_what_lasts_and_what_is_smooth():
    data = cube()
    out = jaxce.fill(data, oracle.dates_model(), denoise=True, fill_unseen=True, progress=False)
    matrices = oracle.dates_matrix(), oracle.dates_matrix(noise=0.0)
    assert_is_kriging(
        out, *oracle.krige(matrices[0], data.values, np.ones((data.size, 1)), matrices[1])
    )


@pytest.mark.long
def test_dates_and_bands_together():
    values = oracle.with_gaps(oracle.both_matrix(), oracle.BOTH.shape)
    data = xr.DataArray(values, {"time": DAYS}, ("time", "band", "y", "x"))
    out = jaxce.fill(data.transpose("band", "y", "x", "time"), oracle.both_model(), progress=False)
    expected = oracle.krige(oracle.both_matrix(), values, oracle.band_means(oracle.BOTH))
    assert_is_kriging(out.transpose(*data.dims), *expected)
    assert "dates along 'time'" in out.jaxce_layers and "bands along 'band'" in out.jaxce_layers


@pytest.mark.parametrize(
    ("dims", "keywords", "layers", "order", "stack"),
    [
        ("time band y x", {"find_layers": True}, ("time", "band"), "time band y x", None),
        ("y x band time", {"find_layers": True}, ("time", "band"), "time band y x", None),
        ("y step x", {"time": "step"}, ("time",), "step y x", None),
        ("y x colour", {"bands": -1}, ("band",), "colour y x", None),
        ("time band", {"find_layers": True}, ("band",), "band time", None),
        ("time y x", {"find_layers": True, "replicates": "time"}, (), "y x", "time"),
        ("y time x", {"covariance": jaxce.Matern(), "time": "time"}, (), "y time x", None),
        ("a b c", {"covariance": oracle.dates_model()}, ("time",), "a b c", None),
        ("time band y x", {"covariance": oracle.dates_model()}, ("time",), "time y x", "band"),
        ("time band y x", {"covariance": oracle.bands_model()}, ("band",), "band y x", "time"),
    ],
)
def test_which_dimensions_are_layers(dims, keywords, layers, order, stack):
    shape = (3, 4, 5, 6)[: len(dims.split())]
    data = xr.DataArray(np.random.default_rng(0).normal(size=shape), dims=dims.split())
    geometry = pose(data, **keywords).geometry
    assert (geometry.layers, geometry.dims, geometry.stack) == (layers, tuple(order.split()), stack)
    xr.testing.assert_identical(geometry.wrap(geometry.values), data)
    expected = data.transpose(*[stack] * bool(stack), *geometry.dims)
    np.testing.assert_array_equal(geometry.values.ravel(), expected.values.ravel())


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (cube(DAYS[[0, 1, 1, 2, 3]]), {}, "repeated"),
        (cube(), {"time": "step"}, "no dimension 'step'"),
        (cube(), {"time": 0, "bands": "time"}, "different dimensions"),
        (cube(), {"dates": [3.0]}, "the data have dates"),
        (cube(), {"dates": ["2020-03-01", "2020-03-01"]}, "missing or repeated"),
        (cube(), {"dates": "2020-03-02", "trend": {"a": cube().fillna(0)}}, "changes with time"),
        (cube()[0], {"dates": "2020-03-02"}, "needs a stack"),
        (band_variables().assign(a=lambda d: d.a * np.nan), {}, "Band a has no data"),
        (band_variables().assign(b=lambda d: 0 * d.b + 0.1), {}, "Band b is constant"),
        (band_variables().assign(a=lambda d: d.a[0]), {}, "differ in their dimensions"),
    ],
)
def test_bad_stacks_are_refused(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxce.fill(data, progress=False, **keywords)


@pytest.mark.parametrize(
    ("periods", "step", "calendar", "cycles"),
    [
        (24, "MS", "standard", [365.25]),
        (24, "MS", "360_day", [360.0]),
        (14, "MS", "standard", []),
        (10, "YS", "standard", []),
        (20, "3h", "standard", [1.0]),
    ],
)
def test_cycles_need_a_long_and_dense_record(periods, step, calendar, cycles):
    dates = xr.date_range("2000-01-01", periods=periods, freq=step, calendar=calendar)
    data = xr.DataArray(
        np.random.default_rng(0).random((periods, 3)), {"time": dates}, ("time", "x")
    )
    assert cycles_of(pose(data, find_layers=True).geometry) == cycles


def test_validation_hides_the_clouds_of_other_dates():
    observed = np.ones((6, 12, 12), bool)
    for date in range(6):
        observed[date, 2 * date : 2 * date + 2, 3:9] = False
    observed[:, :, 0] = False
    hidden = clouds_of_other_dates(observed, ~observed, 0.1, np.random.default_rng(0))
    assert hidden.sum() == round(0.1 * observed.sum()) and observed[hidden].all()
    assert not hidden[:, :, :3].any() and not hidden[:, :, 9:].any()
    clear = np.ones_like(observed)
    assert clouds_of_other_dates(clear, ~clear, 0.25, np.random.default_rng(0)).sum() == 216


@pytest.mark.long
def test_scoring_finds_the_dense_maximum_and_its_errors():
    def matrix(variance, duration, length):
        in_time = np.exp(-np.abs(np.subtract.outer(oracle.TIMES, oracle.TIMES)) / duration)
        return variance * np.kron(in_time, oracle.in_space(length)) + 0.1 * np.eye(cube().size)

    def minus_likelihood(point):
        return -oracle.log_density(matrix(*np.exp(point[:3])), data.values - point[3])

    data = cube().copy(data=oracle.with_gaps(matrix(2.0, 4.0, 1.5), oracle.DATES.shape) + 5)
    model = Separable(Exponential(), Exponential()) + Nugget(0.1)
    fit = jaxce.fit(data, model, probes=64, progress=False)

    best = scipy.optimize.minimize(minus_likelihood, [0, 1, 1, 5]).x
    steps = 1e-3 * np.eye(4)
    curvature = [
        [
            sum(s * t * minus_likelihood(best + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-6)))
    for number, name in enumerate(["variance_1", "range_1", "range_2"]):
        assert abs(np.log(fit.params[name]) - best[number]) < 0.15 * errors[number]
        assert fit.stderr[name] / fit.params[name] == pytest.approx(errors[number], rel=0.2)
    assert fit.log_likelihood == pytest.approx(-minus_likelihood(best), abs=0.1)


@pytest.mark.long
def test_a_matrix_among_unlike_bands_is_estimated_and_saved(tmp_path):
    truth = Separable(Coregional(oracle.AMONG), Exponential(1.0, 2.0))
    values = np.array(jaxce.simulate(jax.random.key(1), truth, jaxce.Grid((3, 24, 24))))
    values[0, :8], values[1, :, :8] = np.nan, np.nan
    fit = jaxce.fit(values, Separable(Coregional(), Exponential()), bands=0, progress=False)
    assert fit.converged and fit.params["mean"].shape == (3,)
    assert np.all(abs(fit.params["matrix_1"] - oracle.AMONG) < 4 * fit.stderr["matrix_1"])
    fit.save(tmp_path / "fit.json")
    loaded = jaxce.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    difference = loaded.fill(values, progress=False).filled - fit.fill().filled
    assert abs(difference.values / oracle.UNITS[:, None, None]).max() < 1e-4


def test_a_saved_fit_of_version_3_opens():
    fit, stored = jaxce.load(FIXTURE), json.loads(FIXTURE.read_text())
    assert stored["format_version"] == 3 and repr(fit.covariance) == stored["covariance"]
    assert fit._setting.grid.times == tuple(oracle.TIMES) and fit._setting.bands == ("a", "b", "c")
    assert "dates along 'time'" in fit.summary()
    with pytest.raises(ValueError, match="The fit has the bands"):
        fit.fill(band_variables()[["c", "b", "a"]].expand_dims(time=DAYS))


@pytest.mark.long
def test_the_automatic_model_is_nearly_as_good_as_the_true_one():
    dates = np.datetime64("2019-01-01") + np.cumsum(np.tile([30, 45, 52], 7)).astype("m8[D]")
    truth = (
        Separable(Constant(1.0), Exponential(1.0, 4.0))
        + Separable(Exponential(0.3, 60.0), Exponential(1.0, 6.0))
        + Separable(jaxce.Periodic(2.0, 365.25, 80.0), Constant(1.0))
        + Nugget(0.02)
    )
    grid = jaxce.Grid((len(dates), 16, 16), times=(dates - dates[0]).astype(float))
    values = np.asarray(jaxce.simulate(jax.random.key(2), truth, grid))
    clouds = jaxce.simulate(
        jax.random.key(3), Exponential(1.0, (0.1, 4.0, 4.0)), jaxce.Grid(grid.shape)
    )
    data = xr.DataArray(np.where(clouds > 0.4, np.nan, values), {"time": dates}, ("time", "y", "x"))
    own, best = (jaxce.fill(data, cov, progress=False) for cov in (None, truth))
    own_scores, best_scores = (jaxce.scores(values, out.filled, out.sd) for out in (own, best))
    assert own.jaxce_converged and own_scores["rmse"] < 1.04 * best_scores["rmse"]
    assert abs(own_scores["coverage"] - best_scores["coverage"]) < 0.025
    for words in "a season of 365.25 days", "a lasting pattern", "weather that passes":
        assert words in own.jaxce_model


def test_validation_hides_the_same_cells_of_bands_that_share_their_gaps():
    observed, random = np.ones((3, 4, 12, 12), bool), np.random.default_rng(0)
    observed[0, :, 2:8, 3:9] = False
    of_one_date = cells_to_hide(observed[0], ~observed[0], 0.25, random, 1)
    of_all = clouds_of_other_dates(observed, ~observed, 1 / 9, random, 2)
    assert of_one_date.any() and (of_one_date == of_one_date[:1]).all()
    assert of_all.any() and (of_all == of_all[:, :1]).all()


def test_gaps_do_not_weaken_the_correlations_of_bands():
    random = np.random.default_rng(0)
    shared = random.normal(size=(30, 30)) + np.linspace(0, 4, 30)
    values = shared * np.array([1, -1e4, 1e-3])[:, None, None]
    values *= 1 + 0.01 * random.normal(size=values.shape)
    complete = np.cov(values.reshape(3, -1))
    values[1, :, :15] = np.nan
    np.testing.assert_allclose(StackScales.of(pose(values, bands=0)).total, complete, rtol=0.02)


def test_slices_keep_layers_that_are_not_the_first_axes():
    values = np.random.default_rng(0).normal(size=(2, 4, 5, 3)) + np.array([0, 100, 1000])
    data = xr.DataArray(values, dims=("time", "y", "x", "band"))
    out = jaxce.fill_slices(data, "time", oracle.bands_model(), progress=False)
    np.testing.assert_array_equal(out.filled, values)


def test_one_date_has_no_land_and_plain_maps_lie_on_the_layers():
    assert not pose(cube()[1:2], covariance=oracle.dates_model()).unseen.any()
    mask = np.arange(9).reshape(3, 3) == 1
    problem = pose(np.random.default_rng(0).normal(size=(3, 3, 3)), bands=-1, mask=mask)
    assert (problem.excluded[0] == mask).all()
    height, by_date = cube()[0].fillna(0), cube().isnull()
    longer = pose(cube(), find_layers=True, trend={"height": height}, mask=by_date).at_dates(
        DAYS[-1] + 1
    )
    np.testing.assert_array_equal(longer.trend["height"][0, -1], height)
