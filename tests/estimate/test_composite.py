import numpy as np
import oracles

from jaxce import Exponential, Grid, Nugget
from jaxce.estimate import composite
from jaxce.measurement.observations import observe_stack
from jaxce.workflow.fit.screening import starting_model

GRID = Grid((40, 30), (1.0, 2.0))
DATA = oracles.draw(oracles.matern_matrix(GRID, 2.0, 3.0), GRID.shape, 0)[None]
COV = Exponential(range=(None, None), angle=None) + Nugget()


def test_sampled_rows_keep_the_coarse_ones_and_need_only_some_lags(monkeypatch):
    model = starting_model(COV, GRID, observe_stack(DATA, GRID, 0.0, {}), False)
    rows = composite.sampled_rows(model.task, 300)
    assert np.isclose(np.sum(rows.weights), np.isfinite(DATA).sum())
    assert (np.asarray(rows.cells)[0, :50] == np.asarray(model.task.neighbours.order)[0, :50]).all()

    monkeypatch.setattr("jaxce.thresholds.WHOLE_LAG_TABLE_ENTRIES", 0)
    places, x = composite.needed_lags(model.task, rows), model.x + 0.3
    sparse = composite.linearise_sparsely(model.task.unknowns, x, GRID, places)[0]
    members = np.c_[rows.neighbours[0], rows.cells[0]]
    params = model.task.unknowns.params(x)
    exact = oracles.matern_matrix(
        GRID, params["variance"], params["range"], 0.5, params["nugget"], params["angle"]
    )
    np.testing.assert_allclose(sparse.block(members), exact[members[:, :, None], members[:, None]])
