"""The local scale and the check of the intervals, on fields whose true scale is known."""

import warnings

import jax
import numpy as np
import pytest
import scipy
import xarray as xr
from matplotlib import cbook

import jaxce
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.fill.innovations import innovations_of
from jaxce.workflow.fill.self_check import Coverage, check_coverage
from jaxce.workflow.fill.spreading import spread
from jaxce.workflow.report.progress import Progress

SHAPE = 60, 64
MODEL = jaxce.Exponential(1.0, 3.0)
# Its mean square is 1, so the stationary model is right on average.
TRUE_SCALE = np.broadcast_to(np.sqrt(1 + 0.92 * np.tanh((np.arange(64) - 31.5) / 4)), SHAPE)
CALM, ROUGH = np.s_[..., :24], np.s_[..., 40:]


def field(seed, count=None, model=MODEL):
    return np.asarray(jaxce.simulate(jax.random.key(seed), model, jaxce.Grid(SHAPE), count))


def gaps(seed, shape=SHAPE):
    depth = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.0)
    return depth > np.quantile(depth, 0.7)


def fill(truth, hidden, model=MODEL, **options):
    return jaxce.fill(np.where(hidden, np.nan, truth), model, progress=False, **options)


def coverage(truth, mean, sd, hidden, part):
    return np.mean((np.abs(truth - np.asarray(mean)) < 1.96 * np.asarray(sd))[part][hidden[part]])


@pytest.fixture(scope="module")
def uneven():
    truth, hidden = TRUE_SCALE * field(0), gaps(0)
    return (
        truth,
        hidden,
        fill(truth, hidden, draws=32),
        fill(truth, hidden, draws=32, local_scale=True),
    )


@pytest.mark.long
def test_innovations_are_those_of_a_cholesky_factor():
    data = field(1)[:5, :6] + 3
    problem = pose(data, mean=3.0)
    found = innovations_of(problem, 0, MODEL)
    # With thirty neighbours, each of thirty cells is predicted from all earlier ones.
    order = np.argsort([len(set(row) - {cell}) for cell, row in enumerate(found.neighbours)])
    matrix = np.asarray(jaxce.dense_covariance(MODEL, problem.grid))[np.ix_(order, order)]
    exact = np.linalg.solve(np.linalg.cholesky(matrix), data.ravel()[order] - 3)
    np.testing.assert_allclose(found.errors[order], exact, atol=1e-5)


def test_a_bell_has_its_mass_its_place_and_the_width_of_its_level():
    for level, width in ((0, 1.5), (2, 6.0)):
        sums, _ = spread(np.array([[130], [126]]), np.array([level]), np.ones((1, 1)), (256, 256))
        row = sums[0].sum(axis=0)
        assert row.sum() == pytest.approx(1 / (1 - 0.06), rel=0.01)
        assert np.average(np.arange(256), weights=row) == pytest.approx(126, abs=2**level / 2 + 0.1)
        assert row.sum() / row.max() / np.sqrt(2 * np.pi) == pytest.approx(width, rel=0.12)


def test_calm_and_rough_parts_are_both_covered(uneven):
    truth, hidden, plain, scaled = uneven
    assert coverage(truth, plain.filled, plain.sd, hidden, CALM) > 0.995
    assert coverage(truth, plain.filled, plain.sd, hidden, ROUGH) < 0.88
    for part in CALM, ROUGH:  # Each has about 430 hidden cells, so the error is about 0.012.
        assert coverage(truth, scaled.filled, scaled.sd, hidden, part) == pytest.approx(
            0.95, abs=0.035
        )
        assert np.median((scaled.scale.values / TRUE_SCALE)[part]) == pytest.approx(1, abs=0.2)
    assert scaled.jaxce_coverage == pytest.approx(0.95, abs=3 * scaled.jaxce_coverage_error)


def test_the_sd_and_the_draws_belong_to_one_law(uneven):
    truth, hidden, plain, scaled = uneven
    assert "scale" not in plain and "jaxce_coverage" not in plain.attrs
    xr.testing.assert_equal(scaled.filled, plain.filled)
    np.testing.assert_allclose(scaled.sd, scaled.scale * plain.sd)
    z = ((scaled.draws - scaled.filled) / scaled.sd).values
    for part in CALM, ROUGH:
        assert z[:, :, part[1]][:, hidden[part]].std() == pytest.approx(1, abs=0.04)
    assert np.all(scaled.draws.values[:, ~hidden] == truth[~hidden])


@pytest.mark.long
def test_on_a_stationary_field_even_a_forced_scale_costs_next_to_nothing():
    ratios = []
    for seed, truth in enumerate(field(2, 4)):
        both = (fill(truth, gaps(seed), local_scale=own) for own in (True, False))
        forced, plain = (jaxce.scores(truth, out.filled, out.sd)["crps"] for out in both)
        ratios.append(forced / plain)
    assert np.mean(ratios) < 1.005


def test_the_scale_follows_the_units_of_other_data(uneven):
    truth, hidden, _, scaled = uneven
    other = fill(1000 * truth + 7, hidden, local_scale=True)
    np.testing.assert_allclose(other.sd, 1000 * scaled.sd, rtol=1e-3)


