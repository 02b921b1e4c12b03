import numpy as np
import pytest
import scipy.stats

import jaxce
from jaxce.workflow.data.hiding import cells_to_hide
from jaxce.workflow.data.readouts import Transformed
from jaxce.workflow.fit.validation import readout_scores


def crps_by_integration(truth, distribution):
    x = np.linspace(-20, 60, 400_001)
    return np.trapezoid((distribution.cdf(x) - (x >= truth)) ** 2, x)


def test_scores_match_their_definitions():
    result = jaxce.scores([1.0, 7.0, np.nan, 3.0], [2.0, 2.0, 2.0, 3.0], [2.0, 2.0, 2.0, 0.0])
    crps = np.mean([crps_by_integration(truth, scipy.stats.norm(2, 2)) for truth in (1, 7)])
    half = 2 * 1.959964
    expected = {"mae": 3, "rmse": np.sqrt(13), "crps": crps, "coverage": 0.5, "cells": 2}
    assert result == pytest.approx(
        expected | {"interval_score": 2 * half + 20 * (5 - half)}, rel=1e-3
    )


def test_lognormal_predictions_are_scored_on_the_data_scale():
    result = readout_scores(*np.array([[2.0], [0.3], [0.6]]), Transformed("log"), np.ones(1))
    distribution = scipy.stats.lognorm(0.6, scale=np.exp(0.3))
    assert result["crps"] == pytest.approx(crps_by_integration(2.0, distribution), rel=2e-3)
    assert result["interval_score"] == pytest.approx(np.ptp(distribution.interval(0.95)))


@pytest.mark.parametrize("gap", [0, 30], ids=["no gaps", "one large gap"])
def test_hidden_cells_are_observed_and_lie_together(gap):
    observed = np.ones((80, 80), bool)
    observed[:gap, :gap] = False
    hidden = cells_to_hide(observed, ~observed, 0.2, np.random.default_rng(0))
    assert hidden.sum() == round(0.2 * observed.sum()) and observed[hidden].all()
    assert (hidden[1:] & hidden[:-1]).sum() > 0.7 * hidden.sum()
