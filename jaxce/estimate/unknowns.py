"""The parameters to be estimated, as a point in a box.

Coordinates are chosen so that the likelihood is nearly quadratic and free of the data's units:

- a variance, a range or a positive parameter: its logarithm;
- a nugget: ``log(1 + nugget / unit)``, which reaches 0, where real nuggets often end;
- two ranges with their angle: the mean log range and the two entries of the traceless part of
  ``log R``, which unlike the angle stay regular at isotropy;
- an off-diagonal entry of a range matrix: its ratio to the diagonal entry of its row.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxce.arrays import namespace
from jaxce.covariance import Covariance, Nonstationary, Product, Sum
from jaxce.covariance.base import Combination
from jaxce.covariance.parameters import has_unknowns, known_entries


@dataclass(frozen=True)
class Slot:
    """One number to estimate: the parameter's reported name, and the entry of it."""

    name: str
    index: tuple[int, ...]
    kind: str

    @property
    def label(self) -> str:
        """Such as "range[1]"."""
        return self.name + (str(list(self.index)) if self.index else "")


def slots_of(cov: Covariance) -> tuple[Slot, ...]:
    """Every entry that is None."""
    slots = []
    for name, entry in cov.entries().items():
        shape_only = jax.tree.map(lambda leaf: np.ones(np.shape(leaf)), entry.value)
        for index in map(tuple, np.argwhere(known_entries(shape_only)[1]).tolist()):
            oblique = len(index) == 2 and index[0] != index[1]
            slots.append(Slot(name, index, "shear" if oblique else entry.declaration.kind))
    return tuple(slots)


def without_redundant_variances(cov: Covariance) -> Covariance:
    """In a product only one factor's scale can be estimated; the later ones are fixed at 1."""
    if isinstance(cov, Nonstationary):
        return cov.changed(components=tuple(map(without_redundant_variances, cov.components)))
    if not isinstance(cov, Combination):
        return cov
    terms, scaled = [], False
    for term in map(without_redundant_variances, cov.terms):
        free = [slot.name for slot in slots_of(term) if slot.kind in ("variance", "nugget")]
        if isinstance(cov, Product) and len(free) == (
            len(term.terms) if isinstance(term, Sum) else 1
        ):
            term = term.with_params({free[0]: 1.0}) if scaled else term
            scaled = True
        terms.append(term)
    return type(cov)(tuple(terms))


def ellipses(slots: tuple[Slot, ...]) -> list[tuple[int, int, int]]:
    """The positions of each first range, second range and angle that are all free."""
    place = {(slot.name, slot.index): position for position, slot in enumerate(slots)}
    found = []
    for position, slot in enumerate(slots):
        pair = [place.get((slot.name.replace("angle", "range"), (axis,))) for axis in (0, 1)]
        if slot.kind == "angle" and pair[0] is not None and pair[1] is not None:
            found.append((pair[0], pair[1], position))
    return found


def filled(value: Any, entries: Mapping[tuple[int, ...], Any], xp: Any, at: tuple = ()) -> Any:
    """A parameter with its Nones replaced."""
    if value is None:
        return entries[at]
    if not has_unknowns(value):
        return value
    return xp.stack([filled(part, entries, xp, (*at, i)) for i, part in enumerate(value)])


class Unknowns(eqx.Module):
    """Maps coordinates ``x`` of shape ``(count,)`` to a covariance. Works in NumPy and in JAX.

    Attributes:
        units: What each value is a multiple of.
        lower, upper: The box in which ``x`` is searched.
    """

    template: Covariance
    units: Any
    lower: Any
    upper: Any
    slots: tuple[Slot, ...] = eqx.field(static=True)

    def params(self, x: Any) -> dict[str, Any]:
        """The parameters that have a free entry, by name."""
        return self.grouped(self.values(x))

    def covariance(self, x: Any) -> Covariance:
        """The model at ``x``."""
        return self.template.with_params(self.params(x))

    def grouped(self, values: Any, *, fixed: float | None = None) -> dict[str, Any]:
        """One number per slot as parameters; their other entries are as given, or ``fixed``."""
        xp, entries = namespace((values, self)), dict[str, dict]()
        for position, slot in enumerate(self.slots):
            entries.setdefault(slot.name, {})[slot.index] = values[position]
        given = jax.tree.map(
            lambda leaf: xp.asarray(leaf if fixed is None else 0 * leaf + fixed, values.dtype),
            self.template.params,
        )
        return {name: filled(given[name], own, xp) for name, own in entries.items()}

    def values(self, x: Any) -> Any:
        """The value of each slot."""
        xp = namespace((x, self))
        x = list(x)
        for first, second, angle in ellipses(self.slots):
            mean, along, across = x[first], x[second] + 1e-9, x[angle]
            spread = xp.hypot(along, across)
            x[first], x[second] = mean + spread, mean - spread
            x[angle] = xp.arctan2(across, along) / 2
        values = []
        for slot, unit, coordinate in zip(self.slots, self.units, x, strict=True):
            if slot.kind in ("angle", "real", "shear"):
                values.append(coordinate)
            else:
                values.append(unit * (xp.expm1 if slot.kind == "nugget" else xp.exp)(coordinate))
        return self.sheared(values, xp, lambda entry, diagonal: entry * diagonal)

    def coordinates(self, values: Any) -> Any:
        """The inverse of ``values``."""
        xp = namespace((values, self))
        values = self.sheared(list(values), xp, lambda entry, diagonal: entry / diagonal)
        x = []
        for slot, unit, value in zip(self.slots, self.units, values, strict=True):
            if slot.kind in ("angle", "real", "shear"):
                x.append(value)
            else:
                x.append((xp.log1p if slot.kind == "nugget" else xp.log)(value / unit))
        for first, second, angle in ellipses(self.slots):
            mean, spread, turn = (x[first] + x[second]) / 2, (x[first] - x[second]) / 2, x[angle]
            x[first], x[second], x[angle] = (
                mean,
                spread * xp.cos(2 * turn),
                spread * xp.sin(2 * turn),
            )
        return xp.stack(x) if x else xp.zeros(0, self.units.dtype)

    def sheared(self, values: list[Any], xp: Any, apply: Any) -> Any:
        """Relate each off-diagonal entry to its row's diagonal one, or else to its own unit."""
        place = {(slot.name, slot.index): position for position, slot in enumerate(self.slots)}
        for position, slot in enumerate(self.slots):
            if slot.kind == "shear":
                diagonal = place.get((slot.name, (slot.index[0],) * 2))
                scale = self.units[position] if diagonal is None else values[diagonal]
                values[position] = apply(values[position], scale)
        return xp.stack(values) if values else xp.zeros(0, self.units.dtype)

    def jacobian(self, x: Any) -> Any:
        """``d values / d x``."""
        if namespace((x, self)) is not np:
            return jax.jacfwd(self.values)(x)
        shifts = 1e-6 * np.eye(len(x))
        changes = np.array([self.values(x + h) - self.values(x - h) for h in shifts])
        changes = changes.reshape(len(x), len(x))
        for *_, angle in ellipses(self.slots):
            changes[:, angle] -= math.pi * np.round(changes[:, angle] / math.pi)
        return changes.T / 2e-6

    def errors(self, x: Any, covariance: Any) -> Any:
        """The standard error of each slot's value, from the covariance of ``x``."""
        jacobian = self.jacobian(x)
        return ((jacobian @ covariance) * jacobian).sum(axis=1).clip(min=0) ** 0.5
