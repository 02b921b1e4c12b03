"""Fit the stationary model to each region apart, which is far cheaper than fitting their blend.

These fits run the programs that screening has compiled already. They ignore what happens at the
borders, so they only say how many regions are worth building, and where their fit should start.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxce.estimate.unknowns import ellipses
from jaxce.workflow.fit.screening import STARTING_GAIN, WorkingModel, screen
from jaxce.workflow.report.progress import Progress

LONGEST_RANGE = 0.25  # In lengths of the grid. A longer one would need a large oversampled torus.


def with_short_ranges(model: WorkingModel, families: Collection[int]) -> WorkingModel:
    """Bound the ranges of the families at these positions, and leave long ones to the others."""
    unknowns, extent = model.task.unknowns, model.task.grid.extent
    lower, upper = np.array(unknowns.lower), np.array(unknowns.upper)
    turned = ellipses(unknowns.slots)
    for number, (slot, unit) in enumerate(zip(unknowns.slots, unknowns.units, strict=True)):
        is_shape = any(number == second for _, second, _ in turned)
        if slot.rule.is_length and slot.families[0] in families and not is_shape:
            by_axis = slot.index and not turned
            length = extent[slot.index[0]] if by_axis else math.prod(extent) ** (1 / len(extent))
            longest = slot.rule.coordinate(np, LONGEST_RANGE * length, unit)
            upper[number] = np.clip(longest, lower[number], upper[number])
    return model.within_box(lower, upper)


def fit_each_region(
    model: WorkingModel, families: Collection[int], labels: np.ndarray, progress: Progress
) -> list[WorkingModel]:
    """Fit the families at these positions to each region, with the labels from calm to rough.

    The other terms hold everywhere. So the calmest region may lower their variances, and the
    rougher ones take them as it left them.
    """
    unknowns, observed = model.task.unknowns, np.asarray(model.task.scenes.observed)
    own = np.array([slot.families[0] in families for slot in unknowns.slots])
    amplitudes = np.array([slot.rule.is_amplitude for slot in unknowns.slots])
    fits: list[WorkingModel] = []
    for label in range(labels.max() + 1):
        x = np.where(own, model.x, fits[0].x) if fits else model.x
        lower = np.where(own | (amplitudes & (not fits)), unknowns.lower, x)
        start = replace(model, x=x).within_box(lower, np.where(own, unknowns.upper, x))
        inside = labels.ravel() == label
        least_gain = STARTING_GAIN * observed[:, inside].sum()
        fits.append(screen(replace(start, screened=False), progress, None, least_gain, inside))
    return fits
