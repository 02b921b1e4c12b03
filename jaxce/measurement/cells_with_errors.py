"""The measurement of a grid whose data have errors of known sizes."""

import operator
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, concrete, is_traced, namespace, stack_trees, with_rank
from jaxce.grid import Grid
from jaxce.measurement.cells import Cells
from jaxce.measurement.observations import Observations, check_fits_data, gaps_as_nan
from jaxce.measurement.precise_data import with_weighted_trend


class CellsWithErrors(Cells):
    """A measurement that reads some cells, and adds to each an independent normal error.

    Attributes:
        variances: The variance of each cell's error, ``(cells,)``. It may be 0, and is at the gaps.
    """

    variances: Array

    def noise_variances(self) -> Array:
        """Return the variances of the errors, which come on top of any nugget."""
        return self.variances


def error_array(error_sd: ArrayLike, shape: tuple[int, ...]) -> AnyArray:
    """Check that errors are numbers that broadcast to ``shape``, and give them as many axes."""
    errors = gaps_as_nan(error_sd)
    if errors.dtype.kind not in "fiu":
        raise TypeError(f"error_sd must be a number or an array of numbers, not {errors.dtype}.")
    check_fits_data("error_sd", errors.shape, shape)
    # Concrete values stay in NumPy, so that they can be checked inside a jitted function too.
    return with_rank(errors if is_traced(errors) else np.asarray(errors), len(shape))


def check_errors(error_sd: AnyArray, data: AnyArray) -> None:
    """Refuse errors that are missing, negative or infinite where the data are not NaN.

    Nothing is checked if tracing hides either.
    """
    if (known := concrete((error_sd, data))) is None:
        return
    error_sd, observed = known[0], ~np.isnan(known[1])
    with np.errstate(over="ignore"):
        infinite = np.isinf(np.square(error_sd))
    faults = (
        ("missing", np.isnan(error_sd), "Give 0 for an exact datum, or make those cells gaps."),
        ("negative", error_sd < 0, "It is a standard deviation; make cells without one gaps."),
        ("infinite", infinite, "To leave a datum out, make its cell a gap."),
    )
    for fault, cells, remedy in faults:
        if count := np.count_nonzero(cells & observed):
            raise ValueError(f"error_sd is {fault} at {count:,} observed cell(s). {remedy}")


def error_variances(error_sd: ArrayLike, data: AnyArray) -> AnyArray:
    """Return the variances of the errors, with the data's shape and type, and 0 at their gaps.

    An invalid error raises a ValueError. Where tracing hides that, its variance is NaN.
    """
    errors, xp = error_array(error_sd, data.shape).astype(data.dtype), namespace((error_sd, data))
    check_errors(errors, data)
    # The gaps are cleared before the square, or their NaN would reach the derivatives.
    errors = xp.where(xp.isnan(data), 0, errors)
    return xp.where((errors >= 0) & xp.isfinite(errors), errors**2, np.nan)


def cell_measurement(data: AnyArray, error_sd: ArrayLike | None) -> Cells:
    """Return the measurement of one scene with NaN for gaps, and with these errors or none."""
    cells = Cells.of(data)
    if error_sd is None:
        return cells
    return CellsWithErrors(cells.observed, error_variances(error_sd, data).ravel())  # type: ignore[arg-type]


def with_errors(
    scenes: Observations, grid: Grid, data: AnyArray, error_sd: ArrayLike | None
) -> Observations:
    """Add errors, if there are any, to the stack of scenes that was made from these data."""
    if error_sd is None:
        return scenes
    variances = error_variances(error_sd, data).reshape(scenes.observed.shape)
    scenes = replace(scenes, measurement=CellsWithErrors(scenes.observed, variances))  # type: ignore[arg-type]
    if not scenes.ordinary.size:
        return scenes
    if is_traced(scenes):
        return jax.lax.map(lambda scene: with_weighted_trend(scene, grid), scenes)
    each = (jax.tree.map(operator.itemgetter(n), scenes) for n in range(len(data)))
    return stack_trees(with_weighted_trend(own, grid) for own in each)
