import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.stats

import jaxce
from jaxce import Exponential, Grid, Matern, simulate
from jaxce.embedding.sampler import complex_noise

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("shape", "spacing", "noise"),
    [
        ((9,), 0.5, "double"),
        ((5, 7), (2.0, 0.5), "single"),
        ((3, 4, 3), 1.0, "single"),
        ((2, 3, 2, 3), 2.0, "single"),
    ],
)
def test_draws_have_the_covariance_and_pairs_are_independent(shape, spacing, noise):
    grid = Grid(shape, spacing)
    draws = simulate(KEY, Matern(2.0, 1.0, 1.2), grid, 6000, noise=noise)
    pair = np.kron(np.eye(2), oracles.matern_matrix(grid, 2.0, 1.0, 1.2))
    oracles.assert_sample_covariance(draws.reshape(3000, -1), pair)


@pytest.mark.parametrize("x64", [True, False])
def test_the_fast_noise_is_standard_normal(x64):
    with jax.enable_x64(x64):
        values = np.asarray(jax.jit(lambda: complex_noise(KEY, (400_000,), np.float32, "single"))())
    for part in (values.real, values.imag, (values.real + values.imag) / np.sqrt(2)):
        assert scipy.stats.kstest(part, "norm").pvalue > 1e-3


def test_a_long_range_is_exact_and_never_rescaled():
    draws = np.asarray(simulate(KEY, Exponential(1.0, 32.0), Grid((32, 32)), 1000))
    within = draws.var(axis=(1, 2))
    assert abs(within.mean() - 0.388) < 4 * within.std() / np.sqrt(1000)


@pytest.mark.parametrize(
    ("cov", "shape"),
    [
        (Exponential(1.0, 256.0), (256, 256)),
        (Matern(1.0, 40.0, 2.5), (256, 256)),
        (jaxce.Gaussian(1.0, 60.0), (256, 256)),
        (jaxce.Cauchy(1.0, 50.0, 1.0, 0.5), (256, 256)),
        (Exponential(1.0, (200.0, 20.0), angle=np.pi / 6), (256, 256)),
        (Exponential(1.0, 32.0), (64, 64, 64)),
    ],
    ids=repr,
)
def test_hard_models_simulate_by_default(cov, shape):
    grid = Grid(shape)
    assert np.isfinite(simulate(KEY, cov, grid)).all()
    base = np.asarray(jaxce.embed(cov, grid).base)[tuple(slice(n) for n in shape)]
    np.testing.assert_allclose(base, jax.jit(cov.__call__)(grid.coordinates()), atol=1e-11)


def test_an_invalid_embedding_raises_or_gives_nan():
    grid, standard = Grid((16, 16)), jaxce.Standard(2.0)
    with pytest.raises(ValueError, match="not valid"):
        simulate(KEY, Exponential(1.0, 32.0), grid, embedding=standard)
    pinned = jax.jit(
        jax.vmap(lambda r: simulate(KEY, Exponential(1.0, r), grid, embedding=standard))
    )
    fields = pinned(jnp.array([2.0, 32.0]))
    assert np.isfinite(fields[0]).all() and np.isnan(fields[1]).all()


def test_traced_parameters_need_no_embedding():
    grid = Grid((5, 5))
    draws = jax.jit(lambda r: simulate(KEY, Exponential(1.0, r), grid, 2000))(50.0)
    oracles.assert_sample_covariance(draws, oracles.matern_matrix(grid, 1.0, 50.0))


def test_beyond_the_memory_limit_the_approximate_route_is_opt_in():
    cov, grid = Matern(1.0, 40.0, 2.5), Grid((20, 20))
    with pytest.raises(ValueError, match=r"memory limit.*approximate=True"):
        simulate(KEY, cov, grid, memory_limit=1e6)
    with pytest.warns(UserWarning, match="covariance error") as caught:
        embedding = jaxce.choose_embedding(cov, grid, memory_limit=1e6, approximate=True)
    error = np.abs(
        jaxce.dense_covariance(cov, grid, embedding=embedding)
        - oracles.matern_matrix(grid, 1.0, 40.0, 2.5)
    ).max()
    assert f"{error:.2g}" in str(caught[0].message)


def test_draws_are_smooth_in_the_parameters():
    grid, window = Grid((12, 12)), jaxce.Window(4.0)
    weights = np.random.default_rng(0).normal(size=grid.shape)

    @jax.jit
    def field(p):
        return simulate(KEY, Matern(*p), grid, embedding=window)

    assert np.abs(field((1.0, 8.0, 0.5)) - field((1.0, 8.01, 0.5))).max() < 0.01
    point = np.array([2.0, 3.0, 0.8])
    expected = oracles.finite_gradient(lambda p: jnp.sum(weights * field(p)), point)
    gradient = jax.jit(jax.grad(lambda p: jnp.sum(weights * field(p))))(point)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def test_the_noise_map_is_a_square_root():
    grid = Grid((4, 3))
    identity = np.eye(12 * 10).reshape(-1, 12, 10)
    root = jaxce.field_from_noise(identity, Exponential(2.0, 6.0), grid).reshape(120, 12)
    np.testing.assert_allclose(root.T @ root, oracles.matern_matrix(grid, 2.0, 6.0), atol=1e-12)


@pytest.mark.parametrize("method", ["cholesky", "eigen"])
def test_dense_samplers(method):
    grid = Grid((4, 5))
    draws = jaxce.simulate_dense(KEY, Exponential(2.0, 3.0), grid, 4000, method=method)
    oracles.assert_sample_covariance(draws, oracles.matern_matrix(grid, 2.0, 3.0))


def test_polygon_mask_matches_matplotlib():
    from matplotlib.path import Path

    random = np.random.default_rng(0)
    angles = np.sort(random.uniform(0, 2 * np.pi, 25))
    corners = random.uniform(3, 12, (25, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    grid = Grid((40, 25), (0.5, 0.9))
    expected = Path(corners).contains_points(grid.coordinates().reshape(-1, 2) - 10)
    assert (jaxce.polygon_mask(corners, grid, origin=-10).ravel() == expected).all()
