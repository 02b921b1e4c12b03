"""EM for stacks, against dense Kronecker algebra on the same torus."""

import jax
import kronecker_torus_oracle as dense
import numpy as np
import oracles
import pytest
from kronecker_torus_oracle import BANDS, DATES, EMBEDDING, UNITS

import jaxce
from jaxce import Constant, Coregional, Exponential, Nugget, Separable
from jaxce.embedding.padding import is_padded_enough, needed_padding, torus_with_room
from jaxce.estimate.em.layers import LinearisedLayers
from jaxce.estimate.task import value_and_tangents
from jaxce.layered import blocks
from jaxce.layered.torus import torus_matrix

KEY = jax.random.key(0)


def test_only_space_is_padded_and_for_the_band_that_needs_most():
    grid, long = jaxce.Grid((2, 40, 30)), Exponential(1.0, (4.0, 2.0))
    cov = Separable(Coregional(np.diag([1e6, 0.0])), Exponential(1.0, 0.5) + Constant(0.1))
    cov += Separable(Coregional(np.diag([0.0, 1e-6])), long)
    # exp(-h / range) falls below 0.05 at three ranges.
    assert needed_padding(cov, grid).tolist() == [0, 12, 6]
    torus = torus_with_room(cov, grid)
    assert torus.torus(grid) == (2, 60, 48) and is_padded_enough(cov, grid, torus)
    assert not is_padded_enough(cov, grid, jaxce.Wrapped(shape=(2, 48, 48)))


@pytest.mark.long
def test_the_steps_are_the_dense_ones_for_the_same_draws(monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK_ENTRIES", 60)
    point, share, random = np.array([1.5, 2.0, 1.2]), 0.3, np.random.default_rng(0)

    def circulant(x):
        cov = dense.weather(x[0], x[1]) + Separable(Nugget(0.3), Exponential(1.0, x[2]))
        return torus_matrix(cov, DATES, EMBEDDING)

    def matrix_at(x):
        return dense.weather_matrix(*x[:2]) + np.kron(0.3 * np.eye(3), dense.in_space(x[2]))

    draws, mean, kriged = random.normal(size=(3, 2, 3, *dense.TORUS))
    moved = point * [1.2, 0.8, 1.1]

    @jax.jit
    def results(x, moved):
        model = LinearisedLayers.of(*value_and_tangents(circulant, x), DATES)
        spectra = [model.circulant.transform(each) for each in (draws, mean[:1], kriged)]
        power, scores = model.completed(*spectra, share)
        loss = jax.value_and_grad(lambda y: model.loss(power)(circulant(y))[0])(moved)
        return scores, model.information(), model.changes(spectra[1][0]), *loss

    matrix, slopes = matrix_at(point), oracles.finite_gradient(matrix_at, point)
    inverse, fitted = np.linalg.inv(matrix), matrix @ mean[0].ravel()
    powers = [
        np.outer(fitted, fitted)
        + share * np.outer(draw - smooth, draw - smooth)
        + (1 - share) * (matrix - np.outer(smooth, smooth))
        for draw, smooth in zip(draws.reshape(2, -1), kriged.reshape(2, -1) @ matrix, strict=True)
    ]

    def deviance(x):
        own = matrix_at(x)
        return np.linalg.slogdet(own)[1] + np.trace(np.linalg.solve(own, np.mean(powers, axis=0)))

    relative = inverse @ slopes
    expected = (
        np.einsum("pij,dji->pd", relative @ inverse, powers - matrix) / 2,
        np.einsum("pij,qji->pq", relative, relative) / 2,
        (slopes @ mean[0].ravel()).T[dense.inside(DATES)],
        deviance(moved) - deviance(point),
        oracles.finite_gradient(deviance, moved),
    )
    for found, exact in zip(results(point, moved), expected, strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-6, atol=1e-6)


@pytest.mark.long
def test_a_fit_finds_the_dense_maximum_for_bands_in_unlike_units():
    def matrix_at(p):
        factor = np.array([[p[0], 0], [-p[1], p[2]]]) * UNITS[:, None]
        return dense.on_grid(dense.unlike_bands_matrix(p[3], factor @ factor.T), BANDS)

    truth, design = [1.0, 0.6, 0.8, 1.2], np.kron(np.diag(UNITS), np.ones((30, 1)))
    stack = [oracles.draw(matrix_at(truth), BANDS.shape, seed, 0.2) for seed in range(6)]
    stack = np.array(stack) + 5 * UNITS[None, :, None, None]
    best, _, errors = oracles.dense_maximum_of_stack(matrix_at, truth, stack, design)
    cov = dense.unlike_bands(None, None)
    fit = jaxce.fit(stack, cov, replicates=0, embedding=EMBEDDING, mc_error=0.1, progress=False)
    assert fit.method == "em" and fit.converged
    factor = np.linalg.cholesky(fit.params["matrix_1"]) / UNITS[:, None]
    found = [factor[0, 0], -factor[1, 0], factor[1, 1], fit.params["range_2"]]
    assert (np.abs(found - best) < 4 * 0.1 * errors).all()
    np.testing.assert_allclose(fit.stderr["range_2"], errors[3], rtol=0.25)
    means, mean_errors = oracles.generalised_least_squares(matrix_at(best), stack[0], design)
    assert (np.abs(fit.params["mean"][0] / UNITS - means) < 0.1 * mean_errors).all()


@pytest.mark.long
def test_em_finds_the_dense_maximum_for_uneven_dates_and_bands():
    def matrix_at(p):
        return dense.on_grid(dense.dated_bands_matrix(p[0]), dense.BOTH)

    design = np.kron(np.ones((3, 1)), np.kron(np.eye(2), np.ones((30, 1))))
    data = oracles.draw(matrix_at([2.0]), dense.BOTH.shape, 3)
    data += (design @ [4.0, -7.0]).reshape(data.shape)
    data[1, 0] = np.nan
    (best,), _, (error,) = oracles.dense_maximum(matrix_at, [2.0], data, design)
    cov = dense.dated_bands(None)
    result = jaxce.em(KEY, cov, dense.BOTH, data, embedding=EMBEDDING, mc_error=0.1)
    assert result.converged
    assert abs(result.params["range_1"] - best) < 4 * result.mc_error["range_1"] < 0.5 * error
    means, errors = oracles.generalised_least_squares(matrix_at([best]), data, design)
    assert (np.abs(result.params["mean"] - means) < 0.1 * errors).all()
