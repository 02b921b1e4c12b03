import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Exponential, Grid, Matern, Nugget, condition

KEY = jax.random.key(0)
COV = Matern(2.0, 3.0, 0.9) + Nugget(0.1)


def scene(grid, seed=0):
    matrix = oracles.matern_matrix(grid, 2.0, 3.0, 0.9, 0.1)
    data = oracles.draw(matrix, grid.shape, seed, 0.2)
    data[tuple(slice(size // 4, 3 * size // 4) for size in grid.shape)] = np.nan
    return matrix, data


def relative_error(sd, covariance):
    exact = np.sqrt(np.maximum(np.diag(covariance), 0))
    return np.sqrt(np.mean((np.ravel(sd)[exact > 1e-5] / exact[exact > 1e-5] - 1) ** 2))


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (Grid(40), {}),
        (Grid((14, 12), (1.0, 1.5)), {"trend": "linear", "neighbours": 8}),
        (Grid((14, 12), (1.0, 1.5)), {"denoise": True, "neighbours": 8}),
        (Grid((5, 6, 4), 3.0), {"neighbours": 8}),
    ],
)
def test_mean_draws_and_sd_match_dense_algebra(grid, options):
    matrix, data = scene(grid)
    design = np.c_[np.ones(grid.size), oracles.points(grid.shape)] if "trend" in options else None
    mean, covariance = oracles.kriging(matrix, data, design, 0.1 * ("denoise" in options))
    result = condition(COV, grid, data + 5, mean=5.0, **options)
    assert result.info.converged
    np.testing.assert_allclose(result.mean.ravel(), mean + 5, atol=1e-5)
    oracles.assert_sample_covariance(result.sample(KEY, 1500) - result.mean[None], covariance)
    assert relative_error(result.sd(KEY), covariance) < 0.1
    assert relative_error(result.sd(KEY, error=0.015), covariance) < 0.025
    if "denoise" not in options:
        assert (result.sd(KEY)[~np.isnan(data)] == 0).all()


def test_default_sd_in_large_gaps():
    grid = Grid((40, 40))
    matrix = oracles.matern_matrix(grid, 1.0, 8.0, 1.5)
    data = oracles.draw(matrix, grid.shape, 0, 0.05)
    data[8:30, 10:34] = np.nan
    sd = condition(Matern(1.0, 8.0, 1.5), grid, data).sd(KEY)
    assert relative_error(sd, oracles.kriging(matrix, data)[1]) < 0.1


@pytest.mark.parametrize("embedding", [jaxce.Wrapped(1.25), jaxce.Cutoff(4.0)], ids=repr)
def test_an_embedding_defines_the_covariance(embedding):
    grid, cov = Grid((7, 8)), Exponential(2.0, 3.0)
    data = scene(grid)[1]
    base, cells = (
        np.asarray(jaxce.embed(cov, grid, embedding).base),
        oracles.points((7, 8)).astype(int),
    )
    mean, covariance = oracles.kriging(
        base[tuple(np.moveaxis(cells[:, None] - cells, -1, 0))], data
    )
    result = condition(cov, grid, data, embedding=embedding)
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-5)
    oracles.assert_sample_covariance(result.sample(KEY, 1500) - result.mean[None], covariance)


def test_gradients_with_a_traced_mask_under_vmap():
    grid = Grid((9, 8))
    stack = np.stack([scene(grid, seed)[1] for seed in (0, 1)])
    weights = np.random.default_rng(0).normal(size=grid.size)

    def total(p, data):
        cov = Matern(p[0], p[1], p[2]) + Nugget(p[3])
        result = condition(cov, grid, p[5] * data, p[4], neighbours=6, tolerance=1e-10)
        return weights @ result.mean.ravel()

    def dense(p, data):
        matrix = oracles.matern_matrix(grid, *p[:4])
        return weights @ (p[4] + oracles.kriging(matrix, p[5] * data - p[4])[0])

    point = np.array([2.0, 3.0, 0.9, 0.1, 0.5, 1.2])
    expected = [oracles.finite_gradient(lambda p, d=data: dense(p, d), point) for data in stack]
    gradients = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(point, stack)
    np.testing.assert_allclose(gradients[:, :5], np.array(expected)[:, :5], rtol=1e-5, atol=1e-7)
    by_data = jax.jit(jax.grad(total, 1))(point, stack[0])
    assert np.nansum(by_data * stack[0]) / 1.2 == pytest.approx(expected[0][5], rel=1e-5)
    assert (by_data[np.isnan(stack[0])] == 0).all()


