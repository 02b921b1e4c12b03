import dataclasses
import functools

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import oracles
import pytest

import jaxce
from jaxce import Cutoff, Exponential, Gaussian, Grid, Matern, Nugget, Standard, Window, embed
from jaxce.embedding.search import Search
from jaxce.sampling.builder import prior_sampler

seeded = functools.partial(hypothesis.settings, derandomize=True, deadline=None, database=None)

EXACT = [
    Standard(2.0),
    Window(3.0),
    Window(3.0, overlap=False),
    Window(3.0, separable=True),
    Cutoff(6.0, kind="sqrt"),
    Cutoff(6.0, kind="quadratic"),
    Cutoff(6.0, kind="plateau"),
]
HELGASON = Exponential(1.0, 100 * np.linalg.inv(np.linalg.cholesky([[1, 1], [1, 2]]).T))


@functools.partial(jax.jit, static_argnums=1)
def all_bases(cov, grid):
    return [embed(cov, grid, embedding).base for embedding in EXACT]


def grid_block(base, grid):
    cells = oracles.points(grid.shape).astype(int)
    return np.asarray(base)[tuple(np.moveaxis(cells[:, None] - cells, -1, 0))]


def grids_and_ranges(data, ndim):
    def per_axis(values):
        return data.draw(st.lists(values, min_size=ndim, max_size=ndim))

    grid = Grid(per_axis(st.integers(5, 8)), per_axis(st.floats(0.8, 1.25)))
    return grid, data.draw(st.floats(0.3, 30)) * np.array(per_axis(st.floats(0.8, 1.25)))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_base_is_the_covariance_at_all_lags(ndim):
    grid = Grid((7, 5, 6)[:ndim], (0.8, 1.25, 1.0)[:ndim])

    @seeded(max_examples=20)
    @hypothesis.given(st.data())
    def check(data):
        ranges = grids_and_ranges(data, ndim)[1]
        angle = data.draw(st.floats(0.01, 3.1)) if ndim > 1 else 0.0
        expected = oracles.matern_matrix(grid, 2.0, ranges, nugget=0.3, angle=angle)
        for base in all_bases(Exponential(2.0, ranges, angle=angle) + Nugget(0.3), grid):
            np.testing.assert_allclose(grid_block(base, grid), expected, atol=1e-12)

    check()


@seeded(max_examples=40)
@hypothesis.given(st.data(), st.integers(1, 3), st.booleans(), st.sampled_from([1, 1, 1000]))
def test_the_chosen_embedding_is_exact_on_any_grid(data, ndim, turned, stretch):
    grid, ranges = grids_and_ranges(data, ndim)
    angle = data.draw(st.floats(0.01, 3.1)) if turned and ndim > 1 else 0.0
    cov = Exponential(2.0, stretch * ranges, angle=angle)
    amplitude = np.asarray(prior_sampler(cov, grid, None).amplitude)
    expected = oracles.matern_matrix(grid, 2.0, stretch * ranges, angle=angle)
    np.testing.assert_allclose(
        grid_block(np.fft.fftn(amplitude**2).real, grid), expected, atol=1e-11
    )


@pytest.mark.parametrize("embedding", EXACT, ids=repr)
def test_draws_have_the_covariance(embedding):
    grid, shared = (
        Grid((6, 5), (1.0, 1.3)),
        dataclasses.replace(embedding, factor=None, shape=(36, 30)),
    )
    cov = Exponential(2.0, (1.2, 0.8), angle=0.5)
    draws = jaxce.simulate(jax.random.key(0), cov, grid, 4000, embedding=shared)
    oracles.assert_sample_covariance(draws, oracles.matern_matrix(grid, 2.0, (1.2, 0.8), angle=0.5))


def test_eigenvalues_of_davies_and_bryant():
    grid = Grid((29, 29), (23 / 29, 21.38 / 29))
    base = embed(Exponential(25.0, 1.0), grid, Standard(shape=(58, 58))).base
    largest = np.sort(np.fft.fft2(base).real.ravel())[::-1][:6]
    expected = [272.97707, 265.63224, 265.63224, 264.50671, 264.50671, 257.54056]
    np.testing.assert_allclose(largest, expected, atol=1e-5)


@pytest.mark.parametrize(("options", "largest"), [({}, 459), ({"overlap": False}, 357)])
def test_largest_grids_of_helgason(options, largest):
    window = Window(shape=(1025, 1025), **options)
    valid = [bool(embed(HELGASON, Grid((n, n)), window).valid) for n in (largest, largest + 1)]
    assert valid == [True, False]


def test_the_separable_window_holds_a_larger_grid_than_the_papers():
    assert embed(HELGASON, Grid((461, 461)), Window(shape=(1025, 1025), separable=True)).valid


