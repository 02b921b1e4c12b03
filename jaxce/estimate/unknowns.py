"""The parameters to be estimated, as a point in a box.

Each number's kind gives its coordinate. Two cases join several numbers:

- two ranges with their angle: the mean log range and the two entries of the traceless part of
  ``log R``, which unlike the angle stay regular at isotropy;
- an off-diagonal entry of a range matrix: its ratio to the diagonal entry of its row.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxce.arrays import AnyArray, namespace
from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.covariance.kinds import Index, Real
from jaxce.covariance.named_parameters import Entry
from jaxce.covariance.parameters import Parameter, has_unknowns, unknown_mask


@dataclass(frozen=True)
class Slot:
    """One number to estimate.

    Attributes:
        parameter, index: The reported name of its parameter, and its place in the array.
        rule: The kind of this number.
        declaration: The kind of the whole parameter.
        families: The positions of the families that have it; several if it is tied.
    """

    parameter: str
    index: Index
    rule: Real
    declaration: Real
    families: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        """The name of the array that holds this number: the parameter, or a matrix's factor."""
        return self.parameter + self.declaration.suffix

    @property
    def label(self) -> str:
        """The name of this one number, such as "range[1]"."""
        return entry_label(self.name, self.index)


def entry_label(name: str, index: Index) -> str:
    """The name of one entry of an array."""
    return name + (str(list(index)) if index else "")


def slots_of(cov: Covariance) -> tuple[Slot, ...]:
    """Every number that is left to estimate. Tied parameters count once."""
    entries, slots = cov.entries(), []
    for name, entry in entries.items():
        families = tuple(each.family for each in entries.values() if each.leader == name)
        if families:
            for index, rule in entry.declaration.free_numbers(unknown_mask(entry.value)):
                slots.append(Slot(name, index, rule, entry.declaration, families))
    return tuple(slots)


def needs_fit(covariance: Covariance | None) -> bool:
    """Whether the covariance is still to be chosen, or has a parameter to estimate."""
    return not isinstance(covariance, Covariance) or bool(slots_of(covariance))


def free_amplitude(term: Covariance) -> tuple[str, Entry] | None:
    """Return the name and entry of a term's first free amplitude, if its overall scale is free.

    An amplitude that is tied to another does not count as free.
    """
    families = term.families()
    free = [
        (name, entry)
        for name, entry in term.entries().items()
        if entry.declaration.is_amplitude and has_unknowns(entry.value)
        if entry.field not in dict(families[entry.family].tie)
    ]
    if term.layer_axes:  # Beside its free scale, a layered term may have free proportions.
        parts = [free_amplitude(part) is not None for part in term.inner()]
        free.sort(key=lambda each: each[1].declaration.neutral is not None)
        return free[0] if (any(parts) if term.is_product else all(parts)) else None
    return free[0] if len(free) == len(summands(term)) else None


def without_redundant_variances(cov: Covariance) -> Covariance:
    """Fix all free variances of a product but one at 1, since only one scale can be estimated."""
    terms = list(map(without_redundant_variances, cov.inner()))
    if cov.is_product:
        free = [(place, *found) for place, t in enumerate(terms) if (found := free_amplitude(t))]
        # A matrix cannot be fixed, so it is the one that keeps the scale.
        free.sort(key=lambda each: each[2].declaration.neutral is not None)
        for place, name, entry in free[1:]:
            if entry.declaration.neutral is not None:
                terms[place] = terms[place].with_params({name: entry.declaration.neutral})
    return cov.with_inner(terms)


def ellipses(slots: tuple[Slot, ...]) -> list[tuple[int, int, int]]:
    """Find each first range, second range and angle that are all free, as positions in ``slots``.

    They must belong to the same families: only then does a quarter turn undo a swap of ranges.
    """
    place = {(slot.name, slot.index, slot.families): n for n, slot in enumerate(slots)}
    found = []
    for position, slot in enumerate(slots):
        ranges = slot.name.replace("angle", "range")
        first, second = (place.get((ranges, (axis,), slot.families)) for axis in (0, 1))
        if math.isfinite(slot.rule.period) and first is not None and second is not None:
            found.append((first, second, position))
    return found


def fill_unknowns(
    value: Parameter,
    numbers: Mapping[Index, AnyArray],
    zero: AnyArray,
    xp: ModuleType,
    at: Index = (),
) -> AnyArray:
    """Replace a parameter's Nones by ``numbers``. Those above a factor's diagonal become 0."""
    if value is None:
        return numbers.get(at, zero)
    if not has_unknowns(value):
        return value
    parts = [fill_unknowns(part, numbers, zero, xp, (*at, i)) for i, part in enumerate(value)]
    return xp.stack(parts)


