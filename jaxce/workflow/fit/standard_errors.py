"""From an estimate in its coordinates to named values, errors, intervals and remarks."""

from typing import Any, NamedTuple

import numpy as np

from jaxce.estimate.task import Estimate
from jaxce.estimate.unknowns import Unknowns, ellipses

Z_95 = 1.959964
UNIDENTIFIED = 1.5  # A standard error of a logarithm beyond which the data say next to nothing.
LOGARITHMIC = ("variance", "range", "positive")


class Inference(NamedTuple):
    """By parameter name; ``remarks`` by the label of a single number, such as "range[1]"."""

    params: dict[str, Any]
    stderr: dict[str, Any]
    mc_error: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    remarks: dict[str, str]


def plain(value: Any) -> Any:
    """A Python float, or a NumPy array."""
    return float(value) if np.ndim(value) == 0 else np.array(value, float)


def infer(unknowns: Unknowns, estimate: Estimate, trend: dict[str, tuple[Any, Any]]) -> Inference:
    """``trend`` holds each coefficient with its standard error."""
    x, values = estimate.x, unknowns.values(estimate.x)
    errors = unknowns.errors(x, estimate.covariance)
    at_lower, at_upper = x <= unknowns.lower + 1e-7, x >= unknowns.upper - 1e-7
    low, high = values - Z_95 * errors, values + Z_95 * errors
    entries, remarks = unknowns.template.entries(), {}
    shapes = {place: first for first, *others in ellipses(unknowns.slots) for place in others}
    for place, slot in enumerate(unknowns.slots):
        spread = errors[place] / (values[place] if slot.kind in LOGARITHMIC else 1)
        if slot.kind in LOGARITHMIC:
            low[place], high[place] = values[place] * np.exp(
                np.array([-1, 1]) * min(Z_95 * spread, 50)
            )
            high[place] = min(high[place], entries[slot.name].declaration.maximum)
        elif slot.kind == "nugget":
            low[place] = max(low[place], 0)
        vague = (
            spread > UNIDENTIFIED
            if slot.kind in LOGARITHMIC
            else slot.kind == "angle" and spread > 0.5
        )
        if place in shapes and (at_lower[place] or at_upper[place]):
            remarks[slot.label] = "at the bound of the anisotropy"
        elif at_lower[place] or at_upper[place]:
            remarks[slot.label] = f"at its {'lower' if at_lower[place] else 'upper'} bound"
        elif vague or (
            slot.kind == "nugget" and spread > UNIDENTIFIED * 1e3 * unknowns.units[place]
        ):
            remarks[slot.label] = "not identified by the data"

    def named(numbers: np.ndarray, fixed: float | None = None) -> dict[str, Any]:
        return {n: plain(v) for n, v in unknowns.grouped(numbers, fixed=fixed).items()}

    lows, highs = named(low), named(high)
    inference = Inference(
        params={name: plain(value) for name, value in unknowns.covariance(x).params.items()},
        stderr=named(errors, 0.0),
        mc_error=named(unknowns.errors(x, estimate.noise), 0.0),
        intervals={name: (lows[name], highs[name]) for name in lows},
        remarks=remarks,
    )
    for name, (value, error) in trend.items():
        inference.params[name], inference.stderr[name] = plain(value), plain(error)
        inference.intervals[name] = plain(value - Z_95 * error), plain(value + Z_95 * error)
    return inference
