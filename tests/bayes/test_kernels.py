import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from posterior_oracle import (
    DATA,
    EXACT,
    GRID,
    LOG_NORMAL,
    MEAN_SD,
    assert_moments,
    exact_posterior,
)

import jaxce
from jaxce.bayes import ImputationMetropolis, ImputationNUTS, filled_map, observe, paper_priors
from jaxce.bayes.completion import count_directions
from jaxce.bayes.half_orbit import Dynamics, half_orbit, imputed_share, is_due, mirrored_entries
from jaxce.bayes.target import Target

KEY = jax.random.key(0)
GAPS = np.isnan(DATA)


def model(data):
    site = {name: numpyro.sample(name, dist.LogNormal(*p)) for name, p in LOG_NORMAL.items()}
    mean = numpyro.sample("mean", dist.Normal(0, MEAN_SD))
    cov = jaxce.Exponential(site["variance"], site["range"]) + jaxce.Nugget(site["nugget"])
    observe("scene", cov, GRID, data, mean, embedding=EXACT)


def run(kernel, *args, draws, warmup=300, key=KEY, **options):
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, **{"progress_bar": False} | options)
    mcmc.run(key, *args)
    return mcmc


@pytest.fixture(scope="module")
def exact():
    return exact_posterior()


def assert_exact(mcmc, exact):
    for name in [*LOG_NORMAL, "mean"]:
        assert_moments(mcmc.get_samples(group_by_chain=True)[name], *exact[name])


@pytest.mark.filterwarnings("error", "ignore:Some donated buffers")
@pytest.mark.long
def test_vmapped_nuts_chains_match_the_dense_posterior_and_its_map(exact):
    kernel = ImputationNUTS(model, ensemble=3, ensemble_thinning=7)
    mcmc = run(kernel, DATA, draws=2000, num_chains=2, chain_method=jax.vmap)
    assert_exact(mcmc, exact)
    samples = mcmc.get_samples(group_by_chain=True)
    assert {name: x.shape for name, x in samples.items()} == dict.fromkeys(samples, (2, 2000))
    assert not np.isin(samples["mean"][0], samples["mean"][1]).any()
    assert (mcmc.get_extra_fields()["solver_iterations"] > 0).all()
    # This skewed posterior was sampled mostly by half orbits, which all have one length.
    steps = mcmc.get_extra_fields()["num_steps"].reshape(2, -1, 4)
    assert (steps[..., 1:] == steps[:, :1, 1:2]).all() and steps[..., 0].std(axis=1).all()

    filled, (mean, sd) = filled_map(mcmc), exact["gaps"]
    assert filled.num_maps == 4000
    # Given the parameters the maps are independent, and the parameters add little here.
    assert (np.abs(filled.mean[GAPS] - mean) < 5 * sd / np.sqrt(4000)).all()
    np.testing.assert_allclose(filled.sd[GAPS], sd, rtol=5 / np.sqrt(4000))
    np.testing.assert_array_equal(filled.mean[~GAPS], DATA[~GAPS])
    assert (filled.sd[~GAPS] == 0).all()
    assert filled.draws.shape == (6, *GRID.shape)
    assert (filled.draws[:, ~GAPS] == DATA[~GAPS]).all()
    assert len(np.unique(filled.draws[:, GAPS])) == 6 * GAPS.sum()


@pytest.mark.long
def test_metropolis_matches_the_dense_posterior(exact):
    mcmc = run(ImputationMetropolis(model, variance=("variance", "nugget")), DATA, draws=20000)
    assert_exact(mcmc, exact)
    assert 0.2 < mcmc.get_extra_fields()["accept_prob"].mean() < 0.5


def test_metropolis_with_the_papers_priors_has_the_conjugate_posterior():
    priors = paper_priors("stroud")

    def scaled(data):
        mean, variance = (numpyro.sample(name, priors[name]) for name in ("mean", "variance"))
        observe("scene", jaxce.Exponential(variance, 1.5), GRID, data, mean, embedding=EXACT)

    mcmc = run(ImputationMetropolis(scaled), DATA, draws=8000)
    np.testing.assert_allclose(mcmc.get_extra_fields()["accept_prob"], 1, atol=1e-9)
    seen, y = ~GAPS.ravel(), DATA[~GAPS]
    precision = np.linalg.inv(oracles.matern_matrix(GRID, 1.0, 1.5)[np.ix_(seen, seen)])
    level = (precision @ y).sum() / precision.sum()
    variance = (y - level) @ precision @ (y - level) / (len(y) - 3)
    samples = mcmc.get_samples(group_by_chain=True)
    assert_moments(samples["variance"], variance, variance * np.sqrt(2 / (len(y) - 5)))
    assert_moments(samples["mean"], level, np.sqrt(variance / precision.sum()))


