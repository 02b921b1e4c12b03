"""Exact kriging of a few thousand points, by a Cholesky factor on the host."""

from dataclasses import dataclass

import numpy as np
import scipy
from jax import Array

from jaxce.arrays import AnyArray
from jaxce.compilation import compiled
from jaxce.covariance import Covariance
from jaxce.scattered.entries import PointEntries
from jaxce.scattered.search import entries_of
from jaxce.workflow.data.point_problem import PointProblem

ENTRIES_AT_ONCE = 2**22


@compiled
def covariances(entries: PointEntries, first: AnyArray, second: AnyArray) -> tuple[Array, Array]:
    """Return the matrix between two lists of points, and the variances of the second."""
    return entries.between(first[:, None], second[None]), entries.between(second, second)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class DenseKriging:
    """The data of a problem, factorised.

    Attributes:
        data: The numbers of the points that have a value.
        lower: The Cholesky factor ``L`` of their covariance matrix.
        basis, mean: At all points, the trend's basis and its fitted value.
        residuals: ``L^-1`` times the data less that mean.
        white_basis: ``L^-1`` times the basis at the data. The basis makes it orthonormal.
    """

    entries: PointEntries
    data: np.ndarray
    lower: np.ndarray
    basis: np.ndarray
    mean: np.ndarray
    residuals: np.ndarray
    white_basis: np.ndarray

    @classmethod
    def of(cls, problem: PointProblem, cov: Covariance) -> "DenseKriging":
        """Factorise the matrix, and fit the trend by generalised least squares."""
        scene, entries = problem.observations(0), entries_of(cov, problem.placed(cov).sites)
        data = np.flatnonzero(scene.observed).astype(np.int32)
        matrix = np.array(covariances(entries, data, data)[0])
        if problem.error_sd is not None:
            matrix[np.diag_indices(len(data))] += problem.error_sd[0, data] ** 2
        try:
            lower = scipy.linalg.cholesky(matrix, lower=True)
        except (np.linalg.LinAlgError, ValueError):
            raise ValueError(
                f"The matrix of {cov!r} is numerically singular at these points; add a Nugget."
            ) from None
        columns = np.asarray(scene.columns)
        white = scipy.linalg.solve_triangular(lower, columns[data], lower=True)
        white_basis, mixing = np.linalg.qr(white[:, 1:])
        basis, coefficients = columns[:, 1:] @ np.linalg.inv(mixing), white[:, 0] @ white_basis
        mean = problem.known_mean(0) + columns[:, 1:] @ scene.ordinary + basis @ coefficients
        residuals = white[:, 0] - white_basis @ coefficients
        return cls(entries, data, lower, basis, mean, residuals, white_basis)

    def predict(self, points: np.ndarray, denoise: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the sd at the points of these numbers, which have no value."""
        entries = self.entries.of_field() if denoise else self.entries
        size = min(ENTRIES_AT_ONCE // len(self.data), max(len(points), len(self.data)))
        mean, variance = self.mean[points], np.zeros(len(points))
        for start in range(0, len(points), size):
            cut = slice(start, start + size)
            own = points[cut].astype(np.int32)
            cross, prior = (
                np.asarray(x)[..., : len(own)]
                for x in covariances(entries, self.data, np.resize(own, size))
            )
            white = scipy.linalg.solve_triangular(self.lower, cross, lower=True, check_finite=False)
            of_trend = self.basis[own] - white.T @ self.white_basis
            mean[cut] += self.residuals @ white
            variance[cut] = (
                prior - np.einsum("ij,ij->j", white, white) + np.sum(of_trend**2, axis=1)
            )
        return mean, np.sqrt(np.maximum(variance, 0))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each datum's error, and its sd, if it is predicted from all the others."""
        inverse = scipy.linalg.solve_triangular(self.lower, np.eye(len(self.data)), lower=True)
        precision = np.sum(inverse**2, axis=0) - np.sum((self.white_basis.T @ inverse) ** 2, axis=0)
        # A datum that alone decides a term of the trend cannot be predicted.
        precision = np.where(precision > 1e-9 * np.sum(inverse**2, axis=0), precision, np.nan)
        return self.residuals @ inverse / precision, precision**-0.5
