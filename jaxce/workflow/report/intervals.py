"""The interval that a figure draws around the fill of a series."""

import numpy as np
import xarray as xr

from jaxce.workflow.data.problem import Problem

LEVELS = (0.025, 0.975)
LABEL = "jaxce_interval"  # The attribute that says what ``low`` and ``high`` are.


def figure_levels(problem: Problem) -> tuple[float, ...]:
    """Return the quantiles that a figure of this problem needs of a fill.

    It needs none if it shows no series, or if the mean and the sd tell the interval.
    """
    geometry, template = problem.geometry, problem.geometry.template
    axes = geometry.grid.shape[len(geometry.layers) :]
    is_map = sum(size > 1 for size in axes) > 1
    shows_series = not is_map or (not problem.is_scattered and geometry.grid.ndim > 2)
    is_taken = "quantile" in {*template.dims, *template.coords}
    return LEVELS if problem.readings is not None and shows_series and not is_taken else ()


def with_interval(problem: Problem, result: xr.Dataset) -> xr.Dataset:
    """Replace a result's quantiles by the ends ``low`` and ``high`` of an interval.

    They are the quantiles of the 95% interval, or else the outermost two. Gaussian data without
    such quantiles get no ends. Those of any other data are NaN, since their sd does not tell them.
    """
    levels = result["quantile"].values.tolist() if "quantiles" in result.data_vars else []
    rest = result.drop_dims("quantile") if levels else result
    if len(levels) < 2:
        if problem.readings is None:
            return rest
        return rest.assign(low=np.nan * rest.sd, high=np.nan * rest.sd).assign_attrs({LABEL: ""})
    low, high = LEVELS if set(LEVELS) <= set(levels) else (min(levels), max(levels))
    label = f"quantiles {low:g} to {high:g}"
    if np.isclose(low + high, 1):
        label = f"{100 * (high - low):g}% interval"
    ends = [result["quantiles"].sel(quantile=level, drop=True) for level in (low, high)]
    return rest.assign(low=ends[0], high=ends[1]).assign_attrs({LABEL: label})


def band_of(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the ends and the name of the interval of ``with_interval``, by default two sd.

    The name is empty if there is no interval to draw.
    """
    if "low" in result.data_vars:
        return result["low"].values, result["high"].values, result.attrs[LABEL]
    filled, sd = result.filled.values, result.sd.values
    return filled - 2 * sd, filled + 2 * sd, "± 2 sd"
