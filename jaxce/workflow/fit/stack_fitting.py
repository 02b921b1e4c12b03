"""How the automatic model of a stack is started."""

import math

import numpy as np

from jaxce.grid import Grid
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fit.screening import STARTING_GAIN, WorkingModel, model_for, screen
from jaxce.workflow.fit.stack_model import StackScales, automatic_covariance
from jaxce.workflow.report.progress import Progress

# Outside these bounds the parts of the model imitate each other, and the ascent crawls on ridges.
SHORTEST_RANGE, LONGEST_RANGE = 0.2, 2.0  # In steps, and in lengths of the axis.
SMOOTHNESS = 0.3, 3.5
LEAST_VARIANCE = 1e-4  # As a share of the data's roughness. From there a part can still grow back.
# The same for the noise. With less, or a smoother field, a solve takes thousands of iterations.
LEAST_NOISE = 1e-3


def within_narrow_box(model: WorkingModel, grid: Grid, scales: StackScales) -> WorkingModel:
    """Bound the parameters, so that the parts of the model stay apart."""
    unknowns = model.task.unknowns
    roughness, variance = scales.roughness, scales.total[0, 0]
    lower, upper = np.array(unknowns.lower), np.array(unknowns.upper)
    axes = unknowns.template.family_axes(grid.ndim)
    for number, (slot, unit) in enumerate(zip(unknowns.slots, unknowns.units, strict=True)):
        if slot.rule.is_length:
            own = axes[slot.families[0]]
            extent = max(grid.along(own).extent) if len(own) > 1 else grid.extent[own[0]]
            extent = grid.extent[own[slot.index[0]]] if slot.index else extent
            lower[number], upper[number] = np.log([SHORTEST_RANGE, LONGEST_RANGE * extent / unit])
        elif slot.name.startswith("smoothness"):
            lower[number], upper[number] = np.log(SMOOTHNESS)
        elif slot.rule.is_noise and len(axes[slot.families[0]]) == grid.ndim:
            lower[number] = slot.rule.coordinate(np, LEAST_NOISE * roughness * variance, unit)
        elif power := {"variance": 1.0, "pivot": 0.5}.get(slot.rule.kind):
            lower[number] = power * math.log(LEAST_VARIANCE * roughness)
    return model.within_box(lower, upper)


def start_stack_model(problem: Problem, reml: bool, shown: Progress) -> WorkingModel:
    """Return the automatic model of a stack, near its maximum."""
    shown.stage("Starting values")
    scales = StackScales.of(problem.overview())
    cov = automatic_covariance(problem, scales)
    model = within_narrow_box(model_for(problem, cov, reml), problem.geometry.grid, scales)
    return screen(model, shown, least_gain=STARTING_GAIN * problem.observed.sum())
