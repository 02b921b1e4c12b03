"""Rough summaries of data whose errors may be far larger than the field. They run on the host.

A few such data would decide a plain mean or variance, and with it the starting values, the bounds
and the priors. Nothing here changes the likelihood or a map, which use all the data.
"""

from dataclasses import replace

import numpy as np

from jaxce.arrays import AnyArray
from jaxce.grid import Grid
from jaxce.measurement.observations import Observations

FEWEST_PRECISE = 30  # So many data count as precise, however large their errors are.
PRECISE_RATIO = 4.0  # A precise datum's error variance is at most this many times the field's.
MOST_STEPS = 30

# The grid's axis that holds the bands, or the band of each cell, or None without bands.
Bands = int | np.ndarray | None


def weighted_fit(
    residuals: np.ndarray, errors: np.ndarray, basis: np.ndarray
) -> tuple[float, np.ndarray]:
    """Fit a variance and a trend to data that are taken as independent, with these error variances.

    The results are the field's variance, to a factor of about 2, and the coefficients of the
    ``basis`` ``(data, terms)``. The variance is at least that of the errors of the best few data.
    """
    rank = min(FEWEST_PRECISE, len(errors)) - 1
    least = max(np.partition(errors, rank)[rank], np.finfo(float).tiny)
    variance = max(np.mean(residuals**2), least)
    for _ in range(MOST_STEPS):
        weights = variance / (variance + errors)
        weighted = basis.T * weights
        coefficients = np.linalg.lstsq(weighted @ basis, weighted @ residuals)[0]
        excess = (residuals - basis @ coefficients) ** 2 - errors
        # While large errors still have weight, the estimate is noisy and may be negative.
        previous = variance
        variance = max(np.average(excess, weights=weights**2), previous / 100, least)
        if previous / 2 < variance < 2 * previous:
            break
    return float(variance), coefficients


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


def with_weighted_trend(scene: Observations, grid: Grid, bands: Bands) -> Observations:
    """Take a weighted trend out of one scene's data, in place of the ordinary one.

    A scene without errors is returned as it is.
    """
    errors = scene.measurement.noise_variances()
    if errors is None or not scene.ordinary.size:
        return scene
    columns, ordinary = np.array(scene.columns), np.array(scene.ordinary)
    for own in data_by_band(np.asarray(scene.observed), grid, bands):
        ordinary += weighted_fit(columns[own, 0], np.asarray(errors)[own], columns[own, 1:])[1]
    seen = np.asarray(scene.observed)
    columns[seen, 0] -= columns[seen, 1:] @ (ordinary - scene.ordinary)
    return replace(scene, columns=columns, ordinary=ordinary)  # type: ignore[arg-type]


def precise_data(scenes: Observations, grid: Grid, bands: Bands) -> tuple[AnyArray, AnyArray]:
    """Return the residuals and the mask, ``(scenes, cells)``, of the data that show the field.

    Those are the data whose errors are not much larger than the field, and so all if there are no
    errors. The other residuals are 0.
    """
    residuals, errors = scenes.columns[..., 0], scenes.measurement.noise_variances()
    if errors is None:
        return residuals, scenes.observed
    values, variances, precise = map(np.array, (residuals, errors, scenes.observed))
    for own in data_by_band(precise.copy(), grid, bands):
        field = weighted_fit(values[own], variances[own], np.zeros((own.sum(), 0)))[0]
        precise[own] = variances[own] <= PRECISE_RATIO * field
    return np.where(precise, values, 0), precise
