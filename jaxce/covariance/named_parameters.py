"""The parameters of a whole model by name: how they are listed, set, tied and checked."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxce.arrays import is_traced
from jaxce.covariance.field_model import FieldModel
from jaxce.covariance.kinds import Real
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
    unknown_mask,
)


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


class NamedParameters(FieldModel):
    """The part of ``Covariance`` that lists, sets and checks the parameters of all its families."""

    is_nugget: ClassVar[bool] = False  # Whether the family's variance is reported as "nugget".

    init: Any = eqx.field(default=None, converter=freeze_starts, static=True, kw_only=True)
    tie: Any = eqx.field(default=None, converter=freeze_ties, static=True, kw_only=True)

    def __check_init__(self) -> None:
        declared = declarations(self)
        family = type(self).__name__
        for name, declaration in declared.items():
            check_value(f"{family}'s {name}", getattr(self, name), declaration)
        for name in dict(self.tie).keys() - declared.keys():
            raise ValueError(f"tie names {name!r}, but {family} has {', '.join(declared)}.")
        aliases = {"nugget": "variance"} if self.is_nugget else {}
        for alias, start in self.init:
            name = aliases.get(alias, alias)
            if name not in declared:
                raise ValueError(f"init names {name!r}, but {family} has {', '.join(declared)}.")
            if not has_unknowns(getattr(self, name)):
                raise ValueError(f"init starts {name!r}, which is fixed. Leave it as None.")
            check_value(f"The start of {family}'s {name}", np.asarray(start), declared[name])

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

    def families(self) -> list[Self]:
        """The single families of which this model is made, from left to right."""
        inner = [family for part in self.inner() for family in part.families()]
        return inner if inner and not declarations(self) else [self, *inner]

    def family_axes(self, ndim: int) -> list[tuple[int, ...]]:
        """Return the axes along which each of ``families()`` acts, on a grid with ``ndim`` axes."""
        inner = [
            tuple(axes[number] for number in own)
            for part, axes in zip(self.inner(), self.inner_axes(ndim), strict=True)
            for own in part.family_axes(len(axes))
        ]
        return inner if inner and not declarations(self) else [tuple(range(ndim)), *inner]

    def entries(self) -> dict[str, Entry]:
        """Return every parameter by its reported name, numbered if there are several families."""
        families = self.families()
        white = [family.is_nugget for family in families]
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
        """Return a copy with these parameters set, and with them all that are tied to them.

        The keys of ``params`` are the reported names.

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
        return self.with_families(iter(families))

    def with_families(self, families: Iterator[Self]) -> Self:
        """A copy whose families are replaced by these, given in the order of ``families()``."""
        if not self.inner():
            return next(families)
        own = next(families) if declarations(self) else self
        return own.with_inner([part.with_families(families) for part in self.inner()])

    def without_noise(self) -> Any:
        """The same model with every nugget at zero."""
        entries = self.entries().items()
        return self.with_params(
            {name: 0 * entry.value for name, entry in entries if entry.declaration.is_noise}
        )

    def check(self, ndim: int, *, complete: bool = True) -> None:
        """Refuse a model that does not fit ``ndim`` axes or, if ``complete``, has unknowns."""
        entries = self.entries()
        unknown = [name for name, entry in entries.items() if has_unknowns(entry.value)]
        if complete and unknown:
            raise ValueError(
                f"The covariance has no value for {', '.join(unknown)}. Give one, or estimate "
                "it with jaxce.fit."
            )
        axes = self.family_axes(ndim)
        for name, entry in entries.items():
            shape = unknown_mask(entry.value).shape
            entry.declaration.check_axes(name, shape, len(axes[entry.family]))
            if isinstance(entry.value, Array) and not entry.declaration.takes_shape(shape):
                raise ValueError(f"{name} has shape {shape}. Only bayes.observe takes a batch.")
            if entry.leader != name:
                check_tie(name, entry, entries[entry.leader])
        for family, own in zip(self.families(), axes, strict=True):
            family.check_dimensions(len(own))
            for field in dict(family.tie):
                if isinstance(getattr(family, field), Unturned):
                    raise ValueError(f"tie names {field!r}, which is 0. Pass {field}=None.")

    def check_dimensions(self, ndim: int) -> None:
        """Refuse a number of axes in which the family is not positive definite."""


def check_tie(name: str, entry: Entry, leader: Entry) -> None:
    """Refuse a tie between parameters that differ in kind, in bounds or in value."""
    pair, kinds = f"{entry.leader} and {name} are tied", (leader.declaration, entry.declaration)
    if kinds[0] != kinds[1]:
        first, second = (f"{each.kind}, in {each.units}" for each in kinds)
        raise ValueError(f"{pair}, but differ in kind or in bounds ({first}; {second}).")
    same = np.array_equal(unknown_mask(leader.value), unknown_mask(entry.value))
    if same and not is_traced((leader.value, entry.value)):
        same = np.array_equal(known_entries(leader.value)[0], known_entries(entry.value)[0])
    if not same:
        raise ValueError(f"{pair}, but differ. Give both the same value, or leave both as None.")