def test_standard_embedding_of_helgason():
    valid = [embed(HELGASON, Grid((459, 459)), Standard(shape=(m, m))).valid for m in (3337, 3339)]
    assert [bool(each) for each in valid] == [False, True]


def test_efficiency_is_that_of_the_largest_valid_grid():
    cov, window = Exponential(1.0, 10.0), Window(shape=(17, 17))
    side = round((jaxce.efficiency(cov, window) * 17 + 1) / 2)
    assert [bool(embed(cov, Grid((n, n)), window).valid) for n in (side, side + 1)] == [True, False]


def test_real_negative_eigenvalues_are_kept_and_flagged():
    for side in (64, 128, 256):
        circulant = embed(Exponential(1.0, 32.0), Grid((32, 32)), Standard(shape=(side, side)))
        assert not circulant.valid and np.min(np.asarray(circulant.eigenvalues)) < 0
    use = jax.jit(lambda c, z: (c.color(z), c.log_prob(z)))
    field, log_prob = use(circulant, np.ones((256, 256)))
    assert np.isnan(field).all() and log_prob == -np.inf
    single = embed(Exponential(np.float32(1), 32.0), Grid((32, 32)), Standard(shape=(256, 256)))
    assert not single.valid


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_round_off_is_not_a_negative_eigenvalue(dtype):
    for variance in (1e-8, 1.0, 1e8):
        circulant = embed(Gaussian(dtype(variance), 8.0), Grid((64, 64)), Standard(2.0))
        assert circulant.valid and (np.asarray(circulant.eigenvalues) < 0).sum() > 1000


def test_a_short_torus_is_valid_only_where_the_covariance_died_out():
    grid = Grid((60, 60))
    assert embed(jaxce.Spherical(1.0, 10.0), grid, Standard(1.2)).valid
    assert not embed(jaxce.Spherical(1.0, 20.0), grid, Standard(1.2)).valid
    assert jaxce.choose_embedding(jaxce.Spherical(1.0, 10.0), grid).torus(grid) == (72, 72)


def test_the_choice_is_the_smallest_valid_torus():
    cov, grid = Matern(1.0, 6.0, 1.5), Grid((20, 30))
    search = Search(cov, grid, 1e8)
    chosen = jaxce.choose_embedding(cov, grid).torus(grid)
    smaller = search.path[: search.path.index(chosen)]
    assert smaller and not any(search.valid_on(shape) for shape in smaller)


def test_a_periodic_axis_is_wrapped_and_not_padded():
    cov, grid = Exponential(1.0, 2.0), Grid((6, 12), periodic=(False, True))
    circulant = embed(cov, grid)
    lags = oracles.points((6, 12))
    expected = sum(np.exp(-np.hypot(lags[:, 0], lags[:, 1] + 12 * j) / 2) for j in range(-9, 9))
    assert circulant.valid and circulant.shape[1] == 12
    np.testing.assert_allclose(np.asarray(circulant.base)[:6].ravel(), expected, atol=1e-10)


def test_a_grid_that_is_a_torus_is_its_own_embedding():
    circulant = embed(Gaussian(1.0, 20.0), Grid((45, 31), periodic=True))
    expected = oracles.wrapped_base(lambda h: np.exp(-(h**2).sum(-1) / 400), (45, 31))
    assert circulant.valid
    np.testing.assert_allclose(circulant.base, expected, atol=1e-12)


def test_a_range_far_beyond_the_grid_needs_no_large_torus():
    chosen = jaxce.choose_embedding(Exponential(1.0, 1e6), Grid((64, 64)))
    assert isinstance(chosen, Cutoff) and max(chosen.shape) <= 256


def test_cutoff_is_smooth_at_its_joint():
    base = embed(Exponential(1.0, 100.0), Grid(101), Cutoff(4.0, kind="plateau")).base
    assert np.abs(np.diff(np.asarray(base)[1:200], 2)).max() < 1.1e-4


class Wave(jaxce.Radial):
    def correlation(self, u):
        return jax.numpy.sin(u) / u


@pytest.mark.parametrize(
    ("cov", "embedding", "message"),
    [
        (Exponential(1.0, 2.0) * Gaussian(1.0, 3.0), Cutoff(), "radial families"),
        (jaxce.QuasiMatern(1.0, 2.0, 1.0), Cutoff(), "radial families"),
        (Wave(1.0, 3.0), Cutoff(), "positive and falling"),
        (Exponential(1.0, 2.0), Cutoff(2.0), "larger factor"),
        (Exponential(1.0, 2.0), Standard(shape=(8, 20)), "smaller than the grid"),
    ],
)
def test_undefined_embeddings_are_refused(cov, embedding, message):
    with pytest.raises(ValueError, match=message):
        embed(cov, Grid((10, 10)), embedding)
