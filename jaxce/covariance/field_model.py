"""What the rest of the package asks of a covariance, with the answers of a stationary one.

A new kind of covariance overrides ``operator`` and ``sampler``, and any other method whose answer
differs for it.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.grid import Grid
from jaxce.protocols import Operator, Sampler

Built = TypeVar("Built")

SERVED_BY = (
    "served by simulate, condition, log_likelihood, observe with marginal=True, and by fit and "
    'fill with method="scoring", "vecchia" or "dense"'
)


class Builder(Protocol[Built]):
    """An object that holds the grid and the embedding, and builds operators or samplers on them.

    Embeddings, operators and samplers lie in layers above the covariances, which reach them
    through this object alone.
    """

    @property
    def grid(self) -> Grid:
        """The lattice of the field."""
        ...

    @property
    def embedding(self) -> Any:
        """The torus that the user pinned, or None for the model as written."""
        ...

    def stationary(self, cov: Any) -> Built:
        """Build the operator or the sampler of a covariance that has a spectrum."""
        ...

    def sum(self, parts: Sequence[Built], white_variance: Array | None = None) -> Built:
        """Combine the parts of independent fields, and white noise with a variance per cell."""
        ...


class SamplerBuilder(Builder[Sampler], Protocol):
    """A builder of samplers."""

    @property
    def noise(self) -> Literal["single", "double"]:
        """The precision in which white noise is drawn."""
        ...

    def stationary_field(self, cov: Any, noise: Array) -> Array:
        """The field that white noise on a torus drives, for a covariance that has a spectrum."""
        ...


class Blend(NamedTuple):
    """A field that is ``sum_k weights[k] * (one white noise, filtered as components[k])``.

    Attributes:
        components: ``K`` stationary covariances.
        weights: Each component's weight at every cell, ``(K, *grid.shape)``.
    """

    components: tuple[Any, ...]
    weights: Array | np.ndarray


class Refinement(NamedTuple):
    """A model with a numerical resolution that suits its fitted values.

    Attributes:
        changed: Whether the resolution had to be raised.
        warning: What to tell the user if the fit ends at the old resolution.
    """

    covariance: Any
    changed: bool = False
    warning: str | None = None


class FieldModel(eqx.Module):
    """The part of ``Covariance`` that says how its field behaves on a grid."""

    # Whether the covariances inside are multiplied, so that only one of their scales is free.
    is_product: ClassVar[bool] = False

    def operator(self, builder: Builder[Operator]) -> Operator:
        """Build the covariance matrix of the cells of ``builder.grid``.

        This is called under ``jit``.
        """
        self.require_both_methods()
        return builder.stationary(self)

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        """Build the sampler that draws the field on ``builder.grid``."""
        self.require_both_methods()
        return builder.stationary(self)

    def field_from_noise(self, noise: Array, builder: SamplerBuilder) -> Array:
        """The field ``(..., *grid.shape)`` that white noise ``(..., *torus)`` drives."""
        self.require_spectrum("field_from_noise")
        return builder.stationary_field(self, noise)

    # Models that are made of others. The methods further down pass their question on to these.

    def inner(self) -> tuple[Any, ...]:
        """The covariances of which this one is made. Their parameters count as its own."""
        return ()

    def with_inner(self, inner: Sequence[Any]) -> Self:
        """A copy that is made of these covariances instead."""
        if inner:
            raise TypeError(f"{type(self).__name__} defines inner(), so it needs with_inner().")
        return self

    def inner_axes(self, ndim: int) -> list[tuple[int, ...]]:
        """The axes along which each covariance inside acts, on a grid with ``ndim`` axes."""
        return [part.axes_among(self.layer_axes, ndim) for part in self.inner()]

    def on_grids(self, grid: Grid) -> list[tuple[Any, Grid]]:
        """Pair each covariance inside with the grid of its own axes."""
        pairs = zip(self.inner(), self.inner_axes(grid.ndim), strict=True)
        return [(part, grid.along(axes)) for part, axes in pairs]

    def with_fields(self, **fields: object) -> Self:
        """A copy with these fields set. Nothing is checked again, and large arrays are shared."""
        result = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(result, name, value)
        return result

    # What the model can do, and which methods can serve it.

    @property
    def has_spectrum(self) -> bool:
        """Whether the matrix depends on the lag alone, so that a torus's FFT diagonalises it.

        ``embed`` and Whittle's methods need that. A class that makes its own operator or sampler
        is taken to have none.
        """
        kind = type(self)
        plain = kind.operator is FieldModel.operator and kind.sampler is FieldModel.sampler
        return plain and all(part.has_spectrum for part in self.inner())

    @property
    def kind_name(self) -> str:
        """The name, for messages, of the class that keeps the model from having a spectrum."""
        return type(self).__name__

    def require_spectrum(self, method: str) -> None:
        """Refuse a model without a spectrum, and say which methods can serve it."""
        if not self.has_spectrum:
            raise ValueError(needs_spectrum(method, self.kind_name))

    @property
    def has_torus(self) -> bool:
        """Whether a torus's FFT leaves at most a matrix among the layers at each frequency.

        EM and the Gibbs step need that.
        """
        return self.has_spectrum

    def require_torus(self, method: str, grid: Grid) -> None:
        """Refuse a model whose torus cannot be completed, or only at too great a cost."""
        if not self.has_torus:
            which = "This one" if self.layer_axes else f"A {self.kind_name} one"
            raise ValueError(
                f"{method} needs a stationary covariance, or a sum of Nuggets and of Separables "
                f"that are stationary or Constant within the layers. {which} is {SERVED_BY}."
            )
        layers = math.prod(grid.shape[: self.layer_axes])
        if layers > thresholds.TORUS_LAYERS:
            raise ValueError(
                f"{method} takes at most {thresholds.TORUS_LAYERS} layers, since its cost grows "
                f"with their cube, but there are {layers}. Any number is {SERVED_BY}."
            )

    def require_both_methods(self) -> None:
        """Refuse to pair a class's own operator with the stationary sampler, or the reverse."""
        if not self.has_spectrum:
            raise TypeError(f"{self.kind_name} must define both operator() and sampler().")

    @property
    def is_white(self) -> bool:
        """Whether all cells are independent, so that ``white_variance`` is the whole matrix."""
        return False

    def white_variance(self, dtype: np.dtype) -> Array:
        """Return the variance of a white model, as one number or one for each cell."""
        raise NotImplementedError

    # Stacks, whose first axes are layers.

    @property
    def layer_axes(self) -> int:
        """How many of the grid's first axes the model takes as layers."""
        return max((part.layer_axes for part in self.inner()), default=0)

    def axes_among(self, layers: int, ndim: int) -> tuple[int, ...]:
        """The axes along which this term acts, in a model with so many ``layers`` axes.

        Along any others, its cells are independent.
        """
        return tuple(range(ndim))

    @property
    def has_shared_noise(self) -> bool:
        """Whether the noise that ``denoise`` removes is correlated among the bands of a site."""
        return any(part.has_shared_noise for part in self.inner())

    def noise_terms(self) -> list[Any]:
        """The terms of a stack's model that ``without_noise`` removes."""
        return [self] if self.is_white else [t for part in self.inner() for t in part.noise_terms()]

    def stack_of(self, terms: Sequence[Any]) -> Any:
        """Join the layered terms of a sum into one object with ``operator`` and ``sampler``.

        It is asked of the first such term, so that they can share their transforms.
        """
        raise NotImplementedError

    def own_neighbours(
        self, whole: Any, grid: Grid, observed: np.ndarray, count: int, predictors: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Choose the neighbours for the model ``whole``, of which this is a part, on the host.

        The result is their table and the order of the observed cells, or None if the nearest
        cells will do. Without ``predictors`` the gaps need no neighbours.
        """
        for part in self.inner():
            if found := part.own_neighbours(whole, grid, observed, count, predictors):
                return found
        return None

    # Models at scattered points, each of which is one cell of a one-dimensional grid.

    @property
    def is_scattered(self) -> bool:
        """Whether the grid only numbers the cells, whose positions the model itself holds."""
        return any(part.is_scattered for part in self.inner())

    def own_positions(self) -> np.ndarray | None:
        """Return those positions ``(cells, d)``, in which near ones are strongly correlated."""
        return None

    def unplaced(self) -> Any:
        """Return the model without those positions."""
        return self

    def with_products(self, fitted: Self) -> Self:
        """Return the model with an operator that can multiply, if it has only had its entries.

        That may take a search on the host, which follows ``fitted``, the same model with values.
        """
        return self

    def local_blend(self) -> Blend | None:
        """Return the model as a blend of stationary ones, or None if it is no such blend.

        This gives it maps of its local parameters, and a local Whittle likelihood.
        """
        return None

    # Checks, which raise a ValueError.

    def check_grid(self, grid: Grid) -> None:
        """Refuse a grid that the model does not fit, such as one of another shape than its maps."""
        for part, own in self.on_grids(grid):
            part.check_grid(own)

    def check_denoising(self) -> None:
        """Refuse ``denoise`` if a nugget of the model is not independent of its field."""
        for part in self.inner():
            part.check_denoising()

    # The numerical resolution, for a model whose operator is computed on a finer lattice.

    def with_resolution(self, grid: Grid, embedding: Any = None) -> Self:
        """Return the model with its numerical resolution chosen.

        It stays as it is if the resolution is already set, or if the parameters are traced.
        """
        parts = self.on_grids(grid)
        return self.with_inner([part.with_resolution(own, embedding) for part, own in parts])

    def with_starting_resolution(self, grid: Grid) -> Self:
        """The model at a cheap resolution, which is enough to come near the fit's maximum."""
        parts = self.on_grids(grid)
        return self.with_inner([part.with_starting_resolution(own) for part, own in parts])

    def refine_resolution(self, fitted: Self, grid: Grid) -> Refinement:
        """Raise a starting resolution until it suits ``fitted``, the same model with values."""
        pairs = zip(self.on_grids(grid), fitted.inner(), strict=True)
        each = [part.refine_resolution(values, own) for (part, own), values in pairs]
        return Refinement(
            self.with_inner([one.covariance for one in each]),
            any(one.changed for one in each),
            next((one.warning for one in each if one.warning), None),
        )


def needs_spectrum(method: str, kind: str) -> str:
    """The message for a method that cannot serve this kind of covariance."""
    return f"{method} needs a stationary covariance. A {kind} one is {SERVED_BY}."
