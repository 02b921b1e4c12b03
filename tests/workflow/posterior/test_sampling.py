import copy
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
import xarray as xr
from posterior_oracle import (
    DATA,
    EXACT,
    GRID,
    LOG_NORMAL,
    MEAN_SD,
    assert_moments,
    exact_posterior,
    left_out_densities,
)

import jaxce
from jaxce.bayes import FilledMap
from jaxce.workflow.data import transforms
from jaxce.workflow.posterior import checkpoint as posterior_checkpoint
from jaxce.workflow.posterior.chains import Runner
from jaxce.workflow.posterior.summary import diagnose

GAPS = np.isnan(DATA)
PRIORS = {n: dist.LogNormal(*p) for n, p in LOG_NORMAL.items()} | {"mean": dist.Normal(0, MEAN_SD)}
VERSION_1 = Path(__file__).parents[2] / "fixtures" / "checkpoint-version-1.npz"
SHORT = pytest.mark.filterwarnings("ignore::jaxce.ConvergenceWarning")


def sample(data=DATA, covariance=None, **options):
    """All calls that keep the model, the embedding and the warm-up share one compilation."""
    covariance = covariance or jaxce.Exponential(init={"range": 1.0}) + jaxce.Nugget()
    usual = {"priors": PRIORS, "embedding": EXACT, "num_warmup": 150, "num_samples": 20}
    return jaxce.sample_posterior(data, covariance, progress=False, **usual | options)


def assert_same_draws(one, other):
    for name in one.samples:
        np.testing.assert_array_equal(one.samples[name], other.samples[name])
    xr.testing.assert_identical(one.fill(), other.fill())


@pytest.fixture(scope="module")
def post():
    coordinates = {"y": 7.0 - np.arange(8), "x": np.arange(7.0)}
    return sample(xr.DataArray(DATA, coordinates, name="height"), num_samples=2000)


def test_the_posterior_is_the_dense_one(post):
    assert list(post.samples) == ["variance", "range", "nugget", "mean"]
    for name, draws in post.samples.items():
        assert draws.shape == (2, 2000)
        assert_moments(draws, *exact_posterior()[name])
    assert post.converged
    assert post.warnings == []
    assert f"{post.samples['range'].mean():.5g}" in post.summary()


def test_the_fill_includes_the_parameters_uncertainty(post):
    out, (mean, sd) = post.fill(draws=200, progress=False), exact_posterior()["gaps"]
    assert out.draws.dims == ("draw", "y", "x")
    assert (np.abs(out.filled.values[GAPS] - mean) < 5 * sd / np.sqrt(4000)).all()
    np.testing.assert_allclose(out.sd.values[GAPS], sd, rtol=5 / np.sqrt(4000))
    assert (out.draws.values[:, ~GAPS] == DATA[~GAPS]).all()
    scores = (out.draws.values[:, GAPS] - mean) / sd
    assert (np.abs(scores.mean(axis=0)) < 4 / np.sqrt(200)).all()
    assert (np.abs(scores.std(axis=0) - 1) < 4 / np.sqrt(300)).all()


@pytest.mark.long
def test_the_denoised_fill_is_the_mixture_over_the_draws(post):
    out, parts = post.fill(denoise=True, progress=False), []
    for variance, scale, nugget, mean in np.reshape(list(post.samples.values()), (4, -1)).T[::4]:
        matrix = oracles.matern_matrix(GRID, variance, scale, nugget=nugget)
        fitted, spread = oracles.kriging(matrix, DATA - mean, nugget_removed=nugget)
        parts.append([mean + fitted, np.diag(spread)])
    means, variances = np.swapaxes(parts, 0, 1)
    assert (np.abs(out.filled.values.ravel() - means.mean(0)) < 0.5 * means.std(0)).all()
    np.testing.assert_allclose(out.sd.values.ravel() ** 2, variances.mean(0) + means.var(0), 0.2)


def test_the_averaged_covariance_is_the_mean_of_the_covariances(post):
    cov = post.averaged_covariance(draws=400)
    variance, scale, nugget = (post.samples[name].ravel()[5::10] for name in LOG_NORMAL)
    expected = [np.mean(variance + nugget), np.mean(variance * np.exp(-5 / scale))]
    np.testing.assert_allclose(jax.jit(lambda: cov([[0.0, 0.0], [3.0, 4.0]]))(), expected)
    np.testing.assert_allclose(cov.params["nugget"], nugget.mean())


@pytest.mark.long
def test_the_averaged_covariance_fills(post):
    draws = (post.samples[name].ravel()[200::400] for name in LOG_NORMAL)
    members = [oracles.matern_matrix(GRID, v, r, nugget=n) for v, r, n in zip(*draws, strict=True)]
    out = jaxce.fill(DATA, post.averaged_covariance(10), mean=0.0, draws=1, progress=False)
    expected = oracles.kriging(np.mean(members, axis=0), DATA)[0]
    np.testing.assert_allclose(out.filled.values.ravel(), expected, atol=1e-4)


