"""EM with REML and with replicates, against the dense maximum."""

import numpy as np
import oracles
import pytest

import jaxce

GRID = jaxce.Grid((12, 11))
DESIGN = np.c_[np.ones(GRID.size), oracles.points(GRID.shape) - [5.5, 5.0]]
TRENDS = np.array([[5, 0.2, 0], [-20, 0, 1], [0, -0.5, 0.3]]) @ DESIGN.T
TERMS = ["mean", "slope_0", "slope_1"]


def matrix_at(p):
    return oracles.matern_matrix(GRID, *p)


STACK = TRENDS.reshape(3, *GRID.shape) + np.stack(
    [oracles.draw(matrix_at([2, 2]), GRID.shape, seed, 0.1 + 0.1 * seed) for seed in range(3)]
)


def pair(values):
    return np.array([values["variance"], values["range"]])


@pytest.mark.parametrize(
    ("scenes", "reml"),
    [
        pytest.param(1, True, marks=pytest.mark.long),
        pytest.param(3, False, marks=pytest.mark.long),
        (3, True),
    ],
)
def test_em_finds_the_dense_maximum(scenes, reml):
    stack = STACK[:scenes]
    data, replicates = (stack, 0) if scenes > 1 else (stack[0], None)
    options = {"trend": "linear", "method": "em", "mc_error": 0.03, "max_iterations": 400}
    fit = jaxce.fit(
        data, jaxce.Exponential(), replicates=replicates, reml=reml, progress=False, **options
    )
    best, _, errors = oracles.dense_maximum_of_stack(matrix_at, [2, 2], stack, DESIGN, reml)
    other = oracles.dense_maximum_of_stack(matrix_at, [2, 2], stack, DESIGN, not reml)[0]
    allowed = 4 * pair(fit.mc_error)
    assert (np.abs(other - best) > 2 * allowed).all(), "These data cannot tell REML from ML."
    assert fit.converged and (np.abs(pair(fit.params) - best) < allowed).all()
    np.testing.assert_allclose(pair(fit.stderr), errors, rtol=0.15)

    matrix = matrix_at(pair(fit.params))
    trends = np.array([oracles.generalised_least_squares(matrix, each, DESIGN) for each in stack])
    found, stderr = (
        np.column_stack([np.ravel(each[name]) for name in TERMS])
        for each in (fit.params, fit.stderr)
    )
    assert (np.abs(found - trends[:, 0]) < 0.02 * trends[:, 1]).all()
    np.testing.assert_allclose(stderr, trends[:, 1], rtol=0.03)