def test_no_gap_one_gap_one_observation_and_none():
    grid, cov = Grid((8, 8)), Exponential(1.0, 2.0) + Nugget(0.25)
    matrix = oracles.matern_matrix(grid, 1.0, 2.0, nugget=0.25)
    for missing in (0, 1, 63, 64):
        data = np.where(np.arange(64) < missing, np.nan, 1.0).reshape(8, 8)
        result = condition(cov, grid, data, denoise=True)
        mean, covariance = oracles.kriging(matrix, data, nugget_removed=0.25)
        assert result.info.converged
        np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-6)
        assert relative_error(result.sd(KEY), covariance) < 0.1
        if missing == 63:
            np.testing.assert_allclose([result.mean[7, 7], result.sd(KEY)[7, 7] ** 2], [0.8, 0.2])


def test_a_solve_that_is_cut_off_says_so():
    grid = Grid((14, 12), (1.0, 1.5))
    result = condition(COV, grid, scene(grid)[1], max_iterations=3, denoise=True, neighbours=8)
    assert not result.info.converged and result.info.iterations == 3 and result.info.residual > 1e-7
    assert np.isnan(result.sd(KEY)).all() and np.isnan(result.sample(KEY, 1500)).all()


def test_single_precision_converges_or_says_that_it_cannot():
    grid = Grid((24, 24))
    matrix, data = scene(grid)
    result = condition(COV, grid, data.astype(np.float32))
    assert result.mean.dtype == result.sample(KEY).dtype == np.float32 and result.info.converged
    np.testing.assert_allclose(result.mean.ravel(), oracles.kriging(matrix, data)[0], atol=5e-3)
    smooth = condition(Matern(1.0, 20.0, 4.0) + Nugget(0.0), grid, data.astype(np.float32))
    assert not smooth.info.converged


def test_memory_of_the_sd_does_not_depend_on_the_draws():
    grid = Grid(40)
    result = condition(COV, grid, scene(grid)[1])

    def working_bytes(error):
        program = jax.jit(lambda key: result.sd(key, error=error)).lower(KEY).compile()
        return program.memory_analysis().temp_size_in_bytes

    # A relative error of 0.001 takes up to 500,000 draws. There is room for under 500.
    assert 0 < working_bytes(0.001) <= working_bytes(0.1) < 500 * grid.size * 8


def test_scenes_with_other_gaps_share_one_compilation():
    traces = []

    class Counted(jaxce.Radial):
        def correlation(self, u):
            traces.append(u.shape)
            return jnp.exp(-u)

    grid = Grid((10, 10))
    for seed in range(20):
        condition(Counted(1.0, 2.0 + seed), grid, scene(grid, seed)[1], neighbours=4)
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((3, 4)), {}, "shape"),
        (np.full((4, 3), np.inf), {}, "infinite"),
        (np.ones((4, 3)), {"mean": np.ones(4)}, "mean has shape"),
        (np.ones((4, 3)), {"trend": "cubic"}, "quadratic"),
        (np.ones((4, 3)), {"trend": [np.ones((4, 3))]}, "covariate_0 is constant"),
        (np.ones((4, 3)), {"preconditioner": "none"}, "preconditioner"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        condition(COV, Grid((4, 3)), data, **options)


def test_the_sd_draws_only_as_often_as_the_wanted_cells_need():
    grid = Grid((12, 12))
    data = scene(grid)[1]
    data[:, 5:] = np.nan
    near = np.indices(grid.shape)[1] < 5
    found = jaxce.condition(COV, grid, data, neighbours=6)
    _, covariance = oracles.kriging(oracles.matern_matrix(grid, 2.0, 3.0, 0.9, 0.1), data)
    exact = np.sqrt(np.diag(covariance).clip(0)).reshape(grid.shape)
    gaps = near & np.isnan(data)
    part = found.sd(KEY, error=0.003, wanted=near)
    assert np.sqrt(np.mean((part[gaps] / exact[gaps] - 1) ** 2)) < 0.005
    # If no gap is wanted, even a strict error takes only the first batch of draws.
    first_batch = found.sd(KEY, error=0.9, wanted=near)
    assert not np.allclose(part, first_batch)
    np.testing.assert_array_equal(found.sd(KEY, error=0.003, wanted=~np.isnan(data)), first_batch)
    with pytest.raises(ValueError, match="wanted has shape"):
        found.sd(KEY, wanted=near[0])
