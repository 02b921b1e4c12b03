"""The core's functions on layered models, against dense Kronecker algebra."""

import jax
import jax.numpy as jnp
import layered_oracle as oracle
import numpy as np
import pytest

import jaxce
from jaxce import Constant, Coregional, Exponential, Grid, Nugget, Periodic, Separable, thresholds
from jaxce.estimate.sample import sampled_rows
from jaxce.estimate.unknowns import slots_of, without_redundant_variances
from jaxce.operators.builder import grid_operator
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.fit.screening import starting_model

KEY = jax.random.key(0)


def matrices_of(cov, grid):
    """The model's matrix by its entries, and by its products."""
    operator = grid_operator(cov, grid)
    return operator.block(jnp.arange(grid.size, dtype=jnp.int32)), operator.matvec(
        jnp.eye(grid.size)
    )


def assert_same_matrix(cov, grid, expected):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    for found in jax.jit(matrices_of)(cov, grid):
        np.testing.assert_allclose(found / scale, expected / scale, atol=1e-12)


@pytest.mark.parametrize("case", oracle.CASES)
def test_entries_and_products_are_the_kronecker_sum(case):
    assert_same_matrix(*oracle.CASES[case])


@pytest.mark.parametrize(
    ("times", "dense_layers"),
    [([3.0, 0.0, np.pi, 9.1], 150), ([0.0, 1.0, 2.0, 3.0], 1), ([0.0, 1.0, 4.0, 3.0], 1)],
    ids=["on no lattice", "even, by FFT", "with an absent date, by FFT"],
)
def test_any_times(times, dense_layers, monkeypatch):
    monkeypatch.setattr(thresholds, "DENSE_LAYERS", dense_layers)
    grid = Grid((4, *oracle.SPACE), times=times)
    assert_same_matrix(oracle.dates_model(), grid, oracle.dates_matrix(np.array(times)))


def test_bands_may_be_nested_outside_dates():
    inner = Separable(Exponential(1.0, 3.0), Exponential(1.0, 2.0))
    cov = Separable(Coregional(oracle.AMONG), inner) + oracle.both_model().terms[1]
    assert_same_matrix(cov, oracle.BOTH, oracle.both_matrix())


@pytest.mark.parametrize(
    "case", ["dates", *(pytest.param(name, marks=pytest.mark.long) for name in ("bands", "both"))]
)
def test_draws_have_the_covariance(case):
    cov, grid, expected = oracle.CASES[case]
    count, sds = 3000, np.sqrt(np.diag(expected))
    draws = np.asarray(jaxce.simulate(KEY, cov, grid, count)).reshape(count, -1) / sds
    correlations = expected / np.outer(sds, sds)
    errors = (draws.T @ draws / count - correlations) / np.sqrt((1 + correlations**2) / count)
    assert abs(errors).max() < 5.5


@pytest.mark.long
def test_simulate_under_jit_vmap_and_grad():
    def power(duration):
        cov = Separable(Exponential(1.0, duration) + Constant(0.5), Exponential(1.0, 1.0))
        return jnp.sum(jnp.diff(jaxce.simulate(KEY, cov, oracle.DATES), axis=0) ** 2)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(power)))(
        jnp.array([3 - 1e-4, 3, 3 + 1e-4])
    )
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-4, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("case", oracle.CASES)
def test_likelihood(case):
    cov, grid, matrix = oracle.CASES[case]
    data = oracle.with_gaps(matrix, grid.shape)
    value, info = jaxce.log_likelihood(KEY, cov, grid, data, return_info=True)
    assert abs(value - oracle.log_density(matrix, data)) < 4 * info.error + 1e-6
    assert info.error < 0.2


