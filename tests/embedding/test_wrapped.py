import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.optimize
import scipy.stats

import jaxce
from jaxce import Exponential, Grid, Matern, Nugget, Wrapped, embed


@pytest.mark.parametrize(
    ("torus", "spacing", "ranges", "angle"),
    [
        ((21,), 0.5, 1.5, 0.0),
        ((20, 15), (1.0, 2.0), (2.0, 3.0), 0.0),
        ((40, 30), 1.0, (5.0, 1.5), 0.5),
        ((9, 8, 10), 1.0, 0.8, 0.0),
        ((6, 5, 4, 6), 1.0, 0.3, 0.0),
    ],
)
def test_matern_route_matches_a_converged_wrap(torus, spacing, ranges, angle):
    grid = Grid(torus, spacing)
    for smoothness in (0.05, 0.8, 4.0):
        expected = oracles.wrapped_base(
            lambda h, v=smoothness: 2 * oracles.matern(oracles.distance(h, ranges, angle), v),
            torus,
            spacing,
            images=(8, 6, 3, 2)[len(torus) - 1],
        )
        circulant = embed(Matern(2.0, ranges, smoothness, angle=angle), grid, Wrapped(1))
        assert circulant.valid and np.asarray(circulant.eigenvalues).min() > 0
        np.testing.assert_allclose(circulant.base, expected, atol=2e-7)


@pytest.mark.parametrize(("route", "tolerance"), [("covariance", 1e-7), ("alias", 1e-5)])
def test_routes_agree(route, tolerance):
    cov, grid = Matern(2.0, (4.0, 2.0), 1.2, angle=0.3) + Nugget(0.1), Grid((24, 20), (1.0, 0.8))
    base = embed(cov, grid, Wrapped(1.25, route=route)).base
    np.testing.assert_allclose(base, embed(cov, grid, Wrapped(1.25)).base, atol=tolerance)


def test_lattice_route_matches_the_wrapped_covariance():
    cov, grid = jaxce.QuasiMatern(2.0, 5.0, 0.9), Grid((20, 16), (1.0, 2.0))
    bases = [embed(cov, grid, Wrapped(route=route)).base for route in ("lattice", "covariance")]
    np.testing.assert_allclose(*bases, atol=1e-8)
    with pytest.raises(ValueError, match="lattice_spectrum"):
        embed(Exponential(1.0, 1.0), grid, Wrapped(route="lattice"))


@pytest.mark.parametrize(
    "cov",
    [
        jaxce.Cauchy(1.0, 10.0, 1.0, 0.5),
        jaxce.PoweredExponential(1.0, 40.0, 1.5),
        jaxce.Spherical(1.0, 15.0),
        jaxce.Gaussian(1.0, 8.0),
        Matern(1.0, 100.0, 50.0),
        Exponential(1.0, (200.0, 20.0), angle=0.5),
    ],
    ids=repr,
)
def test_positive_definite_with_long_ranges_and_heavy_tails(cov):
    circulant = embed(cov, Grid((32, 32)), Wrapped(1.25))
    assert circulant.valid and np.asarray(circulant.eigenvalues).min() > 0


def test_smooth_matern_in_single_precision():
    cov = Matern(np.float32(1.0), 20.0, 4.0)
    eigenvalues = embed(cov, Grid((64, 64)), Wrapped()).eigenvalues
    exact = embed(Matern(1.0, 20.0, 4.0), Grid((64, 64)), Wrapped()).eigenvalues
    assert eigenvalues.dtype == np.float32
    np.testing.assert_allclose(eigenvalues, exact, rtol=1e-4)


def test_table_1_of_guinness_and_fuentes():
    grid = Grid((32, 32), 1 / (32 * np.sqrt(2)))
    truth = oracles.matern_matrix(grid, 1.0, 0.15)
    expected = {32: 0.12335, 34: 0.14568, 36: 0.14848, 40: 0.14961, 48: 0.14994}
    cells = oracles.points(grid.shape).astype(int)
    for side, best in expected.items():
        lags = tuple(np.moveaxis((cells[:, None] - cells) % side, -1, 0))

        def divergence(length, side=side, lags=lags):
            base = embed(Exponential(1.0, length), grid, Wrapped(shape=(side, side))).base
            lower = np.linalg.cholesky(np.asarray(base)[lags])
            inverse = np.tril(scipy.linalg.lapack.dpotri(lower, lower=True)[0])
            trace = 2 * np.sum(inverse * truth) - np.trace(inverse)
            return 2 * np.log(np.diag(lower)).sum() + trace

        low, middle, high = (divergence(best + shift) for shift in (-2e-4, 0, 2e-4))
        assert abs(1e-4 * (low - high) / (low - 2 * middle + high)) < 1e-5


def test_wrapped_value_of_guinness_and_fuentes():
    circulant = embed(Exponential(1.0, 0.25), Grid((64, 64), 1 / (32 * np.sqrt(2))), Wrapped(1.25))
    assert circulant.shape == (80, 80)
    assert circulant.base[63, 0] == pytest.approx(0.228289, abs=1e-6)


@pytest.mark.parametrize("torus", [(7,), (6, 5), (3, 4, 4), (2, 3, 3, 4)])
def test_operator_matches_dense_algebra(torus):
    circulant = embed(Matern(2.0, 0.7, 1.0) + Nugget(0.1), Grid(torus), Wrapped(1))
    matrix = oracles.circulant_matrix(circulant.base)
    x = np.random.default_rng(0).normal(size=torus)
    results = jax.jit(lambda c: (c.matvec(x), c.solve(x), c.logdet(), c.log_prob(x)))(circulant)
    np.testing.assert_allclose(results[0].ravel(), matrix @ x.ravel())
    np.testing.assert_allclose(results[1].ravel(), np.linalg.solve(matrix, x.ravel()))
    np.testing.assert_allclose(results[2], np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(
        results[3], scipy.stats.multivariate_normal(cov=matrix).logpdf(x.ravel())
    )
    oracles.assert_sample_covariance(
        jax.jit(lambda k: circulant.sample(k, 4000))(jax.random.key(0)), matrix
    )
    with pytest.raises(ValueError, match="torus"):
        circulant.matvec(x[..., 1:])


@pytest.mark.parametrize("turned", [False, pytest.param(True, marks=pytest.mark.long)])
def test_log_prob_gradient_under_jit_and_vmap(turned):
    z = np.random.default_rng(1).normal(size=(20, 18))

    @jax.jit
    def log_prob(p):
        cov = Matern(p[0], (p[1], p[2]), p[3], angle=p[5] if turned else 0.0) + Nugget(p[4])
        return embed(cov, Grid(z.shape), Wrapped(1)).log_prob(z)

    points = jnp.array([[2.0, 3.0, 1.5, 0.8, 0.1, 0.4], [1.0, 0.5, 2.0, 2.5, 0.5, -1.0]])
    expected = [oracles.finite_gradient(log_prob, point) for point in points]
    gradients = jax.jit(jax.vmap(jax.grad(log_prob)))(points)
    np.testing.assert_allclose(gradients, expected, rtol=1e-5, atol=1e-5)
