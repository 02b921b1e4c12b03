"""A stack's layout and its fitted model, in words."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.layered import Constant, Periodic
from jaxce.layered.coregional import is_band_model
from jaxce.workflow.data.layers import BAND, TIME

LEAST_SHARE = 1e-4  # Of the total variance. A smaller part of the model gets no line.


def treatment(layers: Sequence[str], dims: Sequence[object], replicates: object | None) -> str:
    """Say how the dates and the bands of a stack were treated."""
    own = dict(zip(layers, dims, strict=False))
    parts = [f"dates along {own[TIME]!r}"] if TIME in own else []
    parts += [f"bands along {own[BAND]!r}, each with its own trend"] if BAND in own else []
    text = " and ".join(parts) + ", all modelled jointly"
    if replicates is None:
        return text
    return f"{text}; the slices along {replicates!r} are independent, and share the covariance"


def amplitude(cov: Covariance) -> Any:
    """Return the variance of one family or of a product, which for bands is a matrix."""
    if cov.inner():
        parts = [amplitude(part) for part in cov.inner()]
        return np.prod(np.broadcast_arrays(*parts), 0) if cov.is_product else sum(parts)
    values = [entry.value for entry in cov.entries().values() if entry.declaration.is_amplitude]
    return np.asarray(values[0] if values else 1.0)


def length_of(cov: Covariance, ndim: int, unit: str) -> str | None:
    """Return a covariance's first range as text. One that varies by direction is averaged."""
    for entry in cov.entries().values():
        if entry.declaration.is_length:
            length = entry.declaration.single_number(np.asarray(entry.value), ndim)
            return f"{length:.3g} {unit}".rstrip()
    return None


def part_in_words(in_time: Covariance | None, within: Covariance, units: Sequence[str]) -> str:
    """Describe a product of one covariance in time, if there are dates, and one in space."""
    time_unit, *space_units = units
    length = length_of(within, len(space_units), space_units[0] * (len(set(space_units)) == 1))
    is_level = isinstance(within, Constant)
    extent = "" if is_level else ", site by site" if within.is_white else f", over {length}"
    extent = "" if extent.endswith("None") else extent
    if within.is_white and (in_time is None or in_time.is_white):
        return "noise"
    if in_time is None:
        return "a level" if is_level else f"a pattern{extent}"
    cycles = [each for each in in_time.families() if isinstance(each, Periodic)]
    if cycles:
        period = float(cycles[0].period)
        name = "a season" if time_unit == "days" and period > 300 else "a cycle"
        return f"{name} of {period:.5g} {time_unit}".rstrip() + (extent or ", the same everywhere")
    if isinstance(in_time, Constant):
        return "a lasting level" if is_level else f"a lasting pattern{extent}"
    name = "a level per layer" if is_level else "weather"
    if in_time.is_white:
        return f"{name}, new on each date{extent}"
    duration = length_of(in_time, 1, time_unit)
    return f"{name} that passes{f' in {duration}' * bool(duration)}{extent}"


def model_in_words(cov: Covariance, layers: Sequence[str], units: Sequence[str]) -> list[list[str]]:
    """Return a row for each independent part of a layered model: what it is, and its sd."""
    layered = [term for term in summands(cov) if term.layer_axes]
    parts = [("noise", amplitude(term)) for term in summands(cov) if term.is_white]
    units = [units[0], *units[len(layers) :]]
    for term in layered[0].stack_of(layered).terms if layered else ():
        factors = [(None,) if each is None else summands(each) for each in term.across]
        for across, within in itertools.product(itertools.product(*factors), summands(term.within)):
            present = [each for each in (*across, within) if each is not None]
            variance = np.prod(np.broadcast_arrays(*map(amplitude, present)), 0)
            in_time = across[0] if layers[0] == TIME else None
            free = in_time is not None and is_band_model(in_time)
            parts.append((part_in_words(None if free else in_time, within, units), variance))
    total = sum(variances_of(variance) for _, variance in parts)
    return [
        [words, size_in_words(variance)]
        for words, variance in sorted(parts, key=lambda part: -share(part[1], total))
        if share(variance, total) >= LEAST_SHARE
    ]


def variances_of(variance: np.ndarray) -> np.ndarray:
    """Return the variance of each band from their matrix, or one variance as it is."""
    return np.diag(variance) if variance.ndim else variance


def share(variance: np.ndarray, total: Any) -> float:
    """Return the largest share that a part has of any band's variance."""
    return float(np.max(variances_of(variance) / np.maximum(total, np.finfo(float).tiny)))


def size_in_words(variance: np.ndarray) -> str:
    """Give a part's sd or, for bands, their sds and the span of their correlations."""
    sds = np.sqrt(np.atleast_1d(variances_of(variance)))
    text = "sd " + ", ".join(f"{sd:.3g}" for sd in sds)
    if len(sds) == 1 or not sds.all():
        return text
    correlations = (variance / np.outer(sds, sds))[np.triu_indices(len(sds), 1)]
    ends = dict.fromkeys(f"{end:.2f}" for end in (correlations.min(), correlations.max()))
    return f"{text}; the bands correlate by {' to '.join(ends)}"
