import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.fft
import scipy.stats

import jaxce
from jaxce import Exponential, Grid, Matern, simulate
from jaxce.sampling.builder import prior_sampler
from jaxce.sampling.circulant import by_columns
from jaxce.sampling.noise import complex_noise, threefry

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
    draws = np.asarray(simulate(KEY, Exponential(2.0, 1.0), grid, 6000, noise=noise))
    pair = np.kron(np.eye(2), oracles.matern_matrix(grid, 2.0, 1.0))
    oracles.assert_sample_covariance(draws.reshape(3000, -1), pair)


def test_the_fast_noise_is_standard_normal_and_streams_are_independent():
    noise = jax.jit(lambda stream: complex_noise(KEY, stream, (400_000,), np.float32, "single"))
    values, other = np.asarray(noise(0)), np.asarray(noise(1))
    sums = (values.real + values.imag, values.real + other.real, values.real[1:] + values.real[:-1])
    for part in (values.real, values.imag, *(each[::2] / np.sqrt(2) for each in sums)):
        assert scipy.stats.kstest(part, "norm").pvalue > 1e-3


def test_the_bits_are_those_of_jax():
    key = jax.random.key(2**40 + 7)
    counts = np.random.default_rng(0).integers(2**32, size=(2, 50), dtype=np.uint32)
    expected = jax.extend.random.threefry_2x32(jax.random.key_data(key), counts)
    np.testing.assert_array_equal(jax.jit(threefry)(key, *counts), expected)


@pytest.mark.parametrize("embedding", [None, jaxce.Standard(shape=(15, 13))], ids=["even", "odd"])
def test_single_draws_have_the_covariance(embedding):
    cov, grid = Exponential(2.0, (1.5, 0.5), angle=0.7), Grid((5, 4))
    draws = jax.vmap(lambda key: simulate(key, cov, grid, embedding=embedding))
    matrix = oracles.matern_matrix(grid, 2.0, (1.5, 0.5), angle=0.7)
    oracles.assert_sample_covariance(draws(jax.random.split(KEY, 8000)), matrix)


def test_a_large_transform_in_slabs_equals_the_whole():
    lines = np.random.default_rng(0).normal(size=(700, 401))
    slabs = jax.jit(lambda x: by_columns(lambda part: jnp.fft.fft(part, axis=0)[:300], x))
    np.testing.assert_allclose(slabs(lines), np.fft.fft(lines, axis=0)[:300], atol=1e-10)


def test_single_precision_with_a_model_closed_over_in_jit():
    cov, grid = Matern(1.0, 5.0, 2.5), Grid((5, 6))
    with jax.enable_x64(False):
        draws = jax.jit(lambda key: simulate(key, cov, grid, 2000))(KEY)
    assert draws.dtype == np.float32
    oracles.assert_sample_covariance(draws, oracles.matern_matrix(grid, 1.0, 5.0, 2.5))
    assert prior_sampler(cov, grid, None).amplitude.dtype == np.float64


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
    assert np.isfinite(np.asarray(simulate(KEY, cov, grid))).all()
    amplitude = np.asarray(prior_sampler(cov, grid, None).amplitude)
    base = scipy.fft.rfftn(amplitude**2).real[tuple(slice(n) for n in shape)]
    u = oracles.distance(grid.coordinates(), cov.range, float(cov.angle))
    formulas = {
        Exponential: np.exp(-u),
        Matern: (1 + u + u**2 / 3) * np.exp(-u),
        jaxce.Gaussian: np.exp(-(u**2)),
        jaxce.Cauchy: (1 + u) ** -0.5,
    }
    np.testing.assert_allclose(base, formulas[type(cov)], atol=1e-11)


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
        return simulate(KEY, jaxce.PoweredExponential(*p), grid, embedding=window)

    assert np.abs(field(np.array([1, 8.0, 1])) - field(np.array([1, 8.01, 1]))).max() < 0.01
    point = np.array([2.0, 3.0, 0.8])
    expected = oracles.finite_gradient(lambda p: jnp.sum(weights * field(p)), point)
    gradient = jax.jit(jax.grad(lambda p: jnp.sum(weights * field(p))))(point)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def test_grad_without_jit_searches_like_a_plain_call():
    def corner(length):
        return simulate(KEY, Exponential(1.0, length), Grid((6, 6)))[0, 0]

    expected = (corner(300.001) - corner(299.999)) / 0.002
    np.testing.assert_allclose(jax.grad(corner)(300.0), expected, rtol=1e-5)


def test_the_noise_map_is_a_square_root():
    grid = Grid((4, 3))
    identity = np.eye(12 * 10).reshape(-1, 12, 10)
    color = jax.jit(lambda r: jaxce.field_from_noise(identity, Exponential(2.0, r), grid))
    root = np.reshape(color(2.0), (120, 12))
    np.testing.assert_allclose(root.T @ root, oracles.matern_matrix(grid, 2.0, 2.0), atol=1e-12)
    assert np.isnan(color(6.0)).all()
    with pytest.raises(ValueError, match=r"torus of \(12, 10\) is not valid"):
        jaxce.field_from_noise(identity, Exponential(2.0, 6.0), grid)


@pytest.mark.parametrize("method", ["cholesky", "eigen"])
def test_dense_samplers(method):
    grid = Grid((4, 5))
    draws = jaxce.simulate_dense(KEY, Exponential(2.0, 3.0), grid, 4000, method=method)
    oracles.assert_sample_covariance(draws, oracles.matern_matrix(grid, 2.0, 3.0))


def test_inside_polygon_matches_matplotlib():
    from matplotlib.path import Path

    random = np.random.default_rng(0)
    angles = np.sort(random.uniform(0, 2 * np.pi, 25))
    corners = random.uniform(3, 12, (25, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    grid = Grid((40, 25), (0.5, 0.9))
    expected = Path(corners).contains_points(grid.coordinates().reshape(-1, 2) - 10)
    assert (jaxce.inside_polygon(corners, grid, origin=-10).ravel() == expected).all()
