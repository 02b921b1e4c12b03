import jax
import numpy as np
import optax
import oracles
import pytest
import xarray as xr

import jaxce
from jaxce import Exponential, Grid, em

KEY = jax.random.key(0)
GRID = Grid((16, 14))
DESIGN = np.c_[np.ones(GRID.size), oracles.points(GRID.shape)]
STACK = np.stack(
    [oracles.draw(oracles.matern_matrix(GRID, 2.0, 2.0), GRID.shape, seed) for seed in range(3)]
) + (DESIGN @ [5, 0.2, 0]).reshape(GRID.shape)


def matrix_at(p):
    return oracles.matern_matrix(GRID, *p)


def dense_maximum(data):
    return oracles.dense_maximum(matrix_at, [2, 2], data, DESIGN)


def pair(values):
    return np.stack([values["variance"], values["range"]], axis=-1)


@pytest.mark.long
def test_exact_em_compiles_whole_under_vmap_and_reports_an_honest_error():
    def run(key, data):
        return em(
            key, Exponential(), GRID, data, trend="linear", embedding=jaxce.Cutoff(), neighbours=8
        )

    result = jax.jit(jax.vmap(run))(jax.random.split(KEY, 24), np.tile(STACK, (8, 1, 1)))
    assert result.converged.all()
    assert (pair(result.mc_error) <= 0.2001 * pair(result.stderr)).all()
    best = np.tile([dense_maximum(data)[0] for data in STACK], (8, 1))
    misses = (pair(result.params) - best) / pair(result.mc_error)
    oracles.assert_standard_normal_spread(misses.ravel())
    # The standard errors come from the last E-step, which is one step short of the estimate.
    for scene, data in enumerate(STACK):
        point = pair(result.trace)[scene, int(result.iterations[scene]) - 1]
        information = oracles.average_information(matrix_at, point, data, DESIGN)
        relative = (pair(result.stderr) / pair(result.params))[scene]
        np.testing.assert_allclose(relative**2, np.diag(np.linalg.inv(information)), rtol=0.02)
    np.testing.assert_allclose(result.trace["range"][:, -1], result.params["range"])


def test_any_optimiser_fixed_parameters_and_single_precision():
    data = (STACK[0] - (DESIGN @ [0, 0.2, 0]).reshape(GRID.shape)).astype(np.float32)
    options = {"mean": 5.0, "optimizer": optax.adam(0.05), "neighbours": 8}
    result = em(KEY, Exponential(variance=2.0), GRID, data, **options)
    best = oracles.dense_maximum(lambda p: oracles.matern_matrix(GRID, 2.0, *p), [2], data - 5.0)[0]
    assert result.converged and result.params["variance"] == 2 and list(result.stderr) == ["range"]
    assert result.params["range"].dtype == np.float32
    assert abs(result.params["range"] - best[0]) < 4 * result.mc_error["range"]


def test_invalid_steps_are_backed_off_counted_and_not_passed_as_converged():
    data = oracles.draw(oracles.matern_matrix(GRID, 1.0, 300.0), GRID.shape, 0)
    with pytest.warns(jaxce.ConvergenceWarning) as caught:
        fit = jaxce.fit(
            data, Exponential(), mean=0.0, embedding=jaxce.Standard(2.0), progress=False
        )
    assert fit.method == "em" and not fit.converged and fit.details["invalid_steps"] > 0
    assert any("backed off" in str(warning.message) for warning in caught)
    assert jaxce.embed(fit.covariance, GRID, jaxce.Standard(2.0)).valid


@pytest.mark.parametrize(
    ("cov", "expected"),
    [
        (jaxce.Matern(), [32.4748, 3.90102, 0.858824]),
        pytest.param(jaxce.QuasiMatern(), [34.1905, 8.82827, 0.907514], marks=pytest.mark.long),
        pytest.param(
            jaxce.PoweredExponential(), [36.9510, 5.95967, 1.392260], marks=pytest.mark.long
        ),
    ],
    ids=["matern", "quasi", "powered"],
)
@pytest.mark.long
def test_dense_maxima_of_the_radiation_scene(real_data, cov, expected):
    data = xr.load_dataset(real_data("modis_par_baja.nc")).par
    fit = jaxce.fit(data, cov, mean=float(data.mean()), method="em", progress=False)
    assert fit.converged
    for name, value in zip(fit.params, expected, strict=True):
        assert fit.mc_error[name] <= 0.25 * fit.stderr[name]
        assert abs(fit.params[name] - value) <= 3 * fit.mc_error[name]