@pytest.mark.long
def test_likelihood_gradient_under_jit_and_vmap():
    data = oracle.with_gaps(oracle.dates_matrix(), oracle.DATES.shape)

    def value(key, ranges):
        return jaxce.log_likelihood(key, oracle.dates_model(*ranges), oracle.DATES, data)

    def dense(ranges):
        return oracle.log_density(oracle.dates_matrix(oracle.TIMES, *ranges), data)

    ranges, keys = np.array([2.0, 3.0]), jax.random.split(KEY, 8)
    slopes = jax.jit(jax.vmap(jax.grad(value, 1), (0, None)))(keys, ranges)
    expected = [(dense(ranges + h) - dense(ranges - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert np.all(abs(slopes.mean(0) - np.array(expected)) < 5 * slopes.std(0) / 7**0.5 + 1e-5)


@pytest.mark.long
def test_conditional_draws_are_joint():
    cov, grid, matrix = oracle.CASES["dates"]
    data, count = oracle.with_gaps(matrix, grid.shape), 2000
    mean, spread = oracle.krige(matrix, data, np.ones((grid.size, 1)))
    given = jaxce.condition(cov, grid, data, trend="constant")
    np.testing.assert_allclose(given.mean, mean, atol=1e-5)
    gaps = np.isnan(data).ravel()
    errors = (np.asarray(given.sample(KEY, count)) - mean).reshape(count, -1)[:, gaps]
    white = np.linalg.solve(np.linalg.cholesky(spread[np.ix_(gaps, gaps)]), errors.T)
    assert abs(white @ white.T / count - np.eye(gaps.sum())).max() < 5.5 * np.sqrt(2 / count)


@pytest.mark.long
def test_neighbours_keep_the_iterations_few():
    """A lasting pattern under passing weather, with clouds: distance alone needs far more."""
    grid = Grid((12, 30, 30))
    cov = Separable(Constant(1.0) + Exponential(0.3, 4.0), jaxce.Matern(1.0, 3.0, 1.0)) + Nugget(
        1e-3
    )
    clouds = jaxce.simulate(jax.random.key(1), Exponential(1.0, (0.1, 5.0, 5.0)), grid) > 0.3
    data = np.where(clouds, np.nan, jaxce.simulate(KEY, cov, grid))
    own = jaxce.condition(cov, grid, data).info
    nearest = jaxce.condition(cov, grid, data, neighbours=jaxce.find_neighbours(grid, data)).info
    assert own.converged and own.iterations < 0.75 * nearest.iterations


@pytest.mark.long
@pytest.mark.parametrize("listed_sites", [0, 10**6])
def test_sampled_likelihood_has_the_slopes_of_its_value(listed_sites, monkeypatch):
    from jaxce.estimate.composite import maximise_composite

    monkeypatch.setattr(thresholds, "LISTED_LAG_SITES", listed_sites)
    data = oracle.with_gaps(oracle.dates_matrix(), oracle.DATES.shape)
    # The tie joins a parameter across the layers to one within them.
    cov = Separable(Exponential(tie="range") + Constant(), Exponential(tie="range")) + Nugget()
    problem = pose(data, covariance=cov)
    model = starting_model(cov, problem.grid, problem.scenes(), True)
    sample = sampled_rows(model.task, 6000)

    def at(x):
        return maximise_composite(
            model.task,
            x,
            *sample.data(model.task),
            lambda x: sample.linearise(model.task, x),
            max_iterations=1,
            loop=lambda _, step, state: step(state),
        ).best

    steps = 1e-5 * np.eye(len(model.x))
    expected = [(at(model.x + h).value - at(model.x - h).value) / 2e-5 for h in steps]
    np.testing.assert_allclose(at(model.x).score, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("cov", "count"),
    [
        (Separable(Exponential(), Exponential()), 3),
        (Separable(Exponential(1.0), Exponential()), 3),
        (Separable(Coregional(), Exponential() + Nugget()), 8),
        (Separable(Coregional(rank=2), Exponential()), 6),
        (
            Separable(
                Exponential() + Constant(), Separable(Coregional(), Exponential() + Nugget())
            ),
            10,
        ),
    ],
)
def test_only_one_scale_is_free(cov, count):
    grid = oracle.BOTH if cov.layer_axes == 2 else oracle.BANDS
    assert len(slots_of(without_redundant_variances(cov.with_starting_resolution(grid)))) == count


@pytest.mark.parametrize(
    ("cov", "grid", "message"),
    [
        (Exponential(1.0, 2.0), oracle.DATES, "times are uneven"),
        (oracle.bands_model(), oracle.DATES, "3 rows, but there are 5 bands"),
        (Coregional(oracle.AMONG), oracle.BANDS, "goes across the layers"),
        (Periodic(1.0, 7.0, 2.0), oracle.BANDS, "Periodic has one axis"),
        (oracle.dates_model(), Grid(5), "at least 2 axes"),
        (oracle.dates_model(), Grid((5, 4), periodic=True), "cannot be periodic"),
        (Separable(Exponential(1.0, (1.0, 2.0)), Nugget(1.0)), oracle.DATES, "1 axes"),
    ],
)
def test_models_that_do_not_fit_the_grid_are_refused(cov, grid, message):
    with pytest.raises(ValueError, match=message):
        jaxce.dense_covariance(cov, grid)


@pytest.mark.parametrize("times", [[0.0, 0.0], [0.0], [0.0, np.nan], ["a", "b"]])
def test_bad_times_are_refused(times):
    with pytest.raises(ValueError, match="times"):
        Grid((2, 3), times=times)
