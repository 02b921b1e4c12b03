"""The base class of all covariances, their sums and products, and the nugget."""

import functools
from collections.abc import Callable, Iterator, Sequence
from operator import add, and_, mul
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import cast, float_dtype, open_mesh
from jaxce.covariance.field_model import Builder, Built, SamplerBuilder
from jaxce.covariance.metric import range_metric
from jaxce.covariance.named_parameters import NamedParameters
from jaxce.covariance.parameters import Parameter, parameter
from jaxce.covariance.spectra import spectrum_table
from jaxce.grid import Grid
from jaxce.protocols import Operator, Sampler


class Covariance(NamedParameters):
    """The covariance of a field. Covariances add and multiply.

    A parameter that is given is fixed; one left as None is estimated, from ``init[name]`` if that
    is given. Families that are given ``tie="range"`` share one range, and so for any parameter;
    ``tie={"range": "short"}`` shares it among those that use the name "short".

    To define a family, declare its parameters with ``jaxce.parameter`` and write one
    of three methods, each of which maps an array of shape ``(..., d)`` to shape ``(...)``:

    - ``covariance(lags)``, with lags in the grid's units;
    - ``spectral_density(frequencies)``, in radians per unit, so that
      ``C(h) = (2 pi)^-d integral f(w) exp(i w.h) dw``;
    - ``lattice_spectrum(frequencies, spacing)``, in radians per cell, so that ``C(h)`` is the
      mean of ``f(w) exp(i w.h)`` over ``[-pi, pi]^d``.

    A covariance that is not stationary writes ``operator(builder)`` and ``sampler(builder)``
    instead.

    Example:
        >>> class CityBlock(jaxce.Covariance):
        ...     rate: float = jaxce.parameter(0.1)
        ...
        ...     def covariance(self, lags):
        ...         return jnp.exp(-self.rate * jnp.abs(lags).sum(-1))
        >>> float((CityBlock(0.5) + jaxce.Nugget(0.25))([0.0, 0.0]))
        1.25
    """

    def __call__(self, lags: ArrayLike) -> Array:
        """Return the covariances, with shape ``(...)``, at ``lags`` of shape ``(..., d)``."""
        lags = jnp.asarray(lags)
        if lags.ndim == 0:
            raise ValueError("lags needs a last axis with one entry per dimension: pass [h].")
        if not self.has_formula:
            self.require_spectrum("A call with lags")
        self.check(lags.shape[-1])
        dtype = float_dtype((self, lags))
        return cast(self, dtype).covariance(lags.astype(dtype))

    def __add__(self, other: "Covariance") -> "Sum":
        return Sum.of(self, other) if isinstance(other, Covariance) else NotImplemented

    def __mul__(self, other: "Covariance") -> "Product":
        return Product.of(self, other) if isinstance(other, Covariance) else NotImplemented

    @property
    def has_formula(self) -> bool:
        """Whether the covariance depends on the lag alone, even if no torus can hold it."""
        return self.has_spectrum

    def covariance(self, lags: Array) -> Array:
        """Evaluate the family's formula at ``lags`` of shape ``(..., d)``.

        A family that is given by a spectrum has no formula, and offers only ``table``.
        """
        raise TypeError(
            f"{type(self).__name__} defines no covariance(lags). If it is given by a spectrum, "
            "its covariances depend on the grid: read them from jaxce.embed(cov, grid).base."
        )

    def table(self, lags: Sequence[np.ndarray], spacing: Sequence[float]) -> Array:
        """The covariances at every combination of whole-cell ``lags``, one vector per axis."""
        if type(self).covariance is Covariance.covariance:
            return spectrum_table(self, lags, spacing)
        return self.on_mesh(open_mesh(self.lags_in_units(lags, spacing)))

    def on_mesh(self, lags: Sequence[Array]) -> Array:
        """Evaluate ``covariance`` from one array of lags per axis; the arrays broadcast."""
        return self.covariance(jnp.stack(jnp.broadcast_arrays(*lags), axis=-1))

    def lags_in_units(self, lags: Sequence[np.ndarray], spacing: Sequence[float]) -> list[Array]:
        """Convert lags in cells, one vector per axis, to lags in the grid's units."""
        dtype = float_dtype(self)
        return [jnp.asarray(lag * step, dtype) for lag, step in zip(lags, spacing, strict=True)]

    def neighbour_metric(self, grid: Grid) -> np.ndarray:
        """Return a matrix ``M`` for which cells with a small ``|M lag|`` are strongly correlated.

        The lag is in cells.

        It follows the ranges, unless a covariance inside this one has a metric of its own.
        """
        for part in self.inner():
            if type(part).neighbour_metric is not Covariance.neighbour_metric:
                return part.neighbour_metric(grid)
        return range_metric(self.families(), grid)


