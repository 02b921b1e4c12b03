"""A covariance's formula and parameters, and how covariances combine."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import add, and_, mul
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import cast, float_dtype, is_traced, open_mesh
from jaxce.covariance.field_model import Builder, Built, FieldModel, SamplerBuilder
from jaxce.covariance.kinds import Real
from jaxce.covariance.metric import range_metric
from jaxce.covariance.parameters import (
    Parameter,
    Unturned,
    as_parameter,
    check_value,
    declarations,
    freeze_starts,
    freeze_ties,
    has_unknowns,
    known_entries,
    parameter,
    unknown_mask,
)
from jaxce.covariance.spectra import spectrum_table
from jaxce.grid import Grid
from jaxce.protocols import Operator, Sampler


class Entry(NamedTuple):
    """One parameter of a whole model.

    Attributes:
        family: The position of its family in ``families()``.
        declaration: Its kind.
        leader: The reported name of the first parameter that it is tied to, or else its own.
    """

    family: int
    field: str
    value: Parameter
    declaration: Real
    leader: str


class Covariance(FieldModel):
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
        >>> class Separable(jaxce.Covariance):
        ...     rate: float = jaxce.parameter(0.1)
        ...
        ...     def covariance(self, lags):
        ...         return jnp.exp(-self.rate * jnp.abs(lags).sum(-1))
        >>> float((Separable(0.5) + jaxce.Nugget(0.25))([0.0, 0.0]))
        1.25
    """

    init: Any = eqx.field(default=None, converter=freeze_starts, static=True, kw_only=True)
    tie: Any = eqx.field(default=None, converter=freeze_ties, static=True, kw_only=True)

    def __check_init__(self) -> None:
        declared = declarations(self)
        family = type(self).__name__
        for name, declaration in declared.items():
            check_value(f"{family}'s {name}", getattr(self, name), declaration)
        for name in dict(self.tie).keys() - declared.keys():
            raise ValueError(f"tie names {name!r}, but {family} has {', '.join(declared)}.")
        aliases = {"nugget": "variance"} if isinstance(self, Nugget) else {}
        for alias, start in self.init:
            name = aliases.get(alias, alias)
            if name not in declared:
                raise ValueError(f"init names {name!r}, but {family} has {', '.join(declared)}.")
            if not has_unknowns(getattr(self, name)):
                raise ValueError(f"init starts {name!r}, which is fixed. Leave it as None.")
            check_value(f"The start of {family}'s {name}", np.asarray(start), declared[name])

    def __call__(self, lags: ArrayLike) -> Array:
        """The covariances at ``lags``: shape ``(..., d)`` in, ``(...)`` out."""
        lags = jnp.asarray(lags)
        if lags.ndim == 0:
            raise ValueError("lags needs a last axis with one entry per dimension: pass [h].")
        self.require_spectrum("A call with lags")
        self.check(lags.shape[-1])
        dtype = float_dtype((self, lags))
        return cast(self, dtype).covariance(lags.astype(dtype))

    def __add__(self, other: "Covariance") -> "Sum":
        return Sum.of(self, other) if isinstance(other, Covariance) else NotImplemented

    def __mul__(self, other: "Covariance") -> "Product":
        return Product.of(self, other) if isinstance(other, Covariance) else NotImplemented

    def __repr__(self) -> str:
        def show(value: Parameter) -> str:
            if isinstance(value, tuple) or np.ndim(value):
                return f"({', '.join(map(show, value))})"
            return "None" if value is None else f"{float(value):.6g}"

        if is_traced(self):
            return f"{type(self).__name__}(<traced>)"
        shown = [
            f"{entry.field}={show(entry.value)}"
            for entry in self.entries().values()
            if entry.value is not None or entry.field == "angle"
        ]
        if self.tie:
            shown.append(f"tie={dict(self.tie)}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def covariance(self, lags: Array) -> Array:
        """The formula. A family that is given by a spectrum has only ``table``."""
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
        """``covariance`` from the lags along each axis, which broadcast against each other."""
        return self.covariance(jnp.stack(jnp.broadcast_arrays(*lags), axis=-1))

    def lags_in_units(self, lags: Sequence[np.ndarray], spacing: Sequence[float]) -> list[Array]:
        """Lags in cells as lags in the grid's units."""
        dtype = float_dtype(self)
        return [jnp.asarray(lag * step, dtype) for lag, step in zip(lags, spacing, strict=True)]

    def families(self) -> list["Covariance"]:
        """The single families of which this model is made, from left to right."""
        inner = [family for part in self.inner() for family in part.families()]
        return inner if inner and not declarations(self) else [self, *inner]

    def entries(self) -> dict[str, Entry]:
        """Every parameter by its reported name; several families' names are numbered."""
        families = self.families()
        white = [isinstance(family, Nugget) for family in families]
        entries, leaders = {}, dict[str, str]()
        for position, family in enumerate(families):
            number = white[: position + 1].count(white[position])
            suffix = f"_{number}" if white.count(white[position]) > 1 else ""
            for field, declaration in declarations(family).items():
                value = getattr(family, field)
                if not isinstance(value, Unturned):
                    name = ("nugget" if white[position] else field) + suffix
                    tie = dict(family.tie).get(field)
                    leader = name if tie is None else leaders.setdefault(tie, name)
                    entries[name] = Entry(position, field, value, declaration, leader)
        return entries

    @property
    def params(self) -> dict[str, Parameter]:
        """The parameters by their reported names."""
        return {name: entry.value for name, entry in self.entries().items()}

    def with_params(self, params: Mapping[str, Parameter]) -> Self:
        """A copy with these parameters set, by their reported names, and all that are tied to them.

        A matrix can also be set to ``L L'``, by giving ``L`` under its name with "_factor" added.
        """
        entries, given = self.entries(), {}
        factors = {name + entry.declaration.suffix: name for name, entry in entries.items()}
        for name, value in params.items():
            value = as_parameter(value)
            if name not in entries:
                if name not in factors:
                    raise ValueError(f"No parameter {name!r}; the model has {', '.join(entries)}.")
                name = factors[name]
                value = entries[name].declaration.compose(value)
            check_value(name, value, entries[name].declaration)
            given[name] = value
        shared = {entries[name].leader: value for name, value in given.items()}
        families = [family.with_fields(init=()) for family in self.families()]
        for name, entry in entries.items():
            if entry.leader in shared:
                value = given.get(name, shared[entry.leader])
                object.__setattr__(families[entry.family], entry.field, value)
        return self.rebuilt(iter(families))

    def rebuilt(self, families: Iterator["Covariance"]) -> Any:
        """The same structure over other families, which come in the order of ``families()``."""
        if not self.inner():
            return next(families)
        own = next(families) if declarations(self) else self
        return own.with_inner([part.rebuilt(families) for part in self.inner()])

    def without_noise(self) -> Self:
        """The same model with every nugget at zero."""
        entries = self.entries().items()
        return self.with_params(
            {name: 0 * entry.value for name, entry in entries if entry.declaration.is_noise}
        )

    def neighbour_metric(self, grid: Grid) -> np.ndarray:
        """Which cells are close: ``M`` for which a small ``|M lag|``, in cells, means correlated.

        It follows the ranges, unless a covariance inside this one has a metric of its own.
        """
        for part in self.inner():
            if type(part).neighbour_metric is not Covariance.neighbour_metric:
                return part.neighbour_metric(grid)
        return range_metric(self.families(), grid)

    def check(self, ndim: int, *, complete: bool = True) -> None:
        """Refuse a model that does not fit ``ndim`` axes or, if ``complete``, has unknowns."""
        entries = self.entries()
        unknown = [name for name, entry in entries.items() if has_unknowns(entry.value)]
        if complete and unknown:
            raise ValueError(
                f"The covariance has no value for {', '.join(unknown)}. Give one, or estimate "
                "it with jaxce.fit."
            )
        for name, entry in entries.items():
            shape = unknown_mask(entry.value).shape
            entry.declaration.check_axes(name, shape, ndim)
            if isinstance(entry.value, Array) and not entry.declaration.takes_shape(shape):
                raise ValueError(f"{name} has shape {shape}. Only bayes.observe takes a batch.")
            if entry.leader != name:
                check_tie(name, entry, entries[entry.leader])
        for family in self.families():
            family.check_dimensions(ndim)
            for field in dict(family.tie):
                if isinstance(getattr(family, field), Unturned):
                    raise ValueError(f"tie names {field!r}, which is 0. Pass {field}=None.")

    def check_dimensions(self, ndim: int) -> None:
        """Refuse a number of axes in which the family is no covariance."""


def check_tie(name: str, entry: Entry, leader: Entry) -> None:
    """Refuse a tie between parameters that cannot be one."""
    pair, kinds = f"{entry.leader} and {name} are tied", (leader.declaration, entry.declaration)
    if kinds[0] != kinds[1]:
        first, second = (f"{each.kind}, in {each.units}" for each in kinds)
        raise ValueError(f"{pair}, but differ in kind or in bounds ({first}; {second}).")
    same = np.array_equal(unknown_mask(leader.value), unknown_mask(entry.value))
    if same and not is_traced((leader.value, entry.value)):
        same = np.array_equal(known_entries(leader.value)[0], known_entries(entry.value)[0])
    if not same:
        raise ValueError(f"{pair}, but differ. Give both the same value, or leave both as None.")


class Combination(Covariance):
    """Covariances joined by one operation."""

    terms: tuple[Covariance, ...]

    @classmethod
    def of(cls, *parts: Covariance) -> Self:
        """The flat combination, so that brackets change nothing."""
        nested = (part.terms if isinstance(part, cls) else (part,) for part in parts)
        return cls(tuple(term for terms in nested for term in terms))

    def join(self, values: Iterator[Array]) -> Array:
        """The operation."""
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
    def kind_name(self) -> str:
        return min(self.terms, key=lambda term: term.has_spectrum).kind_name


class Sum(Combination):
    """The covariance of a sum of independent fields."""

    def join(self, values: Iterator[Array]) -> Array:
        return functools.reduce(add, values)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def operator(self, builder: Builder[Operator]) -> Operator:
        return self.build(builder, lambda term: term.operator(builder))

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        return self.build(builder, lambda term: term.sampler(builder))

    def build(self, builder: Builder[Built], own: Callable[[Covariance], Built]) -> Built:
        """Terms with a spectrum merge into one part, and each of the others makes its ``own``."""
        if self.has_spectrum:
            return builder.stationary(self)
        terms = Terms.of(self)
        parts = [own(term) for term in terms.varying]
        if terms.stationary:
            parts.append(builder.stationary(terms.stationary))
        return builder.sum(parts, terms.white_variance(builder.grid, float_dtype(self)))

    def field_from_noise(self, noise: Array, builder: SamplerBuilder) -> Array:
        if not self.has_spectrum:
            raise ValueError(
                f"Each term of a sum with a {self.kind_name} needs a noise of its own."
            )
        return super().field_from_noise(noise, builder)


class Product(Combination):
    """The product of covariances. Only the product of their variances can be estimated."""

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
    """

    varying: list[Covariance]
    stationary: Covariance | None
    white: list[Covariance]

    @classmethod
    def of(cls, cov: Covariance) -> "Terms":
        """Sort the terms of a model."""
        correlated = [term for term in summands(cov) if not term.is_white]
        stationary = [term for term in correlated if term.has_spectrum]
        return cls(
            [term for term in correlated if not term.has_spectrum],
            Sum.of(*stationary) if stationary else None,
            [term for term in summands(cov) if term.is_white],
        )

    def white_variance(self, grid: Grid, dtype: np.dtype) -> Array | None:
        """The variance of the white terms at every cell; None if there are none."""
        variances = [term.white_variance(dtype) for term in self.white]
        return sum(variances, jnp.zeros(grid.shape, dtype)) if variances else None
