"""How badly a model predicts each datum from a few others, in sds of that prediction."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray
from jaxce.compilation import staged_briefly
from jaxce.conditioning.condition import field_operator
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.neighbours import Neighbours, measurement_neighbours
from jaxce.solve.factorisation import predicting_factor
from jaxce.solve.vecchia import Vecchia
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.scene import canvas_for

# A datum tells of the field's roughness only if its own error is the lesser part of its surprise.
LARGEST_ERROR_SHARE = 0.5


class Innovations(NamedTuple):
    """The standardised prediction errors of one scene's data.

    The data are taken from coarse to fine, and each is predicted from earlier ones. So under the
    model the errors are independent and standard normal.

    Attributes:
        errors: ``(cells,)``. They are NaN at gaps, and at data that their own errors drown.
        neighbours: The cells from which each was predicted, ``(cells, count)``.
    """

    errors: np.ndarray
    neighbours: np.ndarray


@staged_briefly
def prediction_errors(factor: Vecchia, columns: AnyArray) -> Array:
    """Return each cell's columns less their prediction from its neighbours."""
    return factor.residuals(columns, np.int32(len(columns)))  # type: ignore[arg-type]


def innovations_of(
    problem: Problem,
    scene: int,
    cov: Covariance,
    embedding: Embedding | None = None,
    neighbours: Neighbours | None = None,
    hidden: np.ndarray | None = None,
) -> Innovations:
    """Compute the innovations of the scene of this number, about its fitted trend.

    Data that are ``hidden`` predict no others. They are predicted as gaps are.
    """
    grid, cov = problem.grid, problem.placed(cov).with_resolution(problem.grid, embedding)
    seen = problem if hidden is None else problem.without(hidden[None])
    measurement, with_gaps = seen.measurement(scene), hidden is not None
    if neighbours is None:
        count = thresholds.neighbour_count(grid, cov.layer_axes > 0)
        neighbours = measurement_neighbours(
            measurement, grid, cov, count, embedding, predictors=with_gaps
        )
    canvas = canvas_for(problem, scene, cov, embedding)
    field = field_operator(cov, canvas.grid, embedding, np.dtype(float))
    matrix = DataCovariance(field, canvas.measurement(measurement))
    factor = predicting_factor(matrix, canvas.neighbours(neighbours), with_gaps)
    columns = canvas.spread(np.nan_to_num(problem.observations(scene).columns), 0)
    cells, data = canvas.cells, problem.observed[scene].ravel()
    residuals = np.asarray(prediction_errors(factor, columns))[cells]
    variance, used = np.asarray(factor.variance)[cells], np.asarray(measurement.observed)

    own = np.zeros(grid.size) if problem.error_sd is None else problem.error_sd[scene].ravel() ** 2
    variance = np.where(data, variance + np.where(used, 0, own), np.nan)
    white = residuals / np.sqrt(variance)[:, None]
    spread = np.linalg.pinv(white[used, 1:].T @ white[used, 1:], hermitian=True)
    errors = white[:, 0] - white[:, 1:] @ (spread @ (white[used, 0] @ white[used, 1:]))
    if with_gaps:  # A prediction is also as uncertain as the trend.
        errors /= np.sqrt(1 + ~used * np.sum(white[:, 1:] @ spread * white[:, 1:], axis=1))
    errors[~(own <= LARGEST_ERROR_SHARE * variance)] = np.nan
    return Innovations(errors, np.asarray(neighbours.table))
