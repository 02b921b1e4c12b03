"""Studies against dense algebra, and their promises about failures, chunks and checkpoints."""

import copy
import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import xarray as xr

import jaxce
from jaxce.studies import program
from jaxce.studies.gaps import observed_cells
from jaxce.workflow.study import running as study_module
from jaxce.workflow.study.plan import Plan

GRID, TRUTH = jaxce.Grid(60), jaxce.Exponential(2.0, 3.0)
VERSION_1 = Path(__file__).parents[2] / "fixtures" / "study-version-1.npz"


def moments(key, data):
    return {"mean": jnp.nanmean(data), "variance": jnp.nanvar(data)}


def fragile(key, data):
    return {"mean": jnp.where(jnp.nanmean(data) > 5, jnp.nanmean(data), jnp.nan)}


def quick(estimators=(moments, fragile), **options):
    options = {"replicates": 12, "gaps": "random", "mean": 5.0, "progress": False} | options
    with pytest.warns(jaxce.ConvergenceWarning, match="of fragile failed"):
        return jaxce.study(TRUTH, GRID, estimators, **options)


def data_sets(count, gaps="random", mean=5.0):
    plan = Plan.of(TRUTH, GRID, moments, gaps, 0.25, None, mean, "constant", 0)
    simulated = jax.jit(lambda replicate: plan.experiment.data(replicate))
    return np.array([simulated(plan.replicate(np.int32(number))) for number in range(count)])


@pytest.fixture(scope="module")
def table():
    return quick(["dense", "scoring", moments, fragile])


def test_estimates_are_the_maxima_of_the_simulated_data(table):
    for number, data in enumerate(data_sets(3)):
        variance, scale, mean = table.estimate.sel(estimator="dense")[number].values

        def value(variance, scale, mean, data=data):
            seen, matrix = np.isfinite(data), oracles.matern_matrix(GRID, variance, scale)
            residual, block = data[seen] - mean, matrix[np.ix_(seen, seen)]
            return -np.linalg.slogdet(block)[1] - residual @ np.linalg.solve(block, residual)

        best = np.array([variance, scale, mean])
        assert all(
            value(*best) > value(*(best + step)) for step in 0.03 * np.r_[np.eye(3), -np.eye(3)]
        )
    ratio = table.difference_from_dense.sel(estimator="scoring") / table.rmse.sel(estimator="dense")
    assert (ratio < 0.1).all()


def test_the_summaries_are_those_of_the_replicates_that_did_not_fail(table):
    assert table.truth.values == pytest.approx([2.0, 3.0, 5.0])
    means = np.nanmean(data_sets(12), axis=1)
    own = table.sel(estimator="fragile", parameter="mean")
    assert own.failed.values.tolist() == (means <= 5).tolist() and 0 < own.failures < 12
    assert own.bias == pytest.approx(np.mean(means[means > 5] - 5))
    assert own.rmse == pytest.approx(np.mean((means[means > 5] - 5) ** 2) ** 0.5)
    assert not table.failed.sel(estimator=["dense", "scoring", "moments"]).any()
    dense = table.sel(estimator="dense", parameter="range")
    assert dense.coverage == np.mean((dense.low.values < 3) & (dense.high.values > 3))
    assert (
        np.isnan(own.coverage) and table.bias.sel(estimator="moments", parameter="range").isnull()
    )


def test_results_depend_on_neither_the_chunks_nor_the_other_estimators(table):
    wanted = table.estimate.sel(estimator=["moments", "fragile"])
    xr.testing.assert_allclose(quick(chunk_size=5).estimate, wanted, rtol=1e-12)


def test_a_vmapped_batch_agrees_and_one_failure_spoils_no_other(table, monkeypatch):
    # The fourth data set is empty.
    def sparse(design, missing, grid, random):
        number = random.bit_generator.seed_seq.entropy[1]
        return observed_cells(design, missing, grid, random) & (number != 3)

    monkeypatch.setattr("jaxce.workflow.study.plan.observed_cells", sparse)
    monkeypatch.setattr(program, "is_vectorised", lambda mesh: True)
    batch = quick(["dense", fragile], replicates=5).sel(estimator="dense")
    assert batch.failed.values.tolist() == [False, False, False, True, False]
    kept = [0, 1, 2, 4]
    np.testing.assert_allclose(
        batch.estimate[kept], table.estimate.sel(estimator="dense")[kept], 1e-6
    )


