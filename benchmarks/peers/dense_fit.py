"""Dense maximum likelihood of an exponential covariance in SciPy, looped over data sets.

Usage: dense_fit.py INPUT.npz OUTPUT.npz {profiled,joint}

"profiled" has the variance and the mean in closed form, and searches the range alone. "joint" hands
all three to L-BFGS-B, from moment estimates. Both use every core through BLAS.
"""

import sys
import time

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.spatial


def whitened(distance: np.ndarray, values: np.ndarray, log_range: float) -> tuple:
    """The whitened values and ones, and half the log-determinant of the correlation."""
    matrix = np.exp(distance * -np.exp(-log_range))
    lower = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    columns = np.column_stack([values, np.ones(len(values))])
    white = scipy.linalg.solve_triangular(lower, columns, lower=True, check_finite=False)
    return *white.T, np.log(np.diag(lower)).sum()


def profiled(distance: np.ndarray, values: np.ndarray) -> tuple[float, float, float]:
    """The variance, the range and the mean."""
    found = {}

    def loss(log_range: float) -> float:
        white, ones, half = whitened(distance, values, log_range)
        mean = white @ ones / (ones @ ones)
        found[log_range] = np.mean((white - mean * ones) ** 2), np.exp(log_range), mean
        return len(ones) * np.log(found[log_range][0]) / 2 + half

    options = {"bounds": (-4, 1), "method": "bounded", "options": {"xatol": 1e-2}}
    return found[scipy.optimize.minimize_scalar(loss, **options).x]


def joint(distance: np.ndarray, values: np.ndarray) -> tuple[float, float, float]:
    """The same."""

    def loss(x: np.ndarray) -> float:
        white, ones, half = whitened(distance, values, x[1])
        return half + (len(ones) * x[0] + np.sum((white - x[2] * ones) ** 2) * np.exp(-x[0])) / 2

    start, bounds = [np.log(values.var()), np.log(0.1), values.mean()], [(-5, 5), (-4, 1), (-9, 9)]
    x = scipy.optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, tol=1e-6).x
    return np.exp(x[0]), np.exp(x[1]), x[2]


if __name__ == "__main__":
    given, maximum = np.load(sys.argv[1]), {"profiled": profiled, "joint": joint}[sys.argv[3]]
    data, points, begun = given["data"], given["points"], time.perf_counter()
    seen = np.isfinite(data[0])  # All have the same gaps, so the distances are found once.
    distances = scipy.spatial.distance.cdist(points[seen], points[seen])
    estimates = [maximum(distances, field[seen]) for field in data]
    np.savez(sys.argv[2], seconds=time.perf_counter() - begun, estimates=estimates)
