"""Every entry of the manual's table of transformations, and the guards behind it."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Exponential

KEY, GRID, TORUS = jax.random.key(0), jaxce.Grid((3, 4)), jaxce.Standard(4.0)
DATA = oracles.draw(oracles.matern_matrix(GRID, 1.0, 1.5), GRID.shape, 0)
NOISE = np.random.default_rng(1).normal(size=TORUS.torus(GRID))
POINTS, DIRECTION = np.array([[1.3, 1.1], [0.7, 1.4]]), np.array([0.6, -0.8])


def conditional(cov):
    return jaxce.condition(cov, GRID, DATA, trend="constant", embedding=TORUS, tolerance=1e-12)


def em_variance(cov):
    model = Exponential(None, cov.range)
    return jaxce.em(KEY, model, GRID, DATA * cov.variance, mean=0.0, neighbours=3).params[
        "variance"
    ]


FUNCTIONS = {
    "simulate": lambda cov: jaxce.simulate(KEY, cov, GRID, 2, embedding=TORUS),
    "simulate_dense": lambda cov: jaxce.simulate_dense(KEY, cov, GRID),
    "field_from_noise": lambda cov: jaxce.field_from_noise(NOISE, cov, GRID),
    "embed": lambda cov: jaxce.embed(cov, GRID, TORUS).log_prob(NOISE),
    "dense_covariance": lambda cov: jaxce.dense_covariance(cov, GRID),
    "condition(...).mean": lambda cov: conditional(cov).mean,
    "condition(...).sample": lambda cov: conditional(cov).sample(KEY, 2),
    "condition(...).sd": lambda cov: conditional(cov).sd(KEY),
    "log_likelihood": lambda cov: jaxce.log_likelihood(KEY, cov, GRID, DATA, neighbours=11),
    "dense_log_likelihood": lambda cov: jaxce.dense_log_likelihood(cov, GRID, DATA),
    "vecchia_log_likelihood": lambda cov: jaxce.vecchia_log_likelihood(
        cov, GRID, DATA, neighbours=3
    ),
    "whittle_log_likelihood": lambda cov: jaxce.whittle_log_likelihood(cov, GRID, DATA),
    "kl_divergence": lambda cov: jaxce.kl_divergence(cov, GRID, jaxce.Wrapped(1.5)),
    "em": em_variance,
}
IN_THE_DEFAULT_SUITE = {("condition(...).sd", "grad"), ("log_likelihood", "grad")}


def table_entries():
    page = (Path(__file__).parent.parent / "docs" / "core.md").read_text()
    section = page.split("## Transformations")[1].split("\n## ")[0]
    header, _, *rows = (
        [cell.strip(" `") for cell in line.split("|")]
        for line in re.findall(r"^\|(.*)\|$", section, re.MULTILINE)
    )
    return [(row[0], *entry) for row in rows for entry in zip(header[1:], row[1:], strict=True)]


@functools.cache
def scalar_function(name):
    """A number that depends on every entry of the result, and its compiled form."""

    def function(point):
        result = FUNCTIONS[name](Exponential(point[0], point[1]))
        return jnp.sum(result.ravel() * np.cos(np.arange(result.size)))

    return function, jax.jit(function)


def finite_hessian(function, point):
    return oracles.finite_gradient(
        lambda p: oracles.finite_gradient(function, p, 1e-3), point, 1e-3
    )


def dense_likelihood(point):
    return oracles.log_likelihood(oracles.matern_matrix(GRID, *point), DATA)


def check_jit(name):
    function, compiled = scalar_function(name)
    # With concrete data em takes other neighbours, and so agrees only to its solver's tolerance.
    tolerance = 1e-4 if name == "em" else 1e-6
    np.testing.assert_allclose(compiled(POINTS[0]), function(POINTS[0]), rtol=tolerance)


def check_vmap(name):
    function, compiled = scalar_function(name)
    expected = [compiled(point) for point in POINTS]
    np.testing.assert_allclose(jax.vmap(function)(POINTS), expected, rtol=1e-6)


def finite_slopes(name):
    # With every earlier cell as a neighbour, the likelihood's gradient has no Monte Carlo error.
    function = dense_likelihood if name == "log_likelihood" else scalar_function(name)[1]
    return oracles.finite_gradient(function, POINTS[0])


def check_grad(name):
    gradient = jax.jit(jax.grad(scalar_function(name)[0]))(POINTS[0])
    np.testing.assert_allclose(gradient, finite_slopes(name), rtol=1e-4, atol=1e-7)


def check_jvp(name):
    change = jax.jvp(scalar_function(name)[0], (POINTS[0],), (DIRECTION,))[1]
    np.testing.assert_allclose(change, finite_slopes(name) @ DIRECTION, rtol=1e-4, atol=1e-7)


def check_hessian(name):
    function, compiled = scalar_function(name)
    for outer in (jax.jacfwd, jax.jacrev):
        if name == "log_likelihood":
            check_random_hessian(outer)
            continue
        hessian = jax.jit(outer(jax.grad(function)))(POINTS[0])
        expected = finite_hessian(compiled, POINTS[0])
        np.testing.assert_allclose(hessian, expected, rtol=1e-3, atol=1e-5)


def check_random_hessian(outer):
    def function(point, key):
        return jaxce.log_likelihood(key, Exponential(*point), GRID, DATA, neighbours=2)

    derivatives = jax.jit(outer(jax.value_and_grad(function)))
    estimates = zip(
        *(derivatives(POINTS[0], key) for key in jax.random.split(KEY, 40)), strict=True
    )
    # The derivative of the value that comes with a gradient must be that gradient.
    exact = finite_slopes("log_likelihood"), finite_hessian(dense_likelihood, POINTS[0])
    for draws, expected in zip(estimates, exact, strict=True):
        error = np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws))
        assert (abs(np.mean(draws, axis=0) - expected) <= 4.5 * error + 1e-4).all()
        assert error.max() < 0.05 * abs(expected).max()


CHECKS = {
    "jit": check_jit,
    "vmap": check_vmap,
    "grad": check_grad,
    "jvp": check_jvp,
    "hessian": check_hessian,
}


def test_the_table_has_an_answer_for_every_function_and_transformation():
    entries = table_entries()
    assert [entry[:2] for entry in entries] == [(f, t) for f in FUNCTIONS for t in CHECKS]
    assert {entry[2] for entry in entries} == {"yes", "no"}


@pytest.mark.parametrize(
    ("name", "transformation", "answer"),
    [
        pytest.param(*entry, marks=[] if entry[:2] in IN_THE_DEFAULT_SUITE else [pytest.mark.long])
        for entry in table_entries()
    ],
)
def test_the_entry_is_true(name, transformation, answer):
    if answer == "yes":
        CHECKS[transformation](name)
    else:
        with pytest.raises(TypeError, match=r"has no derivative.*Differentiate .* instead"):
            CHECKS[transformation](name)


@pytest.mark.long
def test_an_sd_may_be_a_constant_of_a_loss():
    def loss(point, shift):
        given = jaxce.condition(Exponential(*point), GRID, DATA, shift, embedding=TORUS)
        return given.sd(KEY).sum()

    expected = loss(POINTS[0], 0.0)
    held = jax.grad(lambda point: point.sum() * jax.lax.stop_gradient(loss(point, 0.0)))
    np.testing.assert_allclose(jax.jit(held)(POINTS[0]), expected)
    np.testing.assert_allclose(held(POINTS[0]), expected)
    np.testing.assert_allclose(
        jax.grad(lambda shift: shift * loss(POINTS[0], shift))(0.5), expected
    )


def likelihood_with(variance, **options):
    return jaxce.log_likelihood(KEY, Exponential(variance, 1.1), GRID, DATA, **options)


def draws_with(variance, num, error, **options):
    given = jaxce.condition(Exponential(variance, 1.1), GRID, DATA, embedding=TORUS, **options)
    return (given.sample(KEY, num) * jax.lax.stop_gradient(given.sd(KEY, error=error))[None]).sum()


def whittle_with(variance, **options):
    return jaxce.whittle_log_likelihood(Exponential(variance, 1.1), GRID, DATA, **options)


def simulation_with(variance, **options):
    return variance * jaxce.simulate(KEY, Exponential(1.0, 1.1), GRID, **options).sum()


SOLVER = {"tolerance": 1e-5, "max_iterations": 50, "neighbours": 3}


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (likelihood_with, SOLVER | {"probes": 4, "restricted": True}),
        pytest.param(
            draws_with,
            SOLVER | {"num": 2, "error": 0.2, "denoise": True, "preconditioner": "vecchia"},
            marks=pytest.mark.long,
        ),
        pytest.param(whittle_with, {"taper": 0.5, "debiased": True}, marks=pytest.mark.long),
        (simulation_with, {"num": 2, "memory_limit": 1e8, "approximate": False}),
    ],
)
def test_options_may_be_numpy_or_jax_scalars(function, options):
    def gradient(convert):
        given = {k: v if isinstance(v, str) else convert(v) for k, v in options.items()}
        return jax.jit(jax.grad(functools.partial(function, **given)))(1.3)

    expected = gradient(lambda value: value)
    assert np.isfinite(expected)
    for convert in (lambda value: np.asarray(value)[()], jnp.asarray):
        assert gradient(convert) == pytest.approx(expected)


@pytest.mark.long
def test_the_limits_of_a_solve_may_be_traced():
    gradient = jax.jit(jax.grad(functools.partial(likelihood_with, neighbours=2)))
    assert np.isfinite(gradient(1.3, tolerance=1e-6, max_iterations=50))
    assert np.isnan(gradient(1.3, tolerance=1e-6, max_iterations=1))


@pytest.mark.parametrize("options", [{"tolerance": np.nan}, {"max_iterations": np.int64(-1)}])
def test_senseless_limits_are_refused(options):
    with pytest.raises(ValueError, match="one number that is not negative"):
        likelihood_with(1.0, **options)
