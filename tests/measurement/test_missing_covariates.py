"""A mean or a covariate that is NaN only at gaps changes nothing elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxce

KEY, GRID = jax.random.key(0), jaxce.Grid((3, 4))
DATA = oracles.draw(oracles.matern_matrix(GRID, 1.0, 1.5), GRID.shape, 0)
COMPLETE = np.random.default_rng(1).normal(size=GRID.shape)
MISSING = np.isnan(DATA) & (np.arange(GRID.size).reshape(GRID.shape) > 1)
GAPPED = np.where(MISSING, np.nan, COMPLETE)
long = pytest.mark.long


def likelihood(cov, data, **options):
    return jaxce.log_likelihood(KEY, cov, GRID, data, neighbours=2, **options)


def predictions(cov, data, **options):
    given = jaxce.condition(cov, GRID, data, embedding=jaxce.Standard(4.0), **options)
    return jnp.sum(jnp.where(MISSING, 0, given.mean + given.sample(KEY)) * COMPLETE)


def baseline(function):
    return lambda cov, data, x: function(cov, GRID, data, x)


@pytest.mark.parametrize(
    "function",
    [
        lambda cov, data, x: likelihood(cov, data, mean=x, trend=[x], restricted=True),
        pytest.param(lambda cov, data, x: likelihood(cov, data, trend=[x]), marks=long),
        pytest.param(lambda cov, data, x: predictions(cov, data, mean=x), marks=long),
        pytest.param(lambda cov, data, x: predictions(cov, data, trend=[x]), marks=long),
        pytest.param(baseline(jaxce.dense_log_likelihood), marks=long),
        pytest.param(baseline(jaxce.vecchia_log_likelihood), marks=long),
        pytest.param(baseline(jaxce.whittle_log_likelihood), marks=long),
    ],
    ids=["reml", "profiled", "kriging", "universal kriging", "dense", "vecchia", "whittle"],
)
def test_values_and_gradients_are_those_of_a_complete_covariate(function):
    assert MISSING.any()
    both = jax.jit(jax.value_and_grad(function, (0, 1, 2)))
    cov = jaxce.Exponential(jnp.asarray(1.3), jnp.asarray(1.1))
    results = [jax.tree.leaves(both(cov, DATA, covariate)) for covariate in (GAPPED, COMPLETE)]
    for gapped, complete in zip(*results, strict=True):
        np.testing.assert_allclose(gapped, complete, atol=1e-9, equal_nan=False)


@long
def test_the_gradient_in_a_coefficient_can_be_had_in_both_documented_ways():
    def value(beta, covariate):
        return likelihood(jaxce.Exponential(1.3, 1.1), DATA, mean=beta * covariate)

    matrix = oracles.matern_matrix(GRID, 1.3, 1.1)
    expected = oracles.finite_gradient(
        lambda beta: oracles.log_likelihood(matrix, DATA - beta * COMPLETE), [0.4]
    )[0]
    assert jax.jacfwd(value)(0.4, GAPPED) == pytest.approx(expected, rel=1e-4)
    assert jax.grad(value)(0.4, np.nan_to_num(GAPPED)) == pytest.approx(expected, rel=1e-4)


@long
def test_predictions_are_nan_exactly_where_the_covariate_is():
    given = jaxce.condition(jaxce.Exponential(1.3, 1.1), GRID, DATA, trend=[GAPPED])
    for field in (given.mean, given.sd(KEY), given.sample(KEY)):
        np.testing.assert_array_equal(np.isnan(field), MISSING)
