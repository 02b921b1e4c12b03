"""Whittle's taper, against SciPy's window."""

import numpy as np
import oracles
import pytest
import scipy.signal

import jaxce


def tukey_at_cell_centres(size, fraction):
    return scipy.signal.windows.tukey(2 * size + 1, fraction)[1::2]


@pytest.mark.parametrize("periodic", [False, True])
def test_the_taper_is_tukeys_window_on_each_axis_that_has_ends(periodic):
    grid = jaxce.Grid((10, 8), periodic=(False, periodic))
    data = oracles.draw(oracles.matern_matrix(grid, 2.0, 1.5), grid.shape, 0, missing=0)
    weights = np.outer(
        tukey_at_cell_centres(10, 0.6), np.ones(8) if periodic else tukey_at_cell_centres(8, 0.6)
    )
    tapered = data * weights / np.sqrt(np.mean(weights**2))
    base = oracles.wrapped_base(lambda h: 2 * np.exp(-oracles.distance(h, 1.5)), grid.shape)
    value = jaxce.whittle_log_likelihood(jaxce.Exponential(2.0, 1.5), grid, data, taper=0.6)
    assert value == pytest.approx(oracles.log_likelihood(oracles.circulant_matrix(base), tapered))
