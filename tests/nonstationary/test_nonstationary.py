"""The nonstationary core against the quadrature of its integral."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import nonstationary_oracle as quadrature
import numpy as np
import numpyro
import oracles
import pytest

import jaxce
from jaxce import Exponential, Grid, Matern, Nonstationary, Nugget, Wrapped
from jaxce.likelihood import local_whittle
from jaxce.operators.builder import grid_operator

KEY, NUGGET = jax.random.key(0), 0.05
GRIDS = {1: Grid(24, 0.5), 2: Grid((7, 9), (1.0, 1.5)), 3: Grid((4, 3, 5))}
# Variance, range, smoothness, nugget and angle.
COMPONENTS = {
    1: [(1.0, 0.7, 0.5), (3.0, 2.0, 1.5, 0.2), (0.5, 1.0, 1.0)],
    2: [(1.0, 1.2, 0.5), (3.0, (2.5, 1.2), 1.2)],
    3: [(1.0, 0.6, 0.5), (3.0, 1.0, 1.0)],
}


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def matern(variance, ranges, smoothness, nugget=0.0, angle=0.0):
    family = Matern(variance, ranges, smoothness, angle=angle)
    return family + Nugget(nugget) if nugget else family


@functools.cache
def case(ndim):
    """A model with sharp and blended borders, its grid, its dense matrix and data with gaps."""
    grid, components = GRIDS[ndim], COMPONENTS[ndim]
    place = np.linspace(-0.7, len(components) - 0.3, grid.size).clip(0, len(components) - 1)
    place[::7] = 0
    weights = np.maximum(1 - abs(place - np.arange(len(components))[:, None]), 0)
    weights = weights.reshape(-1, *grid.shape)
    cov = Nonstationary([matern(*each) for each in components], weights) + Nugget(NUGGET)
    matrix = quadrature.matrix(grid, weights, components) + NUGGET * np.eye(grid.size)
    return cov, grid, matrix, oracles.draw(matrix, grid.shape, ndim)


@eqx.filter_jit
def both_ways(cov, grid, embedding=None):
    """The matrix by look-up, and by products."""
    operator = grid_operator(jax.tree.map(jnp.asarray, cov), grid, embedding)
    cells = jnp.arange(grid.size, dtype=jnp.int32)
    return operator.block(cells), operator.matvec(jnp.eye(grid.size))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_entries_and_products(ndim):
    cov, grid, matrix, _ = case(ndim)
    for found in both_ways(cov, grid):
        np.testing.assert_allclose(found, matrix, atol=1e-6)


@pytest.mark.parametrize(("ndim", "denoise"), [(2, True), long(1, False), long(3, False)])
def test_kriging(ndim, denoise):
    cov, grid, matrix, data = case(ndim)
    mean, _ = oracles.kriging(matrix, data, np.ones((grid.size, 1)), NUGGET * denoise)
    found = jaxce.condition(cov, grid, data, trend="constant", denoise=denoise)
    assert found.info.converged
    np.testing.assert_allclose(found.mean.ravel(), mean, atol=1e-5)


@pytest.mark.parametrize("ndim", [2, long(1), long(3)])
def test_likelihood(ndim):
    cov, grid, matrix, data = case(ndim)
    value, info = jaxce.log_likelihood(KEY, cov, grid, data, return_info=True)
    assert info.error < 0.05
    assert abs(value - oracles.log_likelihood(matrix, data)) < 4 * info.error + 1e-5


def test_draws():
    cov, grid, matrix, _ = case(2)
    oracles.assert_sample_covariance(jaxce.simulate(KEY, cov, grid, 3000), matrix)


@pytest.mark.long
def test_gradient_in_a_range_and_in_the_weights():
    _, grid, _, data = case(2)
    height = np.linspace(-1, 1, grid.size).reshape(grid.shape)

    def weights(slope, xp):
        share = 1 / (1 + xp.exp(-slope * height))
        return xp.stack([1 - share, share])

    def fast(x, key):
        components = [Matern(1.0, x[0], 0.5), matern(*COMPONENTS[2][1])]
        return jaxce.log_likelihood(key, Nonstationary(components, weights(x[1], jnp)), grid, data)

    def dense(x):
        components = [(1.0, x[0], 0.5), COMPONENTS[2][1]]
        return oracles.log_likelihood(quadrature.matrix(grid, weights(x[1], np), components), data)

    x, keys = np.array([1.2, 3.0]), jax.random.split(KEY, 8)
    slopes = jax.jit(jax.vmap(jax.grad(fast), (None, 0)))(x, keys)
    error = slopes.std(0, ddof=1) / np.sqrt(len(keys))
    assert np.all(abs(slopes.mean(0) - oracles.finite_gradient(dense, x)) < 5 * error + 1e-4)
    assert np.all(error < 0.01)


@pytest.mark.long
def test_a_sum_with_rotation_a_shared_term_and_noise_per_region():
    cov, grid, _, data = case(2)
    weights, components = cov.terms[0].weights, [(1.0, 1.2, 0.5), (3.0, (2.5, 1.2), 1.2, 0, 0.5)]
    noise = (np.sqrt([0.4, 0.01]) @ weights.reshape(2, -1)) ** 2
    cov = Nonstationary([matern(*each) for each in components], weights) + Exponential(0.5, 6.0)
    cov += Nonstationary([Nugget(0.4), Nugget(0.01)], weights)
    matrix = quadrature.matrix(grid, weights, components) + oracles.matern_matrix(grid, 0.5, 6.0)
    matrix += np.diag(noise)
    np.testing.assert_allclose(jaxce.dense_covariance(cov, grid), matrix, atol=1e-6)
    oracles.assert_sample_covariance(jaxce.simulate(KEY, cov, grid, 3000), matrix)
    mean, covariance = oracles.kriging(matrix, data, nugget_removed=noise)
    found = jaxce.condition(cov, grid, data, denoise=True)
    oracles.assert_sample_covariance(
        found.sample(KEY, 2000).reshape(2000, -1) - mean[None], covariance
    )
    ratios = found.sd(KEY, error=0.03).ravel() / np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.04


@pytest.mark.parametrize(
    ("count", "grid"),
    [(2, Grid(24)), long(1, Grid((6, 8), periodic=(False, True))), long(5, Grid((3, 2, 3, 2)))],
)
def test_equal_components_are_stationary(count, grid):
    plain = Exponential(2.0, {1: 60.0, 2: 3.0, 4: 0.5}[grid.ndim])
    weights = np.random.default_rng(0).dirichlet(np.ones(count), grid.shape)
    found = jaxce.dense_covariance(
        Nonstationary([plain] * count, np.moveaxis(weights, -1, 0)), grid
    )
    np.testing.assert_allclose(found, jaxce.dense_covariance(plain, grid), atol=1e-7)


@pytest.mark.long
def test_a_range_beyond_the_oversampling_is_never_silent():
    cov = Nonstationary([Exponential(1.0, 1e4)], np.ones((1, 8, 8)))
    assert np.isnan(both_ways(cov, Grid((8, 8)))[0]).all()
    with pytest.warns(UserWarning, match="covariance error"):
        jaxce.dense_covariance(cov, Grid((8, 8)))


@pytest.mark.long
def test_products_on_a_torus_that_is_transformed_by_lines():
    grid, random = Grid((130, 140)), np.random.default_rng(0)
    cov = Nonstationary.from_labels(
        [Exponential(1.0, 3.0), Exponential(2.0, (9.0, 2.0))], random.random(grid.shape) < 0.5
    )
    operator = grid_operator(jax.tree.map(jnp.asarray, cov), grid)
    cells = random.choice(grid.size, 200, replace=False).astype(np.int32)
    column = np.zeros((grid.size, 1))
    column[cells, 0] = random.normal(size=len(cells))
    expected = operator.block(jnp.asarray(cells)) @ column[cells]
    np.testing.assert_allclose(operator.matvec(column)[cells], expected, atol=1e-10)


@pytest.mark.long
@pytest.mark.parametrize(("ndim", "sides"), [(1, (64, 4096)), (2, (64, 256)), (3, (24, 64))])
def test_rate_of_theorem_1(ndim, sides):
    """The squared Frobenius error of the sum over the grid's own frequencies is O(n^(1 - 1/d))."""
    squares = []
    for side in sides:
        grid = Grid((side,) * ndim)
        share = (np.indices(grid.shape).mean(0) + 0.5) / side
        cov = Nonstationary([Exponential(1.0, 0.5), Exponential(2.0, 0.8)], [1 - share, share])
        # The mean of |E u|^2 over random signs u is the squared Frobenius norm of E.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (grid.size, 1024 // 8 ** (ndim - 1)))
        coarse, exact = (grid_operator(cov, grid, each) for each in (Wrapped(1), None))
        squares.append(np.sum(np.square(coarse.matvec(signs) - exact.matvec(signs)), 0).mean())
    exponent = np.log(squares[1] / squares[0]) / np.log(sides[1] / sides[0]) / ndim
    assert exponent == pytest.approx(1 - 1 / ndim, abs=0.03)


