"""Check the user's gridded data and their options, and pose them as a ``Problem``."""

from typing import Any

import numpy as np
import xarray as xr

from jaxce import thresholds
from jaxce.covariance import Covariance
from jaxce.io.limits import check_size
from jaxce.measurement.observations import (
    Trend,
    named_covariates,
    trend_terms,
)
from jaxce.workflow.data.error_sd import aligned_errors
from jaxce.workflow.data.geometry import Geometry, locate
from jaxce.workflow.data.input_types import Data, Layer, Mask, Spacing
from jaxce.workflow.data.layers import Dimension, LayerRequest
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.readings import FAMILY_KEYWORDS, Law
from jaxce.workflow.data.suitability import warn_if_unsuitable, warn_of_sentinels
from jaxce.workflow.data.transforms import apply_transform

POSING = (
    "trend",
    "mean",
    "spacing",
    "mask",
    "error_sd",
    "transform",
    "replicates",
    "time",
    "bands",
    *FAMILY_KEYWORDS,
)


def pose(
    data: Data,
    *,
    trend: Trend = None,
    mean: Layer | None = None,
    spacing: Spacing | None = None,
    mask: Mask | None = None,
    error_sd: Layer | None = None,
    transform: str | None = None,
    replicates: str | int | None = None,
    time: Dimension = None,
    bands: Dimension = None,
    covariance: Covariance | None = None,
    find_layers: bool = False,
    bytes_per_cell: float = thresholds.FIT_BYTES_PER_CELL,
    **family: Any,
) -> Problem:
    """Check the arguments that the everyday functions share. The default trend is a constant.

    ``time``, ``bands``, ``covariance`` and ``find_layers`` make a ``LayerRequest``. The
    keywords in ``family`` make a ``Law``.
    """
    layers = LayerRequest(time, bands, covariance, find_layers)
    geometry = locate(data, spacing=spacing, stack=replicates, layers=layers)
    return pose_located(
        geometry,
        trend=trend,
        mean=mean,
        mask=mask,
        error_sd=error_sd,
        transform=transform,
        bytes_per_cell=bytes_per_cell,
        **family,
    )


def pose_located(
    geometry: Geometry,
    *,
    trend: Trend = None,
    mean: Layer | None = None,
    mask: Mask | None = None,
    error_sd: Layer | None = None,
    transform: str | None = None,
    bytes_per_cell: float = thresholds.FIT_BYTES_PER_CELL,
    **family: Any,
) -> Problem:
    """Do what ``pose`` does, for data whose lattice has already been found."""
    law = Law.of(transform, error_sd, **family)
    if mean is not None and trend is not None:
        raise ValueError("Give either a trend to estimate or a known mean, not both.")
    check_size(geometry.values.shape, bytes_per_cell=bytes_per_cell)
    trend_is_default = trend is None and mean is None
    excluded = np.zeros(geometry.values.shape, bool)
    if mask is not None:
        flags = geometry.align(mask, "mask")
        excluded = (flags != 0) & (flags == flags)
    gaps = np.isnan(geometry.values) | excluded
    given = np.where(gaps, np.nan, geometry.values)
    readings = None
    if law.family is not None:
        numbers = geometry.align(law.known, law.known_name) if np.ndim(law.known) else law.known
        given, readings = law.read(given, np.where(excluded, np.nan, numbers), transform)
    values = apply_transform(given, transform)
    errors = aligned_errors(error_sd, geometry, given, transform)
    if gaps.all() and mean is None:
        cause = "the mask covers all of them" if excluded.any() else "every cell is a gap"
        raise ValueError(f"The data have no observed cells: {cause}.")

    def everywhere(array: Layer, name: str) -> np.ndarray:
        aligned = np.where(excluded, 0.0, geometry.align(array, name))
        if not np.isfinite(aligned).all():
            raise ValueError(
                f"{name} is missing or infinite at {(~np.isfinite(aligned)).sum():,} cell(s). "
                "Fill it first, or leave those cells out with a mask."
            )
        warn_of_sentinels(aligned[~excluded], name)
        return aligned

    known = np.zeros(())
    checked_trend: str | dict[str, np.ndarray] | None = None
    if mean is not None:
        known = everywhere(mean, "mean") if np.ndim(mean) else np.asarray(mean, float)
        if not np.isfinite(known).all():
            raise ValueError(f"mean must be finite, not {mean!r}.")
    elif trend is None or isinstance(trend, str):
        checked_trend = trend or "constant"
        trend_terms(checked_trend, geometry.grid)
    else:
        named = covariates(trend, geometry.template.shape)
        checked_trend = {name: everywhere(values, name) for name, values in named.items()}
    if geometry.band_axis is None:
        warn_if_unsuitable(given, transform, errors, readings)
    else:
        bands = np.moveaxis(given, 1 + geometry.band_axis, 0)
        room = bytes_per_cell + thresholds.BYTES_PER_BAND * len(bands)
        check_size(given.shape, bytes_per_cell=room)
        for number, (label, band) in enumerate(zip(geometry.band_labels, bands, strict=True)):
            if np.isnan(band).all() and mean is None:
                raise ValueError(f"Band {label} has no data, so its mean is unknown; leave it out.")
            own = None if errors is None else errors.take(number, 1 + geometry.band_axis)
            warn_if_unsuitable(band, transform, own, readings)
    unwanted = np.zeros_like(excluded)
    return Problem(
        geometry,
        values,
        excluded,
        checked_trend,
        known,
        transform,
        trend_is_default,
        unwanted,
        error_sd=errors,
        readings=readings and readings.with_errors(errors),
    )


def covariates(trend: object, shape: tuple[int, ...]) -> dict[str, Layer]:
    """Return the covariates in ``trend`` by name. A DataArray keeps its own name."""
    if isinstance(trend, xr.DataArray):
        trend = [trend]
    if isinstance(trend, list | tuple):
        names: list = [getattr(each, "name", None) for each in trend]
        if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
            trend = dict(zip(names, trend, strict=True))
    named = named_covariates(trend, shape)
    reserved = ("mean", "variance", "range", "smoothness", "nugget", "angle", "power", "decay")
    return {f"covariate_{n}" if n in reserved else str(n): each for n, each in named.items()}
