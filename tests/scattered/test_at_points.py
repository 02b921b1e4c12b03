"""A covariance at scattered points in the core, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import oracles
import point_oracle as oracle
import pytest
import scipy
from numpyro.infer.util import log_density

import jaxce
from jaxce import Coregional, Exponential, Grid, Matern, Nugget, Separable, at_points, thresholds
from jaxce.operators.builder import grid_operator
from jaxce.scattered.search import View, nearest_earlier, order_of

KEY, PLACES = jax.random.key(0), oracle.clustered(60)
VALUES = oracle.draw(oracle.exponential(PLACES, PLACES) + 0.1 * np.eye(60))
AMONG = np.array([[4.0, -1.5], [-1.5, 1.0]])


@pytest.fixture
def few_roots(monkeypatch):
    monkeypatch.setattr(thresholds, "DENSE_POINTS", 20)
    monkeypatch.setattr(thresholds, "DENSE_ROOTS", 16)


@jax.jit
def products_of(cov):
    count = len(cov.sites)
    return grid_operator(cov, Grid(count)).matvec(jnp.eye(count))


def test_a_matern_keeps_its_true_lags_and_each_repeat_its_own_nugget():
    cov = at_points(Matern(2.0, 0.1, 1.5) + Nugget(0.1), PLACES + 1e3)
    expected = oracle.matern_three_halves(PLACES, PLACES) + 0.1 * np.eye(60)
    np.testing.assert_allclose(products_of(cov), expected, atol=1e-9)


@pytest.mark.long
def test_dates_bands_and_the_noise_that_they_share(few_roots):
    random = np.random.default_rng(0)
    times, bands, sites = (
        random.integers(3, size=32),
        random.integers(2, size=32),
        random.integers(4, size=32),
    )
    in_bands = Separable(Coregional(AMONG), Exponential(2.0, 0.3))
    noise = Separable(Nugget(1.0), Separable(Coregional(AMONG / 10), Nugget(1.0)))
    cov = at_points(
        Separable(Exponential(1.0, 2.0), in_bands) + noise,
        np.column_stack([times, bands, PLACES[30 + sites]]),
    )
    keys = list(zip(times, bands, sites, strict=True))
    repeats = np.array([keys[:row].count(key) for row, key in enumerate(keys)])
    same = np.all([np.equal.outer(each, each) for each in (times, sites, repeats)], axis=0)
    in_space = oracle.exponential(PLACES[30 + sites], PLACES[30 + sites])
    in_time = np.exp(-abs(np.subtract.outer(times, times)) / 2)
    expected = AMONG[np.ix_(bands, bands)] * (in_time * in_space + same / 10)
    np.testing.assert_allclose(jaxce.dense_covariance(cov, Grid(32)), expected, atol=1e-12)
    np.testing.assert_allclose(products_of(cov), expected, atol=1e-6)
    oracles.assert_sample_covariance(jaxce.simulate(KEY, cov, Grid(32), 4000), expected)


def test_a_cluster_that_comes_last_still_finds_its_neighbours():
    cov = at_points(Exponential(1.0, 1.0), oracle.clustered(2000)[::-1])
    views, order = [View(np.asarray(cov.sites.positions), np.zeros(2))], np.r_[:1000, 1800:2000]
    table = nearest_earlier(cov.model, cov.sites, views, order, 16, np.zeros(2000, bool))
    assert np.all(np.sum(table[1800:] < np.arange(1800, 2000)[:, None], axis=1) >= 12)
    first = order_of(views, np.ones(2000, bool))[:64]
    assert np.sum(first >= 1000) <= 4


@pytest.mark.long
def test_the_likelihood_of_descending_points_under_jit_vmap_and_grad(few_roots):
    def found(point):
        cov = at_points(Exponential(*point) + Nugget(0.1), PLACES)
        return jaxce.log_likelihood(KEY, cov, Grid(60), VALUES, probes=64)

    def dense(point):
        matrix = oracle.exponential(PLACES, PLACES, *point) + 0.1 * np.eye(60)
        return scipy.stats.multivariate_normal(cov=matrix).logpdf(VALUES)

    points = np.array([[2.0, 0.3], [1.0, 0.5]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(found)))(points)
    np.testing.assert_allclose(values, [dense(point) for point in points], atol=0.05)
    np.testing.assert_allclose(
        slopes, [oracles.finite_gradient(dense, p) for p in points], atol=0.1, rtol=0.02
    )


@pytest.mark.long
def test_observe_takes_points_with_errors():
    def model():
        length = numpyro.sample(
            "range",
            numpyro.distributions.ImproperUniform(
                numpyro.distributions.constraints.positive, (), ()
            ),
        )
        cov = at_points(Exponential(2.0, length), PLACES)
        jaxce.bayes.observe("y", cov, Grid(60), VALUES, 0.0, error_sd=0.5, marginal=True)

    matrix = oracle.exponential(PLACES, PLACES) + 0.25 * np.eye(60)
    found = jax.jit(lambda length: log_density(model, (), {}, {"range": length})[0])(0.3)
    np.testing.assert_allclose(found, scipy.stats.multivariate_normal(cov=matrix).logpdf(VALUES))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: at_points(jaxce.QuasiMatern(1.0, 1.0, 1.0), PLACES),
            "only on the cells of a grid",
        ),
        (lambda: at_points(Nugget(1.0), [[np.nan, 0.0]]), "missing or infinite"),
        (lambda: at_points(Separable(Coregional(AMONG), Nugget(1.0)), PLACES), "band numbers"),
        (lambda: jax.jit(lambda x: at_points(Nugget(1.0), x))(PLACES), "not traced"),
        (
            lambda: jaxce.simulate(KEY, at_points(Nugget(1.0), PLACES), Grid(59)),
            r"needs Grid\(60\)",
        ),
        (
            lambda: jaxce.simulate(
                KEY, at_points(Nugget(1.0), PLACES) + Exponential(1.0, 1.0), Grid(60)
            ),
            "the whole model",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