def test_whittle_with_one_component_is_whittles():
    grid, data = Grid(24), np.random.default_rng(0).normal(size=24)
    cov = Nonstationary([Exponential(2.0, 3.0)], np.ones((1, 24))) + Nugget(NUGGET)
    base = oracles.wrapped_base(lambda h: 2 * np.exp(-abs(h[:, 0]) / 3), grid.shape)
    matrix = oracles.circulant_matrix(base) + NUGGET * np.eye(24)
    found = jaxce.whittle_log_likelihood(cov, grid, data, 0.3)
    assert found == pytest.approx(oracles.log_likelihood(matrix, data - 0.3), abs=1e-7)


def whittle_by_hand(grid, weights, components, data):
    """The value and its log-determinant, for exponential components beside a nugget."""
    cells = oracles.points(grid.shape)

    def root(variance, scale):
        def formula(lags):
            return variance * np.exp(-oracles.distance(lags, scale))

        return np.sqrt(np.fft.fftn(oracles.wrapped_base(formula, grid.shape, images=4)).real)

    transfer = weights.reshape(2, -1).T @ np.array([root(*each).ravel() for each in components])
    factor = transfer * np.exp(2j * np.pi * cells @ (cells / grid.shape).T)
    matrix = (factor @ factor.conj().T).real / grid.size + NUGGET * np.eye(grid.size)
    logdet = np.log(transfer**2 + NUGGET).mean(1).sum()
    square = data.ravel() @ np.linalg.solve(matrix, data.ravel())
    return -(grid.size * np.log(2 * np.pi) + logdet + square) / 2


