import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Cauchy, Exponential, Gaussian, Matern, Nugget, PoweredExponential, Spherical

LAGS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, -2.0], [3.0, 2.0], [9.0, 9.0]])
U = oracles.distance(LAGS, 4.0)
MODELS = {
    "matern": (lambda p: Matern(p[0], p[1], p[2]), oracles.matern(U, 1.3)),
    "exponential": (lambda p: Exponential(p[0], p[1]), np.exp(-U)),
    "gaussian": (lambda p: Gaussian(p[0], p[1]), np.exp(-(U**2))),
    "spherical": (lambda p: Spherical(p[0], p[1]), (U < 1) * (1 - 1.5 * U + 0.5 * U**3)),
    "powered": (lambda p: PoweredExponential(p[0], p[1], p[2]), np.exp(-(U**1.3))),
    "cauchy": (lambda p: Cauchy(*p), (1 + U**1.3) ** (-0.7 / 1.3)),
}
PARAMS = np.array([2.0, 4.0, 1.3, 0.7])


@pytest.mark.parametrize("name", MODELS)
def test_formula_and_gradient_including_lag_zero(name):
    build, correlation = MODELS[name]
    values = jax.jit(lambda p: build(p)(LAGS))
    np.testing.assert_allclose(values(PARAMS), 2 * correlation, atol=1e-13)
    expected = oracles.finite_gradient(values, PARAMS).T
    np.testing.assert_allclose(jax.jit(jax.jacrev(values))(PARAMS), expected, atol=1e-8)
    assert np.isfinite(jax.jit(jax.grad(build(PARAMS)))(jnp.zeros(2))).all()


@pytest.mark.parametrize("count", [50, 5000], ids=["quadrature", "table"])
def test_matern_matches_bessel_at_every_smoothness(count):
    u = np.geomspace(1e-4, 300, count)
    values = jax.jit(lambda v: Matern(1.0, 1.0, v)(u[:, None]))
    slope = jax.jit(jax.grad(lambda v: values(v).sum()))
    for smoothness in (0.05, 0.5, 1.0, 2.5, 10.0, 50.0):
        np.testing.assert_allclose(values(smoothness), oracles.matern(u, smoothness), atol=5e-12)
        expected = oracles.finite_gradient(lambda v: oracles.matern(u, v[0]).sum(), [smoothness])
        np.testing.assert_allclose(slope(smoothness), expected[0], rtol=1e-5)


def test_rotation_and_matrix_agree():
    turned = Exponential(1.0, (8.0, 2.0), angle=np.pi / 6)
    lags = [[3, 2], [3, -2]]
    np.testing.assert_allclose(turned(lags), [0.6285, 0.1963], atol=5e-5)
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    matrix = Exponential(1.0, [[8 * cos, -2 * sin], [8 * sin, 2 * cos]])
    np.testing.assert_allclose(matrix(lags), turned(lags))


def test_sums_products_and_names():
    cov = Exponential(2.0, 4.0) * Gaussian(1.0, 4.0) + Nugget(0.5)
    np.testing.assert_allclose(cov(LAGS), 2 * np.exp(-U - U**2) + 0.5 * (U == 0))
    assert list(cov.params) == ["variance_1", "range_1", "variance_2", "range_2", "nugget"]
    assert list((Matern() + Nugget()).params) == ["variance", "range", "smoothness", "nugget"]
    assert cov.with_params({"nugget": 1.0})([0, 0]) == 3


def test_quasi_matern_is_the_transform_of_its_spectrum():
    cov, size = jaxce.QuasiMatern(2.0, (6.0, 3.0), 0.7), 256
    half = np.sin(np.pi * np.arange(size) / size) ** 2
    base = np.fft.ifft2((1 + 36 * half[:, None] + 9 * half) ** -1.7).real
    lags = np.array([[0, 0], [1, 0], [3, -2], [20, 1], [70, 0]])
    np.testing.assert_allclose(
        jax.jit(cov.__call__)(lags), 2 * base[tuple(lags.T)] / base[0, 0], atol=1e-8
    )
    exact = jaxce.embed(cov, jaxce.Grid((30, 30)), jaxce.Standard(2.0))
    np.testing.assert_allclose(
        np.asarray(exact.base)[:30, :30], 2 * base[:30, :30] / base[0, 0], atol=1e-8
    )


class ByLattice(jaxce.Covariance):
    rho: float = jaxce.parameter(0.5, maximum=1.0)

    def lattice_spectrum(self, frequencies, spacing):
        return jnp.prod(
            (1 - self.rho**2) / (1 - 2 * self.rho * jnp.cos(frequencies) + self.rho**2), -1
        )


class ByFormula(jaxce.Covariance):
    rho: float = jaxce.parameter(0.5, maximum=1.0)

    def covariance(self, lags):
        return self.rho ** jnp.abs(lags).sum(-1)


@pytest.mark.parametrize("family", [ByLattice, ByFormula])
def test_a_users_family_needs_one_method(family):
    grid = jaxce.Grid((5, 4))
    expected = 0.6 ** np.abs(oracles.points((5, 4))[:, None] - oracles.points((5, 4))).sum(-1)
    matrix = jax.jit(jaxce.dense_covariance)(family(0.6), grid)
    np.testing.assert_allclose(matrix, expected, atol=1e-12)
    wrapped = oracles.wrapped_base(lambda h: 0.6 ** np.abs(h).sum(-1), (20, 16))
    base = jaxce.embed(family(0.6), grid, jaxce.Wrapped(4)).base
    np.testing.assert_allclose(base, wrapped, atol=1e-9)


class Overriding(jaxce.Radial):
    def covariance(self, lags):
        return jnp.exp(-jnp.abs(lags).sum(-1))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Matern(rnage=3), TypeError, "rnage"),
        (lambda: Matern(range=-1), ValueError, "range must be positive"),
        (lambda: Matern(range=(None, -1)), ValueError, "range must be positive"),
        (lambda: Matern(variance=np.nan), ValueError, "variance must be finite"),
        (lambda: Matern(smoothness=(1, 2)), ValueError, "one number"),
        (lambda: Matern(range="3"), TypeError, "number or None"),
        (lambda: Matern(range=[[1, 1], [1, 1]]), ValueError, "invertible"),
        (lambda: PoweredExponential(power=2.5), ValueError, "power must be at most 2"),
        (lambda: Overriding(1.0, 1.0), TypeError, "must define correlation"),
        (lambda: Nugget(-1), ValueError, "negative"),
        (lambda: Matern(init={"rnage": 3}), ValueError, "rnage"),
        (lambda: Matern(range=2, init={"range": 3}), ValueError, "fixed"),
        (lambda: Matern(angle=None), ValueError, "single range"),
        (lambda: Matern(1.0)(LAGS), ValueError, "no value for range, smoothness"),
        (lambda: Exponential(1.0, (1, 2, 3))(LAGS), ValueError, "2 axes"),
        (lambda: Spherical(1.0, 1.0)(np.zeros(4)), ValueError, "three dimensions"),
        (lambda: jaxce.Grid((4, 0)), ValueError, "at least one cell"),
        (lambda: jaxce.Grid((4, 4), (1, 1, 1)), ValueError, "3 entries"),
        (lambda: jaxce.Grid((2,) * 5), ValueError, "1 to 4"),
        (lambda: jaxce.Grid(4, -1), ValueError, "positive"),
    ],
)
def test_bad_input_is_refused_at_once(build, error, message):
    with pytest.raises(error, match=message):
        build()
