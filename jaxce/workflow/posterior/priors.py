"""The prior of each unknown: the user's, the papers', or a default scaled to the grid and data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from jaxce.bayes import paper_priors
from jaxce.covariance import Covariance
from jaxce.estimate.unknowns import Slot, ellipses
from jaxce.grid import Grid

Priors = Mapping[str, dist.Distribution] | str | None

RATIO = "nugget_ratio"
TREND_WIDTH = 10.0  # A coefficient's prior sd, in standard errors from a single observation.


def given_priors(
    priors: Priors, cov: Covariance, slots: tuple[Slot, ...], terms: list[str]
) -> dict[str, dist.Distribution]:
    """The priors that were asked for, by the label of a single number, such as "range[1]"."""
    entries = cov.entries()
    labels = {slot.label: (slot.label, slot.name) for slot in slots} | {t: (t,) for t in terms}
    if "nugget" in labels and "variance" in labels:
        labels[RATIO] = (RATIO,)
    if isinstance(priors, str):
        priors = paper_priors(priors)
        families = [slot for slot in slots if slot.kind not in ("nugget", "shear")]
        labels |= {slot.label: (entries[slot.name].field,) for slot in families}
    elif not isinstance(priors, Mapping | None):
        raise TypeError(f"priors is a dict of distributions or a paper's name, not {priors!r}.")
    elif priors:
        known = dict.fromkeys(name for names in labels.values() for name in names)
        for name in priors.keys() - known.keys():
            raise ValueError(
                f"priors names {name!r}, which is {'fixed' if name in entries else 'no parameter'}"
                f". The unknowns are {', '.join(known)}."
            )
        if RATIO in priors and "nugget" in priors:
            raise ValueError(f"Give a prior for nugget or for {RATIO}, not for both.")
    priors, given = priors or {}, {}
    domains = {slot.label: domain(slot, cov) for slot in slots} | {RATIO: (0.0, math.inf)}
    for label, names in labels.items():
        for name in [name for name in names if name in priors][:1]:
            check_prior(name, priors[name], *domains.get(label, (-math.inf, math.inf)))
            given[label] = priors[name]
    return given


def domain(slot: Slot, cov: Covariance) -> tuple[float, float]:
    """The values for which the family is defined."""
    signed = slot.kind in ("angle", "real", "shear")
    return -math.inf if signed else 0.0, cov.entries()[slot.name].declaration.maximum


def check_prior(name: str, prior: Any, low: float, high: float) -> None:
    """Refuse a prior that is not of one continuous number between these bounds."""
    if not isinstance(prior, dist.Distribution):
        raise TypeError(
            f"The prior of {name} must be a NumPyro distribution, not {prior!r}. To fix a "
            "parameter, give its value to the covariance."
        )
    if prior.shape() or prior.support.is_discrete or isinstance(prior, dist.Delta):
        raise ValueError(
            f"The prior of {name} must be a continuous distribution of one number. One entry of "
            'a range is named like "range[0]".'
        )
    ends = np.asarray(biject_to(prior.support)(np.array([-700.0, 700.0])))
    if ends.min() < low or ends.max() > high * (1 + 1e-12):
        raise ValueError(
            f"The prior of {name} reaches outside ({low:g}, {high:g}), where {name} lies. "
            "Use a LogNormal, a Uniform or a truncated distribution."
        )


def default_prior(slot: Slot, cov: Covariance, grid: Grid, variance: float) -> dist.Distribution:
    """For any slot but an angle. ``variance`` is that of the data about their trend."""
    entries = cov.entries()
    declaration = entries[slot.name].declaration
    if slot.kind == "variance":
        return dist.LogNormal(math.log(variance), 1.5)
    if slot.kind == "nugget":
        return dist.Gamma(0.5, 0.5 / variance)
    if slot.kind == "shear":
        return dist.Normal(0.0, grid.extent[slot.index[0]] / 2)
    if slot.kind == "range":
        turned = slot.name.replace("range", "angle") in entries
        axes = slot.index[:1] if slot.index and not turned else range(grid.ndim)
        low = math.log(min(grid.spacing[axis] for axis in axes) / 2)
        high = math.log(max(grid.extent[axis] for axis in axes))
        return dist.LogNormal((low + high) / 2, (high - low) / 4)
    if slot.kind == "real":
        return dist.Uniform(*map(float, declaration.search))
    if math.isfinite(declaration.maximum):
        return dist.Uniform(0.0, float(declaration.maximum))
    return dist.LogNormal(math.log(declaration.start), 0.75)


def angle_prior(
    position: int, slots: tuple[Slot, ...], given: Mapping[str, dist.Distribution], start: float
) -> dist.Distribution:
    """Uniform over all directions. The interval lies around the start, so that no mode is cut."""
    # A quarter turn only swaps two ranges. If their priors are alike, it would be a second mode.
    pairs = [(a, b) for a, b, angle in ellipses(slots) if angle == position]
    alike = any(given.get(slots[a].label) is given.get(slots[b].label) for a, b in pairs)
    half = math.pi / (4 if alike else 2)
    return dist.Uniform(start - half, start + half)
