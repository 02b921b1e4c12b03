"""Simulation studies of stacks."""

import kronecker_torus_oracle as dense
import numpy as np
import pytest
from kronecker_torus_oracle import DATES

import jaxce
from jaxce import Constant, Coregional, Exponential, Separable
from jaxce.estimate.unknowns import slots_of
from jaxce.workflow.study.plan import Plan
from jaxce.workflow.study.truth import scaled_as, with_all_unknown


def test_the_truth_moves_its_scale_to_the_variances_that_are_estimated():
    bands = Separable(Coregional(dense.RANK_ONE, rank=1), Exponential(3.0, 1.0))
    truth = Separable(Exponential(2.0, 4.0) + Constant(1.0), bands)
    model = with_all_unknown(truth)
    assert [slot.index for slot in slots_of(model) if slot.index] == [(0, 0), (1, 0)]
    params = scaled_as(truth, model).params
    numbers = [params[name] for name in ("variance_1", "variance_2", "variance_4")]
    np.testing.assert_allclose(numbers, [1.0, 0.5, 1.0])
    np.testing.assert_allclose(params["matrix_3"], 6 * dense.RANK_ONE)


@pytest.mark.long
def test_a_study_is_known_by_its_times():
    truth = Separable(Exponential(1.0, 2.0), Exponential(1.0, 1.0))
    grids = DATES, jaxce.Grid(DATES.shape, times=dense.TIMES[-1] - dense.TIMES[::-1])
    plans = [Plan.of(truth, x, "dense", "complete", 0, None, 0.0, "constant", 0) for x in grids]
    assert plans[0].identity["grid"] != plans[1].identity["grid"]


@pytest.mark.long
def test_em_and_a_chain_agree_with_the_dense_maximum_of_bands():
    truth = Separable(Coregional([[2.0, -0.6], [-0.6, 0.5]]), Exponential(2.0, 0.8))
    estimators = {
        "dense": "dense",
        "em": {"method": "em", "mc_error": 0.1},
        "mcmc": {"method": "mcmc", "num_warmup": 100, "num_samples": 200},
    }
    grid, mean = jaxce.Grid((2, 9, 10)), np.array([3.0, -1.0])[:, None, None]
    options = {"replicates": 2, "gaps": "random", "mean": mean, "progress": False}
    table = jaxce.study(truth, grid, estimators, **options)
    np.testing.assert_allclose(table.truth, [2.0, -0.6, 0.8, 0.8, 3.0, -1.0])
    assert table.parameter.values[-2:].tolist() == ["mean[0]", "mean[1]"]
    assert not table.failed.any()
    exact = table.sel(estimator="dense", drop=True)
    distances = abs(table.estimate - exact.estimate) / exact.stderr
    assert (distances.sel(estimator="em") < 4 * 0.1).all()
    # A posterior mean lies within about a standard error of the maximum.
    assert (distances.sel(estimator="mcmc") < 1.5).all()