@pytest.mark.long
def test_plain_nuts_treats_the_unobserved_cells_as_a_site(exact):
    mcmc = run(NUTS(model), DATA, draws=8000)
    assert mcmc.get_samples()["scene_unobserved"].shape == (8000, 16 * 16 - (~GAPS).sum())
    assert_exact(mcmc, exact)


@pytest.mark.long
def test_two_grids_share_a_regression_and_its_coefficients_mix():
    line, cov = jaxce.Grid(30), jaxce.Exponential(1.0, 1.5)
    other = oracles.draw(oracles.matern_matrix(line, 1.0, 1.5), line.shape, 1)
    rows = np.indices(GRID.shape)[0] + 100.0

    def shared():
        level, slope = numpyro.sample("coefficients", dist.Normal(0, 50).expand([2]))
        observe("plane", cov, GRID, DATA, level + slope * rows, embedding=EXACT)
        observe("line", cov, line, other, slope, embedding=jaxce.Standard(2))

    precision, score = np.eye(2) / 50**2, np.zeros(2)
    designs = np.c_[np.ones(GRID.size), rows.ravel()], np.tile([0.0, 1.0], (30, 1))
    for grid, data, design in zip((GRID, line), (DATA, other), designs, strict=True):
        seen = ~np.isnan(data.ravel())
        matrix = oracles.matern_matrix(grid, 1.0, 1.5)[np.ix_(seen, seen)]
        weights = np.linalg.solve(matrix, design[seen])
        precision, score = (
            precision + design[seen].T @ weights,
            score + data.ravel()[seen] @ weights,
        )
    spread = np.linalg.inv(precision)
    mcmc = run(ImputationNUTS(shared), draws=2000)
    for i in range(2):
        draws = mcmc.get_samples(group_by_chain=True)["coefficients"][..., i]
        assert_moments(draws, (spread @ score)[i], np.sqrt(spread[i, i]), least=600)
    assert filled_map(mcmc, "line").mean.shape == (30,)
    with pytest.raises(ValueError, match="line, plane"):
        filled_map(mcmc)


@pytest.mark.parametrize("longest", [0.31, 0.7, 1.0, 1.9, 5.0])
def test_half_an_orbit_mirrors_the_chosen_entries_of_a_normal_and_renews_the_rest(longest):
    root = np.random.default_rng(0).normal(size=(3, 3))
    hessian, spread = root @ root.T, np.linalg.inv(root @ root.T)
    orbits = [
        half_orbit(Dynamics(p, spread, longest, 1), np.array([0, 2])) for p in jnp.array(root.T)
    ]
    _, inverse_mass, size, steps = orbits[0]
    momenta = np.array([orbit.momentum for orbit in orbits])
    np.testing.assert_allclose(momenta.T @ momenta @ inverse_mass, np.eye(3), atol=1e-9)
    kick, drift = np.eye(6), np.eye(6)
    kick[3:, :3], drift[:3, 3:] = -size / 2 * hessian, size * inverse_mass
    whole = np.linalg.matrix_power(kick @ drift @ kick, int(steps))[:3, :3]
    assert size <= longest
    np.testing.assert_allclose(whole[[0, 2]], -0.95 * np.eye(3)[[0, 2]], atol=0.01)
    assert abs(whole[1, 1]) < 0.3


def test_only_the_covariance_is_mirrored_and_only_if_enough_is_imputed():
    target = Target(model, (DATA,), {})
    assert mirrored_entries(target).tolist() == [
        place for place, name in enumerate(target.shapes) if name != "mean"
    ]
    assert imputed_share(target(jnp.zeros(4))) == pytest.approx(1 - (~GAPS).sum() / 16**2)
    assert is_due(1, 0.8, 0.5)
    assert not (is_due(1, 0.8, 0.1) or is_due(1, 0.1, 0.5) or is_due(-1, 0.8, 0.5))


def test_invalid_embeddings_are_reported_and_keys_matter_on_resuming(monkeypatch):
    # NumPyro compiles every run anew unless it shows its progress bar.
    monkeypatch.delenv("CI", raising=False)
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)

    def reaching():
        scale = numpyro.sample("range", dist.LogNormal(2, 1))
        cov = jaxce.Exponential(1.0, scale)
        observe("scene", cov, GRID, 0.2 * DATA, 0.6, embedding=EXACT)

    mcmc = run(ImputationNUTS(reaching), draws=100, warmup=100, progress_bar=True)
    with pytest.warns(UserWarning, match=r"\d+ of 100 draws met parameters for which"):
        filled_map(mcmc)
    longest = jaxce.Exponential(1.0, mcmc.get_samples()["range"].max())
    assert jaxce.embed(longest, GRID, EXACT).valid
    mcmc.post_warmup_state = mcmc.last_state

    def resume(seed):
        mcmc.run(jax.random.key(seed))
        return np.asarray(mcmc.get_samples()["range"])

    first, again, other = resume(1), resume(1), resume(2)
    np.testing.assert_array_equal(first, again)
    assert np.mean(first == other) < 0.2


