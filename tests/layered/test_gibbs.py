"""``observe`` and the Gibbs step for stacks, against dense Kronecker algebra."""

import itertools

import jax
import jax.numpy as jnp
import kronecker_torus_oracle as dense
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from kronecker_torus_oracle import CASES, DATES, EMBEDDING
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density
from posterior_oracle import assert_moments

import jaxce
from jaxce import Constant, Exponential, Nugget, Separable, thresholds
from jaxce.bayes import ImputationMetropolis, ImputationNUTS, filled_map, latent_field, observe
from jaxce.layered import blocks
from jaxce.layered.torus import torus_matrix

KEY = jax.random.key(0)
ALL_CASES = ["both", *(pytest.param(name, marks=pytest.mark.long) for name in ("dates", "bands"))]


@pytest.mark.parametrize("case", ALL_CASES)
def test_the_torus_is_the_kronecker_sum(case, monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK_ENTRIES", 60)  # Several chunks, and a padded last one.
    grid, model, matrix_at = CASES[case]
    matrix, shape = matrix_at(1.4), grid.shape[:-2] + dense.TORUS
    field, sds = oracles.draw(matrix, shape, 0, 0), np.sqrt(np.diag(matrix))

    @jax.jit
    def results(point):
        def density(point):
            return torus_matrix(model(point[0]), grid, EMBEDDING).log_prob(point[1] * field)

        torus = torus_matrix(model(point[0]), grid, EMBEDDING)
        entries = torus.on_grid(grid).block(jnp.arange(grid.size, dtype=jnp.int32))
        return (
            *jax.value_and_grad(density)(point),
            torus.matvec(field / sds.reshape(shape)),
            entries,
        )

    def exact(point):
        return oracles.log_likelihood(matrix_at(point[0]), point[1] * field)

    value, gradient, product, entries = results(np.array([1.4, 1.0]))
    np.testing.assert_allclose(value, exact([1.4, 1.0]), rtol=1e-8)
    np.testing.assert_allclose(gradient, oracles.finite_gradient(exact, [1.4, 1.0]), rtol=1e-5)
    np.testing.assert_allclose(product.ravel(), matrix @ (field.ravel() / sds), rtol=1e-6)
    scales = dense.on_grid(np.outer(sds, sds), grid)
    np.testing.assert_allclose(entries / scales, dense.on_grid(matrix, grid) / scales, atol=1e-8)


def test_a_singular_stack_has_no_density_and_no_gradient():
    def density(variance):
        lasting = Separable(Constant(variance), Exponential(1.0, 1.2))
        torus = torus_matrix(lasting, DATES, EMBEDDING)
        return torus.density(torus.statistic(jnp.ones(torus.shape)))

    (value, invalid), slope = jax.jit(jax.value_and_grad(density, has_aux=True))(0.7)
    assert (value, invalid, slope) == (-np.inf, True, 0)


def test_models_without_a_torus_are_refused_with_the_remedy():
    field, grid = Exponential(1.0, 2.0), jaxce.Grid((3, 5, 6))
    varying = jaxce.Nonstationary((field, field), np.full((2, 5, 6), 0.5))
    for cov in (Separable(field, field) + field, Separable(field, varying)):
        with pytest.raises(ValueError, match=r"sum of Nuggets and of Separables.*marginal=True"):
            observe("stack", cov, grid, np.zeros(grid.shape))
    long = jaxce.Grid((thresholds.TORUS_LAYERS + 1, 4))
    cov, data = Separable(Exponential(), field), np.zeros(long.shape)
    for call in (
        lambda: observe("stack", Separable(field, field), long, data),
        lambda: jaxce.em(KEY, cov, long, data),
        lambda: jaxce.sample_posterior(data, cov),
    ):
        with pytest.raises(ValueError, match=r'at most 64 layers.*marginal=True.*"scoring"'):
            call()


@pytest.mark.long
def test_the_marginal_density_takes_a_plate_and_a_range_per_axis_of_space():
    space = jaxce.Grid(dense.SPACE)
    within = oracles.matern_matrix(space, 1.0, (1.0, 2.0))
    matrices = [np.kron(dense.in_time(x), within) + 0.1 * np.eye(DATES.size) for x in (1, 2, 4)]
    data = np.stack([oracles.draw(matrix, DATES.shape, 1) for matrix in matrices])

    def model():
        with numpyro.plate("stacks", 3):
            across = Exponential(1.0, numpyro.sample("duration", dist.Uniform(0.0, 5.0)))
            cov = Separable(across, Exponential(1.0, jnp.array([1.0, 2.0]))) + Nugget(0.1)
            observe("stack", cov, DATES, data, marginal=True)

    value = jax.jit(lambda x: log_density(model, (), {}, {"duration": x})[0])(np.array([1.0, 2, 4]))
    expected = sum(map(oracles.log_likelihood, matrices, data)) - 3 * np.log(5)
    np.testing.assert_allclose(value, expected, rtol=1e-9)


@pytest.mark.long
def test_a_latent_field_and_a_simulated_one_have_the_covariance():
    def model():
        cov = dense.dated_bands(1.4)
        numpyro.deterministic("latent", latent_field("noise", cov, dense.BOTH, embedding=EMBEDDING))
        observe("stack", cov, dense.BOTH, None, embedding=EMBEDDING)

    predictive = Predictive(model, num_samples=1500, return_sites=["latent", "stack"])
    matrix = dense.on_grid(dense.dated_bands_matrix(1.4), dense.BOTH)
    for draws in jax.jit(predictive)(KEY).values():
        oracles.assert_sample_covariance(np.reshape(draws, (1500, -1))[:, ::3], matrix[::3, ::3])


def assert_filled(mcmc, data, mean, sd):
    """The maps are nearly independent, so their errors are a few times ``sd / sqrt(maps)``."""
    filled, gaps = filled_map(mcmc), np.isnan(data)
    assert (np.abs(filled.mean[gaps] - mean) < 6 * sd / np.sqrt(filled.num_maps)).all()
    assert (np.abs(filled.sd[gaps] / sd - 1) < 6 / np.sqrt(2 * filled.num_maps)).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The torus does not hold")
@pytest.mark.parametrize("kernel", [ImputationNUTS, ImputationMetropolis])
def test_chains_have_the_posterior_of_uneven_dates(kernel):
    def matrix_at(log_variance, log_duration):
        matrix = dense.weather_matrix(1.5, np.exp(log_duration))
        return np.exp(log_variance) * dense.on_grid(matrix, DATES)

    data = 2 + oracles.draw(matrix_at(0, 0.5), DATES.shape, 2)
    data[1, :3] = np.nan

    def model():
        variance = numpyro.sample("variance", dist.LogNormal(0, 0.5))
        duration = numpyro.sample("duration", dist.LogNormal(0.5, 0.5))
        passing = Exponential(1.5 * variance, duration), Exponential(1.0, 1.2) + Constant(0.3)
        lasting = Separable(Constant(0.5 * variance), Nugget(0.4))
        cov = Separable(*passing) + lasting + Nugget(0.1 * variance)
        mean = numpyro.sample("mean", dist.Normal(0, 3))
        observe("stack", cov, DATES, data, mean, embedding=EMBEDDING)

    nodes = np.array([*itertools.product(np.linspace(-1, 1, 17), np.linspace(-1.5, 2.5, 17))])
    mean, sd = dense.posterior_by_quadrature(
        matrix_at, nodes, lambda a, b: -2 * (a**2 + (b - 0.5) ** 2), data, np.ones((90, 1)), [3.0]
    )
    count = 1500 if kernel is ImputationNUTS else 14000
    mcmc = MCMC(kernel(model), num_warmup=300, num_samples=count, progress_bar=False)
    mcmc.run(KEY)
    samples = mcmc.get_samples(group_by_chain=True)
    draws = np.log(samples["variance"]), np.log(samples["duration"]), samples["mean"]
    for own in zip(draws, mean, sd, strict=False):
        assert_moments(*own)
    assert_filled(mcmc, data, mean[3:], sd[3:])
