"""The derivatives that are taken region by region are those of the dense matrix."""

import jax
import nonstationary_oracle as quadrature
import numpy as np
import oracles
import pytest

from jaxce import Exponential, Grid, Nonstationary, Nugget
from jaxce.estimate.regional_slopes import regional_entries
from jaxce.estimate.start import starting_point
from jaxce.measurement.observations import observe_stack


@pytest.mark.long
def test_entries_and_slopes_with_a_tie_a_fixed_parameter_and_a_shared_term():
    grid, random = Grid(12), np.random.default_rng(0)
    weights = random.random((3, 12))
    tied = {"range": "common"}
    parts = [Exponential(tie=tied), Exponential(2.0), Exponential(tie=tied)]
    cov = Nugget() + Nonstationary(parts, weights, oversampling=16) + Exponential(0.5)
    unknowns, _ = starting_point(
        cov, grid, observe_stack(random.normal(size=(1, 12)), grid, 0.0, {})
    )
    x = unknowns.coordinates(np.linspace(1.0, 2.0, len(unknowns.slots)))

    def dense(x):
        noise, *own, shared = unknowns.covariance(x).families()
        blend = quadrature.matrix(grid, weights, np.array([[f.variance, f.range] for f in own]))
        return blend + oracles.matern_matrix(grid, 0.5, shared.range) + noise.variance * np.eye(12)

    @jax.jit
    def blocks(operator, groups):
        cells = np.arange(12, dtype=np.int32)[None]
        slopes = groups.slopes(lambda moved: moved.block(cells), operator)
        return operator.block(cells)[0], groups.by_coordinate(slopes)[0]

    entries, slopes = blocks(*regional_entries(unknowns, x, grid))
    differences = [(dense(x + step) - dense(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    assert len(x) == 6
    np.testing.assert_allclose(entries, dense(x), atol=1e-7)
    np.testing.assert_allclose(slopes, differences, atol=1e-6)
