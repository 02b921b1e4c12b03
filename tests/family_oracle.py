"""Expectation propagation in NumPy, one datum at a time, which shares no code with the package.

A *tilt* is a function ``(cell, mean, variance)`` that updates a normal belief about the field at a
cell with its datum. It gives the log evidence, the new mean and the new variance. For a Gaussian
datum it gives None.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Result(NamedTuple):
    """The log marginal likelihood, the flat field given the data, and the stand-ins of the data."""

    log_likelihood: float
    mean: np.ndarray
    covariance: np.ndarray
    values: np.ndarray
    variances: np.ndarray


def tilt_of(log_density):
    """Integrate ``log_density(cell, fields)`` on an even grid, which closes in on the mass."""

    def tilt(cell, mean, variance):
        ends = mean + 40 * np.sqrt(variance) * np.array([-1, 1])
        for _ in range(2):
            field, step = np.linspace(*ends, 1001, retstep=True)
            logs = log_density(cell, field) - (field - mean) ** 2 / (2 * variance)
            ends = field[logs > logs.max() - 40][[0, -1]] + [-step, step]
        weights = np.exp(logs - logs.max())
        centre = np.average(field, weights=weights)
        evidence = logs.max() + np.log(weights.sum() * step / np.sqrt(2 * np.pi * variance))
        return evidence, centre, np.average((field - centre) ** 2, weights=weights)

    return tilt


def flat(data, known):
    return np.ravel(data), np.broadcast_to(known, np.shape(data)).ravel()


def poisson(data, exposure=1.0):
    y, size = flat(data, exposure)
    return tilt_of(
        lambda i, f: y[i] * (f + np.log(size[i])) - size[i] * np.exp(f) - special.gammaln(y[i] + 1)
    )


def binomial(data, trials=1):
    y, n = flat(data, trials)
    ways = np.log(special.binom(n, y))
    return tilt_of(lambda i, f: ways[i] + y[i] * f - n[i] * np.logaddexp(0, f))


def student(data, freedom, scale):
    y, peak = np.ravel(data), stats.t.logpdf(0, freedom, scale=scale)
    return tilt_of(
        lambda i, f: peak - (freedom + 1) / 2 * np.log1p(((y[i] - f) / scale) ** 2 / freedom)
    )


def censored(data, lower=-np.inf, upper=np.inf, error_sd=0.0):
    """Give ``propagate`` the same ``error_sd``, for the data between the bounds."""
    y, errors = flat(data, error_sd)

    def tilt(cell, mean, variance):
        if lower < y[cell] < upper:
            return None
        side, total = (1 if y[cell] >= upper else -1), np.sqrt(variance + errors[cell] ** 2)
        z = side * (mean - y[cell]) / total
        ratio = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        narrowed = variance - (variance / total) ** 2 * ratio * (z + ratio)
        return special.log_ndtr(z), mean + side * variance / total * ratio, narrowed

    return tilt


def log_normal(residual, matrix):
    """A stand-in's variance may be negative. The signs cancel in the marginal likelihood."""
    logdet = np.linalg.slogdet(2 * np.pi * matrix)[1]
    return -(logdet + residual @ np.linalg.solve(matrix, residual)) / 2


def propagate(matrix, data, tilt, mean=0.0, design=None, error_sd=0.0, step=1.0):
    """Run the sweeps to their fixed point, for data with NaN at the gaps.

    The coefficients of a ``design`` ``(cells, terms)`` maximise the marginal likelihood, and the
    result's covariance includes their uncertainty. Outliers may need a ``step`` below 1.
    """
    (y, known), errors = flat(data, mean), flat(data, error_sd)[1]
    seen = np.flatnonzero(~np.isnan(y))
    design = np.zeros((len(y), 0)) if design is None else design
    among, basis, level = matrix[np.ix_(seen, seen)], design[seen], known[seen]
    gaussian = np.array([tilt(cell, known[cell], matrix[cell, cell]) is None for cell in seen])
    values = np.where(gaussian, y[seen], level)
    variances, terms = np.where(gaussian, errors[seen] ** 2, 1e10), np.zeros(len(seen))
    for _ in range(500):
        moved = 0.0
        for i in np.flatnonzero(~gaussian):
            rest = np.arange(len(seen)) != i
            others = among[np.ix_(rest, rest)] + np.diag(variances[rest])
            weights = np.linalg.solve(others, among[rest, i])
            centre = level[i] + weights @ (values - level)[rest]
            spread = among[i, i] - weights @ among[rest, i]
            evidence, new_centre, new_spread = tilt(seen[i], centre, spread)
            old = np.array([1, values[i] - centre]) / variances[i]
            new = np.array([1 / new_spread - 1 / spread, (new_centre - centre) / new_spread])
            moved = max(moved, *np.abs(new - old) * [new_spread, np.sqrt(new_spread)])
            precision, pull = old + step * (new - old)
            precision = precision if abs(precision) > 1e-10 else 1e-10
            values[i], variances[i] = centre + pull / precision, 1 / precision
            own = np.array([values[i] - centre]), np.array([[spread + variances[i]]])
            terms[i] = evidence - log_normal(*own)
        whole = among + np.diag(variances)
        solved = np.linalg.solve(whole, basis)
        coefficients = np.linalg.solve(basis.T @ solved, solved.T @ (values - known[seen]))
        level = known[seen] + basis @ coefficients
        if moved < 1e-9:
            break
    else:
        raise RuntimeError("The oracle's sweeps did not settle.")
    gain = np.linalg.solve(whole, matrix[seen]).T
    left = design - gain @ basis
    return Result(
        log_normal(values - level, whole) + terms.sum(),
        known + design @ coefficients + gain @ (values - level),
        matrix - gain @ matrix[seen] + left @ np.linalg.solve(basis.T @ solved, left.T),
        values,
        variances,
    )