def test_too_few_data_keep_the_scale_1_with_a_warning():
    with pytest.warns(UserWarning, match="left at 1"):
        out = jaxce.fill(np.array([1.0, 2.0, 3.0]), MODEL, local_scale=True, progress=False)
    assert np.all(out.scale == 1)
    with pytest.raises(ValueError, match="True, False or None"):
        jaxce.fill(np.ones(3), local_scale="yes")


@pytest.mark.parametrize(
    ("share", "error", "is_off"),
    [(0.85, 0.01, True), (0.85, 0.05, False), (0.93, 0.001, False), (0.995, 0.01, True)],
)
def test_only_a_coverage_that_is_far_off_and_sure_gets_a_warning(share, error, is_off):
    assert Coverage(share, error, 1000).is_off == is_off


def test_the_check_finds_the_coverage_of_a_model_with_a_quarter_of_the_variance():
    problem, quiet = pose(np.where(gaps(0), np.nan, 2 * field(0))), Progress(False)
    with pytest.warns(UserWarning, match="too narrow; try local_scale=True"):
        found = check_coverage(problem, MODEL, False, None, 0, quiet)
    expected = scipy.special.erf(0.98 / np.sqrt(2))
    assert found["jaxce_coverage"] == pytest.approx(expected, abs=3 * found["jaxce_coverage_error"])
    assert found["jaxce_coverage_error"] < 0.04


@pytest.mark.long
def test_the_default_decides_and_its_fit_remembers(tmp_path):
    hidden = gaps(0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        stationary = fill(field(0), hidden, None)
    assert "scale" not in stationary and 0.92 < stationary.jaxce_coverage < 0.98

    data = np.where(hidden, np.nan, TRUE_SCALE * field(0))
    fit = jaxce.fit(data, progress=False)
    out = fit.fill()
    assert out.scale.values[ROUGH].mean() > 3 * out.scale.values[CALM].mean()
    assert "scale" not in fit.fill(local_scale=False)
    fit.save(tmp_path / "fit.json")
    again = jaxce.load(tmp_path / "fit.json").fill(data)
    np.testing.assert_allclose(again.scale, out.scale, rtol=0.05)
    cells = np.argwhere(hidden)[::40]
    table = fit.predict(cells.astype(float))
    np.testing.assert_allclose(table.scale, out.scale.values[*cells.T], rtol=0.05)
    np.testing.assert_allclose(table.sd, out.sd.values[*cells.T], rtol=0.1)
    scores = [jaxce.validate(data, MODEL, local_scale=own, progress=False) for own in (True, False)]
    assert scores[0]["interval_score"] < 0.9 * scores[1]["interval_score"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_flat_sea_has_hardly_any_sd_and_its_land_is_covered():
    truth = np.maximum(cbook.get_sample_data("topobathy.npz")["topo"][:40, 10:60], 0).astype(float)
    hidden = gaps(1, truth.shape)
    out = fill(truth, hidden, None)
    sea, land = (np.median(out.sd.values[hidden & own]) for own in (truth == 0, truth > 0))
    assert sea < 0.06 * land
    assert coverage(truth, out.filled, out.sd, hidden & (truth > 0), ...) > 0.88


@pytest.mark.long
def test_points_get_the_scale_and_lose_it_far_from_them():
    truth, hidden = TRUE_SCALE * field(0), np.random.default_rng(0).random(SHAPE) < 0.6
    points = jaxce.Points(np.argwhere(~hidden).astype(float), truth[~hidden])
    fit = jaxce.fit(points, MODEL, local_scale=True, progress=False)
    table = fit.predict(np.argwhere(np.ones(SHAPE)).astype(float))
    mean, sd = (table[name].values.reshape(SHAPE) for name in ("mean", "sd"))
    for part in CALM, ROUGH:
        assert coverage(truth, mean, sd, hidden, part) == pytest.approx(0.95, abs=0.035)
    near, far = fit.predict([[30.0, 0.0], [30.0, -5000.0]]).scale.values
    assert near < 0.5 and far == pytest.approx(1, abs=0.2)


@pytest.mark.long
def test_the_layers_of_a_stack_have_their_own_scales_and_an_empty_one_borrows():
    model = jaxce.Separable(jaxce.Exponential(1.0, 0.01), MODEL)
    truth = TRUE_SCALE * field(3, 3) * np.array([0.5, 1.3, 1])[:, None, None]
    hidden = np.stack([gaps(0), gaps(1), np.ones(SHAPE, bool)])
    out = fill(truth, hidden, model, time=0, fill_unseen=True, local_scale=True)
    scale = out.scale.values
    assert scale[1].mean() > 1.5 * scale[0].mean()
    assert scale[2][ROUGH].mean() > 1.3 * scale[2][CALM].mean()
    for part in CALM, ROUGH:
        assert coverage(truth[:2], out.filled[:2], out.sd[:2], hidden[:2], part) == pytest.approx(
            0.95, abs=0.03
        )


@pytest.mark.long
def test_bounded_data_get_the_scale_on_their_field():
    truth, hidden = np.maximum(TRUE_SCALE * field(0), -1.5)[:30], gaps(0)[:30]
    out = fill(truth, hidden, bounds=(-1.5, None), local_scale=True, quantiles=(0.025, 0.975))
    low, high = out["quantiles"].values
    covered = (low <= truth + 1e-9) & (truth <= high)
    for part in CALM, ROUGH:
        assert 0.9 < covered[part][hidden[part]].mean() < 0.995
    assert low.min() >= -1.5
