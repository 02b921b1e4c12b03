"""sample_posterior with its defaults, and the latent field. Each test compiles its own chain."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
import scipy.special
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from posterior_oracle import assert_moments, left_out_densities, regression_posterior, scenes_of

import jaxce
from jaxce.bayes import latent_field
from jaxce.bayes.results import torus_is_short
from jaxce.workflow.posterior import sampling as posterior

pytestmark = pytest.mark.long


def scene(shape, ranges, seed=0, **options):
    return oracles.draw(
        oracles.matern_matrix(jaxce.Grid(shape), 1.0, ranges, **options), shape, seed
    )


def test_the_radiation_scene_has_the_reference_posterior(real_data):
    data = jaxce.read(real_data("modis_par_baja.nc"), variable="par").values
    priors = {"mean": dist.Normal(0, 100), "variance": dist.LogNormal(0, 5)}
    priors |= {"range": dist.LogNormal(2, 2), "smoothness": dist.LogNormal(0, 1)}
    post = jaxce.sample_posterior(
        data, jaxce.Matern(), priors=priors, embedding=jaxce.Wrapped(1.25), num_warmup=150
    )
    assert post.warnings == []
    reference = {"mean": (16.8, 0.65), "variance": (33.1, 2.7)}
    reference |= {"range": (3.97, 0.30), "smoothness": (0.857, 0.021)}
    for name, (mean, sd) in reference.items():
        assert abs(post.samples[name].mean() - mean) < 4 * sd / np.sqrt(post.ess[name])
        assert post.samples[name].std() == pytest.approx(sd, rel=0.15)


@pytest.mark.filterwarnings("ignore::jaxce.ConvergenceWarning")
def test_the_default_priors_follow_the_units_of_the_data_and_the_grid():
    data, cov = scene((24, 20), 2.0, nugget=0.1), jaxce.Exponential() + jaxce.Nugget()
    options = {"trend": "linear", "mask": np.eye(24, 20, dtype=bool), "num_warmup": 200}
    # Left free, one warm-up may by chance enlarge its torus, which mixes five times more slowly.
    options["embedding"] = jaxce.Wrapped(1.5)
    plain = jaxce.sample_posterior(data, cov, **options)
    scaled = jaxce.sample_posterior(300 + 1e-6 * data, cov, spacing=1e4, **options)
    units = {"variance": 1e-12, "nugget": 1e-12, "range": 1e4, "mean": 1e-6, "slope_1": 1e-10}
    for name, unit in units.items():
        one, other = plain.samples[name], (scaled.samples[name] - 300 * (name == "mean")) / unit
        assert scaled.ess[name] > 50
        error = one.std() * np.sqrt(1 / plain.ess[name] + 1 / scaled.ess[name])
        assert abs(one.mean() - other.mean()) < 4 * error
    assert plain.ess["slope_0"] > 800
    assert np.isnan(plain.fill().filled.values).tolist() == options["mask"].tolist()


def test_a_turned_anisotropy_has_one_mode():
    data = scene((36, 36), (3.0, 1.0), angle=np.pi / 4)
    cov = jaxce.Exponential(range=(None, None), angle=None)
    post = jaxce.sample_posterior(data, cov, num_warmup=150, num_samples=600)
    assert post.samples["range"].shape == (2, 600, 2)
    assert max(post.r_hat.values()) < 1.05
    angle = post.samples["angle"]
    assert abs(angle.mean() - np.pi / 4) < 4 * angle.std() < 0.5


@pytest.mark.filterwarnings("ignore::jaxce.ConvergenceWarning")
def test_the_torus_grows_to_hold_the_ranges_or_the_result_names_one_that_does(monkeypatch):
    data, cov, small = scene((200,), 12.0), jaxce.Exponential(), jaxce.Wrapped(shape=216)
    with pytest.warns(UserWarning, match=r"does not hold.*Wrapped\(shape=\(\d+,\)\)"):
        jaxce.sample_posterior(data, cov, embedding=small)
    monkeypatch.setattr(posterior, "first_torus", lambda *_: small)
    grown = jaxce.sample_posterior(data, cov)
    assert grown.embedding.shape[0] > 240
    assert not torus_is_short(grown.statistics["seam_correlation"])
    padding = grown.embedding.shape[0] - 200
    assert np.exp(-padding / np.quantile(grown.samples["range"], 0.95)) < 0.05


def test_the_papers_sampler_with_their_priors_agrees_with_nuts():
    data, cov = scene((20, 20), 1.0, nugget=0.2), jaxce.Exponential() + jaxce.Nugget()
    options = {"priors": "stroud", "embedding": jaxce.Wrapped(1.5)}
    nuts = jaxce.sample_posterior(data, cov, num_samples=2000, **options)
    walk = jaxce.sample_posterior(data, cov, num_samples=10000, method="metropolis", **options)
    for name in nuts.samples:
        below = walk.samples[name] < np.median(nuts.samples[name])
        assert abs(below.mean() - 0.5) < 2 * np.sqrt(1 / nuts.ess[name] + 1 / walk.ess[name])


def test_a_latent_field_has_the_posterior_of_importance_sampling():
    grid, cov = jaxce.Grid((3, 2)), jaxce.Exponential(1.5, 1.5)
    counts, present = np.array([3, 0, 1]), np.array([1, 1, 0])

    def model():
        field = latent_field("noise", cov, grid, embedding=jaxce.Standard(4))
        numpyro.deterministic("field", field)
        numpyro.sample("counts", dist.Poisson(jnp.exp(field[:, 0])), obs=counts)
        numpyro.sample("present", dist.Bernoulli(logits=field[:, 1]), obs=present)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = np.asarray(mcmc.get_samples()["field"]).reshape(1, -1, 6)
    matrix = oracles.matern_matrix(grid, 1.5, 1.5)
    prior = np.random.default_rng(0).multivariate_normal(np.zeros(6), matrix, 10**6)
    rates, logits = prior[:, 0::2], prior[:, 1::2]
    logs = counts * rates - np.exp(rates) + present * logits - np.logaddexp(0, logits)
    expected = np.average(prior, axis=0, weights=np.exp(logs.sum(axis=1)))
    error = draws.std(axis=1) / np.sqrt(effective_sample_size(draws))
    assert (np.abs(draws.mean(axis=1) - expected) < 4 * error).all()


@pytest.mark.filterwarnings("ignore::jaxce.ConvergenceWarning")
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_replicates_share_the_range_and_have_their_own_trends(trend, tmp_path):
    line, prior = jaxce.Grid(40), dist.LogNormal(0.3, 0.3)
    data = scenes_of(line, 4) + np.array([3.0, 0.0, -2.0, 1.0])[:, None]
    data[1] = np.nan
    design = np.c_[np.ones(40), np.arange(40) - 19.5][:, : 1 + (trend == "linear")]
    terms = ["mean", "slope_0"][: design.shape[1]]
    options = {"priors": {"range": prior} | dict.fromkeys(terms, dist.Normal(0, 5))}
    options |= {"trend": trend, "embedding": jaxce.Standard(2), "num_warmup": 200}

    def sample(**more):
        with pytest.warns(UserWarning, match="1 of 4 scenes have too few data"):
            return jaxce.sample_posterior(
                data.T, jaxce.Exponential(1.0), replicates=1, **options | more
            )

    sample(checkpoint=tmp_path / "chains.npz", num_samples=50)
    post = sample(checkpoint=tmp_path / "chains.npz")
    ranges = np.exp(0.3 + 0.3 * np.linspace(-5, 5, 81))
    matrices = [oracles.matern_matrix(line, 1.0, scale) for scale in ranges]
    joint = [matrix + 25 * design @ design.T for matrix in matrices]
    logs = [sum(oracles.log_likelihood(each, data[i]) for i in (0, 2, 3)) for each in joint]
    weights = scipy.special.softmax(logs - np.linspace(-5, 5, 81) ** 2 / 2)
    mean = weights @ ranges
    assert_moments(post.samples["range"], mean, np.sqrt(weights @ ranges**2 - mean**2))
    means, sds = np.swapaxes([regression_posterior(m, data[2], design, 5) for m in matrices], 0, 1)
    spreads = np.sqrt(weights @ (sds**2 + means**2) - (weights @ means) ** 2)
    for term, mean, sd in zip(terms, weights @ means, spreads, strict=True):
        assert_moments(post.samples[term][..., 2], mean, sd)
    assert np.isnan(post.samples["mean"][..., 1]).all() and "mean[3]" in post.summary()

    out, gaps = post.fill(draws=2), np.isnan(data[2])
    expected = weights @ np.array([oracles.kriging(each, data[2])[0] for each in joint])
    errors = (out.filled.values[:, 2] - expected)[gaps] / out.sd.values[gaps, 2]
    assert np.abs(errors).max() < 5 / np.sqrt(2000)
    assert np.isnan(out.draws.values).any(axis=(0, 1)).tolist() == [False, True, False, False]
    exported = post.to_arviz(log_likelihood=True, max_draws=2)
    own = exported.log_likelihood["scene"].sel(cell=4 * np.flatnonzero(~gaps) + 2)[0, 0]
    fitted = design @ [post.samples[term][0, 0, 2] for term in terms]
    matrix = oracles.matern_matrix(line, 1.0, post.samples["range"][0, 0])
    np.testing.assert_allclose(
        own, left_out_densities(matrix, data[2] - fitted, np.flatnonzero(~gaps))
    )


@pytest.mark.filterwarnings("ignore")
def test_arviz_ranks_the_true_covariance_first():
    arviz = pytest.importorskip("arviz")
    data, options = scene((150,), 2.0, smoothness=2.5), {"num_warmup": 100, "num_samples": 200}
    options |= {"embedding": jaxce.Wrapped(2), "mean": 0.0}
    models = {"rough": jaxce.Exponential(), "smooth": jaxce.Matern(smoothness=2.5)}
    posteriors = {
        name: jaxce.sample_posterior(data, cov, **options) for name, cov in models.items()
    }
    table = arviz.compare({name: p.to_arviz(log_likelihood=True) for name, p in posteriors.items()})
    assert table.index.tolist() == ["smooth", "rough"]
