"""The core in float32: with x64 off, and with float32 inputs while it is on."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest

import jaxce
from jaxce import Exponential, Matern
from jaxce.covariance.interpolation import evaluate_by_table
from jaxce.solve.square_root import RootSampler

KEY, GRID = jax.random.key(0), jaxce.Grid((16, 20))
NEIGHBOURS = jaxce.find_neighbours(GRID, oracles.draw(np.eye(GRID.size), GRID.shape, 0, 0.18))
long = pytest.mark.long
both_settings = pytest.mark.parametrize(
    "x64", [False, pytest.param(True, marks=long)], ids=["x64 off", "x64 on"]
)


def scene(*parameters):
    matrix = oracles.matern_matrix(GRID, *parameters)
    return matrix, oracles.draw(matrix, GRID.shape, 0, 0.18).astype(np.float32)


def likelihood(logs, data, key, **options):
    cov = Matern(*jnp.exp(logs))
    return jaxce.log_likelihood(
        key, cov, GRID, data, neighbours=NEIGHBOURS, return_info=True, **options
    )


value_and_gradient = jax.jit(jax.value_and_grad(likelihood, has_aux=True))


def dense_score(logs, data):
    """The gradient, and per parameter the RMS rate of change of the log eigenvalues."""
    seen = ~np.isnan(data.ravel())

    def block(logs):
        return oracles.matern_matrix(GRID, *np.exp(logs))[np.ix_(seen, seen)]

    inverse, changes = np.linalg.inv(block(logs)), oracles.finite_gradient(block, logs, 1e-4)
    weights, rates = inverse @ data.ravel()[seen], inverse @ changes
    score = (changes @ weights @ weights - np.trace(rates, axis1=1, axis2=2)) / 2
    return score, np.sqrt(np.einsum("pij,pji->p", rates, rates) / seen.sum())


def test_two_derivatives_of_a_table_are_as_accurate_as_its_values():
    x = np.geomspace(0.05, 5, 2000, dtype=np.float32)

    def total(x):
        return evaluate_by_table(lambda x, rate: jnp.exp(-rate * x), x, jnp.float32(2)).sum()

    slope, curvature = jax.jit(lambda x: jax.jvp(jax.grad(total), (x,), (np.ones(2000, "f4"),)))(x)
    np.testing.assert_allclose(slope, -2 * np.exp(-2 * x), atol=2e-6)
    np.testing.assert_allclose(curvature, 4 * np.exp(-2 * x), atol=4e-5)


@both_settings
def test_the_likelihood_and_its_gradient_are_within_the_reported_error(x64):
    for parameters in [(1, 30, 0.8), (1, 7, 1.5), (1, 10, 1.5), (50, 2, 2.5)]:
        (matrix, data), logs = scene(*parameters), np.log(parameters)
        with jax.enable_x64(x64):
            results = [value_and_gradient(logs, data, key) for key in jax.random.split(KEY, 8)]
        (values, info), gradients = jax.tree.map(lambda *each: np.stack(each), *results)
        assert values.dtype == np.float32 and info.converged.all() and info.error.max() < 1
        exact = oracles.log_likelihood(matrix, data.astype(float))
        assert (abs(values - exact) <= 3 * info.error).all()
        score, rates = dense_score(logs, data)
        assert (abs(gradients.mean(axis=0) - score) <= 3 * info.error.mean() * rates).all()


def test_a_matrix_that_is_singular_in_single_precision_gives_nan():
    with jax.enable_x64(False):
        (value, info), gradient = value_and_gradient(np.log([1, 20, 4]), scene(1, 7, 1.5)[1], KEY)
    assert np.isnan(value) and np.isnan(gradient).all() and not info.converged


@long
def test_a_tolerance_that_is_given_is_held_strictly():
    data = scene(1, 10, 1.5)[1]
    with jax.enable_x64(False):
        value, info = likelihood(np.log([1, 10, 1.5]), data, KEY, tolerance=1e-5)
        given = jaxce.condition(Matern(1, 10, 1.5), GRID, data, tolerance=1e-6)
    assert np.isnan(value) and not info.converged and not given.info.converged


@long
@pytest.mark.parametrize("embedding", [None, jaxce.Wrapped(1.5)], ids=["as written", "wrapped"])
@pytest.mark.parametrize(
    "cov",
    [Matern(1.0, (5.0, 3.0), 1.2, angle=0.5), Exponential(1.0, (12.0, 5.0), angle=0.5)],
    ids=["matern", "exponential"],
)
def test_every_parameter_of_a_rotated_table_has_its_double_precision_gradient(cov, embedding):
    data = scene(1, 4, 1.2)[1]

    @jax.jit
    def gradient(cov, data):
        return jax.grad(jaxce.log_likelihood, 1)(KEY, cov, GRID, data, embedding=embedding)

    # With x64 on for both, the probes are the same, and only rounding parts the two gradients.
    double, single = gradient(cov, data.astype(float)), gradient(cov, data)
    for found, expected in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=0.1)


@long
def test_an_optax_loop_reaches_the_dense_maximum():
    data, steps = scene(1, 7, 1.5)[1], 300
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps), b2=0.9)
    with jax.enable_x64(False):
        logs = jnp.log(jnp.array([1.0, 3.0, 1.0]))
        state = optimizer.init(logs)
        for key in jax.random.split(KEY, steps):
            gradient = value_and_gradient(logs, data, key)[1]
            assert np.isfinite(gradient).all()
            updates, state = optimizer.update(-gradient, state)
            logs = optax.apply_updates(logs, updates)
    data = data.astype(float)
    best = oracles.dense_maximum(lambda p: oracles.matern_matrix(GRID, *p), [1, 7, 1.5], data)[1]
    reached = oracles.matern_matrix(GRID, *np.exp(np.asarray(logs, float)))
    # This much of the log-likelihood is half a standard error.
    assert best - oracles.log_likelihood(reached, data) < 0.125


def assert_conditional_law(given, matrix, data, count):
    gaps = np.isnan(data.ravel())
    mean, covariance = oracles.kriging(matrix, data.astype(float))
    draws, sd = given.sample(KEY, count), given.sd(KEY)
    assert draws.dtype == sd.dtype == np.float32 and given.info.converged
    errors = (np.asarray(draws).reshape(count, -1) - mean)[:, gaps]
    oracles.assert_sample_covariance(errors, covariance[np.ix_(gaps, gaps)])
    ratios = np.ravel(sd)[gaps] / np.sqrt(np.diag(covariance)[gaps])
    assert np.mean((ratios - 1) ** 2) < 0.07**2


@long
@both_settings
@pytest.mark.parametrize("length", [7, 10])
def test_conditional_draws_of_a_smooth_field(x64, length):
    matrix, data = scene(1, length, 1.5)
    with jax.enable_x64(x64):
        assert_conditional_law(
            jaxce.condition(Matern(1, length, 1.5), GRID, data), matrix, data, 800
        )


@long
@both_settings
def test_conditional_draws_by_iteration(x64, monkeypatch):
    monkeypatch.setattr("jaxce.sampling.samplers.default_memory_limit", lambda grid: 1.0)
    grid, ranges = jaxce.Grid((5, 4, 5)), (30.0, 9.0, 4.0)
    matrix = oracles.matern_matrix(grid, 2.0, ranges, angle=0.4)
    data = oracles.draw(matrix, grid.shape, 0).astype(np.float32)
    with jax.enable_x64(x64):
        given = jaxce.condition(Exponential(2.0, ranges, angle=0.4), grid, data)
        assert isinstance(given.sampler().parts[0], RootSampler)
        assert_conditional_law(given, matrix, data, 800)
