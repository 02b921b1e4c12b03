"""Starting values and the box to search, from the data's own scales."""

import functools
import math
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, concrete, namespace
from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.covariance.kinds import Scales, Search
from jaxce.covariance.parameters import has_unknowns
from jaxce.estimate.moments import Moments, among_layers
from jaxce.estimate.unknowns import Slot, Unknowns, ellipses, slots_of, without_redundant_variances
from jaxce.grid import Grid
from jaxce.layered.band_trend import band_axis_of
from jaxce.measurement.observations import Observations
from jaxce.measurement.precise_data import precise_data

SCALE_SEPARATION = 6.0  # The families in a sum start with ranges that differ by this factor.


def starting_point(cov: Covariance, grid: Grid, scenes: Observations) -> tuple[Unknowns, AnyArray]:
    """Return the unknowns of a model, and the coordinates from which to start."""
    check_estimable(scenes, len(slots_of(cov)))
    with np.errstate(invalid="ignore"):  # A fixed model may meet data without any variation.
        residuals = residuals_on_cells(scenes, grid, band_axis_of(cov, grid.ndim))
        moments = Moments.of(*residuals, grid)
    xp, dtype = namespace(moments), scenes.columns.dtype
    template = without_redundant_variances(cov).with_params({})
    slots = slots_of(template)
    scales = family_scales(template, grid, moments, residuals)
    rows = [search_space(slot, cov, scales) for slot in slots]
    units, lower, upper, values = (
        xp.array([row[column] for row in rows], dtype) for column in range(4)
    )
    # An ellipse's two ranges share their unit and bounds, and its shape is within e^5 to 1.
    partner, is_shape = np.arange(len(slots)), np.zeros(len(slots), bool)
    for first, second, angle in ellipses(slots):
        partner[second], is_shape[[second, angle]] = first, True
    lower, upper = xp.where(is_shape, -2.5, lower), xp.where(is_shape, 2.5, upper)
    unknowns = Unknowns(template, units[partner], lower, upper, slots)
    start = unknowns.coordinates(values)
    # A start that the user gave outside the box widens it, except past the family's own limit.
    given = np.array([given_start(slot, cov) is not None for slot in slots], bool)
    lower = xp.where(given, xp.minimum(lower, start), lower)
    upper = xp.where(given, xp.maximum(upper, start), upper)
    unknowns = eqx.tree_at(lambda u: (u.lower, u.upper), unknowns, (lower, upper))
    return unknowns, xp.clip(start, lower, upper)


def residuals_on_cells(
    scenes: Observations, grid: Grid, band_axis: int | None
) -> tuple[AnyArray, AnyArray]:
    """Each cell's mean residual over the data that touch it, and whether any do."""
    if scenes.measurement.reads_cells:
        return precise_data(scenes, grid, band_axis)

    def spread(scene: Observations) -> tuple[Array, Array]:
        columns = jnp.column_stack([scene.columns[:, 0], scene.observed])
        sums, weights = scene.measurement.transpose(columns).T
        return jnp.where(weights > 0, sums / weights, 0), weights > 0

    return jax.vmap(spread)(scenes)


def family_regions(cov: Covariance) -> list[int | None]:
    """Return the number of the component that each of ``cov.families()`` belongs to.

    A family that holds everywhere gets None.
    """
    regions: list[int | None] = []
    for term in summands(cov):
        blend = term.local_blend()
        components = enumerate(blend.components if blend else ())
        inside = [number for number, each in components for _ in each.families()]
        regions += [None] * (len(term.families()) - len(inside)) + inside
    return regions


def check_estimable(scenes: Observations, count: int) -> None:
    """Refuse concrete data that cannot determine ``count`` covariance parameters."""
    known = concrete(scenes)
    if known is None or not count:
        return
    observed, needed = int(known.observed.sum()), count + known.ordinary.size + 1
    if observed < needed:
        raise ValueError(
            f"{observed} observed cell(s) are too few to estimate {needed - 1} parameters. Give "
            "the covariance's parameters and the mean as fixed values."
        )
    residuals = np.linalg.norm(known.columns[..., 0])
    if residuals <= 20 * np.finfo(known.columns.dtype).eps * np.linalg.norm(known.ordinary):
        raise ValueError(
            "The observed values are constant, or lie exactly on the trend, so there is no "
            "variation from which to estimate a covariance."
        )


