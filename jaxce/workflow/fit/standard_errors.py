"""Turn an estimate in the optimiser's coordinates into values, errors, intervals and remarks."""

from typing import NamedTuple

import numpy as np

from jaxce.arrays import AnyArray
from jaxce.covariance.kinds import Z_95, Real
from jaxce.covariance.parameters import Parameter
from jaxce.estimate.task import Estimate
from jaxce.estimate.unknowns import Unknowns, ellipses, entry_label
from jaxce.layered.band_trend import by_term
from jaxce.workflow.data.problem import Problem

# What a fit reports for one parameter: a number, or an array of them.
Reported = float | np.ndarray


class Inference(NamedTuple):
    """Estimates and their uncertainty by parameter. ``remarks`` go by labels such as "range[1]"."""

    params: dict[str, Reported]
    stderr: dict[str, Reported]
    mc_error: dict[str, Reported]
    intervals: dict[str, tuple[Reported, Reported]]
    remarks: dict[str, str]


def float_or_array(value: Parameter) -> Reported:
    """Convert a single number to a Python float, and anything else to a NumPy array."""
    return float(value) if np.ndim(value) == 0 else np.array(value, float)


def by_coefficient(problem: Problem, columns: np.ndarray) -> dict[str, np.ndarray]:
    """Name the numbers ``(..., terms)`` by coefficient. That of bands has them as a last axis."""
    return by_term(list(problem.terms()), len(problem.geometry.band_labels), columns)


def trend_by_name(problem: Problem, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Name the numbers ``(rows, usable scenes, terms)``, each row shaped as a fit reports it."""
    columns = np.full((len(rows), len(problem.values), len(problem.terms())), np.nan)
    columns[:, problem.usable()] = rows
    return by_coefficient(problem, columns[:, 0] if problem.geometry.stack is None else columns)


def remarks_on(unknowns: Unknowns, estimate: Estimate) -> dict[str, str]:
    """Return a remark, by label, for each estimate that is at a bound or is not identified."""
    x, remarks = estimate.x, {}
    values, errors = unknowns.values(x), unknowns.errors(x, estimate.covariance)
    at_lower, at_upper = x <= unknowns.lower + 1e-7, x >= unknowns.upper - 1e-7
    shapes = {place for _, *others in ellipses(unknowns.slots) for place in others}
    for place, slot in enumerate(unknowns.slots):
        label = entry_label(slot.parameter, slot.index)
        if place in shapes and (at_lower[place] or at_upper[place]):
            remarks[label] = "at the bound of the anisotropy"
        elif at_lower[place] or at_upper[place]:
            remarks[label] = slot.rule.bound_remark("lower" if at_lower[place] else "upper")
        elif slot.rule.is_unidentified(
            values[place], float(errors[place]), float(unknowns.units[place])
        ):
            remarks[label] = "not identified by the data"
    return remarks


def interval(declaration: Real, value: np.ndarray, error: np.ndarray) -> tuple[Reported, Reported]:
    """Return the ends of the 95% interval of each entry of a parameter."""
    low, high = np.array(value, float), np.array(value, float)
    for index in map(tuple, np.argwhere(error != 0).tolist()):
        low[index], high[index] = declaration.entry_kind(index).interval(value[index], error[index])
    return float_or_array(low), float_or_array(high)


def infer_parameters(
    unknowns: Unknowns, estimate: Estimate, trend: dict[str, tuple[AnyArray, AnyArray]]
) -> Inference:
    """Compute the values, errors, intervals and remarks that a fit reports.

    ``trend`` holds each coefficient with its standard error.
    """
    entries = unknowns.covariance(estimate.x).entries()
    errors = unknowns.parameter_errors(estimate.x, estimate.covariance)
    noise = unknowns.parameter_errors(estimate.x, estimate.noise)
    inference = Inference(
        params={name: float_or_array(entry.value) for name, entry in entries.items()},
        stderr={name: float_or_array(error) for name, error in errors.items()},
        mc_error={name: float_or_array(error) for name, error in noise.items()},
        intervals={
            name: interval(entries[name].declaration, entries[name].value, error)
            for name, error in errors.items()
        },
        remarks=remarks_on(unknowns, estimate),
    )
    for name, (value, error) in trend.items():
        inference.params[name] = float_or_array(value)
        inference.stderr[name] = float_or_array(error)
        inference.intervals[name] = (
            float_or_array(value - Z_95 * error),
            float_or_array(value + Z_95 * error),
        )
    return inference
