"""The posterior of scattered points, against quadrature over dense likelihoods."""

import functools
import shutil

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import point_oracle as oracle
import pytest
import scipy
from posterior_oracle import assert_moments

import jaxce
from jaxce import thresholds
from jaxce.estimate.unknowns import Unknowns, slots_of
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.targets import coordinates_for, targets_at
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.posing import pose_scattered
from jaxce.workflow.posterior import point_model
from jaxce.workflow.posterior.mixture import mixed_table
from jaxce.workflow.posterior.model import scene_model
from jaxce.workflow.report.progress import Progress

pytestmark = pytest.mark.filterwarnings("ignore::jaxce.ConvergenceWarning")

RANDOM = np.random.default_rng(3)
PLACES, ERRORS, NUGGET = RANDOM.random((40, 2)), RANDOM.uniform(0, 0.5, 40), 0.1
NOISE = np.diag(NUGGET + ERRORS**2)
VALUES = 3 + oracle.draw(oracle.exponential(PLACES, PLACES) + NOISE)
TARGETS = np.array([[0.5, 0.5], [0.25, 0.75], [4.0, 4.0]])
POINTS, COVARIANCE = (
    jaxce.Points(PLACES, VALUES, ERRORS),
    jaxce.Exponential() + jaxce.Nugget(NUGGET),
)
# The prior of the mean is tight and off the data, so a trend that ignored it would show.
LOG_NORMAL, MEAN, MEAN_SD = {"variance": (0.5, 0.7), "range": (-1.2, 0.6)}, 1.5, 0.4


def sample(points=POINTS, **options):
    priors = {name: dist.LogNormal(*own) for name, own in LOG_NORMAL.items()}
    priors["mean"] = dist.Normal(MEAN, MEAN_SD)
    options = {"priors": priors, "num_warmup": 100, "num_samples": 600, "progress": False} | options
    return jaxce.sample_posterior(points, COVARIANCE, **options)


def model_of(points, cov, start, **options):
    """The problem and the model that the chains would run on."""
    problem = pose_scattered(points, cov, None, **options)
    unknowns = Unknowns(cov, *np.ones((3, len(start))), slots_of(cov))
    return problem, point_model.point_model(problem, unknowns, start, {})


@functools.cache
def quadrature():
    """The means and sds of the variance, the range, the mean and new data at the targets."""
    logs, first, second = [], [], []
    for node in np.ndindex(31, 31):
        scores = 0.3 * (np.array(node) - 15)
        pairs = zip(LOG_NORMAL.values(), scores, strict=True)
        own = [np.exp(centre + spread * score) for (centre, spread), score in pairs]
        matrix = oracle.exponential(PLACES, PLACES, *own) + NOISE + MEAN_SD**2
        cross = np.vstack([np.zeros(40), oracle.exponential(TARGETS, PLACES, *own)]) + MEAN_SD**2
        weights = np.linalg.solve(matrix, cross.T)
        prior = np.r_[0, [own[0] + NUGGET] * len(TARGETS)] + MEAN_SD**2
        density = scipy.stats.multivariate_normal.logpdf(VALUES - MEAN, cov=matrix)
        logs.append(density - scores @ scores / 2)
        first.append(np.r_[own, MEAN + (VALUES - MEAN) @ weights])
        second.append(first[-1] ** 2 + np.r_[0, 0, prior - np.sum(cross.T * weights, axis=0)])
    weights = np.exp(np.array(logs) - max(logs))
    mean, square = (np.average(x, axis=0, weights=weights) for x in (first, second))
    return mean, np.sqrt(square - mean**2)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("chains") / "chains.npz"
    return sample(checkpoint=path), path


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"embedding": jaxce.Wrapped(2)}, "no torus"),
        ({"method": "metropolis"}, "needs a grid"),
        ({"method": "gibbs"}, "nuts or metropolis"),
        ({"error_sd": 0.1}, "give it to Points"),
        ({"replicates": 0}, "does not apply to Points"),
        ({"covariance": jaxce.Exponential(1.0, 1.0), "mean": 0.0}, "Use jaxce.fill"),
        ({"data": jaxce.Points(PLACES[:3], VALUES[:3])}, "too few"),
        ({"data": jaxce.Points(PLACES, np.full(40, 0.3))}, "constant"),
    ],
)
def test_what_cannot_be_sampled_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxce.sample_posterior(**{"data": POINTS, "progress": False} | options)


@pytest.mark.long
def test_the_parameters_have_the_exact_posterior(saved):
    post, (mean, sd) = saved[0], quadrature()
    assert isinstance(post, jaxce.Posterior) and post.converged and post.warnings == []
    for number, name in enumerate(["variance", "range", "mean"]):
        assert_moments(post.samples[name], mean[number], sd[number])
    assert "Likelihood  exact" in post.summary() and "Torus" not in post.summary()


@pytest.mark.long
def test_predictions_and_maps_mix_over_the_parameters(saved):
    post, (mean, sd) = saved[0], quadrature()
    table = post.predict([*TARGETS, [np.nan, 0.0]])
    assert np.isnan(table["mean"][3]) and np.isnan(table["sd"][3])
    oracle.assert_near(table["mean"][:3], table["sd"][:3], mean[3:], np.diag(sd[3:] ** 2), 0.1)
    out, few = post.fill(resolution=0.25, parameter_draws=4), {"parameter_draws": 4}
    cell, alone = out.sel(dim_0=0.25, dim_1=0.75), post.predict(TARGETS, **few).isel(point=1)
    np.testing.assert_allclose([cell.filled, cell.sd], [alone["mean"], alone.sd])
    field = post.predict(TARGETS, denoise=True, **few).isel(point=1)
    assert field.sd**2 + NUGGET == pytest.approx(alone.sd**2)
    assert out.attrs["jaxce_method"] == "mcmc"
    with pytest.raises(ValueError, match="holes_only does not apply"):
        post.fill(holes_only=True)


