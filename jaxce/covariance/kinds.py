"""The kinds of parameter. Checks, estimators, priors and summaries ask these classes.

A parameter is one number or an array. Estimators move each unknown number of it along a
*coordinate*, chosen so that the likelihood is nearly quadratic and free of the data's units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxce.arrays import namespace
from jaxce.grid import Grid

Index = tuple[int, ...]
Values = np.ndarray | Array
Number = Values | float

Z_95 = 1.959964
UNIDENTIFIED = 1.5  # A standard error of a logarithm beyond which the data say next to nothing.
SHORTEST_RANGE = 0.02  # In cells. A shorter range is as good as white noise.
LONGEST_RANGE = 30.0  # In lengths of the grid. A longer range cannot be told from infinity.


class Scales(NamedTuple):
    """The scales of the data, from which one family's starting values and bounds are derived.

    Attributes:
        variance, roughness, lengths: The data's ``Moments``.
        sharers: The number of families among which the variance is split.
        stretch: A factor on the lengths, which sets the ranges in a sum apart.
        among_layers: For a family across layers, the data's covariances among them.
    """

    grid: Grid
    variance: Values
    roughness: Values
    lengths: Values
    sharers: int
    stretch: float
    among_layers: Values | None = None


class Search(NamedTuple):
    """Where an estimator searches for one number.

    The number is a multiple of ``unit``, and begins at the value ``start``. Its coordinate stays
    between ``lower`` and ``upper``.
    """

    unit: Number
    lower: Number
    upper: Number
    start: Number


class Prior(NamedTuple):
    """A prior: the distribution of a NumPyro variable that is raised to ``power``.

    The distribution is given by name, so that NumPyro need not be imported here.
    """

    distribution: str
    arguments: tuple[float, ...]
    power: float = 1.0


@dataclass(frozen=True)
class Real:
    """A number of either sign, which is its own coordinate. The other kinds extend it.

    Attributes:
        kind: The name by which ``jaxce.parameter`` selects the class.
        units: What the values are measured in.
        minimum, maximum: The ends of the domain.
        period: The change that gives the same model again; NaN if there is none.
        rougher: The step of the coordinate towards a model that is easier to solve.
        is_amplitude: Whether the family is proportional to the parameter.
        is_noise: Whether it is the variance of white noise.
        is_length: Whether it says how far the correlation reaches.
        is_relative: Whether its coordinate is its ratio to the diagonal entry of its row.
        neutral: The amplitude at which a factor leaves a product's scale to the others.
        suffix: Added to the parameter's name, if what is estimated is not its own entries.
    """

    start: float = 1.0
    search: tuple[float, float] = (1e-3, 1e3)
    maximum: float = math.inf

    kind: ClassVar[str] = "real"
    units: ClassVar[str] = "the family's own units"
    minimum: ClassVar[float] = -math.inf
    period: ClassVar[float] = math.nan
    rougher: ClassVar[float] = 0.0
    is_amplitude: ClassVar[bool] = False
    is_noise: ClassVar[bool] = False
    is_length: ClassVar[bool] = False
    is_relative: ClassVar[bool] = False
    neutral: ClassVar[float | None] = None
    suffix: ClassVar[str] = ""

    def fault(self, array: np.ndarray, unknown: np.ndarray) -> str | None:
        """Say what is wrong with a finite value, or return None if nothing is.

        The entries that the mask ``unknown`` marks hold the placeholder 1.
        """
        return "must be one number" if array.ndim else self.domain_fault(array)

    def takes_shape(self, shape: Index) -> bool:
        """Whether one value of the parameter can have this shape."""
        example = np.eye(*shape) if len(shape) == 2 else np.ones(shape)
        return not shape or not self.fault(example, np.zeros(shape, bool))

    def domain_fault(self, array: np.ndarray) -> str | None:
        """Say how any one of these numbers lies outside the domain, or return None if none does."""
        return f"must be at most {self.maximum:g}" if (array > self.maximum).any() else None

    def check_axes(self, name: str, shape: Index, ndim: int) -> None:
        """Refuse a value of this shape on a grid with ``ndim`` axes, if it has no meaning there."""

    def free_numbers(self, unknown: np.ndarray) -> list[tuple[Index, "Real"]]:
        """List the index and the kind of each number to estimate, given the mask of the Nones."""
        indices = map(tuple, np.argwhere(unknown).tolist())
        return [(index, self.entry_kind(index)) for index in indices]

    def entry_kind(self, index: Index) -> "Real":
        """The kind of one entry of the parameter."""
        return self

    def compose(self, numbers: Values) -> Values:
        """Build the parameter from the array of the numbers that are estimated."""
        return numbers

    def decompose(self, value: Values) -> Values:
        """The inverse of ``compose``."""
        return value

    def derivative(self, numbers: Values, change: Values) -> Values:
        """The derivative of ``compose`` in the direction ``change``."""
        return change

    def value(self, xp: ModuleType, coordinate: Number, unit: Number) -> Number:
        """The number at a coordinate. ``xp`` is NumPy or ``jax.numpy``."""
        return coordinate

    def coordinate(self, xp: ModuleType, value: Number, unit: Number) -> Number:
        """The inverse of ``value``."""
        return value

    def search_space(self, index: Index, scales: Scales) -> Search:
        """Return the unit, the bounds and the starting value of the entry at ``index``."""
        return Search(1.0, *self.search, self.start)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        """Return the default prior for data of this ``variance``.

        ``turned`` says whether the family is rotated.
        """
        return Prior("Uniform", tuple(map(float, self.search)))

    def interval(self, value: float, error: float) -> tuple[float, float]:
        """The 95% interval of an estimate with this standard error."""
        return value - Z_95 * error, value + Z_95 * error

    def is_unidentified(self, value: float, error: float, unit: float) -> bool:
        """Whether the standard error is so large that the data say next to nothing."""
        return False

    def bound_remark(self, side: str) -> str:
        """What to say of an estimate at the "lower" or "upper" side of its box."""
        return f"at its {side} bound"

    def is_listed(self, index: Index) -> bool:
        """Whether a summary gives this entry a row."""
        return True

    def single_number(self, value: np.ndarray, ndim: int) -> float | None:
        """Reduce the parameter to one number that can be averaged over a map, or return None."""
        return float(value)


class Positive(Real):
    """A number above 0. Its coordinate is its logarithm."""

    kind = "positive"
    minimum = 0.0

    def domain_fault(self, array: np.ndarray) -> str | None:
        return "must be positive" if (array <= 0).any() else super().domain_fault(array)

    def value(self, xp: ModuleType, coordinate: Number, unit: Number) -> Number:
        return unit * xp.exp(coordinate)

    def coordinate(self, xp: ModuleType, value: Number, unit: Number) -> Number:
        return xp.log(value / unit)

    def search_space(self, index: Index, scales: Scales) -> Search:
        return Search(1.0, math.log(self.search[0]), math.log(self.search[1]), self.start)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        if math.isfinite(self.maximum):
            return Prior("Uniform", (0.0, float(self.maximum)))
        return Prior("LogNormal", (math.log(self.start), 0.75))

    def interval(self, value: float, error: float) -> tuple[float, float]:
        low, high = value * np.exp(np.array([-1, 1]) * min(Z_95 * (error / value), 50))
        return low, min(high, self.maximum)

    def is_unidentified(self, value: float, error: float, unit: float) -> bool:
        return error / value > UNIDENTIFIED


class Variance(Positive):
    """The variance of a family. It may be fixed at 0."""

    kind = "variance"
    units = "the data's units, squared"
    is_amplitude = True
    neutral = 1.0

    def domain_fault(self, array: np.ndarray) -> str | None:
        return "must not be negative" if (array < 0).any() else None

    def search_space(self, index: Index, scales: Scales) -> Search:
        unit = scales.variance
        return Search(unit, math.log(1e-8), math.log(1e9), unit / scales.sharers)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        return Prior("LogNormal", (math.log(variance), 1.5))


class NuggetVariance(Variance):
    """The variance of white noise. Its coordinate ``log(1 + nugget / unit)`` reaches 0."""

    kind = "nugget"
    is_noise = True

    def value(self, xp: ModuleType, coordinate: Number, unit: Number) -> Number:
        return unit * xp.expm1(coordinate)

    def coordinate(self, xp: ModuleType, value: Number, unit: Number) -> Number:
        return xp.log1p(value / unit)

    def search_space(self, index: Index, scales: Scales) -> Search:
        unit = 0.05 * scales.roughness
        # The floor is far below what can be detected, and keeps a smooth model's matrix solvable.
        floor = 1e-5 if unit.dtype == np.float64 else 1e-2
        return Search(unit, floor, namespace(unit).log1p(100 * scales.variance / unit), 2 * unit)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        return Prior("Gamma", (0.5, 0.5 / variance))

    def interval(self, value: float, error: float) -> tuple[float, float]:
        return max(value - Z_95 * error, 0), value + Z_95 * error

    def is_unidentified(self, value: float, error: float, unit: float) -> bool:
        return error > UNIDENTIFIED * 1e3 * unit


class Range(Positive):
    """One length, one per axis, or an invertible matrix of them."""

    kind = "range"
    units = "the grid's units"
    rougher = -0.5
    is_length = True

    def fault(self, array: np.ndarray, unknown: np.ndarray) -> str | None:
        if array.ndim > 2:
            return "must be one number, one per axis, or a matrix"
        if array.ndim < 2:
            return self.domain_fault(array)
        square = array.shape[0] == array.shape[1]
        if not square or (not unknown.any() and np.linalg.matrix_rank(array) < len(array)):
            return "as a matrix must be square and invertible"
        return None

    def check_axes(self, name: str, shape: Index, ndim: int) -> None:
        if any(size != ndim for size in shape):
            raise ValueError(f"{name} has shape {shape}, but there are {ndim} axes.")

    def entry_kind(self, index: Index) -> Real:
        return Shear(maximum=self.maximum) if len(set(index)) > 1 else self

    def search_space(self, index: Index, scales: Scales) -> Search:
        xp, grid = namespace(scales.lengths), scales.grid
        axes = index[:1] or [axis for axis in range(grid.ndim) if grid.shape[axis] > 1] or [0]
        unit = min(grid.spacing[axis] for axis in axes)
        longest = LONGEST_RANGE * max(grid.extent[axis] for axis in axes)
        lengths = xp.stack([scales.lengths[axis] * grid.spacing[axis] for axis in axes])
        start = xp.exp(xp.log(lengths).mean()) * scales.stretch
        return Search(unit, math.log(SHORTEST_RANGE), math.log(longest / unit), start)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        axes: Sequence[int] = index[:1] if index and not turned else range(grid.ndim)
        low = math.log(min(grid.spacing[axis] for axis in axes) / 2)
        high = math.log(max(grid.extent[axis] for axis in axes))
        return Prior("LogNormal", ((low + high) / 2, (high - low) / 4))

    def single_number(self, value: np.ndarray, ndim: int) -> float:
        """The geometric mean over all directions."""
        matrix = value if value.ndim == 2 else np.eye(ndim) * value
        return float(abs(np.linalg.det(matrix)) ** (1 / ndim))


class Shear(Real):
    """An entry of a range matrix that is off its diagonal."""

    kind = "shear"
    units = Range.units
    is_relative = True

    def search_space(self, index: Index, scales: Scales) -> Search:
        return Search(scales.grid.spacing[index[0]], -100.0, 100.0, 0.0)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        return Prior("Normal", (0.0, grid.extent[index[0]] / 2))


class Angle(Real):
    """The direction of an axis, in radians. A half turn gives the same model."""

    kind = "angle"
    units = "radians"
    period = math.pi

    def check_axes(self, name: str, shape: Index, ndim: int) -> None:
        if ndim < 2:
            raise ValueError(f"{name} needs at least two axes.")

    def search_space(self, index: Index, scales: Scales) -> Search:
        return Search(1.0, -100.0, 100.0, 0.01)

    def prior(self, index: Index, grid: Grid, variance: float, turned: bool) -> Prior:
        return Prior("Uniform", (-self.period / 2, self.period / 2))

    def is_unidentified(self, value: float, error: float, unit: float) -> bool:
        return error > 0.5

    def single_number(self, value: np.ndarray, ndim: int) -> None:
        return None
