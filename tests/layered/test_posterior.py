"""``sample_posterior`` for stacks."""

import itertools
from dataclasses import replace

import kronecker_torus_oracle as dense
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
import xarray as xr
from kronecker_torus_oracle import BANDS, DATES, EMBEDDING, TIMES, UNITS
from posterior_oracle import assert_moments

import jaxce
from jaxce import Coregional, Exponential, Matern, Nugget, Separable
from jaxce.estimate.start import starting_point
from jaxce.io.run_identity import covariance_identity
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.posterior.checkpoint import run_identity
from jaxce.workflow.posterior.layers import default_covariance, has_bands
from jaxce.workflow.posterior.model import scene_model

QUIET = pytest.mark.filterwarnings("ignore:The torus does not hold", "ignore:.*num_samples")


def bands(seed=0):
    matrix = dense.on_grid(dense.unlike_bands_matrix(1.2), BANDS)
    return oracles.draw(matrix, BANDS.shape, seed, 0.2) + 5 * UNITS[:, None, None]


def dated(values, days=TIMES):
    dates = np.datetime64("2020-01-01") + (days * 1440).round().astype("timedelta64[m]")
    return xr.DataArray(values, {"time": dates.astype("datetime64[ns]")}, ("time", "y", "x"))


def test_only_bands_make_a_stack_unasked():
    labelled = xr.DataArray(bands(), dims=("band", "y", "x"))
    assert has_bands(labelled, None) and has_bands(
        labelled.to_dataset("band").rename({0: "a", 1: "b"}), None
    )
    assert not has_bands(labelled, "band") and not has_bands(labelled[:1], None)
    assert not has_bands(dated(np.zeros(DATES.shape)), None) and not has_bands(bands(), None)
    assert repr(default_covariance(())) == repr(Matern() + Nugget())
    assert [default_covariance(x).layer_axes for x in [("time",), ("time", "band")]] == [1, 2]


def test_a_run_is_known_by_its_times_and_by_how_its_terms_nest():
    a, b, data = Exponential(), Nugget(), np.random.default_rng(0).normal(size=DATES.shape)
    assert covariance_identity(Separable(a + b, a)) != covariance_identity(Separable(a, b + a))
    cov = Separable(a, a)
    # These times have the same median step.
    problems = [
        pose(dated(data, days), covariance=cov) for days in (TIMES, TIMES[-1] - TIMES[::-1])
    ]
    first, second = (run_identity(problem, cov, None)["grid"] for problem in problems)
    assert first != second and np.allclose(first["spacing"], second["spacing"])


def test_the_priors_of_each_band_follow_its_units():
    def spreads(data):
        cov = Separable(Coregional(), Exponential()).with_starting_resolution(BANDS)
        problem = pose(data, covariance=cov)
        unknowns, x = starting_point(cov, BANDS, problem.scenes())
        torus = replace(EMBEDDING, shape=(2, *dense.TORUS))
        model = scene_model(
            problem, problem.scenes(), unknowns, unknowns.values(x), {}, torus, "nuts"
        )
        pivots = [model.priors[f"matrix_1_factor[{n}, {n}]"].base_dist.rate ** -0.5 for n in (0, 1)]
        others = [model.priors[x].scale for x in ("matrix_1_factor[1, 0]", "mean[0]", "mean[1]")]
        return np.array(pivots + others)

    ratios = spreads(bands()) / spreads(bands() / UNITS[:, None, None])
    np.testing.assert_allclose(ratios, UNITS[[0, 1, 1, 0, 1]], rtol=1e-6)


@pytest.mark.long
@QUIET
def test_bands_in_unlike_units_have_the_dense_posterior_and_map():
    def matrix_at(first, below, second):
        factor = np.array([[np.exp(first), 0], [below, np.exp(second)]]) * UNITS[:, None]
        return np.kron(factor @ factor.T, in_space) + np.kron(dense.BAND_NOISE, np.eye(30))

    data, sds, space = bands(), 10 * UNITS, dense.inside(BANDS)[:30]
    in_space = dense.in_space(1.2)[np.ix_(space, space)]
    priors = {f"mean[{n}]": dist.Normal(0.0, sd) for n, sd in enumerate(sds)}
    priors |= {f"matrix_1_factor[{n}, {n}]": dist.LogNormal(np.log(UNITS[n]), 0.3) for n in (0, 1)}
    priors["matrix_1_factor[1, 0]"] = dist.Normal(0.0, 0.3 * UNITS[1])
    mean, sd = dense.posterior_by_quadrature(
        matrix_at,
        np.array([*itertools.product(np.linspace(-1.3, 1.1, 13), repeat=3)]),
        lambda *node: -np.sum(np.square(node)) / (2 * 0.3**2),
        data,
        np.kron(np.eye(2), np.ones((30, 1))),
        sds,
    )
    options = {"num_warmup": 200, "num_samples": 1500, "num_chains": 1, "progress": False}
    labelled, cov = xr.DataArray(data, dims=("band", "y", "x")), dense.unlike_bands(1.2, None)
    post = jaxce.sample_posterior(
        labelled.transpose("y", "x", "band"), cov, priors=priors, embedding=EMBEDDING, **options
    )
    factors = post.samples["matrix_1_factor"]
    np.testing.assert_allclose(post.samples["matrix_1"], factors @ factors.swapaxes(2, 3))
    first, _, below, second = np.reshape(factors / UNITS[:, None], (1, -1, 4)).transpose(2, 0, 1)
    draws = np.log(first), below, np.log(second), *np.moveaxis(post.samples["mean"], -1, 0)
    for own in zip(draws, mean, sd, strict=False):
        assert_moments(*own)
    out, gaps = post.fill().transpose("band", "y", "x"), np.isnan(data)
    assert (np.abs(out.filled.values[gaps] - mean[5:]) < 6 * sd[5:] / np.sqrt(1500)).all()
    np.testing.assert_allclose(out.sd.values[gaps], sd[5:], rtol=6 / np.sqrt(3000))
    assert "2 x 8 x 8" in post.summary() and "mean[1]" in post.summary()
    with pytest.raises(ValueError, match="not one itself"):
        post.averaged_covariance()


@pytest.mark.long
@QUIET
def test_a_checkpoint_of_uneven_dates_resumes_and_land_stays_unfilled(tmp_path):
    data = oracles.draw(dense.on_grid(dense.weather_matrix(1.5, 2.0), DATES), DATES.shape, 0, 0.1)
    data[:, 0, 0] = np.nan

    def run(count, days=TIMES, **options):
        cov = Separable(Exponential(), Exponential(1.0, 0.8)) + Nugget(0.3)
        options |= {"num_warmup": 10, "num_chains": 1, "progress": False}
        return jaxce.sample_posterior(dated(data, days), cov, num_samples=count, **options)

    file = tmp_path / "chains.npz"
    run(10, checkpoint=file)
    resumed, unbroken = run(30, checkpoint=file), run(30)
    np.testing.assert_array_equal(resumed.samples["range_1"], unbroken.samples["range_1"])
    assert resumed.embedding.shape[0] == 3 and np.ptp(resumed.samples["range_1"]) > 0
    with pytest.raises(ValueError, match="differs in its grid"):
        run(30, TIMES[-1] - TIMES[::-1], checkpoint=file)
    with pytest.warns(jaxce.ConvergenceWarning):
        unasked, asked = resumed.fill(), resumed.fill(fill_unseen=True)
    assert np.isnan(unasked.filled).sum() == 3 and np.isfinite(asked.filled).all()
