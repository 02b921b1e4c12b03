"""``observe`` with a covariance at scattered points."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import point_oracle as oracle
import pytest
import scipy
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from posterior_oracle import assert_moments

import jaxce
from jaxce.bayes import ImputationNUTS, latent_field, observe

PLACES, GRID = np.random.default_rng(0).random((20, 2)), jaxce.Grid(20)
VALUES = 1 + oracle.draw(oracle.exponential(PLACES, PLACES) + 0.1 * np.eye(20))


def covariance(length):
    return jaxce.at_points(jaxce.Exponential(2.0, length) + jaxce.Nugget(0.1), PLACES)


def model(values):
    length = numpyro.sample("range", dist.LogNormal(-1.0, 0.5))
    observe("y", covariance(length), GRID, values, 1.0)


def dense_density(places, length):
    matrix = oracle.exponential(places, places, 2.0, length) + 0.1 * np.eye(20)
    return scipy.stats.multivariate_normal.logpdf(VALUES - 1, cov=matrix)


@pytest.mark.long
def test_scenes_in_a_plate_share_a_range_for_each_axis():
    def scenes():
        with numpyro.plate("days", 3):
            observe("y", covariance(np.array([0.2, 0.5])), GRID, np.stack([VALUES] * 3), 1.0)

    found = jax.jit(lambda: log_density(scenes, (), {}, {})[0])()
    assert found == pytest.approx(3 * dense_density(PLACES / [0.2, 0.5], 1.0))


def test_the_site_is_marginal_and_has_no_latent_cells():
    def trace():
        sites = handlers.trace(handlers.seed(model, 0)).get_trace(VALUES)
        assert list(sites) == ["range", "y"] and sites["y"]["fn"].options.marginal

    jax.eval_shape(trace)


def test_what_needs_a_torus_is_refused():
    with pytest.raises(ValueError, match="no torus"):
        observe("y", covariance(0.3), GRID, VALUES, embedding=jaxce.Wrapped(2))
    with pytest.raises(ValueError, match="latent_field needs a torus"):
        latent_field("noise", covariance(0.3), GRID)
    with pytest.raises(ValueError, match="takes the whole model"):
        observe("y", covariance(0.3) + jaxce.Nugget(0.1), GRID, VALUES)


@pytest.mark.long
def test_the_range_has_its_exact_posterior_without_asking_for_the_marginal():
    scores = np.linspace(-5, 5, 101)
    lengths = np.exp(0.5 * scores - 1)
    weights = np.exp([dense_density(PLACES, length) for length in lengths] - scores**2 / 2)
    mean, square = (np.average(x, weights=weights) for x in (lengths, lengths**2))
    mcmc = MCMC(ImputationNUTS(model), num_warmup=100, num_samples=1500, progress_bar=False)
    mcmc.run(jax.random.key(0), VALUES)
    assert_moments(mcmc.get_samples(True)["range"], mean, np.sqrt(square - mean**2))