@pytest.mark.long
def test_whittle_of_a_blend(monkeypatch):
    grid, random = Grid((24, 30)), np.random.default_rng(0)
    share, data = np.linspace(0, 1, grid.size).reshape(grid.shape), random.normal(size=grid.shape)
    weights = np.stack([1 - share, share])

    def fast(scale):
        cov = Nonstationary([Exponential(1.0, 1.0), Exponential(3.0, scale)], weights)
        return jaxce.whittle_log_likelihood(cov + Nugget(NUGGET), grid, data)

    def dense(x):
        return whittle_by_hand(grid, weights, [(1.0, 1.0), (3.0, x[0])], data)

    value, slope = jax.value_and_grad(fast)(4.0)
    assert value == pytest.approx(dense([4.0]), abs=1e-6)
    assert slope == pytest.approx(oracles.finite_gradient(dense, [4.0])[0], rel=1e-4)
    monkeypatch.setattr(local_whittle, "EXACT_TERMS", 0)
    jax.clear_caches()
    assert 0 < abs(fast(4.0) - value) < 1e-4 * grid.size


def transfer(u, w, xp=jnp):
    """A quasi-Matern whose variance, range and smoothness all change."""
    return (1 + u[0]) * (1 + (2 + 2 * u[1]) ** 2 * xp.sum(xp.sin(w / 2) ** 2, 0)) ** -(
        0.7 + u[0] / 3
    )


@pytest.mark.long
def test_a_general_transfer_function():
    grid = GRIDS[2]
    cov, error = jaxce.interpolate_transfer(transfer, grid, tolerance=1e-4)
    assert error <= 1e-4
    places, frequencies = oracles.points(grid.shape) / grid.shape, quadrature.rule(2)[1]
    matrix = quadrature.integrated(grid, np.array([transfer(u, frequencies.T, np) for u in places]))
    for found in jaxce.dense_covariance(cov, grid), both_ways(cov, grid)[1]:
        np.testing.assert_allclose(found, matrix, atol=2 * error * matrix.max())
    with pytest.warns(UserWarning, match="max_components"):
        assert jaxce.interpolate_transfer(transfer, grid, max_components=2).error > 1e-3
    with pytest.raises(ValueError, match="not real"):
        jaxce.interpolate_transfer(lambda u, w: 4 + w[0], grid)
    with pytest.raises(ValueError, match="at least 0"):
        jaxce.interpolate_transfer(lambda u, w: jnp.cos(w[0]), grid)


