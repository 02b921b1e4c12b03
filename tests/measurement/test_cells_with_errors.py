"""``error_sd`` in the core, against dense algebra."""

import jax
import numpy as np
import oracles
import pytest
from error_oracle import COV, DATA, ERRORS, GAPS, GRID, ONES, kriged, matrix

import jaxce
from jaxce.measurement.cells_with_errors import error_variances, with_errors
from jaxce.measurement.observations import observe_stack

KEY = jax.random.key(0)


@pytest.mark.long
def test_condition_keeps_the_data_and_has_a_gradient_in_the_errors():
    @jax.jit
    def results(errors):
        def total(scale):
            found = jaxce.condition(COV, GRID, DATA, trend="constant", error_sd=scale * errors)
            return found.mean.sum(), found.mean

        return jax.value_and_grad(total, has_aux=True)(1.0)

    (_, mean), slope = results(np.nan_to_num(ERRORS))
    np.testing.assert_array_equal(mean[~GAPS], DATA[~GAPS])
    np.testing.assert_allclose(mean, kriged()[0], atol=1e-4)
    dense = oracles.finite_gradient(lambda s: kriged(errors=s * ERRORS)[0].sum(), [1.0], 1e-3)
    np.testing.assert_allclose(slope, dense[0], rtol=1e-3)
    assert np.isnan(results(-np.nan_to_num(ERRORS))[0][1][GAPS]).all()


@pytest.mark.long
def test_the_likelihood_and_its_gradient_in_the_errors_under_jit_and_vmap():
    def value(errors):
        return jaxce.log_likelihood(KEY, COV, GRID, DATA, trend="constant", error_sd=errors)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.stack([ERRORS, -ERRORS]))
    assert abs(values[0] - oracles.log_likelihood(matrix(), DATA, ONES)) < 0.05
    assert np.isnan(values[1])

    def dense(logs):
        return oracles.log_likelihood(
            matrix(errors=ERRORS * np.exp(logs).reshape(GRID.shape)), DATA, ONES
        )

    expected = oracles.finite_gradient(dense, np.zeros(GRID.size))
    np.testing.assert_allclose((slopes[0] * np.nan_to_num(ERRORS)).ravel(), expected, atol=0.02)
    assert (slopes[0][GAPS] == 0).all()


def test_each_scene_has_its_own_errors_and_a_trend_that_huge_ones_do_not_spoil():
    data = np.stack([DATA, np.where(ERRORS > 1, 1e9, DATA)])
    errors = np.stack([ERRORS, np.where(ERRORS > 1, 1e9, ERRORS)])
    scenes = with_errors(observe_stack(data, GRID, 0.0, {"mean": np.ones(())}), GRID, data, errors)
    np.testing.assert_array_equal(
        scenes.measurement.noise_variances(), np.nan_to_num(errors).reshape(2, -1) ** 2
    )
    np.testing.assert_allclose(scenes.unmixing[:, 0] * scenes.ordinary, 20, atol=1)


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        (-0.1, "negative at 9. observed"),
        (np.inf, "infinite at"),
        (1e200, "infinite at"),
        (np.ma.masked_all(GRID.shape), "missing at"),
        (np.ones(10), r"shape \(10,\)"),
        (GAPS, "numbers, not bool"),
    ],
)
def test_invalid_errors_are_refused(errors, cause):
    for function in jaxce.condition, jaxce.vecchia_log_likelihood:
        with pytest.raises((ValueError, TypeError), match=f"error_sd .*{cause}"):
            function(COV, GRID, DATA, error_sd=errors)


def test_the_errors_take_the_precision_of_the_data():
    assert error_variances(ERRORS, DATA.astype(np.float32)).dtype == np.float32
