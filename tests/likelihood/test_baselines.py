import jax
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Exponential, Grid
from jaxce.likelihood.whittle import cosine_taper

GRID = Grid((6, 5))
MATRIX = oracles.matern_matrix(GRID, 2.0, 1.5)
DATA = oracles.draw(MATRIX, GRID.shape, 0)


def test_vecchia_with_all_neighbours_is_exact():
    def dense(p):
        return oracles.log_likelihood(oracles.matern_matrix(GRID, *p[:2]), DATA - p[2])

    def fast(p):
        return jaxce.vecchia_log_likelihood(Exponential(*p[:2]), GRID, DATA, p[2])

    point = np.array([2.0, 1.5, 0.3])
    value, gradient = jax.jit(jax.value_and_grad(fast))(point)
    assert value == pytest.approx(dense(point))
    np.testing.assert_allclose(gradient, oracles.finite_gradient(dense, point), rtol=1e-6)


def test_whittle_is_the_likelihood_of_the_wrapped_covariance():
    base = oracles.wrapped_base(lambda h: 2 * np.exp(-oracles.distance(h, 1.5)), GRID.shape)
    data = np.nan_to_num(DATA)
    value = jax.jit(lambda: jaxce.whittle_log_likelihood(Exponential(2.0, 1.5), GRID, data))()
    assert value == pytest.approx(oracles.log_likelihood(oracles.circulant_matrix(base), data))


def test_debiased_whittle_uses_the_expected_periodogram():
    weights = np.where(np.isnan(DATA), 0, cosine_taper(GRID, 0.5)).ravel()
    weights /= np.sqrt(np.mean(weights**2))
    fourier = np.kron(np.fft.fft(np.eye(6)), np.fft.fft(np.eye(5))) * weights
    expected = np.diag(fourier @ MATRIX @ fourier.conj().T).real / GRID.size
    power = np.abs(fourier @ np.nan_to_num(DATA).ravel()) ** 2 / GRID.size
    total = -np.isfinite(DATA).mean() * np.sum(np.log(2 * np.pi * expected) + power / expected) / 2
    options = {"taper": 0.5, "debiased": True}
    value = jax.jit(
        lambda d: jaxce.whittle_log_likelihood(Exponential(2.0, 1.5), GRID, d, **options)
    )
    assert value(DATA) == pytest.approx(total)


def test_kl_divergence():
    base = oracles.wrapped_base(lambda h: 2 * np.exp(-oracles.distance(h, 1.5)), GRID.shape)
    ratio = np.linalg.solve(oracles.circulant_matrix(base), MATRIX)
    expected = (np.trace(ratio) - GRID.size - np.linalg.slogdet(ratio)[1]) / 2
    value = jax.jit(lambda: jaxce.kl_divergence(Exponential(2.0, 1.5), GRID, jaxce.Wrapped(1)))()
    assert value == pytest.approx(expected, rel=1e-6)
