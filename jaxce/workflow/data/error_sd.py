"""Lay the user's ``error_sd`` over the data."""

import numpy as np

from jaxce.measurement.cells_with_errors import check_errors, error_array
from jaxce.workflow.data.geometry import Geometry
from jaxce.workflow.data.input_types import Layer
from jaxce.workflow.data.transforms import TRANSFORMS


def aligned_errors(
    error_sd: Layer | None, geometry: Geometry, given: np.ndarray, transform: str | None
) -> np.ndarray | None:
    """Return the errors' sd on the transformed scale, ``(scenes, *grid.shape)``, with 0 at gaps.

    ``given`` holds the data on their own scale, with NaN at gaps and at masked cells. The result is
    None if no datum has an error.
    """
    if error_sd is None:
        return None
    aligned = geometry.align(error_sd, "error_sd") if np.ndim(error_sd) else error_sd
    errors, observed = np.asarray(error_array(aligned, given.shape), float), ~np.isnan(given)  # type: ignore[arg-type]
    check_errors(errors, given)
    errors = np.where(observed, errors, 0)
    errors = TRANSFORMS[transform].error_sd(np.where(observed, given, 1), errors)
    return errors if errors.any() else None
