"""``sample_posterior`` with a family or bounds."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from family_posterior_oracle import (
    DATA,
    EXACT,
    EXPOSURE,
    GAPS,
    PRIORS,
    assert_same_law,
    dense_draws,
)
from numpyro.diagnostics import effective_sample_size

import jaxce

COUNTS = DATA["poisson"]
STORED = Path(__file__).parents[2] / "fixtures" / "checkpoint-version-3-counts.npz"
pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxce.ConvergenceWarning", "ignore:.*the embedding is invalid"
)


def sample(**options):
    usual = {"priors": PRIORS, "embedding": EXACT, "num_warmup": 150, "num_samples": 20}
    usual |= {"family": "poisson", "exposure": EXPOSURE, "progress": False}
    cov = jaxce.Exponential(init={"variance": 1.0, "range": 1.0})
    return jaxce.sample_posterior(COUNTS, cov, **usual | options)


@pytest.mark.long
def test_a_resumed_run_has_the_draws_and_the_map_of_an_unbroken_one(tmp_path):
    sample(checkpoint=tmp_path / "chains.npz", num_samples=5)
    resumed, unbroken = sample(checkpoint=tmp_path / "chains.npz"), sample()
    np.testing.assert_array_equal(resumed.samples["range"], unbroken.samples["range"])
    out = resumed.fill(denoise=True)
    assert out.identical(unbroken.fill(denoise=True))
    assert out.attrs["jaxce_family"] == "Poisson" and "jaxce_approximation" not in out.attrs
    with pytest.raises(ValueError, match="kept 40 fields"):
        resumed.fill(draws=41)


@pytest.mark.long
def test_the_stored_checkpoint_resumes(tmp_path):
    resumed = sample(checkpoint=shutil.copy(STORED, tmp_path), num_samples=21)
    stored = np.load(STORED)
    np.testing.assert_array_equal(resumed._values[:, :20], stored["history/values"][:, 150:])
    np.testing.assert_array_equal(
        resumed._latent.fields[:20, 0], stored["state/kept/fields"][0, :20]
    )


@pytest.mark.parametrize(
    "other",
    [
        {"exposure": 2 * EXPOSURE},
        {"family": None, "exposure": None},
        {"family": None, "exposure": None, "bounds": (0, None)},
    ],
)
def test_a_checkpoint_knows_the_family(other, tmp_path):
    with pytest.raises(ValueError, match="differs in its family"):
        sample(checkpoint=shutil.copy(STORED, tmp_path), **other)


@pytest.mark.long
def test_the_posterior_of_counts_and_its_maps_are_those_of_dense_nuts():
    posterior, reference = sample(num_samples=2000), dense_draws("poisson")
    for name in PRIORS:
        assert_same_law(posterior.samples[name], reference[name])
    intensity = np.exp(reference["field"])
    counts = np.random.default_rng(0).poisson(EXPOSURE * intensity)

    def assert_mean(found, draws, members):
        shares = 1 / effective_sample_size(draws[None]) + 1 / members
        assert (abs(found - draws.mean(axis=0)) < 4 * draws.std(axis=0) * shares**0.5).all()

    # Of the 1,000 kept fields, at least half count as independent.
    denoised = posterior.fill(denoise=True, quantiles=0.8)
    assert_mean(denoised.filled.values, intensity, 500)
    assert_mean(0.8, 1.0 * (intensity < denoised["quantiles"].values), 500)
    out = posterior.fill(draws=400)
    np.testing.assert_array_equal(out.filled.values[~GAPS], COUNTS[~GAPS])
    assert_mean(out.filled.values[GAPS], counts[:, GAPS], 500)
    assert_mean((out.sd**2 + out.filled**2).values[GAPS], counts[:, GAPS] ** 2, 500)
    assert_same_law(out.draws.values[None, :, GAPS], counts[:, GAPS], least=100)
    table = posterior.predict(np.argwhere(GAPS), exposure=10 * EXPOSURE[GAPS])
    assert_mean(table["mean"].values, 10 * (EXPOSURE * intensity)[:, GAPS], 100)

    pytest.importorskip("arviz")
    np.testing.assert_array_equal(posterior.to_arviz().observed_data["scene"], COUNTS[~GAPS])
    with pytest.raises(ValueError, match="no closed form"):
        posterior.to_arviz(log_likelihood=True)
