"""A covariance with its own operator and sampler, defined outside the package."""

import equinox as eqx
import jax
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Exponential, Grid, Nugget
from jaxce.operators.builder import grid_operator


class ScaledMatrix(eqx.Module):
    plain: object
    scale: jax.Array

    def matvec(self, columns):
        return self.scale[:, None] * self.plain.matvec(self.scale[:, None] * columns)

    def block(self, cells):
        scale = self.scale[cells]
        return scale[..., :, None] * self.plain.block(cells) * scale[..., None, :]


class ScaledDraws(eqx.Module):
    plain: object
    scale: jax.Array

    def sample(self, key, num):
        return self.scale[None] * self.plain.sample(key, num)


class Scaled(jaxce.Covariance):
    base: jaxce.Covariance
    scale: np.ndarray

    def inner(self):
        return (self.base,)

    def with_inner(self, inner):
        return Scaled(*inner, self.scale)

    def operator(self, builder):
        return ScaledMatrix(self.base.operator(builder), self.scale.ravel())

    def sampler(self, builder):
        return ScaledDraws(self.base.sampler(builder), self.scale)


GRID = Grid(120)
SCALE = np.exp(np.linspace(-1, 1, GRID.size))
ONES = np.ones((GRID.size, 1))


def matrix_at(params):
    variance, length, nugget = params
    plain = oracles.matern_matrix(GRID, variance, length)
    return SCALE[:, None] * plain * SCALE + nugget * np.eye(GRID.size)


TRUTH = [2.0, 5.0, 0.3]
KNOWN = Scaled(Exponential(2.0, 5.0), SCALE) + Nugget(0.3)
DATA = 4 + oracles.draw(matrix_at(TRUTH), GRID.shape, 0, 0.2)


def test_it_is_fitted_and_filled_as_dense_algebra_does():
    fit = jaxce.fit(DATA, Scaled(Exponential(), SCALE) + Nugget(), progress=False)
    best, value, errors = oracles.dense_maximum(matrix_at, TRUTH, DATA, ONES)
    found = [fit.params[name] for name in ("variance", "range", "nugget")]
    assert fit.converged and (abs(found - best) < 0.1 * errors).all()
    assert fit.log_likelihood == pytest.approx(value, abs=0.02)

    out = fit.fill(draws=1600, denoise=True, sd_error=0.02)
    mean, covariance = oracles.kriging(matrix_at(found), DATA, ONES, found[2])
    np.testing.assert_allclose(out.filled, mean, atol=1e-4)
    assert np.sqrt(np.mean((out.sd / np.sqrt(np.diag(covariance)) - 1) ** 2)) < 0.03
    oracles.assert_sample_covariance(out.draws.values - mean, covariance)


def test_it_adds_to_stationary_terms_which_merge():
    cov = Exponential(1.0, 9.0) + KNOWN + Exponential(0.5, 2.0)
    expected = matrix_at(TRUTH)
    expected += oracles.matern_matrix(GRID, 1.0, 9.0) + oracles.matern_matrix(GRID, 0.5, 2.0)
    np.testing.assert_allclose(jaxce.dense_covariance(cov, GRID), expected, atol=1e-10)
    parts = jax.eval_shape(lambda: grid_operator(cov, GRID)).parts
    assert [type(part).__name__ for part in parts] == ["ScaledMatrix", "Toeplitz"]


def test_what_needs_a_spectrum_refuses_it_by_name():
    free, key = Scaled(Exponential(), SCALE), jax.random.key(0)
    for call in [
        lambda: KNOWN([1.0]),
        lambda: jaxce.embed(KNOWN, GRID, jaxce.Wrapped()),
        lambda: jaxce.em(key, free, GRID, DATA),
        lambda: jaxce.fit(DATA, free, method="whittle"),
        lambda: jaxce.whittle_log_likelihood(KNOWN, GRID, np.zeros(GRID.shape)),
        lambda: jaxce.field_from_noise(np.zeros(240), KNOWN, GRID),
        lambda: jaxce.condition(KNOWN, GRID, DATA, preconditioner="precision"),
        lambda: jaxce.simulate(key, KNOWN * Exponential(1.0, 2.0), GRID),
    ]:
        with pytest.raises(ValueError, match=r"[Aa] Scaled "):
            call()


def test_an_operator_without_its_sampler_is_refused():
    class Half(Exponential):
        def operator(self, builder):
            return ScaledMatrix(builder.stationary(self), SCALE)

    with pytest.raises(TypeError, match="Half must define both"):
        jaxce.simulate(jax.random.key(0), Half(1.0, 2.0), GRID)