class Combination(Covariance):
    """Covariances joined by one operation."""

    terms: tuple[Covariance, ...]

    @classmethod
    def of(cls, *parts: Covariance) -> Self:
        """Combine the parts and flatten nested combinations, so that brackets change nothing."""
        nested = (part.terms if isinstance(part, cls) else (part,) for part in parts)
        return cls(tuple(term for terms in nested for term in terms))

    def join(self, values: Iterator[Array]) -> Array:
        """Combine the values of the terms, by adding or by multiplying them."""
        raise NotImplementedError

    def covariance(self, lags: Array) -> Array:
        return self.join(term.covariance(lags) for term in self.terms)

    def table(self, lags: Sequence[np.ndarray], spacing: Sequence[float]) -> Array:
        return self.join(term.table(lags, spacing) for term in self.terms)

    def on_mesh(self, lags: Sequence[Array]) -> Array:
        return self.join(term.on_mesh(lags) for term in self.terms)

    def inner(self) -> tuple[Covariance, ...]:
        return self.terms

    def with_inner(self, inner: Sequence[Covariance]) -> Self:
        return type(self)(tuple(inner))

    @property
    def has_spectrum(self) -> bool:
        return all(term.has_spectrum for term in self.terms)

    @property
    def has_formula(self) -> bool:
        return all(term.has_formula for term in self.terms)

    @property
    def kind_name(self) -> str:
        return min(self.terms, key=lambda term: term.has_spectrum).kind_name


class Sum(Combination):
    """The covariance of a sum of independent fields."""

    def join(self, values: Iterator[Array]) -> Array:
        return functools.reduce(add, values)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def has_torus(self) -> bool:
        if not self.layer_axes:
            return self.has_spectrum
        return all(term.has_torus and (term.layer_axes or term.is_white) for term in self.terms)

    def operator(self, builder: Builder[Operator]) -> Operator:
        return self.build(builder, lambda term: term.operator(builder))

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        return self.build(builder, lambda term: term.sampler(builder))

    def build(self, builder: Builder[Built], own: Callable[[Covariance], Built]) -> Built:
        """Build one part for all terms with a spectrum, and call ``own`` for each of the others."""
        if self.has_spectrum:
            return builder.stationary(self)
        terms = Terms.of(self)
        layered = [term for term in terms.varying if term.layer_axes]
        parts = [own(layered[0].stack_of(layered))] if layered else []
        parts += [own(term) for term in terms.varying if not term.layer_axes]
        if terms.stationary:
            parts.append(builder.stationary(terms.stationary))
        return builder.sum(parts, terms.white_variance(builder.grid, float_dtype(self)))

    def without_noise(self) -> Covariance:
        if self.layer_axes:  # Only a layered term knows which of its nuggets are noise.
            return Sum.of(*(term.without_noise() for term in self.terms))
        return super().without_noise()

    def field_from_noise(self, noise: Array, builder: SamplerBuilder) -> Array:
        if not self.has_spectrum:
            raise ValueError(
                f"Each term of a sum with a {self.kind_name} needs a noise of its own."
            )
        return super().field_from_noise(noise, builder)


class Product(Combination):
    """The product of covariances. Only the product of their variances can be estimated."""

    is_product: ClassVar[bool] = True

    def join(self, values: Iterator[Array]) -> Array:
        return functools.reduce(mul, values)

    def check_grid(self, grid: Grid) -> None:
        if not self.has_spectrum:
            raise ValueError(
                f"A {self.kind_name} can be added to, but not multiplied. Multiply the stationary "
                "covariances inside it instead."
            )
        super().check_grid(grid)

    def __repr__(self) -> str:
        return " * ".join(f"({t!r})" if isinstance(t, Sum) else repr(t) for t in self.terms)


class Nugget(Covariance):
    """White noise: ``C(h) = variance`` at ``h = 0`` and 0 elsewhere. Reported as "nugget".

    Example:
        >>> jaxce.Nugget(0.25)([[0.0, 0.0], [0.0, 1.0]]).tolist()
        [0.25, 0.0]
    """

    is_nugget: ClassVar[bool] = True

    variance: Parameter = parameter(kind="nugget")

    def covariance(self, lags: Array) -> Array:
        return self.variance * jnp.all(lags == 0, axis=-1)

    def on_mesh(self, lags: Sequence[Array]) -> Array:
        return self.variance * functools.reduce(and_, [lag == 0 for lag in lags])

    @property
    def is_white(self) -> bool:
        return self.has_spectrum  # A subclass with an operator of its own may be anything.

    def white_variance(self, dtype: np.dtype) -> Array:
        return jnp.asarray(self.variance, dtype)


def summands(cov: Covariance) -> tuple[Covariance, ...]:
    """The terms of a sum, or the one covariance that is not a sum."""
    return cov.terms if isinstance(cov, Sum) else (cov,)


class Terms(NamedTuple):
    """The independent fields of which a model is the sum, sorted by how they are computed.

    Attributes:
        varying: The terms that make their own operators.
        stationary: The sum of those that have a spectrum and are not white.
        white: The terms whose cells are all independent.
    """

    varying: list[Covariance]
    stationary: Covariance | None
    white: list[Covariance]

    @classmethod
    def of(cls, cov: Covariance) -> "Terms":
        """Sort the terms of a model into the varying, the stationary and the white ones."""
        correlated = [term for term in summands(cov) if not term.is_white]
        stationary = [term for term in correlated if term.has_spectrum]
        return cls(
            [term for term in correlated if not term.has_spectrum],
            Sum.of(*stationary) if stationary else None,
            [term for term in summands(cov) if term.is_white],
        )

    def whole_stack(self) -> Any:
        """Join the terms of a layered model that ``has_torus``, its white ones included."""
        return self.varying[0].stack_of(self.varying).with_noise(self.white)

    def white_variance(self, grid: Grid, dtype: np.dtype) -> Array | None:
        """The variance of the white terms at every cell; None if there are none."""
        variances = [term.white_variance(dtype) for term in self.white]
        return sum(variances, jnp.zeros(grid.shape, dtype)) if variances else None
