"""The core's functions with a family, against sequential expectation propagation in NumPy."""

import itertools

import family_oracle as oracle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxce
from jaxce import Exponential, Family, Grid, Student, thresholds
from jaxce.solve.relaxation import MOST_STEPS, Limits, relax

KEY, GRID, COV = jax.random.key(0), Grid((4, 5)), Exponential(1.0, 3.0)
RANDOM, ONES = np.random.default_rng(0), np.ones((GRID.size, 1))
FIELD = oracles.draw(oracles.matern_matrix(GRID, 1.0, 3.0), GRID.shape, 0, 0.2)
GAPS = 0 * FIELD
EXPOSURE = RANDOM.uniform(0.5, 3, GRID.shape) + GAPS
COUNTS = RANDOM.poisson(np.nan_to_num(EXPOSURE * np.exp(FIELD))) + GAPS
CLIPPED = np.clip(FIELD, -0.3, 0.5)
# The variance, the range, the mean, and a factor of the exposure, of the errors or of the scale.
POINT = np.array([1.0, 3.0, 0.2, 1.0])


class Gamma(Family):
    shape: float | None = None

    def distribution(self, field, known):
        return dist.Gamma(self.shape, self.shape * jnp.exp(-field))


def matrix_at(p, grid=GRID):
    return oracles.matern_matrix(grid, p[0], p[1])


def likelihood(p, data, grid=GRID, key=KEY, **options):
    cov = Exponential(p[0], p[1])
    return jaxce.log_likelihood(key, cov, grid, data, p[2], return_info=True, **options)


@jax.jit
@jax.vmap
def of_counts(p, data):
    def value(p):
        return likelihood(p, data, family="poisson", exposure=p[3] * np.nan_to_num(EXPOSURE))

    return jax.value_and_grad(value, has_aux=True)(p)


def counts_oracle(p, design=None):
    tilt = oracle.poisson(COUNTS, p[3] * EXPOSURE)
    return oracle.propagate(matrix_at(p), COUNTS, tilt, p[2], design)


def test_counts_under_jit_vmap_and_grad_and_one_failure_among_them():
    points = np.stack([POINT, POINT * [1, 1, 1, -1]])
    (value, info), gradient = jax.device_get(of_counts(points, np.stack([COUNTS, COUNTS])))
    assert_allclose(value[0], counts_oracle(POINT).log_likelihood, atol=1e-6)
    expected = oracles.finite_gradient(lambda p: counts_oracle(p).log_likelihood, POINT)
    assert_allclose(gradient[0], expected, atol=1e-5)
    assert info.converged.tolist() == [True, False]
    assert np.isnan(value[1]) and np.isnan(gradient[1]).all()


def test_it_is_near_the_true_marginal_likelihood_and_zero_without_data():
    cells, data = np.flatnonzero(~np.isnan(FIELD))[:3], np.full((2, GRID.size), np.nan)
    data[0, cells] = 0, 4, 1
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    root = np.linalg.cholesky(matrix_at(POINT)[np.ix_(cells, cells)])
    fields = POINT[2] + np.array(list(itertools.product(nodes, repeat=3))) @ root.T
    chances = stats.poisson.pmf(data[0, cells], EXPOSURE.ravel()[cells] * np.exp(fields)).prod(1)
    truth = chances.reshape(40, 40, 40) @ weights @ weights @ weights / weights.sum() ** 3
    (value, _), gradient = of_counts(np.stack([POINT, POINT]), data.reshape(2, *GRID.shape))
    assert_allclose(value, [np.log(truth), 0], atol=0.003)
    assert not np.asarray(gradient)[1].any()


def test_a_censored_stack_has_a_slope_in_its_errors_and_its_uncensored_data():
    stack = np.stack([CLIPPED, np.clip(-FIELD[::-1], -0.3, 0.5)])
    inside, point = (stack > -0.3) & (stack < 0.5), np.append(POINT, 0.0)

    def value(p):
        data = stack + p[4] * inside
        return likelihood(p, data, bounds=(-0.3, 0.5), error_sd=0.2 * p[3])[0]

    def expected(p):
        total, error = 0, 0.2 * p[3]
        for data in stack + p[4] * inside:
            tilt = oracle.censored(data, -0.3, 0.5, error)
            total += oracle.propagate(matrix_at(p), data, tilt, p[2], None, error).log_likelihood
        return total

    found, gradient = jax.jit(jax.value_and_grad(value))(point)
    assert_allclose(found, expected(point), atol=1e-6)
    assert_allclose(gradient, oracles.finite_gradient(expected, point), atol=1e-5)


def with_spikes(grid):
    random = np.random.default_rng(1)
    field = oracles.draw(matrix_at(POINT, grid), grid.shape, 1, 0.2)
    return (
        1000
        + field
        + 0.02 * random.standard_t(4, grid.shape)
        + 3 * (random.random(grid.shape) < 0.05)
    )


def of_spikes(grid):
    def value(p, key):
        family = Student(4, 0.02 * p[3])
        return likelihood(p, with_spikes(grid), grid, key, family=family, trend="constant")[0]

    return jax.jit(jax.value_and_grad(value))


def test_with_outliers_the_gradient_is_still_the_slope_of_the_value():
    function = of_spikes(Grid((10, 12)))
    expected = oracles.finite_gradient(lambda p: function(p, KEY)[0], POINT, 1e-4)
    assert_allclose(function(POINT, KEY)[1], expected, atol=1e-4)