def given_start(slot: Slot, cov: Covariance) -> float | None:
    """Return the start that the user's ``init`` gives a slot, or None if it gives none.

    Any family that shares the parameter may give it, and one number serves all axes.
    """
    families, starts = cov.families(), []
    for entry in cov.entries().values():
        if entry.leader == slot.parameter:
            own = dict(families[entry.family].init)
            starts.append(own.get(entry.field, own.get("nugget") if slot.rule.is_noise else None))
    start = next((each for each in starts if each is not None), None)
    if start is None or np.ndim(start) == 0:
        return None if len(set(slot.index)) > 1 else start
    try:
        return float(slot.declaration.decompose(np.asarray(start))[slot.index].item())
    except (IndexError, ValueError):
        raise ValueError(
            f"The start of {slot.parameter} does not have that parameter's shape."
        ) from None


def fixed_variance(cov: Covariance) -> AnyArray | None:
    """Return the size of a model's first amplitude that is fixed and not 0, if it has one."""
    if cov.is_product:
        sizes = [size for part in cov.inner() if (size := fixed_variance(part)) is not None]
        return functools.reduce(operator.mul, sizes) if len(sizes) == len(cov.inner()) else None
    if cov.inner():
        return next((size for size in map(fixed_variance, cov.inner()) if size is not None), None)
    for entry in cov.entries().values():
        if entry.declaration.is_amplitude and not has_unknowns(entry.value):
            known = concrete(entry.value)
            if known is None or known.any():
                return abs(entry.value).max()
    return None


def variance_units(cov: Covariance, variance: AnyArray, layered: bool = False) -> list[AnyArray]:
    """Return the variance that each of ``cov.families()`` has if the model has this one.

    In a layered product only one factor is in the data's units.
    """
    layered |= cov.is_product and cov.layer_axes > 0
    parts, own = cov.inner(), [variance] * len(cov.families())
    shares = [variance] * len(parts)
    if layered and cov.is_product:
        sizes = [fixed_variance(part) for part in parts]
        rest = variance / math.prod(size for size in sizes if size is not None)
        shares = [rest if size is None else size + 0 * variance for size in sizes]
    inner = [u for pair in zip(parts, shares, strict=True) for u in variance_units(*pair, layered)]
    return own[: len(own) - len(inner)] + inner


def family_scales(
    cov: Covariance, grid: Grid, moments: Moments, residuals: tuple[AnyArray, AnyArray]
) -> list[tuple[tuple[int, ...], Scales]]:
    """Return the axes of each of ``cov.families()``, and the data's scales along them."""
    found, units = [], variance_units(cov, moments.variance)
    for family, axes, unit in zip(cov.families(), cov.family_axes(grid.ndim), units, strict=True):
        share = unit / moments.variance if cov.layer_axes else 1
        is_matrix = any(entry.declaration.suffix for entry in family.entries().values())
        layers = None
        if is_matrix and len(axes) < grid.ndim:
            layers = share * among_layers(*residuals, grid, axes[0])
        lengths = moments.lengths[np.array(axes)]
        own = Scales(grid.along(axes), unit, share * moments.roughness, lengths, 1, 1.0, layers)
        found.append((axes, own))
    return found


def search_space(
    slot: Slot, cov: Covariance, by_family: list[tuple[tuple[int, ...], Scales]]
) -> Search:
    """A slot's unit, the bounds of its coordinate, and its starting value."""
    family, regions = slot.families[0], family_regions(cov)
    axes, scales = by_family[family]
    # Only families that meet in a region, along the same axes, share its variance.
    ranged = [
        entry.family
        for entry in cov.entries().values()
        if entry.declaration.is_length and regions[entry.family] in (None, regions[family] or 0)
        if by_family[entry.family][0] == axes
    ]
    ranks = [ranged.index(each) - (len(ranged) - 1) / 2 for each in slot.families if each in ranged]
    stretch = SCALE_SEPARATION ** (sum(ranks) / max(len(ranks), 1))
    sharers = len(summands(cov)) if cov.layer_axes else len(ranged) or 1
    search = slot.rule.search_space(slot.index, scales._replace(sharers=sharers, stretch=stretch))
    given = given_start(slot, cov)
    return search if given is None else search._replace(start=given)