def test_plots_show_the_draws(post):
    trace, pair = post.plot(), post.plot("pair")
    np.testing.assert_array_equal(trace.axes[2].lines[1].get_ydata(), post.samples["range"][1])
    x, y = pair.axes[4].lines[0].get_data()
    np.testing.assert_array_equal([x, y], [post.samples[n].ravel() for n in ("variance", "range")])
    plt.close("all")


def test_arviz_agrees_with_the_diagnostics(post):
    arviz = pytest.importorskip("arviz")
    exported = post.to_arviz()
    np.testing.assert_array_equal(exported.posterior["range"], post.samples["range"])
    assert exported.sample_stats["diverging"].shape == (2, 2000)
    np.testing.assert_allclose(float(arviz.ess(exported)["range"]), post.ess["range"], rtol=0.05)
    np.testing.assert_allclose(float(arviz.rhat(exported)["range"]), post.r_hat["range"], atol=1e-3)


def test_leave_one_out_densities_are_those_of_dense_refits(post):
    arviz = pytest.importorskip("arviz")
    np.testing.assert_array_equal(post.to_arviz().observed_data["scene"], DATA[~GAPS])
    exported = post.to_arviz(log_likelihood=True, max_draws=400)
    densities = exported.log_likelihood["scene"]
    assert densities.shape == (2, 200, (~GAPS).sum())
    variance, scale, nugget, mean = (float(exported.posterior[n][1, 9]) for n in post.samples)
    matrix = oracles.matern_matrix(GRID, variance, scale, nugget=nugget)
    expected = left_out_densities(matrix, DATA - mean, densities.cell.values)
    np.testing.assert_allclose(densities[1, 9], expected)
    assert float(arviz.loo(exported).se) > 0
    few = post.to_arviz(log_likelihood=True, max_draws=400, max_cells=20).log_likelihood["scene"]
    assert 5 < few.sizes["cell"] <= 20
    np.testing.assert_allclose(few, densities.sel(cell=few.cell))


def test_a_posterior_pickles_fills_silently_and_leaves_gaps_out(post, monkeypatch, capfd):
    monkeypatch.setattr("jaxce.workflow.report.progress.DELAY", 0)
    whole = post.fill()
    assert capfd.readouterr() == ("", "")
    for twin in (pickle.loads(pickle.dumps(post)), copy.deepcopy(post)):
        xr.testing.assert_identical(twin.fill(), whole)
        assert twin.summary() == post.summary()
    filled = FilledMap(whole.filled.values, whole.sd.values, np.zeros((0, 8, 7)), 3)
    np.testing.assert_equal(pickle.loads(pickle.dumps(copy.deepcopy(filled))), filled)
    np.testing.assert_array_equal(post.fill(max_distance=0.5).filled, DATA)
    holes = post.fill(holes_only=True).filled.values
    assert np.isnan(holes[7, 1]) and holes[1, 1] == whole.filled.values[1, 1]


def test_short_or_stuck_chains_are_flagged():
    with pytest.warns(jaxce.ConvergenceWarning) as caught:
        short = sample(num_samples=10)
    assert any("effective draws" in str(each.message) for each in caught)
    assert not short.converged
    assert "Warning: " in short.summary()
    assert diagnose(np.ones((2, 50))) == (np.inf, 0)
    assert diagnose(np.random.default_rng(0).normal(size=(2, 500)) * [[1], [4]])[0] > 1.1


@SHORT
@pytest.mark.parametrize("broken_at", [1, 160])
def test_a_broken_run_resumes_to_the_same_draws(broken_at, tmp_path, monkeypatch):
    advance, path = Runner.advance, tmp_path / "chains"

    def failing(runner, chains, until):
        if chains.sweeps == broken_at:
            raise KeyboardInterrupt
        return advance(runner, chains, min(until, broken_at))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "advance", failing)
        sample(checkpoint=path, seed=3)
    assert np.load(path)["history/values"].shape == (2, broken_at, 4)
    assert_same_draws(sample(checkpoint=path, seed=None), sample(seed=3))
    assert_same_draws(
        sample(checkpoint=path, seed=3, num_samples=90), sample(seed=3, num_samples=90)
    )
    assert not np.isin(sample(seed=4).samples["mean"], sample(seed=3).samples["mean"]).any()
    assert list(tmp_path.iterdir()) == [path]


