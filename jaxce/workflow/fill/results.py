"""What the user gets, from the field's means, sds and draws."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readouts import is_intensity, readout_of

WILD = 100.0  # A mean may be so many times the largest datum before that is pointed out.


class Maps(NamedTuple):
    """Filled maps on the field's scale, ``(scenes, *grid.shape)``. Draws add a first axis."""

    mean: np.ndarray
    sd: np.ndarray
    draws: np.ndarray

    def scaled(self, scale: np.ndarray | None) -> "Maps":
        """Return the maps whose errors about the mean are so many times as large."""
        if scale is None:
            return self
        return Maps(self.mean, scale * self.sd, self.mean + scale * (self.draws - self.mean))


class Results(NamedTuple):
    """The same on the data's own scale. Quantiles add a first axis too."""

    mean: np.ndarray
    sd: np.ndarray
    draws: np.ndarray
    quantiles: np.ndarray


def warn_of_wild_means(problem: Problem, means: np.ndarray, known: np.ndarray | float) -> None:
    """Warn of means of counts that lie far above all data, for their ``known`` exposure."""
    readings = problem.readings
    if readings is None or readings.family.nugget_is_noise or not problem.observed.any():
        return
    data, sizes = readings.values[problem.observed], readings.known[problem.observed]
    largest = np.max(np.maximum(data, 1)[sizes > 0] / sizes[sizes > 0], initial=0)
    if count := np.count_nonzero(means > WILD * largest * known):
        warnings.warn(
            f"{count:,} mean(s), up to {means.max():.2g}, lie far above all data. The field is so "
            "uncertain there that a tiny chance of a huge value decides them. Use "
            "quantiles=(0.025, 0.5, 0.975), or give the covariance a fixed, smaller variance.",
            stacklevel=7,
        )


def results_from(
    problem: Problem,
    maps: Maps,
    known: np.ndarray | float,
    denoise: bool,
    levels: tuple[float, ...],
    seed: int,
) -> Results:
    """Turn maps of any shape into results, given each cell's exposure or trials. NaN stays NaN."""
    readout, known = readout_of(problem, denoise), np.broadcast_to(known, maps.mean.shape)
    if (readings := problem.readings) is None:
        law = maps.mean, maps.sd, known
        each = [readout.quantile(level, *law) for level in levels]
        quantiles = np.reshape(each, (len(levels), *known.shape))
        return Results(*readout.moments(*law), readout.draws(maps.draws, known, seed), quantiles)
    cells = np.isfinite(maps.mean)
    if not denoise and (lacking := np.count_nonzero(cells & np.isnan(known))):
        warnings.warn(
            f"{lacking:,} gap(s) are left unfilled, since they have no exposure or trials. Give "
            "those too, or use denoise=True for the intensity or the probability.",
            stacklevel=6,
        )
        cells &= ~np.isnan(known)
    law = maps.mean[cells], maps.sd[cells], known[cells]
    rows = np.full((2 + len(maps.draws) + len(levels), *cells.shape), np.nan)
    if cells.any():
        with jax.enable_x64(True):
            draws = readout.draws(maps.draws[:, cells], law[2], seed) if len(maps.draws) else ()
            rows[:, cells] = [
                *readout.moments(*law),
                *draws,
                *(readout.quantile(level, *law) for level in levels),
            ]
        warn_of_wild_means(
            problem, rows[0, cells], 1.0 if is_intensity(problem, denoise) else law[2]
        )
    if readings.bounds is not None:
        for scene in problem.dry_scenes():
            rows[:, scene] = readings.bounds[int(readings.common_sides[scene] > 0)]
            rows[1, scene] = 0
    return Results(rows[0], rows[1], *np.split(rows[2:], [len(maps.draws)]))
