"""A tiled fill against that of the whole grid. Most maps share their compiled programs."""

import dask
import jax
import numpy as np
import pytest
import xarray as xr

import jaxce
from jaxce.workflow.tiles import filling

pytestmark = pytest.mark.long

# Four tiles long, so that no window reaches across the hole, which is wider than two of them.
SHAPE = (48, 127)
ROWS, COLUMNS = np.indices(SHAPE)
HOLE = np.hypot((ROWS - 24) / 2, COLUMNS - 63) + 3 * np.sin(ROWS / 5) < 42
GAPS = HOLE | (np.random.default_rng(0).random(SHAPE) < 0.1)
ROUGH = jaxce.Matern(1.0, 16.0, 0.5) + jaxce.Nugget(0.05)
SMOOTH = jaxce.Matern(1.0, 16.0, 1.5) + jaxce.Nugget(1e-4)


@pytest.fixture(autouse=True)
def _in_turn():
    with dask.config.set(scheduler="synchronous"):
        yield


def scene(cov):
    field = jaxce.simulate(jax.random.key(1), cov, jaxce.Grid(SHAPE))
    return np.where(GAPS, np.nan, np.asarray(field) + 5 + COLUMNS / 50)


def compare(data, cov, tiles=32, **options):
    """The tiled result, and at the filled cells its errors in sds and the ratios of the sds."""
    whole = jaxce.fill(data, cov, progress=False, **options)
    tiled = jaxce.fill(data, cov, tiles=tiles, progress=False, **options).compute()
    xr.testing.assert_equal(tiled.filled.isnull(), whole.filled.isnull())
    cells = (whole.sd > 0).values
    errors = ((tiled.filled - whole.filled) / whole.sd).values[cells]
    return tiled, np.abs(errors), (tiled.sd / whole.sd).values[cells]


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("cov", [ROUGH, SMOOTH], ids=["rough", "smooth"])
def test_a_wide_hole_has_the_mean_and_the_sd_of_the_whole_grid_and_draws_without_seams(cov):
    data = scene(cov)
    tiled, errors, ratios = compare(data, cov, draws=8, sd_error=0.07)
    assert errors.max() < 0.05 and 0 < tiled.jaxce_tile_error < 0.05
    assert abs(ratios.mean() - 1) < 0.06 and root_mean_square(ratios - 1) < 0.11
    draws = (tiled.draws - tiled.filled).values
    assert 0.8 < root_mean_square(draws[:, HOLE] / tiled.sd.values[HOLE]) < 1.2
    assert not draws[:, ~GAPS].any()
    # Columns 63 and 64 lie in different tiles, and a seam would be a step far above those nearby.
    steps = np.diff(draws, axis=-1)
    assert 0.75 < root_mean_square(steps[..., 63]) / root_mean_square(steps[..., [57, 69]]) < 1.3


def test_a_short_range_needs_no_passes(monkeypatch):
    monkeypatch.setattr(filling, "pull_on_nodes", None)
    cov = jaxce.Matern(1.0, 2.0, 0.5) + jaxce.Nugget(0.05)
    tiled, errors, ratios = compare(scene(cov), cov, mean=6.0, sd_error=0.1)
    assert errors.max() < 0.01 and tiled.jaxce_tile_error < 0.01
    assert abs(ratios.mean() - 1) < 0.03


def test_passes_that_end_too_soon_are_reported(monkeypatch):
    monkeypatch.setattr(filling, "MOST_PASSES", 1)
    with pytest.warns(jaxce.ConvergenceWarning, match="may differ from that of the whole grid"):
        tiled = jaxce.fill(scene(SMOOTH), SMOOTH, tiles=32, sd_error=0.2, progress=False)
    assert tiled.jaxce_tile_error > 0.05