@pytest.mark.long
def test_arviz_gets_each_point_given_the_others(saved):
    post = saved[0]
    exported, order = post.to_arviz(log_likelihood=True, max_draws=4), np.argsort(PLACES[:, 0])
    np.testing.assert_array_equal(exported.observed_data["scene"], VALUES[order])
    np.testing.assert_array_equal(exported.observed_data["dim_1"], PLACES[order, 1])
    variance, length, mean = (post.samples[name][1, 0] for name in ("variance", "range", "mean"))
    precision = np.linalg.inv(oracle.exponential(PLACES, PLACES, variance, length) + NOISE)
    diagonal = np.diag(precision)
    expected = scipy.stats.norm.logpdf(precision @ (VALUES - mean) / diagonal, 0, diagonal**-0.5)
    np.testing.assert_allclose(exported.log_likelihood["scene"][1, 0], expected[order])


@pytest.mark.long
def test_a_checkpoint_resumes_only_on_its_own_positions(saved, tmp_path):
    path = shutil.copy(saved[1], tmp_path / "chains.npz")
    with pytest.raises(ValueError, match="differs in its positions"):
        sample(jaxce.Points(2 * PLACES, VALUES, ERRORS), checkpoint=path)
    longer = sample(checkpoint=path, num_samples=605).samples["range"]
    np.testing.assert_array_equal(longer[:, :-5], saved[0].samples["range"])
    with pytest.raises(ValueError, match="already holds 605 draws"):
        sample(checkpoint=path)


@pytest.mark.long
def test_many_points_take_vecchias_likelihood(monkeypatch):
    monkeypatch.setattr(thresholds, "EXACT_POSTERIOR_POINTS", 10)
    rows = np.array([[[2.0, 0.3, 3.0], [1.0, 0.5, 2.0]]])
    model = model_of(POINTS, COVARIANCE, rows[0, 0, :2])[1]
    matrix = oracle.exponential(PLACES, PLACES) + NOISE
    exact = scipy.stats.multivariate_normal.logpdf(VALUES - 3, cov=matrix)
    assert 1e-9 < abs(point_model.log_likelihood_at(model, rows[0, 0]) - exact) < 0.1
    assert 0 < point_model.vecchia_shift(model, rows) < 0.1


@pytest.mark.long
def test_a_grid_predicts_with_each_replicates_own_trend():
    grid, cov = jaxce.Grid((4, 5)), jaxce.Exponential(2.0, 1.5)
    data = np.random.default_rng(0).normal(size=(3, 4, 5))
    data[1].flat[2:] = np.nan
    problem = pose(data, replicates=0, trend="linear")
    unknowns = Unknowns(cov, *np.ones((3, 0)), ())
    model = scene_model(
        problem, problem.scenes(), unknowns, np.zeros(0), {}, jaxce.Wrapped(2), "nuts"
    )
    rows, cells = np.random.default_rng(1).normal(size=(2, 6)), grid.coordinates().reshape(-1, 2)
    # Far from the data only the trend is left, and it is linear along the last axis.
    targets = targets_at(problem, coordinates_for(problem.geometry, [cells[7], [1, 100]]), None)
    table = mixed_table(problem, model, rows[None], targets, FillOptions(), 2, 0, Progress(False))
    trend = model.mean(rows.mean(axis=0))[:, 1]
    np.testing.assert_allclose(table["mean"][::2, 0], data[::2, 1, 2])
    np.testing.assert_allclose(table["mean"][::2, 1], trend[:, 0] + 100 * np.diff(trend)[:, 0])
    assert np.isnan(table["mean"][1]).all() and np.isnan(table["sd"][1]).all()


@pytest.mark.long
def test_two_transformed_variables_have_their_own_trends():
    heights, among = np.random.default_rng(0).normal(size=43), np.array([[1.0, 0.6], [0.6, 2.0]])
    logs = np.column_stack([VALUES, 5 - VALUES + heights[:40]])
    logs[:10, 1] = np.nan
    cov = jaxce.Separable(jaxce.Coregional(among), jaxce.Exponential(1.0, 0.3)) + jaxce.Nugget(0.1)
    points = jaxce.Points(PLACES, pd.DataFrame(np.exp(logs), columns=["a", "b"]))
    problem, model = model_of(points, cov, np.zeros(0), trend={"h": heights[:40]}, transform="log")
    assert model.labels == ("mean[0]", "mean[1]", "h[0]", "h[1]")
    targets = targets_at(problem, coordinates_for(problem.geometry, TARGETS), {"h": heights[40:]})
    rows = np.random.default_rng(1).normal(size=(5, 4))
    table = mixed_table(problem, model, rows[None], targets, FillOptions(), 5, 0, Progress(False))

    places, seen = np.vstack([PLACES, TARGETS]), np.flatnonzero(np.isfinite(logs))
    matrix = np.kron(oracle.exponential(places, places, 1.0), among) + 0.1 * np.eye(86)
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[seen, 80:])
    levels, slopes = rows[:, :2], rows[:, 2:]
    trends = (levels[:, None] + slopes[:, None] * heights[:, None]).reshape(5, 86)
    means = trends[:, 80:] + (logs.ravel()[seen] - trends[:, seen]) @ weights
    variance = np.diag(matrix[80:, 80:] - matrix[80:, seen] @ weights) + means.var(axis=0)
    expected = np.exp(means.mean(axis=0) + variance / 2)
    np.testing.assert_allclose(table["mean"].transpose("point", "band").values.ravel(), expected)
