"""A sample of Vecchia's rows stands for all of them, and needs only its own cells and lags."""

from types import SimpleNamespace

import jax
import numpy as np
import oracles
import pytest

from jaxce import Exponential, Grid, Nugget, thresholds
from jaxce.estimate import sample
from jaxce.estimate.estimators import random_signs
from jaxce.measurement.observations import observe_stack
from jaxce.workflow.fit.screening import starting_model

GRID = Grid((40, 30), (1.0, 2.0))
DATA = oracles.draw(oracles.matern_matrix(GRID, 2.0, 3.0), GRID.shape, 0)[None]
COV = Exponential(range=(None, None), angle=None) + Nugget()


@pytest.fixture(scope="module")
def model():
    return starting_model(COV, GRID, observe_stack(DATA, GRID, 0.0, {}), False)


@pytest.mark.parametrize("even_up_to", [10**6, 0])
def test_sampled_rows_keep_the_coarse_ones_and_stand_for_all(model, monkeypatch, even_up_to):
    monkeypatch.setattr(thresholds, "EVEN_SAMPLE_DATA", even_up_to)
    rows = sample.sampled_rows(model.task, 300).rows
    assert np.isclose(np.sum(rows.weights), np.isfinite(DATA).sum())
    assert np.count_nonzero(rows.weights) == 300
    assert (rows.cells[0, :25] == np.asarray(model.task.neighbours.order)[0, :25]).all()


def test_rough_rows_are_sampled_more_often():
    values = np.random.default_rng(0).normal(size=4000) * np.where(np.arange(4000) % 8 < 2, 30, 1)
    partners = np.repeat(np.arange(4000)[:, None] ^ 1, 3, axis=1)
    chances = sample.chances_by_roughness(values, np.arange(4000), partners, 500)
    assert np.isclose(chances.sum(), 500) and 0 < chances.min() < chances.max() == 1
    late = chances[2000:].reshape(-1, 8)
    assert late[:, :2].mean() > 3 * late[:, 2:].mean()


@pytest.mark.parametrize("tile", [sample.TILE_LAGS, 512])
def test_an_excerpt_has_the_entries_of_the_dense_matrix(model, monkeypatch, tile):
    monkeypatch.setattr(sample, "TILE_LAGS", tile)
    rows, x = sample.sampled_rows(model.task, 300), model.x + 0.3
    assert (rows.excerpt.lags.shape[1] < 79 * 59 // 2) == (tile == 512)
    members, renumbered = (
        np.c_[each.neighbours[0], each.cells[0]] for each in (rows.rows, rows.excerpt.rows)
    )
    params = model.task.unknowns.params(x)
    exact = oracles.matern_matrix(
        GRID, params["variance"], params["range"], 0.5, params["nugget"], params["angle"]
    )
    np.testing.assert_allclose(
        rows.operator(model.task, x).block(renumbered), exact[members[:, :, None], members[:, None]]
    )


@pytest.mark.parametrize("probes", [2, 4, 8, 16])
def test_probes_are_independent_of_gaps_that_were_drawn_with_the_same_seed(probes):
    observed = np.random.default_rng(0).random((1, 5000)) > 0.8
    task = SimpleNamespace(scenes=SimpleNamespace(observed=observed))
    signs = np.asarray(random_signs(task, jax.random.key(0), probes))[observed]
    assert np.abs(signs.mean(axis=0)).max() < 4 / np.sqrt(len(signs))
