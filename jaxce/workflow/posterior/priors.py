"""The prior of each unknown: the user's, the papers', or a default scaled to the grid and data."""

import math
import re
from collections.abc import Mapping

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import PowerTransform, biject_to

from jaxce.bayes import paper_priors
from jaxce.covariance import Covariance
from jaxce.covariance.parameters import has_unknowns
from jaxce.estimate.unknowns import Slot, ellipses
from jaxce.grid import Grid

Priors = Mapping[str, dist.Distribution] | str | None

RATIO = "nugget_ratio"
BAND_NUMBER = re.compile(r"\[\d+\]$")  # The end of the name of one band's coefficient.
TREND_WIDTH = 10.0  # A coefficient's prior sd, in standard errors from a single observation.


def given_priors(
    priors: Priors,
    cov: Covariance,
    slots: tuple[Slot, ...],
    terms: list[str],
    free: tuple[str, ...] = (),
) -> dict[str, dist.Distribution]:
    """Return the priors that the user asked for, by each number's label, such as "range[1]".

    ``free`` names the unknown parameters of the data's family.
    """
    entries = cov.entries()
    labels: dict[str, tuple[str, ...]] = {slot.label: (slot.label, slot.name) for slot in slots}
    labels |= {term: (term, BAND_NUMBER.sub("", term)) for term in terms}
    for name in labels.keys() & free:
        raise ValueError(f"The family's parameter {name!r} has the name of another; rename one.")
    labels |= {name: (name,) for name in free}
    if "nugget" in labels and "variance" in labels:
        labels[RATIO] = (RATIO,)
    if isinstance(priors, str):
        priors = paper_priors(priors)
        families = [slot for slot in slots if not (slot.rule.is_noise or slot.rule.is_relative)]
        labels |= {
            slot.label: (entries[slot.parameter].field + slot.declaration.suffix,)
            for slot in families
        }
    elif not isinstance(priors, Mapping | None):
        raise TypeError(f"priors is a dict of distributions or a paper's name, not {priors!r}.")
    elif priors:
        known = dict.fromkeys(name for names in labels.values() for name in names)
        for name in priors.keys() - known.keys():
            raise ValueError(
                f"priors names {name!r}, which is {why_no_prior(name, cov)}. The unknowns are "
                f"{', '.join(known)}."
            )
        if RATIO in priors and "nugget" in priors:
            raise ValueError(f"Give a prior for nugget or for {RATIO}, not for both.")
    priors, given = priors or {}, {}
    domains = {slot.label: (slot.rule.minimum, slot.rule.maximum) for slot in slots}
    domains |= dict.fromkeys((RATIO, *free), (0.0, math.inf))
    for label, names in labels.items():
        for name in [name for name in names if name in priors][:1]:
            check_prior(name, priors[name], *domains.get(label, (-math.inf, math.inf)))
            given[label] = priors[name]
    return given


def why_no_prior(name: str, cov: Covariance) -> str:
    """Say why a name takes no prior, in words that follow "which is" in an error message."""
    entry = cov.entries().get(name)
    if entry is None:
        return "no parameter"
    if not has_unknowns(entry.value):
        return "fixed"
    return f"tied to {entry.leader}" if entry.leader != name else "sampled through its factor"


def check_prior(name: str, prior: object, low: float, high: float) -> None:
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
    """Return the default prior for the slot's kind of parameter.

    ``variance`` is that of the data about their trend or, for a matrix among bands, of its row.
    """
    entries = cov.entries()
    members = [name for name, entry in entries.items() if entry.leader == slot.parameter]
    turned = any(name.replace("range", "angle") in entries for name in members)
    axes = cov.family_axes(grid.ndim)[entries[slot.parameter].family]
    name, arguments, power = slot.rule.prior(slot.index, grid.along(axes), variance, turned)
    prior = getattr(dist, name)(*arguments)
    return prior if power == 1 else dist.TransformedDistribution(prior, PowerTransform(power))


def family_prior(least: float, start: float, greatest: float) -> dist.Distribution:
    """Return the default prior of a family's parameter that has this ``search_range``."""
    if math.isfinite(greatest):
        return dist.LogUniform(least, greatest)
    return dist.LogNormal(math.log(start), 1.0)


def angle_prior(
    position: int, slots: tuple[Slot, ...], given: Mapping[str, dist.Distribution], start: float
) -> dist.Distribution:
    """Return a prior that is uniform over all directions.

    Its interval is centred on the start, so that no mode is cut in two.
    """
    # A quarter turn only swaps two ranges. If their priors are alike, it would be a second mode.
    pairs = [(a, b) for a, b, angle in ellipses(slots) if angle == position]
    alike = any(given.get(slots[a].label) is given.get(slots[b].label) for a, b in pairs)
    half = slots[position].rule.period / (4 if alike else 2)
    return dist.Uniform(start - half, start + half)
