"""Rough summaries of data whose errors may be far larger than the field.

A few such data would decide a plain mean or variance, and with it the starting values, the bounds
and the priors. Nothing here changes the likelihood or a map, which use all the data.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxce.arrays import AnyArray, namespace
from jaxce.grid import Grid
from jaxce.measurement.observations import Observations

FEWEST_PRECISE = 30  # So many data count as precise, however large their errors are.
PRECISE_RATIO = 4.0  # A precise datum's error variance is at most this many times the field's.
MOST_STEPS = 30

# The grid's axis that holds the bands, or the band of each cell, or None without bands.
Bands = int | np.ndarray | None


def weighted_fit(
    residuals: AnyArray, errors: AnyArray, basis: AnyArray, seen: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Fit a variance and a trend to data that are taken as independent, with these error variances.

    The results are the field's variance, to a factor of about 2, and the coefficients of the
    ``basis`` ``(data, terms)``. The variance is at least that of the errors of the best few data.
    Where the data are not ``seen``, the other arguments must be 0.
    """
    xp = namespace((residuals, errors, basis, seen))
    rank = xp.minimum(FEWEST_PRECISE, seen.sum()) - 1
    least = xp.maximum(xp.sort(xp.where(seen, errors, np.inf))[rank], np.finfo(errors.dtype).tiny)

    def step(state: tuple) -> tuple:
        previous, _, count, _ = state
        weights = xp.where(seen, previous / (previous + errors), 0)
        weighted = (basis * weights[:, None]).T
        coefficients = xp.linalg.lstsq(weighted @ basis, weighted @ residuals)[0]
        excess = (residuals - basis @ coefficients) ** 2 - errors
        # While large errors still have weight, the estimate is noisy and may be negative.
        variance = xp.maximum(xp.average(excess, weights=weights**2), previous / 100)
        variance = xp.maximum(variance, least)
        moved = (variance < previous / 2) | (variance > 2 * previous)
        return variance, coefficients, count + 1, moved & (count < MOST_STEPS)

    start = xp.maximum(xp.sum(residuals**2) / seen.sum().astype(errors.dtype), least)
    state = start, 0 * basis[0], np.int32(1), np.True_
    if xp is not np:
        return jax.lax.while_loop(lambda state: state[3], step, state)[:2]
    while state[3]:
        state = step(state)
    return state[:2]


def band_numbers(grid: Grid, bands: Bands) -> np.ndarray:
    """Return the number of each cell's band, ``(cells,)``."""
    if isinstance(bands, int):
        return np.broadcast_to(np.indices(grid.shape, sparse=True)[bands], grid.shape).ravel()
    return np.zeros(grid.size, int) if bands is None else bands


def data_by_band(observed: np.ndarray, grid: Grid, bands: Bands) -> list[np.ndarray]:
    """Split the mask ``(..., cells)`` into one for each band with data, since units may differ."""
    if bands is None:
        masks = [observed]
    else:
        own = band_numbers(grid, bands)
        masks = [observed & (own == band) for band in range(own.max() + 1)]
    return [mask for mask in masks if mask.any()]


def with_weighted_trend(scene: Observations, grid: Grid, bands: Bands = None) -> Observations:
    """Take a weighted trend out of one scene's data, in place of the ordinary one.

    A solver's tolerance is relative to what is left, which would else hold a large false trend. A
    scene without errors is returned as it is. One that is traced has its bands weighted alike.
    """
    errors = scene.measurement.noise_variances()
    if errors is None or not scene.ordinary.size:
        return scene
    xp = namespace(scene)
    seen, errors, columns = map(xp.asarray, (scene.observed, errors, scene.columns))
    known = xp.where(seen[:, None], columns, 0)
    if xp is np:
        masks = data_by_band(seen, grid, bands)
        fits = [weighted_fit(known[m, 0], errors[m], known[m, 1:], seen[m])[1] for m in masks]
        change = sum(fits, np.zeros_like(scene.ordinary))
    else:
        # Any change gives the same results, so it needs no derivative.
        fixed, errors = jax.lax.stop_gradient((known, xp.where(seen, errors, 0)))
        change = xp.nan_to_num(weighted_fit(fixed[:, 0], errors, fixed[:, 1:], seen)[1])
    columns = xp.column_stack([known[:, 0] - known[:, 1:] @ change, columns[:, 1:]])
    return replace(scene, columns=columns, ordinary=xp.asarray(scene.ordinary) + change)


def precise_data(scenes: Observations, grid: Grid, bands: Bands) -> tuple[AnyArray, AnyArray]:
    """Return the residuals and the mask, ``(scenes, cells)``, of the data that show the field.

    Those are the data whose errors are not much larger than the field, and so all if there are no
    errors. The other residuals are 0. Scenes with errors must be concrete.
    """
    residuals, errors = scenes.columns[..., 0], scenes.measurement.noise_variances()
    if errors is None:
        return residuals, scenes.observed
    values, variances, precise = map(np.array, (residuals, errors, scenes.observed))
    for own in data_by_band(precise.copy(), grid, bands):
        field = weighted_fit(values[own], variances[own], np.zeros((own.sum(), 0)), own[own])[0]
        precise[own] = variances[own] <= PRECISE_RATIO * field
    return np.where(precise, values, 0), precise