def test_the_conditional_is_that_of_the_latent_field_and_its_stand_ins_move():
    weights = np.cos(np.arange(GRID.size))

    def summary(p):
        options = {"family": "poisson", "exposure": p[3] * np.nan_to_num(EXPOSURE)}
        mean = jaxce.condition(Exponential(p[0], p[1]), GRID, COUNTS, p[2], **options).mean.ravel()
        return weights @ mean, mean

    gradient, mean = jax.jit(jax.grad(summary, has_aux=True))(POINT)
    assert_allclose(mean, counts_oracle(POINT).mean, atol=1e-6)
    expected = oracles.finite_gradient(lambda p: weights @ counts_oracle(p).mean, POINT)
    assert_allclose(gradient, expected, atol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda *model, **law: jaxce.log_likelihood(KEY, *model, **law),
        lambda *model, **law: jaxce.condition(*model, **law).mean.sum(),
    ],
    ids=["log_likelihood", "condition"],
)
def test_a_second_derivative_is_refused(function):
    def value(mean):
        return function(COV, GRID, CLIPPED, mean, bounds=(-0.3, 0.5))

    with pytest.raises(TypeError, match="no second derivative"):
        jax.eval_shape(jax.grad(jax.grad(value)), 0.0)


def test_steps_that_never_settle_are_reported():
    _, info = relax(lambda x, share: (x + share, jnp.ones(1)), 0.0, np.ones(1), Limits(1e-8, 1e-3))
    assert not info.converged and info.iterations == MOST_STEPS


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FIELD, {"family": "student"}, r"no value for scale.*Student\(scale=1.0\)"),
        (-COUNTS, {"family": "poisson"}, "negative counts"),
        (COUNTS, {"family": "poisson", "exposure": -1}, "exposure are missing, negative"),
        (COUNTS, {"family": "poisson", "exposure": np.ones(3)}, r"exposure has shape \(3,\)"),
        (COUNTS, {"family": "binomial", "trials": 1}, "more successes than trials"),
        (COUNTS, {"exposure": 2.0}, "exposure applies only"),
        (GAPS, {"family": "bernoulli", "trend": "constant"}, "all 0.*known mean"),
        (FIELD, {"bounds": (0, None)}, "below the bound 0"),
        (FIELD, {"family": Gamma(2.0)}, "cannot come from the family Gamma"),
    ],
)
def test_bad_arguments_are_refused_even_inside_jit(data, options, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: jaxce.log_likelihood(KEY, COV, GRID, data, **options))
    with pytest.raises(ValueError, match=message):
        jaxce.condition(COV, GRID, data, **options)


def test_reml_is_refused():
    with pytest.raises(ValueError, match="reml is for Gaussian data"):
        jaxce.log_likelihood(KEY, COV, GRID, COUNTS, family="poisson", reml=True)


def test_simulated_data_are_drawn_given_the_field_of_the_same_key():
    def simulate(**options):
        return np.asarray(jaxce.simulate(KEY, COV, GRID, 200, **options))

    fields, exposure = simulate() + 1, np.arange(1, 6)
    assert_allclose(simulate(mean=1.0, bounds=(0, None)), np.maximum(fields, 0))
    rates = exposure * np.exp(fields)
    misses = (simulate(mean=1.0, family="poisson", exposure=exposure) - rates) / np.sqrt(rates)
    assert abs(misses.mean()) < 4 / np.sqrt(misses.size) and abs(misses.std() - 1) < 0.05


@pytest.mark.long
def test_a_family_of_your_own_at_points_with_layers():
    random = np.random.default_rng(2)
    times, places = random.integers(3, size=12), random.random((12, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    matrix = np.exp(-abs(times[:, None] - times) / 2 - distances / 0.5)
    layered = jaxce.Separable(Exponential(1.0, 2.0), Exponential(1.0, 0.5))
    cov, data = jaxce.at_points(layered, np.column_stack([times, places])), random.gamma(3, size=12)
    data[0] = np.nan
    tilt = oracle.tilt_of(
        lambda i, f: 3 * (np.log(3 * data[i]) - f - data[i] / np.exp(f)) - np.log(2 * data[i])
    )
    expected = oracle.propagate(matrix, data, tilt, 0.0, np.ones((12, 1))).log_likelihood
    found = jaxce.log_likelihood(KEY, cov, Grid(12), data, family=Gamma(3.0), trend="constant")
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.long
def test_iterative_sweeps_give_the_dense_likelihood_and_gradient_despite_outliers(monkeypatch):
    grid = Grid((10, 12))
    expected = np.hstack(of_spikes(grid)(POINT, KEY))
    monkeypatch.setattr(thresholds, "QUICK_CHOLESKY_CELLS", 0)
    function = of_spikes(grid)
    found = np.array([np.hstack(function(POINT, key)) for key in jax.random.split(KEY, 16)])
    # Without the outliers' own term, the slope in the variance is 3 too low.
    assert found[:, 0].std() > 0
    assert (np.abs(found.mean(axis=0) - expected) < [0.3, 1.2, 0.4, 1e-3, 0.5]).all()


@pytest.mark.long
def test_iterative_sweeps_condition_in_single_precision_and_refuse_a_derivative(monkeypatch):
    monkeypatch.setattr(thresholds, "QUICK_CHOLESKY_CELLS", 0)
    options = {"bounds": (-0.3, 0.5), "trend": "constant"}

    def conditional(mean):
        return jaxce.condition(COV, GRID, CLIPPED.astype(np.float32), mean, **options)

    tilt = oracle.censored(CLIPPED, -0.3, 0.5)
    expected = oracle.propagate(matrix_at(POINT), CLIPPED, tilt, 0.0, ONES)
    found = conditional(0.0)
    assert found.info.converged and found.mean.dtype == np.float32
    assert_allclose(np.ravel(found.mean), expected.mean, atol=0.03)
    with pytest.raises(TypeError, match="derivative only on grids"):
        jax.eval_shape(jax.grad(lambda mean: conditional(mean).mean.sum()), 0.0)