@pytest.mark.long
@pytest.mark.parametrize("method", ["sequential", "parallel"])
def test_chains_in_single_precision(method):
    script = f"""
import jax
from posterior_oracle import *
from test_kernels import *
mcmc = run(ImputationNUTS(model), DATA, draws=2500, num_chains=2, chain_method="{method}")
assert mcmc.get_samples()["range"].dtype == "float32" and mcmc.chain_method == "{method}"
assert_exact(mcmc, exact_posterior())
assert filled_map(mcmc).num_maps == 5000
"""
    here = Path(__file__).parent
    paths = os.pathsep.join(map(str, (here, here.parent)))
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.long
def test_more_sites_than_the_dense_metric_takes_and_data_that_depend_on_one(exact):
    def crowded():
        numpyro.sample("others", dist.Normal(0, jnp.linspace(0.1, 10, 80)))
        site = {name: numpyro.sample(name, dist.LogNormal(*p)) for name, p in LOG_NORMAL.items()}
        mean = numpyro.sample("mean", dist.Normal(0, MEAN_SD))
        cov = jaxce.Exponential(site["variance"], site["range"]) + jaxce.Nugget(site["nugget"])
        observe("scene", cov, GRID, jnp.asarray(DATA) - mean, embedding=EXACT)

    with jax.numpy_rank_promotion("allow"):  # NumPyro's own Normal needs it to draw a batch.
        mcmc = run(ImputationNUTS(crowded), draws=5000)
    assert_exact(mcmc, exact)
    assert_moments(mcmc.get_samples(group_by_chain=True)["others"][..., -1], 0, 10)


@pytest.mark.long
def test_a_small_torus_and_failed_solves_are_reported():
    def fixed(cov):
        observe("scene", cov, GRID, DATA, embedding=jaxce.Wrapped(1.25))

    with pytest.warns(UserWarning, match="does not hold the ranges"):
        filled_map(run(ImputationNUTS(fixed), jaxce.Exponential(1.0, 4.0), draws=5, warmup=0))
    mcmc = run(ImputationNUTS(fixed), jaxce.Gaussian(1.0, 6.0), draws=5, warmup=0)
    with pytest.warns(UserWarning) as caught, pytest.raises(ValueError, match="no map"):
        filled_map(mcmc)
    assert "5 of 5 draws had a solve that did not converge" in str(caught[0].message)


@pytest.mark.parametrize(
    ("mean", "directions"),
    [
        (lambda a, b: a, 0),
        (lambda a, b: np.ones(GRID.shape), 0),
        (lambda a, b: b, 7),
        (lambda a, b: a + b, 8),
    ],
)
def test_the_periodogram_serves_wherever_the_mean_allows(mean, directions):
    def varied():
        a, b = numpyro.sample("a", dist.Normal()), numpyro.sample("b", dist.Normal().expand([7]))
        cov = jaxce.Exponential(1.0, numpyro.sample("range", dist.LogNormal()))
        observe("scene", cov, GRID, DATA, mean(a, b))

    assert count_directions(Target(varied, (), {}), "scene") == directions


def plated(data):
    with numpyro.plate("copies", 3):
        observe("scene", jaxce.Exponential(1.0, 1.0), GRID, data)


def discrete(data):
    numpyro.sample("switch", dist.Bernoulli(0.5))
    model(data)


@pytest.mark.parametrize(
    ("kernel", "data", "message"),
    [
        (ImputationMetropolis(plated, mean=None, variance=None), DATA, "outside any plate"),
        (ImputationNUTS(numpyro.handlers.scale(model, 0.5)), DATA, "scale.*marginal=True"),
        (ImputationNUTS(discrete), DATA, "'switch' is discrete"),
        (ImputationNUTS(lambda data: None), DATA, "never calls"),
        (ImputationNUTS(model), DATA.T, "but the grid has"),
        (ImputationNUTS(model), np.where(GAPS, np.inf, DATA), "infinite"),
        (ImputationMetropolis(model, mean="level"), DATA, "mean='level' must name"),
        (ImputationMetropolis(model, variance="mean"), DATA, "any positive value"),
        (ImputationMetropolis(model), DATA, "must be proportional"),
        (
            ImputationNUTS(
                model, init_strategy=init_to_value(values={"range": 1e3, "nugget": 1e-9})
            ),
            DATA,
            "No starting point",
        ),
    ],
)
def test_a_model_that_cannot_be_sampled_is_refused(kernel, data, message):
    with pytest.raises(ValueError, match=message):
        run(kernel, data, draws=1)
