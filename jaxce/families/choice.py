"""From the keywords ``family``, ``bounds``, ``exposure`` and ``trials`` to a family."""

import math
from typing import Any

import numpy as np

from jaxce.arrays import concrete
from jaxce.families.base import Family
from jaxce.families.censored import Censored
from jaxce.families.counts import Bernoulli, Binomial, Poisson
from jaxce.families.student import Student

GAUSSIAN = "gaussian"
BY_NAME: dict[str, type[Family]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "student": Student,
}
TAKERS = {
    "exposure": 'family="poisson"',
    "trials": 'family="binomial"',
    "error_sd": "Gaussian data, with or without bounds",
}
Bounds = tuple[float | None, float | None]


def checked_bounds(bounds: Any) -> tuple[Any, Any]:
    """Return the lower and the upper bound. An open side is infinite."""
    wrong = ValueError(
        f"bounds is a pair of numbers (lower, upper), with None for an open side; not {bounds!r}."
    )
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise wrong
    ends = [
        side if end is None else end
        for end, side in zip(bounds, (-math.inf, math.inf), strict=True)
    ]
    known = concrete(ends)
    if known is None:
        return ends[0], ends[1]
    if any(np.ndim(end) or np.asarray(end).dtype.kind not in "fiu" for end in known):
        raise wrong
    if not known[0] < known[1]:
        raise ValueError(f"The lower bound must lie below the upper one, but bounds={bounds!r}.")
    return float(known[0]), float(known[1])


def named_family(family: str | Family | None) -> Family | None:
    """Return the family of this name, or None for Gaussian data."""
    if family is None or isinstance(family, Family):
        return family
    if not isinstance(family, str) or family.lower() not in (GAUSSIAN, *BY_NAME):
        names = ", ".join(map(repr, (GAUSSIAN, *BY_NAME)))
        raise ValueError(f"family is {names} or an instance of jaxce.Family; not {family!r}.")
    return None if family.lower() == GAUSSIAN else BY_NAME[family.lower()]()


def choose_family(
    family: str | Family | None, bounds: Bounds | None = None, **knowns: Any
) -> tuple[Family | None, Any]:
    """Return the family, which is None for plain Gaussian data, and its known numbers.

    Of the ``knowns`` (``exposure``, ``trials``, ``error_sd``), one that does not apply is refused.
    """
    chosen = named_family(family)
    if bounds is not None and (ends := checked_bounds(bounds)):
        if chosen is not None:
            raise ValueError(f"bounds apply to Gaussian data, and not to family={family!r}.")
        is_open = (known := concrete(ends)) is not None and np.isinf(known).all()
        chosen = None if is_open else Censored(*ends)
    own = "error_sd" if chosen is None else chosen.known_name
    for name, value in knowns.items():
        if value is not None and name != own:
            other = f", and not to family={family!r}" if isinstance(family, str) else ""
            raise ValueError(f"{name} applies only to {TAKERS[name]}{other}.")
    if own is not None and knowns.get(own) is not None:
        return chosen, knowns[own]
    if own == "trials":
        raise ValueError('family="binomial" needs trials=. For flags, use family="bernoulli".')
    return chosen, None if chosen is None else float(own != "error_sd")