def test_a_broken_study_resumes_from_its_finished_chunks(tmp_path, monkeypatch):
    path, run, numbers = tmp_path / "study.npz", study_module.results_of, []

    def breaking(experiment, replicates, mesh):
        numbers.append(int(replicates[0].number))
        if numbers == [0, 4]:
            raise KeyboardInterrupt
        return run(experiment, replicates, mesh)

    whole = quick(chunk_size=4)
    monkeypatch.setattr(study_module, "shares", lambda mesh: 1)
    monkeypatch.setattr(program, "shares", lambda mesh: 1)
    monkeypatch.setattr(study_module, "results_of", breaking)
    with pytest.raises(KeyboardInterrupt):
        jaxce.study(
            TRUTH, GRID, [moments, fragile], gaps="random", mean=5.0, chunk_size=4, checkpoint=path
        )
    xr.testing.assert_allclose(quick(chunk_size=4, checkpoint=path), whole, rtol=1e-12)
    assert numbers == [0, 4, 4, 8]
    content = path.read_bytes()
    for change, name in [({"seed": 1}, "seed"), ({"gaps": "disk"}, "gaps"), ({}, "estimators")]:
        with pytest.raises(ValueError, match=f"differs in its.*{name}"):
            jaxce.study(
                TRUTH, GRID, moments, checkpoint=path, **{"gaps": "random", "mean": 5.0} | change
            )
    assert path.read_bytes() == content


def test_the_result_pickles(table):
    xr.testing.assert_identical(pickle.loads(pickle.dumps(copy.deepcopy(table))), table)


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_opens_whatever_the_repr_has_become(tmp_path, monkeypatch, version):
    stored = VERSION_1.with_name(f"study-version-{version}.npz")
    assert f'"version": {version}' in np.load(stored)["header"].item()
    path = shutil.copy(stored, tmp_path)
    monkeypatch.setattr(jaxce.Exponential, "__repr__", lambda cov: "another text")
    with pytest.raises(ValueError, match="differs in its truth"):
        jaxce.study(jaxce.Exponential(2.0, 3.0000001), GRID, "dense", checkpoint=path)
    table = jaxce.study(TRUTH, GRID, "dense", replicates=4, checkpoint=path)
    np.testing.assert_array_equal(table.estimate, np.load(stored)["estimate"])


@pytest.mark.parametrize("design", ["random", "disk", "clouds"])
def test_a_design_hides_its_share_in_its_shape(design):
    observed = observed_cells(design, 0.3, jaxce.Grid((40, 50)), np.random.default_rng(0))
    assert (~observed).sum() == 600
    borders = np.mean(observed[1:] != observed[:-1])
    assert (borders > 0.35) == (design == "random")
    assert design != "disk" or (observed[0].all() and not observed[20, 25])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": "fastest"}, "An estimator is scoring"),
        ({"estimators": {"a": {"method": "dense", "probes": 4}}}, "probes does not apply"),
        ({"estimators": ["em", "em"]}, "labels"),
        ({"estimators": lambda key, data: data.sum()}, "must return a dict"),
        ({"gaps": "holes"}, "gaps is complete"),
        ({"gaps": np.zeros(5, bool)}, "grid's shape"),
        ({"missing": 25}, "share of the cells"),
        ({"model": TRUTH}, "is fixed"),
        ({"replicates": 0}, "replicates must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxce.study(TRUTH, GRID, **options)


@pytest.mark.long
def test_every_method_is_near_the_dense_maximum_and_chains_report_their_mixing():
    def whole_em(key, data):
        return jaxce.em(key, jaxce.Exponential(), jaxce.Grid(400), data, neighbours=4)

    names = ["dense", "em", "vecchia", "whittle", "debiased", "mcmc", whole_em]
    table = jaxce.study(TRUTH, jaxce.Grid(400), names, replicates=10)
    ratio = table.difference_from_dense / table.rmse.sel(estimator="dense", drop=True)
    assert not table.failed.any() and (ratio < 1).all()
    assert (ratio.sel(estimator=["em", "whole_em", "vecchia"]) < 0.5).all()
    chains = table.sel(estimator="mcmc")
    assert (abs(chains.lag_1_correlation) < 0.8).all() and (chains.effective_sample_size > 50).all()
    assert table.effective_sample_size.drop_sel(estimator="mcmc").isnull().all()
