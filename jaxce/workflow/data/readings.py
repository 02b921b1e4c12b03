"""Data of another family than the Gaussian, or with bounds, and their checks."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxce.families import Censored, Family, choose_family
from jaxce.families.arguments import check_known
from jaxce.families.choice import Bounds
from jaxce.workflow.data.transforms import TRANSFORMS, apply_transform

FAMILY_KEYWORDS = ("family", "bounds", "exposure", "trials")
APPROXIMATION = "approximate, by expectation propagation"


class Law(NamedTuple):
    """How the data come from the field, as the user said.

    Attributes:
        family: None for plain Gaussian data. Bounds are a ``Censored`` on the data's own scale.
        known: The exposure or the trials, as they were given or by default.
        detection_limit: That of the ``Readings`` to which the covariance was fitted.
    """

    family: Family | None = None
    known: Any = None
    detection_limit: float | None = None

    @classmethod
    def of(
        cls,
        transform: str | None,
        error_sd: Any,
        family: str | Family | None = None,
        bounds: Bounds | None = None,
        detection_limit: float | None = None,
        **knowns: Any,
    ) -> "Law":
        """Read the keywords of ``fit``, and refuse those that do not go together."""
        chosen, known = choose_family(family, bounds, error_sd=error_sd, **knowns)
        if transform is not None and not isinstance(chosen, Censored | None):
            raise ValueError(f"A transform applies to Gaussian data, and not to family={family!r}.")
        if np.asarray(0 if np.ndim(known) or known is None else known).dtype.kind not in "fiu":
            raise TypeError(f"Expected a number or an array for each datum, not {known!r}.")
        return cls(chosen, 0.0 if isinstance(chosen, Censored) else known, detection_limit)

    @property
    def known_name(self) -> str:
        """The keyword by which the known numbers are given."""
        return str(self.family and self.family.known_name)

    def read(
        self, given: np.ndarray, known: np.ndarray, transform: str | None
    ) -> tuple[np.ndarray, "Readings"]:
        """Check the data, with NaN for gaps, and their known numbers, which have their shape.

        Return the data as a transform can take them, and their readings.
        """
        family, seen = self.family, ~np.isnan(given)
        assert family is not None
        check_known(family, known[seen])
        free, bounds, limit = family.free_names(), None, None
        # Until the data give better ones, any values of the free parameters serve.
        family = family.with_values({name: family.search_range(name, 1.0)[1] for name in free})
        check_known_numbers(family, known)
        family.check(given[seen], known[seen])
        if isinstance(family, Censored):
            bounds = family.lower, family.upper
            if transform == "log" and family.lower == 0:
                limit = detection_limit_of(given[seen], self.detection_limit)
            family, given = on_field_scale(family, given, transform, limit)
        values = apply_transform(given, transform)
        values = np.round(values) if family.is_discrete else values
        return given, Readings(family, values, known, bounds, free, limit)


def check_known_numbers(family: Family, known: np.ndarray) -> None:
    """Refuse an exposure or trials that no datum could have. NaN stands for none."""
    given = known[~np.isnan(known)]
    check_known(family, given)
    if family.known_name == "trials":
        family.check(0 * given, given)


def detection_limit_of(values: np.ndarray, fitted: float | None) -> float | None:
    """Return the value below which these data are 0. That of a fit holds if none lies below it."""
    positive = values[values > 0]
    least = positive.min(initial=np.inf)
    if fitted is not None and fitted < least:
        return fitted
    if fitted is None and len(positive) == len(values):
        return None
    # Data that were rounded repeat their least value, and were zeros below half of it.
    return (
        float(least * (0.5 if np.sum(positive == least) > 1 else 0.999)) if len(positive) else 1.0
    )


def on_field_scale(
    family: Censored, given: np.ndarray, transform: str | None, limit: float | None
) -> tuple[Censored, np.ndarray]:
    """Transform the bounds, and put the data that are censored exactly on them.

    Zeros have no logarithm. They count as lying below the detection ``limit``.
    """
    lower, upper, sides = family.lower, family.upper, family.sides(given)
    if transform is not None and upper <= 0:
        raise ValueError(f"transform={transform!r} needs an upper bound above 0, not {upper:g}.")
    lower = limit or lower
    given = np.where(sides < 0, lower, np.where(sides > 0, upper, given))
    if transform is None:
        return family, given
    apply_transform(given, transform)
    with np.errstate(divide="ignore"):
        return Censored(
            *map(float, TRANSFORMS[transform].forward(np.array([max(lower, 0), upper])))
        ), given


@dataclass(frozen=True, eq=False)
class Readings:
    """The data of a family. A problem's own values are then Gaussian stand-ins for them.

    Attributes:
        family: On the field's scale, with the present values of its parameters.
        values: The data on that scale, ``(scenes, *grid.shape)``. Only observed ones are read.
        known: The known number of each cell, also at the gaps.
        bounds: On the data's own scale, with infinity for an open side.
        free: The names of the family's parameters that are still being estimated.
        detection_limit: Under a logarithm, the value below which the data are 0, if any are.
        has_stand_ins: Whether the problem's values and errors are those of stand-ins yet.
    """

    family: Family
    values: np.ndarray
    known: np.ndarray
    bounds: tuple[float, float] | None
    free: tuple[str, ...]
    detection_limit: float | None = None
    has_stand_ins: bool = False

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Readings":
        """Return a copy whose arrays are cut, or otherwise changed, by this function."""
        return replace(self, values=change(self.values), known=change(self.known))

    def with_errors(self, error_sd: np.ndarray | None) -> "Readings":
        """Return a copy that knows the data's own errors, if they have any."""
        if self.bounds is None:
            return self
        return replace(self, known=np.zeros(self.known.shape) if error_sd is None else error_sd)

    def with_more_dates(self, count: int) -> "Readings":
        """Append so many dates. A site whose known number never changes keeps it."""
        least, most = (f.reduce(self.known, 1, keepdims=True) for f in (np.fmin, np.fmax))
        usual = np.repeat(np.where(least == most, least, self.usual_known), count, axis=1)
        values = np.concatenate([self.values, np.nan * usual], axis=1)
        return replace(self, values=values, known=np.concatenate([self.known, usual], axis=1))

    @functools.cached_property
    def common_sides(self) -> np.ndarray:
        """For each scene, the ``Family.open_sides`` that all of its data share, or else 0."""
        common = np.zeros(len(self.values), int)
        for scene, seen in enumerate(~np.isnan(self.values)):
            sides = self.family.open_sides(self.values[scene][seen], self.known[scene][seen])
            if seen.any() and (sides == sides[0]).all():
                common[scene] = sides[0]
        return common

    @property
    def known_varies(self) -> bool:
        """Whether the cells differ in their known number."""
        return bool(np.fmin.reduce(self.known, None) < np.fmax.reduce(self.known, None))

    @property
    def usual_known(self) -> float:
        """The known number that all cells have, or else 1."""
        return 1.0 if self.known_varies else float(np.fmin.reduce(self.known, None))

    @property
    def name(self) -> str:
        """The family in words."""
        return describe_family(self.family, self.bounds)


def describe_family(family: Family | None, bounds: tuple[float, float] | None) -> str:
    """Name a family with its parameters, or the bounds of Gaussian data."""
    if bounds is not None:
        ends = " and ".join(f"{end:g}" for end in bounds if math.isfinite(end))
        return f"Gaussian, censored at {ends}"
    own = ", ".join(
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value!r}"
        for name, value in vars(family).items()
    )
    return type(family).__name__ + f"({own})" * bool(own)
