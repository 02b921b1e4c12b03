"""The reported Monte Carlo errors, against how far other seeds really move the results."""

import jax
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Exponential, Grid, Nugget

GRID = Grid((18, 16))
ONES = np.ones((GRID.size, 1))
NAMES = ["variance", "range"]
SEEDS = 60  # The spread is then known to 9%.


def matrix_at(p):
    return oracles.matern_matrix(GRID, p[0], p[1], nugget=p[2])


DATA = 10 + oracles.draw(matrix_at([2.0, 4.0, 0.3]), GRID.shape, 3, 0.15)
DATA[5:10, 4:9] = np.nan


def root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    # At its default tolerance, scoring on so small a grid stops before the probes have moved it.
    [{"method": "scoring", "tolerance": 1e-7}, {"method": "em"}],
    ids=["scoring", "em"],
)
def test_errors_of_a_fit_match_its_distance_from_the_dense_maximum(options):
    # With a free nugget these data would have a ridge, along which EM's information is rough.
    model = Exponential() + Nugget(0.3)
    fits = [jaxce.fit(DATA, model, seed=seed, progress=False, **options) for seed in range(SEEDS)]
    assert all(fit.converged for fit in fits)
    best = oracles.dense_maximum(lambda p: matrix_at([*p, 0.3]), [2, 4], DATA, ONES)[0]
    estimates = np.array([[fit.params[name] for name in NAMES] for fit in fits])
    reported = root_mean_square([[fit.mc_error[name] for name in NAMES] for fit in fits])
    oracles.assert_standard_normal_spread(estimates / reported, centred=True)
    oracles.assert_standard_normal_spread((estimates - best) / reported)

    exact = [oracles.log_likelihood(matrix_at([*point, 0.3]), DATA, ONES) for point in estimates]
    misses = np.array([fit.log_likelihood for fit in fits]) - exact
    reported = root_mean_square([fit.log_likelihood_error for fit in fits])
    oracles.assert_standard_normal_spread(misses / reported)


def test_error_of_the_likelihood_matches_its_distance_from_the_dense_value():
    def estimate(key):
        cov = Exponential(2.0, 4.0) + Nugget(0.3)
        value, info = jaxce.log_likelihood(
            key, cov, GRID, DATA, 10.0, neighbours=4, probes=4, return_info=True
        )
        return value, info.error

    values, errors = jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), 600))
    misses = values - oracles.log_likelihood(matrix_at([2.0, 4.0, 0.3]), DATA - 10)
    oracles.assert_standard_normal_spread(misses / root_mean_square(errors))
