"""A parameter that is a positive semidefinite matrix, of full or of low rank.

An unknown matrix of ``size`` rows and rank ``r`` is written as ``size`` rows of ``r`` Nones. What
is estimated is its factor ``L``, with ``matrix = L L'``: of that shape, 0 above its diagonal and
positive on it. Every such ``L`` gives a valid matrix, and its numbers are just as many as the
matrix has degrees of freedom.
"""

import math
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from jaxce.arrays import namespace
from jaxce.covariance.kinds import (
    Index,
    Number,
    Positive,
    Prior,
    Real,
    Scales,
    Search,
    Values,
    Variance,
)
from jaxce.grid import Grid

# The error allowed in a correlation. It admits a matrix that was computed in single precision.
ROUNDING = 1e-5
HOW_TO_ESTIMATE = "[[None] * rank] * size"


class Matrix(Real):
    """The covariances among several variables."""

    kind = "matrix"
    units = Variance.units
    is_amplitude = True
    suffix = "_factor"

    def fault(self, array: np.ndarray, unknown: np.ndarray) -> str | None:
        if array.ndim != 2 or not array.size:
            return "must be a matrix"
        if unknown.any():
            whole = unknown[np.tri(*array.shape) > 0].all() and not array[~unknown].any()
            if whole and array.shape[1] <= len(array):
                return None
            return f"must be given whole, or be {HOW_TO_ESTIMATE} with rank <= size"
        if array.shape[0] != array.shape[1]:
            return "must be square"
        # The variables may differ in units by orders of magnitude, so correlations are judged.
        sds = np.sqrt(abs(array.diagonal()))
        correlations = array / np.maximum(np.outer(sds, sds), 1e-150)
        if abs(correlations - correlations.T).max() > ROUNDING:
            return "must be symmetric"
        if np.linalg.eigvalsh(correlations)[0] < -ROUNDING:
            return "must be positive semidefinite"
        return None

    def check_axes(self, name: str, shape: Index, ndim: int) -> None:
        if not shape:
            raise ValueError(f"{name} is a matrix of unknown size. Pass {HOW_TO_ESTIMATE}.")

    def free_numbers(self, unknown: np.ndarray) -> list[tuple[Index, Real]]:
        if unknown.ndim < 2:
            return []
        rank, indices = unknown.shape[1], np.argwhere(np.tril(unknown)).tolist()
        return [((i, j), (Pivot if i == j else Loading)(rank=rank)) for i, j in indices]

    def entry_kind(self, index: Index) -> Real:
        return Variance() if index[0] == index[1] else Real()

    def compose(self, numbers: Values) -> Values:
        return (numbers[:, None] * numbers[None]).sum(axis=-1)

    def decompose(self, value: Values) -> Values:
        """Return the Cholesky factor. A singular matrix has one too, whose last columns are 0."""
        xp, rest, columns = namespace(value), value, []
        for j in range(len(value)):
            kept = (rest[j, j] > 1e-12 * value[j, j]) & (np.arange(len(value)) >= j)
            columns.append(xp.where(kept, rest[:, j], 0) / xp.sqrt(xp.where(kept, rest[j, j], 1)))
            rest = rest - xp.outer(columns[j], columns[j])
        return xp.stack(columns, axis=1)

    def derivative(self, numbers: Values, change: Values) -> Values:
        half = (change[:, None] * numbers).sum(axis=-1)
        return half + half.T

    def is_listed(self, index: Index) -> bool:
        return index[0] >= index[1]

    def single_number(self, value: np.ndarray, ndim: int) -> None:
        return None


def unit_and_start(index: Index, scales: Scales, otherwise: float) -> tuple[Number, Number]:
    """Return the unit of a factor's entry, which is the sd of its row, and its starting value.

    Unless the data's covariances among the rows are known, that is ``otherwise`` in this unit.
    """
    if scales.among_layers is None:
        unit = scales.variance**0.5
        return unit, unit * otherwise / scales.sharers**0.5
    lower = namespace(scales.among_layers).linalg.cholesky(scales.among_layers)
    return scales.among_layers[index[0], index[0]] ** 0.5, lower[index] / scales.sharers**0.5


@dataclass(frozen=True)
class Pivot(Positive):
    """A diagonal entry of the factor.

    With the priors of the pivots and the loadings, the matrix is Wishart with ``rank`` degrees
    of freedom and the mean ``variance * I`` (Bartlett's decomposition), in any order of its rows.
    """

    rank: int = 1

    kind = "pivot"
    units = "the data's units"

    def search_space(self, index: Index, scales: Scales) -> Search:
        unit, start = unit_and_start(index, scales, 1.0)
        return Search(unit, math.log(1e-8), math.log(1e8), start)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        return Prior("Gamma", ((self.rank - index[0]) / 2, self.rank / (2 * variance)), power=0.5)

    def bound_remark(self, side: str) -> str:
        return "the matrix has a lower rank" if side == "lower" else super().bound_remark(side)


@dataclass(frozen=True)
class Loading(Real):
    """An entry of the factor below its diagonal."""

    rank: int = 1

    kind = "loading"
    units = Pivot.units

    def value(self, xp: ModuleType, coordinate: Number, unit: Number) -> Number:
        return unit * coordinate

    def coordinate(self, xp: ModuleType, value: Number, unit: Number) -> Number:
        return value / unit

    def search_space(self, index: Index, scales: Scales) -> Search:
        # A row without a pivot has all its variance from its loadings.
        unit, start = unit_and_start(index, scales, (index[0] >= self.rank) / self.rank**0.5)
        return Search(unit, -1e4, 1e4, start)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        return Prior("Normal", (0.0, math.sqrt(variance / self.rank)))