class Unknowns(eqx.Module):
    """The map from coordinates ``x`` of shape ``(count,)`` to a covariance, in NumPy or in JAX.

    Attributes:
        units: What each value is a multiple of.
        lower, upper: The box in which ``x`` is searched.
    """

    template: Covariance
    units: AnyArray
    lower: AnyArray
    upper: AnyArray
    slots: tuple[Slot, ...] = eqx.field(static=True)

    def params(self, x: AnyArray) -> dict[str, Parameter]:
        """The parameters that have a free entry, by name."""
        arrays = self.by_parameter(self.values(x))
        return {s.parameter: s.declaration.compose(arrays[s.name]) for s in self.first_slots()}

    def first_slots(self) -> list[Slot]:
        """Return the first slot of each parameter that has a number to estimate."""
        return list({slot.name: slot for slot in reversed(self.slots)}.values())[::-1]

    def covariance(self, x: AnyArray) -> Covariance:
        """The model at ``x``."""
        return self.template.with_params(self.params(x))

    def by_parameter(self, values: AnyArray, *, fixed: float | None = None) -> dict[str, AnyArray]:
        """Arrange one number per slot into arrays, by the name of their parameter.

        Entries that are not estimated keep the template's values, or are set to ``fixed``.
        """
        xp, entries = namespace((values, self)), dict[str, dict]()
        for position, slot in enumerate(self.slots):
            entries.setdefault(slot.name, {})[slot.index] = values[position]
        given = jax.tree.map(
            lambda leaf: xp.asarray(leaf if fixed is None else 0 * leaf + fixed, values.dtype),
            self.template.params,
        )
        zero = np.zeros((), values.dtype)
        return {
            slot.name: fill_unknowns(given[slot.parameter], entries[slot.name], zero, xp)
            for slot in self.first_slots()
        }

    def values(self, x: AnyArray) -> Any:
        """Return the value of each slot at the coordinates ``x``."""
        xp = namespace((x, self))
        point = list(x)
        for first, second, angle in ellipses(self.slots):
            mean, along, across = point[first], point[second] + 1e-9, point[angle]
            spread = xp.hypot(along, across)
            point[first], point[second] = mean + spread, mean - spread
            point[angle] = xp.arctan2(across, along) / 2
        triples = zip(self.slots, point, self.units, strict=True)
        values = [slot.rule.value(xp, coordinate, unit) for slot, coordinate, unit in triples]
        return self.apply_diagonals(values, xp, lambda entry, diagonal: entry * diagonal)

    def coordinates(self, values: AnyArray) -> AnyArray:
        """Return the coordinates at which the slots have these values; this inverts ``values``."""
        xp = namespace((values, self))
        values = self.apply_diagonals(list(values), xp, lambda entry, diagonal: entry / diagonal)
        triples = zip(self.slots, values, self.units, strict=True)
        x = [slot.rule.coordinate(xp, value, unit) for slot, value, unit in triples]
        for first, second, angle in ellipses(self.slots):
            mean, spread, turn = (x[first] + x[second]) / 2, (x[first] - x[second]) / 2, x[angle]
            x[first] = mean
            x[second], x[angle] = spread * xp.cos(2 * turn), spread * xp.sin(2 * turn)
        return xp.stack(x) if x else xp.zeros(0, self.units.dtype)

    def apply_diagonals(self, values: list, xp: ModuleType, apply: Callable) -> AnyArray:
        """Replace each off-diagonal entry by ``apply(entry, diagonal entry of its row)``.

        Where that diagonal entry is not estimated, the entry's own unit stands in for it.
        """
        place = {(slot.name, slot.index): position for position, slot in enumerate(self.slots)}
        for position, slot in enumerate(self.slots):
            if slot.rule.is_relative:
                diagonal = place.get((slot.name, (slot.index[0],) * 2))
                scale = self.units[position] if diagonal is None else values[diagonal]
                values[position] = apply(values[position], scale)
        return xp.stack(values) if values else xp.zeros(0, self.units.dtype)

    def jacobian(self, x: AnyArray) -> AnyArray:
        """Return the matrix ``(count, count)`` of each value's derivative in each coordinate."""
        if namespace((x, self)) is not np:
            return jax.jacfwd(self.values)(x)
        shifts = 1e-6 * np.eye(len(x))
        changes = np.array([self.values(x + h) - self.values(x - h) for h in shifts])
        changes = changes.reshape(len(x), len(x))
        for *_, angle in ellipses(self.slots):
            changes[:, angle] -= math.pi * np.round(changes[:, angle] / math.pi)
        return changes.T / 2e-6

    def errors(self, x: AnyArray, covariance: AnyArray) -> AnyArray:
        """The standard error of each slot's value, from the covariance of ``x``."""
        jacobian = self.jacobian(x)
        return ((jacobian @ covariance) * jacobian).sum(axis=1).clip(min=0) ** 0.5

    def parameter_errors(self, x: AnyArray, covariance: AnyArray) -> dict[str, Parameter]:
        """The standard errors of ``params(x)`` by the delta method; 0 for a fixed entry."""
        xp, arrays, errors = namespace((x, self)), self.by_parameter(self.values(x)), {}
        changes = [self.by_parameter(column, fixed=0.0) for column in self.jacobian(x).T]
        for slot in self.first_slots():
            at, derivative = arrays[slot.name], slot.declaration.derivative
            slopes = xp.stack([derivative(at, change[slot.name]) for change in changes], axis=-1)
            errors[slot.parameter] = ((slopes @ covariance) * slopes).sum(-1).clip(min=0) ** 0.5
        return errors
