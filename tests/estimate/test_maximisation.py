import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxce.estimate.em.maximisation import ENOUGH, maximise


def gain(step):
    """A concave function with a wall beyond its maximum."""
    value = 90 * step[0] - 20 * step[1] - 60 * jnp.expm1(step[0]) - 50 * step[1] ** 2
    return jnp.where(step[0] < 0.6, value + 10 * step[0] * step[1] - 10 * step[0], -jnp.inf)


@jax.jit
def m_step(upper, information):
    score = jax.grad(gain)(jnp.zeros(2))
    return maximise(gain, -2 * jnp.ones(2), upper, score, information, 1, None)


@pytest.mark.parametrize("upper", [2.0, 0.1])
@pytest.mark.parametrize("curvature", [80.0, 3.0], ids=["right", "overshooting"])
def test_the_m_step_backs_off_and_finds_the_maximum_in_its_box(upper, curvature):
    step, gradient = m_step(jnp.full(2, upper), curvature * jnp.eye(2))
    best = scipy.optimize.minimize(
        lambda x: -float(gain(x)), np.zeros(2), bounds=[(-2, min(upper, 0.5)), (-2, upper)]
    )
    assert step.max() <= upper and gain(step) > -best.fun - 2 * ENOUGH
    np.testing.assert_allclose(gradient, jax.grad(gain)(step), atol=1e-10)