@SHORT
@pytest.mark.long
def test_a_killed_process_resumes_to_the_same_draws(tmp_path):
    here, path = Path(__file__).parent, tmp_path / "chains.npz"
    script = f"""
import sys
sys.path += {[str(here), str(here.parents[1])]}
from test_sampling import *
posterior_checkpoint.INTERVAL = 0
sample(checkpoint={str(path)!r}, num_samples=10**6)
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not (path.exists() and np.load(path)["state/i"][0] > 200):
            time.sleep(0.05)
        process.kill()
    more = int(np.load(path)["state/i"][0]) + 100
    assert_same_draws(sample(checkpoint=path, num_samples=more), sample(num_samples=more))


@SHORT
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_version_resumes(tmp_path, version):
    path = VERSION_1.with_name(f"checkpoint-version-{version}.npz")
    stored = np.load(path)
    assert f'"version": {version}' in stored["header"].item()
    resumed = sample(checkpoint=shutil.copy(path, tmp_path), num_samples=1500)
    np.testing.assert_array_equal(
        resumed.samples["range"][:, :20], stored["history/values"][:, 150:170, 1]
    )
    assert_moments(resumed.samples["range"], *exact_posterior()["range"])
    # The first release went on to these draws. It had no half orbits, which begin one sweep later.
    np.testing.assert_allclose(resumed.samples["range"][:, 20], [1.08074621, 0.7862016], rtol=1e-6)


@SHORT
def test_checkpoints_outlast_another_repr_and_another_rounding_of_the_logarithm(
    tmp_path, monkeypatch
):
    path = shutil.copy(VERSION_1.with_name("checkpoint-version-1-log.npz"), tmp_path)
    data = (10 * DATA.clip(0.1)).round(2)
    with pytest.raises(ValueError, match="differs in its data"):
        sample(np.where(data == np.nanmax(data), np.nan, data), transform="log", checkpoint=path)
    log = transforms.TRANSFORMS["log"]
    for count, side in [(22, np.inf), (25, -np.inf)]:
        rounded = log._replace(forward=lambda y, side=side: np.nextafter(np.log(y), side))
        monkeypatch.setitem(transforms.TRANSFORMS, "log", rounded)
        monkeypatch.setattr(jaxce.Exponential, "__repr__", lambda cov, count=count: str(count))
        resumed = sample(data, transform="log", checkpoint=path, num_samples=count)
        assert '"version": 3' in np.load(path)["header"].item()
    np.testing.assert_allclose(resumed.samples["range"][:, 20], [1.04301766, 0.73377137], rtol=1e-6)
    with pytest.raises(ValueError, match="differs in its transform"):
        sample(data, transform="sqrt", checkpoint=path)
    with pytest.raises(ValueError, match="differs in its covariance"):
        sample(data, jaxce.Spherical() + jaxce.Nugget(), transform="log", checkpoint=path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.where(np.nanmax(DATA) == DATA, np.nan, DATA)}, "in its data"),
        ({"spacing": 2.0}, "in its grid"),
        ({"trend": "linear"}, "in its trend"),
        ({"covariance": jaxce.Spherical() + jaxce.Nugget()}, "in its covariance"),
        ({"priors": PRIORS | {"range": dist.LogNormal(0.0, 0.31)}}, "in its priors"),
        ({"embedding": None}, "in its embedding"),
        ({"method": "metropolis"}, "in its method"),
        ({"seed": 1, "num_chains": 3}, "in its num_chains and seed"),
        ({"num_samples": 10}, "already holds 20 draws"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(change, message, tmp_path):
    path = Path(shutil.copy(VERSION_1, tmp_path))
    with pytest.raises(ValueError, match=message):
        sample(checkpoint=path, **change)
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_other_files_are_refused_and_kept(tmp_path, monkeypatch):
    path = tmp_path / "chains.npz"
    np.savez(path, header=np.array([{}], object))
    for content in (path.read_bytes(), b"", b"notes", VERSION_1.read_bytes()[:-100]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is no checkpoint"):
            sample(checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(FileNotFoundError, match="no folder"):
        sample(checkpoint=tmp_path / "absent" / "chains.npz")
    monkeypatch.setattr(posterior_checkpoint, "VERSION", 0)
    with pytest.raises(ValueError, match="later release"):
        sample(checkpoint=shutil.copy(VERSION_1, tmp_path))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"rnage": dist.LogNormal()}}, "'rnage', which is no parameter"),
        ({"covariance": jaxce.Exponential(range=1.0) + jaxce.Nugget()}, "'range', which is fixed"),
        ({"priors": {"range": dist.Normal(5, 1)}}, "reaches outside"),
        ({"priors": {"range": dist.Poisson(5)}}, "continuous distribution"),
        ({"priors": {"range": 5.0}}, "must be a NumPyro distribution"),
        (
            {"covariance": jaxce.Cauchy(), "priors": {"power": dist.LogNormal()}},
            r"outside \(0, 2\)",
        ),
        ({"priors": "jeffreys"}, "stroud and"),
        ({"method": "gibbs"}, "nuts or metropolis"),
        ({"method": "metropolis", "trend": "linear"}, "constant or known mean"),
        ({"num_samples": 0}, "num_samples"),
        ({"num_chains": 1.5}, "num_chains"),
        ({"target_accept_prob": 80}, "target_accept_prob"),
        ({"data": np.ones((8, 7))}, "constant"),
        ({"data": np.full((8, 7), np.nan)}, "no observed cells"),
        ({"covariance": jaxce.Exponential(1.0, 1.0), "mean": 0.0}, "jaxce.fill"),
        (
            {
                "covariance": jaxce.Exponential(init={"range": 90})
                + jaxce.Nugget(init={"nugget": 1e-4})
            },
            "is not valid",
        ),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample(**options)
