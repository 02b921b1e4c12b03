"""The data as a figure shows them: the user's own, on the scale of the results beside them."""

import numpy as np
import xarray as xr

from jaxce.workflow.data.problem import Problem

PER_UNIT = {"exposure": "data per unit of exposure", "trials": "data per trial"}


def shown_data(problem: Problem, result: xr.Dataset) -> tuple[np.ndarray, str]:
    """Return the data, with NaN at the gaps, and what to call them.

    Beside intensities or probabilities, they are divided by their exposure or their trials.
    """
    given, readings = np.where(problem.observed, problem.given_values, np.nan), problem.readings
    name = readings and readings.family.known_name
    if readings is None or name not in PER_UNIT or (readings.known[problem.observed] == 1).all():
        return given, "data"
    rates = given / np.where(readings.known > 0, readings.known, np.nan)
    if problem.is_scattered:
        # Predictions do not record their exposure, so their size has to tell.
        predicted = result["filled" if "filled" in result else "mean"].values
        predicted = predicted[np.isfinite(predicted)]
        size = predicted.sum() / max(predicted.size, 1)
        rate, count = np.nanmean(rates), np.nanmean(given)
        is_per_unit = (size**2 < rate * count) == (rate < count)
    else:
        is_per_unit = str(result.filled.attrs.get("long_name")).endswith("denoised")
    return (rates, PER_UNIT[str(name)]) if is_per_unit else (given, "data")


def shown_grid(problem: Problem, result: xr.Dataset) -> xr.DataArray:
    """Return ``shown_data`` in the input's layout."""
    values, name = shown_data(problem, result)
    return problem.geometry.wrap(values).assign_attrs(jaxce_shown=name)


def name_of(data: xr.DataArray) -> str:
    """Return what to call an array from ``shown_grid``, or a part of it."""
    return data.attrs.get("jaxce_shown", "data")
