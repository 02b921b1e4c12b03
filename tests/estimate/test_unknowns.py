import jax
import numpy as np
import oracles
import pytest

from jaxce import Exponential, Gaussian, Grid, Matern, Nugget
from jaxce.estimate.ascent import bounded_step
from jaxce.estimate.moments import axis_variogram
from jaxce.estimate.start import starting_point
from jaxce.measurement.observations import observe_stack

GRID = Grid((12, 10), (1.0, 3.0))
DATA = oracles.draw(oracles.matern_matrix(GRID, 2.0, 3.0), GRID.shape, 0)
SCENES = observe_stack(DATA[None], GRID, 0.0, {})


@pytest.mark.parametrize(
    ("cov", "labels"),
    [
        (Matern(2.0, (None, 3.0)) + Nugget(), ["range[0]", "smoothness", "nugget"]),
        (Exponential(1.0, (None, None), angle=None), ["range[0]", "range[1]", "angle"]),
        (
            Exponential(1.0, ((None, 0), (None, None))),
            ["range[0, 0]", "range[1, 0]", "range[1, 1]"],
        ),
        (Exponential() * Gaussian(), ["variance_1", "range_1", "range_2"]),
    ],
    ids=repr,
)
def test_coordinates_round_trip_and_agree_between_numpy_and_jax(cov, labels):
    unknowns, x = starting_point(cov, GRID, SCENES)
    assert [slot.label for slot in unknowns.slots] == labels
    x = x + np.array([0.3, -0.2, 0.4])
    np.testing.assert_allclose(unknowns.coordinates(unknowns.values(x)), x, atol=1e-8)
    np.testing.assert_allclose(
        jax.jit(lambda x: unknowns.jacobian(x))(x), unknowns.jacobian(x), atol=1e-7
    )
    unknowns.covariance(x).check(2)


def test_init_gives_the_start():
    cov = Matern(range=(None, None), angle=None, init={"range": (9, 4), "angle": 0.5})
    unknowns, x = starting_point(cov + Nugget(init={"nugget": 0.3}), GRID, SCENES)
    params = unknowns.params(x)
    np.testing.assert_allclose(
        [*params["range"], params["angle"], params["nugget"]], [9, 4, 0.5, 0.3]
    )


def test_variogram_matches_its_definition():
    values, pairs = axis_variogram(np.nan_to_num(DATA), np.isfinite(DATA), 1)
    differences = DATA[:, 3:] - DATA[:, :-3]
    assert pairs[3] == np.isfinite(differences).sum()
    assert values[3] == pytest.approx(np.nanmean(differences**2) / 2)


def test_a_step_that_meets_a_bound_is_solved_again_along_it():
    information = 100 * np.array([[2.0, 1.0], [1.0, 2.0]])
    step = bounded_step(
        information @ [-0.5, 0.2], information, np.array([-0.1, -9]), np.full(2, 9.0), 1.0
    )
    np.testing.assert_allclose(step, [-0.1, 0.0], atol=1e-4)
