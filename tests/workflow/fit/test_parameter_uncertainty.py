"""Maps that are mixed over the covariance's parameters, against dense quadrature."""

import itertools

import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Exponential, Grid, Nugget
from jaxce.estimate.sigma_points import balanced_signs
from jaxce.workflow.fill.mixing import mixed_maps
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.results import Maps

GRID = Grid((12, 12))
ONES = np.ones((GRID.size, 1))
DATA = oracles.draw(oracles.matern_matrix(GRID, 2.0, 3.0), GRID.shape, 0, 0.6)
DATA[:, 8:] = np.nan
GAPS = np.isnan(DATA).ravel()
QUIET = {"method": "dense", "progress": False}


def mixture(covariances, weights):
    """The mean and the sd at the gaps, for these variances and ranges."""
    each = [oracles.kriging(oracles.matern_matrix(GRID, *own), DATA, ONES) for own in covariances]
    mean = np.average([own for own, _ in each], 0, weights)
    variance = np.average([np.diag(c) + (own - mean) ** 2 for own, c in each], 0, weights)
    return mean[GAPS], np.sqrt(variance[GAPS])


@pytest.mark.parametrize("axes", [1, 4, 5, 15, 31])
def test_the_signs_have_the_moments_of_independent_normals(axes):
    signs = balanced_signs(axes)
    assert not signs.sum(axis=0).any()
    np.testing.assert_array_equal(signs.T @ signs, len(signs) * np.eye(axes))


def test_the_variance_is_the_total_and_the_draws_take_turns():
    def maps_for(cov, options, seed):
        level = np.full(1, 1e9 + cov)
        return Maps(level, np.full(1, cov), np.tile(level, (options.draws, 1)))

    maps = mixed_maps(maps_for, 0.0, FillOptions(draws=6, alternatives=(1.0, 2.0, 6.0)), 0)
    np.testing.assert_allclose(maps.mean - 1e9, 3)
    np.testing.assert_allclose(maps.sd**2, (1 + 4 + 36) / 3 + np.var([1, 2, 6]))
    assert sorted(maps.draws[:, 0] - 1e9) == [1, 1, 2, 2, 6, 6]


@pytest.mark.parametrize("keywords", [{"bounds": (-9, None)}, {"method": "whittle"}])
def test_fits_without_a_likelihood_to_measure_it_are_refused(keywords):
    with pytest.raises(ValueError, match="parameter_uncertainty is not available"):
        jaxce.fill(DATA, Exponential(), parameter_uncertainty=True, **keywords)


@pytest.fixture(scope="module")
def fitted():
    return jaxce.fit(DATA, Exponential(), **QUIET)


@pytest.mark.long
def test_predictions_are_near_those_of_the_posterior(fitted):
    lengths, ratios = np.geomspace(0.3, 36, 12), np.geomspace(0.1, 10, 20)
    nodes = [(ratio * length, length) for length, ratio in itertools.product(lengths, ratios)]
    values = [
        oracles.log_likelihood(oracles.matern_matrix(GRID, *x), DATA, ONES, True) for x in nodes
    ]
    # The default priors of ``sample_posterior`` are normal in the logarithms.
    centres, widths = np.log([np.nanvar(DATA), 6**0.5]), [1.5, np.log(24) / 4]
    values = np.array(values) - np.sum(((np.log(nodes) - centres) / widths) ** 2, axis=1) / 2
    mean, sd = mixture(nodes, np.exp(values - values.max()))
    places = oracles.points(GRID.shape)[GAPS]
    plain, mixed = (fitted.predict(places, parameter_uncertainty=own) for own in (False, True))
    errors = [np.abs(out["sd"].values / sd - 1).max() for out in (plain, mixed)]
    assert errors[1] < errors[0] / 2
    assert np.abs((mixed["mean"].values - mean) / sd).max() < 0.1


@pytest.mark.long
def test_a_map_with_its_draws_and_quantiles_is_that_of_the_mixture(fitted, tmp_path):
    options = {"draws": 128, "quantiles": (0.975,), "sd_error": 0.02}
    out = fitted.fill(parameter_uncertainty=True, **options)
    members = [(own.variance, own.range) for own in fitted._uncertainty.alternatives]
    mean, sd = mixture(members, None)
    assert out.attrs["jaxce_mixed_covariances"] == 8
    np.testing.assert_allclose(out.filled.values.ravel()[GAPS], mean, atol=1e-4)
    assert np.sqrt(np.mean((out.sd.values.ravel()[GAPS] / sd - 1) ** 2)) < 0.03
    np.testing.assert_allclose(out.quantiles[0], out.filled + 1.959964 * out.sd, atol=1e-5)
    squares = np.mean(((out.draws.values.reshape(128, -1)[:, GAPS] - mean) / sd) ** 2, axis=1)
    assert abs(squares.mean() - 1) < 4 * squares.std() / 128**0.5
    fitted.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="a saved fit does not hold"):
        jaxce.load(tmp_path / "fit.json").fill(DATA, parameter_uncertainty=True)


@pytest.mark.long
def test_a_known_covariance_has_no_uncertainty_to_add():
    fit = jaxce.fit(DATA, Exponential(2.0, 3.0) + Nugget(0.1), progress=False)
    assert fit.fill(parameter_uncertainty=True).identical(fit.fill())