@pytest.mark.long
def test_single_precision():
    cov, grid, matrix, data = case(2)
    with jax.enable_x64(False):
        found = jaxce.condition(cov, grid, data)
        results = found.mean, found.sample(KEY), jaxce.log_likelihood(KEY, cov, grid, data)
    assert all(each.dtype == np.float32 and np.isfinite(each).all() for each in results)
    np.testing.assert_allclose(found.mean.ravel(), oracles.kriging(matrix, data)[0], atol=5e-3)


@pytest.mark.long
def test_the_latent_field_in_numpyro():
    cov, grid, matrix, _ = case(1)

    def model(counts=None):
        slope = 1.0 if counts is None else numpyro.sample("s", numpyro.distributions.LogNormal())
        own = Nonstationary(cov.terms[0].components, slope * cov.terms[0].weights) + Nugget(NUGGET)
        field = jaxce.bayes.latent_field("noise", own, grid, embedding=Wrapped(4))
        numpyro.deterministic("field", field)
        numpyro.sample("y", numpyro.distributions.Poisson(jnp.exp(field)).to_event(1), obs=counts)

    prior = numpyro.infer.Predictive(model, num_samples=3000)(KEY)
    oracles.assert_sample_covariance(prior["field"], matrix)
    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=100, num_samples=100, progress_bar=False
    )
    chain.run(KEY, np.where(np.arange(grid.size) < 12, 0, 20))
    rates = np.exp(chain.get_samples()["field"]).mean(0)
    assert rates[:8].max() < 1.5 and 15 < rates[15:].min() < 25


def test_bad_models_are_refused():
    cov, grid, _, data = case(2)
    term, two = cov.terms[0], [Exponential(1.0, 2.0)] * 2
    noisy = Nonstationary([two[0] + Nugget(0.1), two[1]], term.weights)
    refusals = {
        r"need \(2, \*grid.shape\)": lambda: Nonstationary(two, np.ones(grid.shape)),
        "must be finite": lambda: Nonstationary(two, term.weights * np.nan),
        "stationary themselves": lambda: Nonstationary([term, term], term.weights),
        "at least 1": lambda: Nonstationary(two, term.weights, oversampling=0.5),
        "3 distinct label": lambda: Nonstationary.from_labels(two, [1, 2, 3]),
        "every cell needs a label": lambda: Nonstationary.from_labels(two, [1, np.nan]),
        "continuous covariate": lambda: Nonstationary.from_labels(two[0], np.arange(50) / 7),
        r"cover \(7, 9\) cells, but the grid has \(9, 7\)": lambda: jaxce.simulate(
            KEY, cov, Grid((9, 7))
        ),
        "not multiplied": lambda: jaxce.simulate(KEY, two[0] * term, grid),
        "takes Wrapped": lambda: jaxce.simulate(KEY, cov, grid, embedding=jaxce.Standard()),
        "Add it outside": lambda: jaxce.condition(noisy, grid, data, denoise=True),
        '"vecchia", not': lambda: jaxce.condition(cov, grid, data, preconditioner="precision"),
        "takes no gaps": lambda: jaxce.whittle_log_likelihood(cov, grid, data),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_methods_that_cannot_serve_say_which_can():
    cov, grid, _, data = case(2)
    for call in (
        lambda: cov([0.0, 1.0]),
        lambda: jaxce.embed(cov, grid),
        lambda: jaxce.embed(cov, grid, Wrapped(2)),
        lambda: jaxce.em(KEY, cov, grid, data),
        lambda: jaxce.fit(data, cov, method="em"),
        lambda: jaxce.fit(data, regions="auto", method="whittle"),
        lambda: jaxce.sample_posterior(data, cov),
        lambda: jaxce.bayes.observe("scene", cov, grid, data),
    ):
        with pytest.raises(ValueError, match=r'needs a stationary.*method="scoring"'):
            call()
