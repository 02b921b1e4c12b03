"""``error_sd`` in NumPyro models and in ``sample_posterior``, against dense algebra."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from error_oracle import COV, DATA, ERRORS, GAPS, GRID, TRUTH, matrix
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from posterior_oracle import assert_moments, left_out_densities

import jaxce
from jaxce.bayes import ImputationNUTS, observe
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.posterior.checkpoint import run_identity

KEY = jax.random.key(0)


def scaled_errors(data, marginal):
    scale = numpyro.sample("scale", dist.LogNormal().mask(False))
    observe(
        "scene", COV, GRID, data, 20.0, error_sd=scale * np.nan_to_num(ERRORS), marginal=marginal
    )


def test_the_marginal_density_has_errors_that_may_depend_on_sites():
    def density(scale):
        return log_density(scaled_errors, (DATA, True), {}, {"scale": scale})[0]

    def dense(scale):
        return oracles.log_likelihood(matrix(errors=scale * ERRORS), DATA - 20)

    value, slope = jax.jit(jax.value_and_grad(density))(1.5)
    np.testing.assert_allclose(
        [value, slope], [dense(1.5), *oracles.finite_gradient(dense, [1.5])], rtol=1e-6
    )


def test_imputation_refuses_errors_that_depend_on_sites():
    with pytest.raises(ValueError, match=r"depends on the sites \['scale'\].*marginal=True"):
        MCMC(ImputationNUTS(scaled_errors), num_warmup=1, num_samples=1).run(KEY, DATA, False)


def test_a_missing_error_is_refused():
    with pytest.raises(ValueError, match="error_sd is missing"):
        observe("scene", COV, GRID, np.nan_to_num(DATA), error_sd=ERRORS)


def test_a_checkpoint_knows_the_errors():
    runs = [run_identity(pose(DATA, error_sd=own), COV, None) for own in (ERRORS, 2 * ERRORS, 1e4)]
    assert len({run["data"] for run in runs}) == 3


@pytest.mark.long
def test_the_posterior_of_a_variance_and_a_trend_and_its_map():
    covariate = np.sin(np.arange(GRID.size) ** 2.0)
    design, prior = np.column_stack([np.ones(GRID.size), covariate]), dist.Normal(0, 100.0)
    posterior = jaxce.sample_posterior(
        DATA,
        jaxce.Exponential(range=TRUTH[1]),
        error_sd=ERRORS,
        trend={"rough": covariate.reshape(GRID.shape)},
        priors={"variance": dist.LogNormal(1.0, 1.0), "mean": prior, "rough": prior},
        embedding=jaxce.Standard(2.0),
        num_warmup=100,
        num_samples=1500,
        progress=False,
    )
    variances, seen = np.exp(np.linspace(0, 3, 61)), ~GAPS.ravel()
    logs, first, second = [], [], []
    for variance in variances:
        whole = matrix([variance, TRUTH[1]]) + 1e4 * design @ design.T
        cross = np.vstack([1e4 * design[seen].T, whole[~seen][:, seen]])
        weights = np.linalg.solve(whole[np.ix_(seen, seen)], cross.T).T
        means = np.r_[variance, weights @ DATA[~GAPS]]
        spread = np.r_[1e4, 1e4, np.diag(whole)[~seen]] - np.sum(weights * cross, axis=1)
        logs.append(oracles.log_likelihood(whole, DATA) - (np.log(variance) - 1) ** 2 / 2)
        first.append(means)
        second.append(means**2 + np.r_[0, spread])
    mean, square = (np.average(x, 0, np.exp(logs - np.max(logs))) for x in (first, second))
    sd = np.sqrt(square - mean**2)
    for number, name in enumerate(["variance", "mean", "rough"]):
        assert_moments(posterior.samples[name], mean[number], sd[number], least=50)

    out = posterior.fill()
    np.testing.assert_array_equal(out.filled.values[~GAPS], DATA[~GAPS])
    assert (abs(out.filled.values[GAPS] - mean[3:]) < 0.15 * sd[3:]).all()
    np.testing.assert_allclose(out.sd.values[GAPS], sd[3:], rtol=0.07)

    pytest.importorskip("arviz")
    found = posterior.to_arviz(log_likelihood=True, max_draws=4).log_likelihood["scene"][0, 0]
    variance, *trend = (posterior.samples[name][0, 0] for name in ("variance", "mean", "rough"))
    residual, cells = DATA.ravel() - design @ trend, np.flatnonzero(seen)
    expected = left_out_densities(matrix([variance, TRUTH[1]]), residual, cells)
    np.testing.assert_allclose(found, expected, atol=1e-6)
