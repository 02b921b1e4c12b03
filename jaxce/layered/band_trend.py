"""A trend of which each band has its own copy."""

from collections.abc import Sequence

import numpy as np

from jaxce.arrays import AnyArray, SameArray, with_rank
from jaxce.covariance import Covariance
from jaxce.grid import Grid
from jaxce.layered.coregional import Coregional
from jaxce.measurement.observations import Trend, trend_terms


def band_axis_of(cov: Covariance, ndim: int) -> int | None:
    """Return the axis along which the model has a ``Coregional``, or None if it has none."""
    pairs = zip(cov.families(), cov.family_axes(ndim), strict=True)
    return max((axes[0] for family, axes in pairs if isinstance(family, Coregional)), default=None)


def terms_by_band(
    trend: Trend, grid: Grid, axis: int | None, points: Sequence[np.ndarray] | None = None
) -> dict[str, AnyArray]:
    """Return ``trend_terms`` with a copy for each band along this axis, if there is one."""
    flat = grid
    if axis is not None and isinstance(trend, str):  # A polynomial has no slope from band to band.
        shape = [1 if other == axis else size for other, size in enumerate(grid.shape)]
        flat = Grid(shape, grid.spacing, periodic=grid.periodic, times=grid.times if axis else None)
    return for_each_band(trend_terms(trend, flat, points), grid, axis, points)


def for_each_band(
    terms: dict[str, AnyArray],
    grid: Grid,
    axis: int | None,
    points: Sequence[np.ndarray] | None = None,
) -> dict[str, AnyArray]:
    """Copy each term for each band along this axis, and name the copies as "mean[0]" is."""
    if axis is None:
        return terms
    bands = (points or np.indices(grid.shape, sparse=True))[axis]
    return {
        f"{name}[{band}]": with_rank(term, max(term.ndim, bands.ndim)) * (bands == band)
        for name, term in terms.items()
        for band in range(grid.shape[axis])
    }


def by_term(names: Sequence[str], bands: int, columns: SameArray) -> dict[str, SameArray]:
    """Name numbers ``(..., terms)`` by term. Copies for so many ``bands`` become a last axis."""
    if not bands:
        return {name: columns[..., number] for number, name in enumerate(names)}
    firsts = range(0, len(names), bands)
    return {names[n].removesuffix("[0]"): columns[..., n : n + bands] for n in firsts}
