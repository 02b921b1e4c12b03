import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
import scipy.stats
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.util import log_density

import jaxce
from jaxce.bayes import TorusNormal, latent_field, observe, paper_priors

KEY = jax.random.key(0)
GRID = jaxce.Grid((4, 3))


def circulant(scale, shape=(4, 3)):
    """Any positive even spectrum will do, and this one costs no compilation."""
    waves = np.meshgrid(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]), indexing="ij")
    squared = sum(np.sin(np.pi * wave) ** 2 for wave in waves)
    return jaxce.Circulant(1 / (0.2 + scale * squared), np.True_, shape)


def dense(torus):
    axes = range(len(torus.shape))
    return oracles.circulant_matrix(np.fft.irfftn(torus.eigenvalues, torus.shape, axes))


@pytest.mark.parametrize("shape", [(7,), (4, 3), (2, 3, 4), (2, 3, 2, 3)])
def test_log_prob_is_the_dense_one(shape):
    torus, random = circulant(1.0, shape), np.random.default_rng(0)
    loc, value = random.normal(size=(2, *shape))
    expected = scipy.stats.multivariate_normal(loc.ravel(), dense(torus)).logpdf(value.ravel())
    found = jax.jit(lambda field: field.log_prob(value))(TorusNormal(loc, torus))
    np.testing.assert_allclose(found, expected)


def test_batches_of_means_and_of_circulants_broadcast():
    members = [circulant(0.5), circulant(3.0)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    loc = np.arange(3.0).reshape(3, 1, 1, 1)
    field = TorusNormal(loc, batch)
    assert (field.batch_shape, field.event_shape) == ((3, 2), (4, 3))
    draws = np.asarray(jax.jit(lambda: field.sample(KEY, (4000,)))())
    densities = jax.jit(field.log_prob)(draws[:5])
    for j, member in enumerate(members):
        oracles.assert_sample_covariance(draws[:, 2, j] - 2, dense(member))
        normal = scipy.stats.multivariate_normal(np.ones(12), dense(member))
        np.testing.assert_allclose(
            densities[:, 1, j], normal.logpdf(draws[:5, 1, j].reshape(5, -1))
        )
        np.testing.assert_allclose(field.variance[0, j], dense(member)[0, 0])
    with pytest.raises(ValueError, match="does not fit the torus"):
        TorusNormal(np.zeros(5), members[0])


@pytest.mark.parametrize("plate", [1, 2])
@pytest.mark.parametrize("memory", [lambda before: 0.7 * before, lambda before: 0.3])
def test_an_autoregression_by_scan_has_the_dense_density_and_draws(memory, plate):
    torus, start = circulant(1.0), np.zeros((plate, 4, 3))
    fields = np.random.default_rng(0).normal(size=(4, *start.shape))

    def model(fields=None):
        def step(before, field):
            with numpyro.plate("copies", plate), numpyro.handlers.mask(mask=np.ones(plate, bool)):
                now = numpyro.sample("field", TorusNormal(memory(before), torus), obs=field)
            return now, None

        scan(step, start, fields, length=4)

    normal = scipy.stats.multivariate_normal(cov=dense(torus))
    innovations = fields - memory(np.concatenate([start[None], fields[:-1]]))
    found = jax.jit(lambda: log_density(model, (fields,), {}, {})[0])()
    np.testing.assert_allclose(found, normal.logpdf(innovations.reshape(-1, 12)).sum())
    draws = np.asarray(Predictive(model, num_samples=1000)(KEY)["field"])
    assert draws.shape == (1000, *fields.shape)
    oracles.assert_sample_covariance(draws[:, 3, -1] - memory(draws[:, 2, -1]), dense(torus))


def test_entropy_and_divergence_are_the_dense_ones():
    members, loc = [circulant(0.5), circulant(3.0)], np.random.default_rng(0).normal(size=(4, 3))
    p = jax.vmap(lambda own: TorusNormal(1.0, own))(jax.tree.map(lambda *x: np.stack(x), *members))
    q = TorusNormal(loc, circulant(1.0)).expand((3, 1))
    entropy, divergence = jax.jit(lambda p, q: (p.entropy(), dist.kl_divergence(p, q)))(p, q)
    assert (p.batch_shape, q.mean.shape, divergence.shape) == ((2,), (3, 1, 4, 3), (3, 2))
    for j, member in enumerate(members):
        own = dist.MultivariateNormal(np.ones(12), dense(member))
        other = dist.MultivariateNormal(loc.ravel(), dense(circulant(1.0)))
        np.testing.assert_allclose(entropy[j], own.entropy())
        np.testing.assert_allclose(divergence[:, j], dist.kl_divergence(own, other))


def test_one_invalid_member_spoils_only_itself():
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), circulant(1.0), circulant(1.0))
    field = TorusNormal(0.0, jaxce.Circulant(batch.eigenvalues, np.array([True, False]), (4, 3)))
    assert np.isfinite(jax.jit(field.log_prob)(np.zeros((4, 3)))).tolist() == [True, False]
    assert np.isnan(jax.jit(field.sample)(KEY)).all(axis=(1, 2)).tolist() == [False, True]


def test_svi_with_a_torus_guide_finds_the_conjugate_posterior():
    prior, data = circulant(1.0), np.random.default_rng(1).normal(size=(4, 3))

    def model():
        field = numpyro.sample("field", TorusNormal(0.0, prior))
        numpyro.sample("data", dist.Normal(field, 1.0).to_event(2), obs=data)

    def guide():
        scale = numpyro.param("scale", 0.3, constraint=dist.constraints.positive)
        spread = jaxce.Circulant(scale / (1 + 1 / prior.eigenvalues), prior.valid, prior.shape)
        numpyro.sample("field", TorusNormal(numpyro.param("loc", np.zeros((4, 3))), spread))

    svi = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO(64))
    found = jax.jit(lambda: svi.run(KEY, 500, progress_bar=False).params)()
    mean = dense(prior) @ np.linalg.solve(dense(prior) + np.eye(12), data.ravel())
    np.testing.assert_allclose(found["loc"].ravel(), mean, atol=0.1)
    np.testing.assert_allclose(found["scale"], 1, atol=0.1)


def test_predictive_simulates_observed_and_latent_fields():
    cov, embedding = jaxce.Exponential(2.0, 1.0), jaxce.Standard(2)

    def model(data):
        observe("scene", cov, GRID, data, 5.0, embedding=embedding)
        numpyro.deterministic("latent", latent_field("noise", cov, GRID, embedding=embedding))

    predictive = Predictive(model, num_samples=3000)
    draws = jax.jit(lambda: predictive(KEY, None))()
    oracles.assert_sample_covariance(draws["scene"] - 5, oracles.matern_matrix(GRID, 2.0, 1.0))
    oracles.assert_sample_covariance(draws["latent"], oracles.matern_matrix(GRID, 2.0, 1.0))


def test_the_papers_priors():
    x = jnp.array([0.1, 2.0, 30.0])
    stroud, guinness = paper_priors("stroud"), paper_priors("guinness-fuentes")
    for prior in (stroud["range"], guinness["range"], guinness["smoothness"]):
        np.testing.assert_allclose(np.exp(prior.log_prob(x)), 0.5 / (1 + 0.5 * x) ** 2)
    np.testing.assert_allclose(np.exp(stroud["variance"].log_prob(x)), 1 / x)
    np.testing.assert_allclose(np.exp(stroud["smoothness"].log_prob(x)), 1 / 50)
    with pytest.raises(ValueError, match="stroud and guinness-fuentes"):
        paper_priors("jeffreys")
