"""Posteriors of several scenes, and under NumPyro's other kernels and guides, by quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
import scipy.special
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, DiscreteHMCGibbs, Trace_ELBO, autoguide
from posterior_oracle import assert_moments, dense_densities, regression_posterior, scenes_of

import jaxce
from jaxce.bayes import ImputationNUTS, filled_map, observe

KEY = jax.random.key(0)
LINE, LINE_TORUS, COV = jaxce.Grid(24), jaxce.Standard(2), jaxce.Exponential(1.0, 1.5)
LINES, MATRIX = scenes_of(LINE, 3), oracles.matern_matrix(LINE, 1.0, 1.5)
GRID = jaxce.Grid((10, 13))
SCENES = scenes_of(GRID, 3) + np.array([1.0, -0.5, 0.2])[:, None, None]


def run(kernel, *args, draws=1500, extra_fields=(), **options):
    mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False, **options)
    mcmc.run(KEY, *args, extra_fields=extra_fields)
    return mcmc


@pytest.mark.long
def test_a_masked_plate_of_regressions_on_a_covariate_that_is_missing_in_the_gaps():
    arviz = pytest.importorskip("arviz")
    height = np.where(np.isnan(LINES), np.nan, np.sin(np.arange(24.0)))
    kept = np.array([True, False, True])

    def model(data):
        with numpyro.plate("days", 3):
            slope = numpyro.sample("slope", dist.Normal(0, 2))
            with handlers.mask(mask=kept), handlers.scope(prefix="a", divider="."):
                observe("line", COV, LINE, data, slope[:, None] * height, embedding=LINE_TORUS)

    extra = ("potential_energy", "energy", "mean_accept_prob", "adapt_state.step_size")
    options = {"num_chains": 2, "chain_method": "vectorized", "extra_fields": extra}
    mcmc = run(ImputationNUTS(model), LINES, draws=800, **options)
    slopes = np.asarray(mcmc.get_samples(group_by_chain=True)["slope"])
    assert not np.isin(slopes[0], slopes[1]).any()
    for day in (0, 2):
        mean, sd = regression_posterior(MATRIX, LINES[day], height[day][:, None], 2.0)
        assert_moments(slopes[..., day], mean[0], sd[0], least=400)
    assert_moments(slopes[..., 1], 0, 2)
    np.testing.assert_array_equal(filled_map(mcmc, "a.line").mean[kept], LINES[kept])

    fields = mcmc.get_extra_fields(group_by_chain=True)
    assert (fields["energy"] > fields["potential_energy"]).all()
    np.testing.assert_allclose(fields["mean_accept_prob"][:, -1], fields["accept_prob"].mean(1))
    exported = arviz.from_numpyro(mcmc, log_likelihood=True)
    np.testing.assert_array_equal(exported.observed_data["a.line"], LINES)
    expected = dense_densities(LINE, LINES, 1.0, 1.5, slopes[1, 7][:, None] * height)
    np.testing.assert_allclose(exported.log_likelihood["a.line"][1, 7], expected * kept)


def test_a_chain_resumed_on_other_data_has_their_map():
    def model(data):
        observe("line", COV, LINE, data, embedding=LINE_TORUS)

    def conditioned(data):
        handlers.condition(model, {"line": data})(None)

    mcmc = run(ImputationNUTS(conditioned), LINES[0], draws=500, jit_model_args=True)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, 5 + LINES[1])
    filled, (mean, spread) = filled_map(mcmc), oracles.kriging(MATRIX, 5 + LINES[1])
    assert filled.num_maps == 500
    assert (np.abs(filled.mean - mean) < 1e-9 + 4 * np.sqrt(np.abs(np.diag(spread)) / 500)).all()
    with pytest.raises(ValueError, match="no extra field 'z_grad'"):
        mcmc.run(KEY, LINES[0], extra_fields=("z_grad",))


@pytest.mark.long
def test_scenes_in_a_scan_with_a_level_that_walks():
    def model():
        def step(before, data):
            level = numpyro.sample("level", dist.Normal(before, 0.5))
            numpyro.sample("idle", dist.LogNormal(0, 0.5))
            observe("line", COV, LINE, data, level, embedding=LINE_TORUS)
            return level, None

        scan(step, 0.0, LINES)

    mcmc = run(ImputationNUTS(model))
    walk = np.tril(np.ones((3, 3)))
    levels = 0.25 * walk @ walk.T
    cross = np.kron(levels, np.ones(24))
    matrix = np.kron(np.eye(3), MATRIX) + np.kron(levels, np.ones((24, 24)))
    mean, spread = oracles.kriging(
        np.block([[levels, cross], [cross.T, matrix]]), np.r_[np.full(3, np.nan), LINES.ravel()]
    )
    samples = mcmc.get_samples(group_by_chain=True)
    for day in range(3):
        assert_moments(samples["level"][..., day], mean[day], np.sqrt(spread[day, day]))
    assert_moments(np.log(samples["idle"][..., 1]), 0, 0.5)
    np.testing.assert_allclose(filled_map(mcmc).mean.ravel(), mean[3:], atol=0.15)


@pytest.mark.long
@pytest.mark.parametrize("marginal", [True, False])
def test_a_discrete_choice_of_the_range(marginal):
    choices = np.array([1.2, 1.6])

    def model():
        scale = jnp.asarray(choices)[numpyro.sample("choice", dist.Bernoulli(0.5))]
        with numpyro.plate("days", 3):
            level = numpyro.sample("level", dist.Normal())[:, None]
            cov = jaxce.Exponential(1.0, scale)
            observe("line", cov, LINE, LINES, level, marginal=marginal, embedding=LINE_TORUS)

    matrices = [oracles.matern_matrix(LINE, 1.0, scale) + 1 for scale in choices]
    logs = [sum(oracles.log_likelihood(matrix, line) for line in LINES) for matrix in matrices]
    chance = scipy.special.softmax(logs)[1]
    mcmc = run(DiscreteHMCGibbs(NUTS(model)), draws=4000)
    draws = mcmc.get_samples(group_by_chain=True)["choice"]
    assert_moments(draws.astype(float), chance, np.sqrt(chance * (1 - chance)), least=100)


def hierarchy(**options):
    variance = numpyro.sample("variance", dist.LogNormal(0, 0.5))
    with numpyro.plate("days", 3):
        scale = numpyro.sample("range", dist.LogNormal(0.3, 0.25))
        level = numpyro.sample("level", dist.Normal(0, 2))
        cov = jaxce.Exponential(variance, scale)
        observe("scene", cov, GRID, SCENES, level[:, None, None], **options)


@functools.cache
def hierarchy_by_quadrature():
    """Means and sds of the log variance, the three log ranges and the three levels."""
    nodes = np.linspace(-5, 5, 61)
    log_variances, log_ranges = 0.2 * nodes, 0.3 + 0.25 * nodes
    logs, first, second = np.zeros((3, 3, 61, 61))
    for j, log_range in enumerate(log_ranges):
        correlation = oracles.matern_matrix(GRID, 1.0, np.exp(log_range))
        for i, day in np.ndindex(61, 3):
            matrix = np.exp(log_variances[i]) * correlation
            logs[day, i, j] = oracles.log_likelihood(matrix + 4, SCENES[day]) - nodes[j] ** 2 / 2
            mean, sd = regression_posterior(matrix, SCENES[day], np.ones((GRID.size, 1)), 2.0)
            first[day, i, j], second[day, i, j] = mean[0], mean[0] ** 2 + sd[0] ** 2
    # Given the variance, the scenes are independent.
    shared = scipy.special.logsumexp(logs, axis=2).sum(axis=0) - (log_variances / 0.5) ** 2 / 2
    weights = scipy.special.softmax(logs, axis=2) * scipy.special.softmax(shared)[:, None]
    variance, scale = log_variances[:, None], log_ranges

    def average(*values):
        each = [np.sum(weights * x, axis=(1, 2)) for x in values]
        return np.r_[each[0][0], each[1], each[2]]

    mean = average(variance, scale, first)
    return mean, np.sqrt(average(variance**2, scale**2, second) - mean**2)


def as_columns(samples):
    logs = np.log(samples["variance"])[..., None], np.log(samples["range"])
    return np.concatenate([*logs, samples["level"]], axis=-1)


def compare(label, columns):
    """The largest error of a mean in posterior sds, and the ratios of the sds."""
    mean, sd = hierarchy_by_quadrature()
    rows = columns.reshape(-1, 7)
    error, ratios = np.max(np.abs(rows.mean(axis=0) - mean) / sd), rows.std(axis=0) / sd
    print(f"{label}: means within {error:.3f} sd; sds {ratios.min():.3f} to {ratios.max():.3f}")
    return error, ratios


@pytest.mark.long
def test_vectorised_gibbs_chains_on_three_scenes_match_quadrature():
    model = functools.partial(hierarchy, embedding=jaxce.Standard(shape=(18, 24)))
    mcmc = run(ImputationNUTS(model), draws=2000, num_chains=2, chain_method="vectorized")
    columns = as_columns(mcmc.get_samples(group_by_chain=True))
    compare("Gibbs", columns)
    assert not np.isin(columns[0], columns[1]).any()
    for number, moments in enumerate(zip(*hierarchy_by_quadrature(), strict=True)):
        assert_moments(columns[..., number], *moments)
    assert filled_map(mcmc).mean.shape == SCENES.shape


def variational_draws(kind):
    model = functools.partial(hierarchy, marginal=True)
    guide = kind(model, init_loc_fn=numpyro.infer.init_to_median)
    optimiser = numpyro.optim.Adam(lambda step: 0.03 * 0.998**step)
    result = SVI(model, guide, optimiser, Trace_ELBO()).run(KEY, 2000, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):  # NumPyro's guides need it.
        return as_columns(guide.sample_posterior(KEY, result.params, sample_shape=(20000,)))


@pytest.mark.long
def test_svi_on_three_scenes_matches_quadrature():
    error, ratios = compare("SVI", variational_draws(autoguide.AutoMultivariateNormal))
    # A normal guide leaves out the posterior's slight skew.
    assert error < 0.15
    np.testing.assert_allclose(ratios, 1, atol=0.1)


@pytest.mark.long
def test_the_laplace_guide_has_the_dense_mode_and_curvature():
    centres, spreads = np.repeat([0, 0.3, 0], [1, 3, 3]), np.repeat([0.5, 0.25, 2], [1, 3, 3])

    def log_posterior(x):
        densities = dense_densities(GRID, SCENES, np.exp(x[0]), np.exp(x[1:4]), x[4:, None, None])
        return densities.sum() - np.sum(((x - centres) / spreads) ** 2) / 2

    def slope(x):
        return oracles.finite_gradient(log_posterior, x, 1e-3)

    draws = variational_draws(autoguide.AutoLaplaceApproximation)
    spread = np.linalg.inv(-oracles.finite_gradient(slope, draws.mean(axis=0), 1e-3))
    sds, error = np.sqrt(np.diag(spread)), 4 / np.sqrt(len(draws))
    assert (np.abs(spread @ slope(draws.mean(axis=0))) < error * sds).all()
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=error)
