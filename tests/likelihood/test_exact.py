import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
import xarray as xr

import jaxce
from jaxce import Exponential, Grid, Matern, Nugget, log_likelihood

KEYS = jax.random.split(jax.random.key(0), 12)
GRID = Grid((12, 10), (1.0, 1.5))
DATA = oracles.draw(oracles.matern_matrix(GRID, 2.0, 3.0, 0.9, 0.1), GRID.shape, 0)
DESIGN = np.c_[np.ones(GRID.size), oracles.points(GRID.shape)]


def assert_unbiased(estimates, expected, floor=1e-4):
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(len(estimates))
    assert (np.abs(np.mean(estimates, axis=0) - expected) <= 4.5 * error + floor).all()


@pytest.mark.parametrize("restricted", [False, True], ids=["known mean", "reml"])
def test_value_and_gradient_match_dense_algebra(restricted):
    options = {"trend": "linear", "reml": True} if restricted else {}

    def fast(p, data, key):
        cov = Matern(*p[:3]) + Nugget(p[3])
        value, info = log_likelihood(
            key, cov, GRID, data, p[4], neighbours=5, return_info=True, **options
        )
        return value, info.error

    def dense(p, data=DATA):
        matrix = oracles.matern_matrix(GRID, *p[:4])
        return oracles.log_likelihood(
            matrix, data - p[4], DESIGN if restricted else None, restricted
        )

    both = jax.jit(jax.vmap(jax.value_and_grad(fast, (0, 1), has_aux=True), (None, None, 0)))
    shift = np.random.default_rng(1).normal(size=GRID.shape)
    for length in (3.0, 60.0):
        point = np.array([2.0, length, 0.9, 0.1, 0.3])
        (values, errors), (gradients, by_data) = both(point, DATA, KEYS)
        assert_unbiased(values, dense(point))
        assert 0.4 < np.std(values) / np.mean(errors) < 2
        assert_unbiased(gradients, oracles.finite_gradient(dense, point))
        along = oracles.finite_gradient(lambda t, p=point: dense(p, DATA + t * shift), [0.0])
        assert np.sum(by_data[0] * shift) == pytest.approx(along[0], rel=1e-4)
        assert (both(point, DATA, KEYS)[0][0] == values).all()


def test_second_derivatives_are_right_too():
    grid = Grid(12)
    data = oracles.draw(oracles.matern_matrix(grid, 1.0, 3.0), grid.shape, 0)

    def dense(p):
        return oracles.log_likelihood(oracles.matern_matrix(grid, *p), data)

    def fast(p, key):
        return log_likelihood(key, Exponential(*p), grid, data, neighbours=2, probes=64)

    point = np.array([1.5, 2.0])
    expected = oracles.finite_gradient(
        lambda p: oracles.finite_gradient(dense, p, 1e-4), point, 1e-4
    )
    assert_unbiased(jax.jit(jax.vmap(jax.hessian(fast), (None, 0)))(point, KEYS), expected)


@pytest.mark.parametrize("grid", [Grid(30), Grid((4, 5, 4))], ids=["1-D", "3-D"])
def test_a_stack_of_scenes_adds_up(grid):
    matrix = oracles.matern_matrix(grid, 2.0, 3.0)
    stack = np.stack([oracles.draw(matrix, grid.shape, seed) for seed in (0, 1)])
    expected = sum(oracles.log_likelihood(matrix, scene) for scene in stack)
    cov = Exponential(2.0, 3.0)
    value, info = log_likelihood(KEYS[0], cov, grid, stack, neighbours=10, return_info=True)
    assert abs(value - expected) <= 4 * info.error + 1e-6 and info.error < 0.5
    assert jaxce.dense_log_likelihood(cov, grid, stack) == pytest.approx(expected)


def test_a_failed_solve_gives_nan_and_says_so():
    cov = Exponential(2.0, 3.0)
    options = {"neighbours": 2, "max_iterations": 3, "return_info": True}
    value, info = log_likelihood(KEYS[0], cov, GRID, DATA, **options)
    assert np.isnan(value) and not info.converged


def test_a_network_is_trained_as_the_mean_by_plain_optax():
    grid = Grid(120)
    x = np.linspace(-1, 1, 120)[:, None]
    truth = 4 * np.tanh(4 * x[:, 0])
    data = (truth + oracles.draw(oracles.matern_matrix(grid, 0.1, 1.0), grid.shape, 0)).astype("f4")
    random = np.random.default_rng(0)
    start = jax.tree.map(np.float32, (random.normal(size=(1, 8)), np.zeros(8), np.zeros(2)))
    optimizer = optax.adam(0.05)

    def network(params):
        return jnp.tanh(x.astype("f4") @ params[0]) @ params[1]

    def step(carry, key):
        def loss(params):
            cov = Exponential(*jnp.exp(params[2]))
            return -log_likelihood(key, cov, grid, data, network(params), neighbours=2)

        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(KEYS[0], 400)
    params = jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0]
    assert np.sqrt(np.mean((network(params) - truth) ** 2)) < 0.3
    assert 0.04 < np.exp(params[2][0]) < 0.25


@pytest.mark.parametrize(
    ("cov", "expected"),
    [
        (Matern(32.4748, 3.90102, 0.858824), -18347.842),
        (jaxce.QuasiMatern(34.1905, 8.82827, 0.907514), -18348.908),
        (jaxce.PoweredExponential(36.9510, 5.95967, 1.392260), -18399.336),
    ],
    ids=["matern", "quasi", "powered"],
)
def test_dense_values_on_the_radiation_scene(real_data, cov, expected):
    data = xr.load_dataset(real_data("modis_par_baja.nc")).par.values
    value, info = log_likelihood(
        KEYS[0], cov, Grid(data.shape), data, np.nanmean(data), return_info=True
    )
    assert info.error <= 1 and abs(value - expected) <= 3 * info.error
