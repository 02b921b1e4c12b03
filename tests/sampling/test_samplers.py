import jax
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Exponential, Grid, Matern, Nugget
from jaxce.embedding.fallback import FirstValid
from jaxce.operators.toeplitz import Toeplitz
from jaxce.sampling.builder import exact_sampler
from jaxce.sampling.samplers import Independent, neighbours_for, without_torus
from jaxce.sampling.separable import SeparableSampler, axis_root
from jaxce.solve.square_root import SPECTRUM, RootSampler, inverse_root, inverse_root_poles

KEY = jax.random.key(0)


def test_a_long_rough_term_and_a_short_smooth_one_are_drawn_on_two_tori():
    grid, cov = Grid((10, 12)), Matern(1.0, 1.0, 2.5) + Exponential(2.0, 300.0) + Nugget(0.1)
    sampler = exact_sampler(cov, grid)
    assert isinstance(sampler, Independent) and len(sampler.parts) == 2
    matrix = oracles.matern_matrix(grid, 1.0, 1.0, 2.5, 0.1) + oracles.matern_matrix(grid, 2.0, 300)
    oracles.assert_sample_covariance(np.asarray(sampler.sample(KEY, 2000)), matrix)


def test_the_poles_give_the_inverse_root():
    shifts, weights = inverse_root_poles()
    t = np.geomspace(*SPECTRUM, 2000)
    np.testing.assert_allclose((weights / (t[:, None] + shifts)).sum(1), t**-0.5, rtol=1e-7)


def test_inverse_root_matches_eigenvectors_or_is_nan():
    random = np.random.default_rng(0)
    vectors, columns = np.linalg.qr(random.normal(size=(60, 60)))[0], random.normal(size=(60, 3))
    values = np.geomspace(0.01, 30, 60)

    @jax.jit
    def root(values, limit):
        matrix = vectors * values[None] @ vectors.T
        return inverse_root(lambda x: matrix @ x, columns, 1e-9, limit)[0]

    expected = vectors / np.sqrt(values) @ vectors.T @ columns
    np.testing.assert_allclose(root(values, 1000), expected, atol=2e-6)
    for spectrum, limit in [(values, 5), (values - 0.5, 1000), (values * 1e6, 1000)]:
        assert np.isnan(root(spectrum, limit)).all()


def test_the_iterative_sampler_is_a_square_root_with_the_right_derivative():
    grid = Grid((5, 4, 5))
    neighbours = jaxce.find_neighbours(grid, count=8).table

    def product(length):
        cov = Exponential(2.0, (length, 9.0, 4.0), angle=0.4) + Nugget(0.01)
        root = without_torus(cov, grid, neighbours).parts[0].color(np.eye(grid.size))
        return root @ root.T

    def dense(length):
        return oracles.matern_matrix(grid, 2.0, (length, 9.0, 4.0), nugget=0.01, angle=0.4)

    matrix, slope = jax.jit(lambda length: jax.jvp(product, (length,), (1.0,)))(30.0)
    np.testing.assert_allclose(matrix, dense(30.0), atol=1e-6)
    np.testing.assert_allclose(slope, (dense(30.001) - dense(29.999)) / 0.002, atol=1e-7)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_separable_sampler_is_a_square_root(periodic):
    grid = Grid((5, 6), (2.0, 0.5), periodic=(False, periodic))

    @jax.jit
    def product(cov):
        sampler = SeparableSampler.of(cov, grid)
        first = jax.vmap(lambda width: axis_root(width, 5, False))(sampler.widths[:, 0])
        second = jax.vmap(lambda width: axis_root(width, 6, periodic))(sampler.widths[:, 1])
        return sampler.scales, first @ first.mT, second @ second.mT

    lags = oracles.points(grid.shape, grid.spacing)[:, None] - oracles.points(
        grid.shape, grid.spacing
    )
    images = np.arange(-12, 13) if periodic else [0]
    cases = [((300.0, 0.7), 0.3), ((4.0, 0.6), 2.5), ((0.5, 0.3), 10.0)]
    for ranges, smoothness in cases + [((1e3, 1e3), 1.5)] * (not periodic):
        scales, first, second = map(np.asarray, product(Matern(2.0, ranges, smoothness)))
        matrix = np.einsum("n,nij,nkl->ikjl", scales**2, first, second).reshape(30, 30)
        distances = [oracles.distance(lags + np.array([0, 3.0 * j]), ranges) for j in images]
        expected = 2 * oracles.matern(np.array(distances), smoothness).sum(0)
        np.testing.assert_allclose(matrix, expected, atol=1e-8)


def test_a_smooth_model_in_four_dimensions_needs_no_torus():
    cov, grid = Matern(2.0, (30.0, 5.0, 9.0, 20.0), 2.5) + Nugget(1e-3), Grid((3, 2, 4, 3))
    sampler = exact_sampler(cov, grid)
    assert isinstance(sampler, Independent) and neighbours_for(cov, grid) is None
    draws = np.asarray(jax.jit(lambda s: s.sample(KEY, 2001))(sampler)).reshape(2001, -1)
    lower = np.linalg.cholesky(oracles.matern_matrix(grid, 2.0, (30, 5, 9, 20), 2.5, 1e-3))
    oracles.assert_sample_covariance(np.linalg.solve(lower, draws.T).T, np.eye(grid.size))


def test_conditional_draws_with_traced_parameters_work_at_any_range():
    grid = Grid((5, 4))
    data = oracles.draw(oracles.matern_matrix(grid, 1.0, 2.0), grid.shape, 0)

    @jax.jit
    def draws(length):
        conditional = jaxce.condition(Exponential(1.0, length), grid, data)
        return conditional.sample(KEY, 1000) - conditional.mean[None]

    for length, on_torus in [(2.0, True), (1e4, False)]:
        assert exact_on_torus(length, grid) == on_torus
        expected = oracles.kriging(oracles.matern_matrix(grid, 1.0, length), data)[1]
        oracles.assert_sample_covariance(draws(length), expected)


def exact_on_torus(length, grid):
    return bool(jaxce.embed(Exponential(1.0, length), grid, FirstValid()).valid)


@pytest.mark.parametrize("inside_a_loop", [False, True])
def test_the_iterative_sampler_refuses_a_second_derivative(inside_a_loop):
    grid = Grid(4)
    neighbours = jaxce.find_neighbours(grid, count=2).table

    def energy(length, may_be_unused=False):
        operator = Toeplitz.exact(Exponential(1.0, length), grid)
        sampler = RootSampler.of(operator, neighbours, grid.shape, may_be_unused)
        return (sampler.sample(KEY, 1) ** 2).sum()

    if inside_a_loop:
        function = lambda length: jax.lax.map(energy, length[None])[0]  # noqa: E731
    else:
        function = energy
        assert np.isnan(jax.jit(jax.hessian(lambda length: energy(length, True)))(2.0))
    for second in (jax.hessian(function), jax.grad(jax.grad(function))):
        with pytest.raises(TypeError, match="no second derivative"):
            jax.jit(second).lower(2.0)