def test_a_halo_that_is_too_narrow_for_denoising_is_reported():
    cov = jaxce.Matern(1.0, 40.0, 1.5) + jaxce.Nugget(9.0)
    data = np.asarray(jaxce.simulate(jax.random.key(1), cov, jaxce.Grid(SHAPE)))
    with pytest.warns(jaxce.ConvergenceWarning, match="may differ from that of the whole grid"):
        tiled = jaxce.fill(data, cov, tiles=32, denoise=True, mean=0.0, progress=False)
    assert 0.05 < tiled.jaxce_tile_error < 0.12  # The whole grid's mean differs by 0.069 sds.


def test_a_transform_a_mask_a_trend_and_a_limit_work_across_tiles():
    options = {"transform": "log", "trend": "linear", "max_distance": 9, "sd_error": 0.1}
    data, mask = np.exp(scene(ROUGH) / 4), (ROWS < 9) & (COLUMNS < 40)
    cov = jaxce.Matern(1 / 16, 16.0, 0.5) + jaxce.Nugget(0.05 / 16)
    tiled, errors, _ = compare(data, cov, mask=mask, quantiles=(0.1, 0.9), **options)
    assert errors.max() < 0.08  # The mean of a lognormal has the Monte Carlo error of the sd.
    assert (tiled.quantiles.diff("quantile") > 0).sum() == len(errors)


def test_the_local_scale_follows_that_of_the_whole_grid_without_seams():
    field = np.asarray(jaxce.simulate(jax.random.key(4), ROUGH, jaxce.Grid(SHAPE)))
    data = np.where(GAPS & ~HOLE | (abs(ROWS - 24) < 3), np.nan, field * 3 ** (COLUMNS / 63 - 1))
    tiled, _, ratios = compare(data, ROUGH, local_scale=True, sd_error=0.1)
    assert abs(ratios.mean() - 1) < 0.08 and root_mean_square(ratios - 1) < 0.15
    along = np.log(tiled.scale.values[24])
    assert along[-10] - along[10] > 1 and np.abs(np.diff(along)).max() < 0.1


def test_bounds_hold_across_tiles():
    data = np.minimum(scene(ROUGH), 4.0)[:8, :70]
    tiled, errors, _ = compare(
        data, ROUGH, tiles=40, mean=5.0, bounds=(None, 4.0), draws=1, sd_error=0.1
    )
    assert (data == 4).sum() > 10 and tiled.draws.max() == 4
    assert root_mean_square(errors) < 0.08


def test_a_stack_is_filled_from_its_other_dates():
    cov = jaxce.Separable(jaxce.Exponential(1.0, 3.0), jaxce.Exponential(1.0, 16.0))
    values = np.array(jaxce.simulate(jax.random.key(2), cov, jaxce.Grid((2, 8, 128))))
    values[1, :, 20:100] = values[0, :, 70:110] = np.nan
    data = xr.DataArray(values, dims=("time", "y", "x")).transpose("y", "time", "x")
    _, errors, ratios = compare(data, cov, mean=0.0, fill_unseen=True, sd_error=0.1)
    assert errors.max() < 0.05 and abs(ratios.mean() - 1) < 0.1


def test_the_model_is_fitted_to_a_sample_and_a_fit_fills_by_tiles(monkeypatch):
    monkeypatch.setattr("jaxce.thresholds.TILED_FIT_CELLS", 800)
    truth = jaxce.Exponential(1.0, 30.0)
    values = jaxce.simulate(jax.random.key(3), truth, jaxce.Grid((150, 150), (4.0, 1.0)))
    data = xr.DataArray(np.asarray(values), {"y": 4.0 * np.arange(150), "x": np.arange(150.0)})
    tiled = jaxce.fill(data, jaxce.Exponential(1.0), tiles=50, progress=False)
    assert 24 < float(tiled.jaxce_covariance.partition("range=")[2].strip(")")) < 38

    fit = jaxce.fit(scene(ROUGH)[:12, :40], ROUGH, method="vecchia", progress=False)
    whole, tiled = fit.fill(sd_error=0.2), fit.fill(tiles=32, sd_error=0.2)
    assert tiled.filled.chunks and tiled.jaxce_method == "vecchia"
    assert (abs(tiled.filled - whole.filled) <= 0.05 * whole.sd).all()
