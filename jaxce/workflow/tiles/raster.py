"""The user's data and their keywords as Dask arrays, of which nothing has been read."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from jaxce.grid import Grid
from jaxce.io import cf
from jaxce.io.lazy import READING_SIDE, dask_arrays, is_lazy
from jaxce.io.limits import is_beyond_memory
from jaxce.measurement.observations import trend_terms
from jaxce.workflow.data.alignment import align_to
from jaxce.workflow.data.axes import spaced_axis
from jaxce.workflow.data.geometry import Geometry, measure_axes
from jaxce.workflow.data.layers import BAND_NAMES, TIME
from jaxce.workflow.data.points import is_scattered
from jaxce.workflow.data.readings import Law
from jaxce.workflow.tiles.decoding import decoded

CORNER = 4  # The cells along each side of the piece by which the axes are told apart.


class UnsuitableForTilesError(ValueError):
    """The data or an option cannot be served tile by tile."""


def refuse_with_tiles(**keywords: object) -> None:
    """Refuse any of these keywords that is given."""
    for name, value in keywords.items():
        if value is not None and value is not False:
            raise UnsuitableForTilesError(
                f"{name} does not go with tiles. Leave it out, or fill a part of the raster that "
                "fits in memory."
            )


def needs_tiles(data: Any, bytes_per_cell: float) -> bool:
    """Whether Dask holds these data, and work that needs so much for each cell would not fit."""
    if not is_lazy(data):
        return False
    fields = (
        [data[n] for n in cf.candidate_variables(data)] if isinstance(data, xr.Dataset) else [data]
    )
    return is_beyond_memory(sum(field.size for field in fields), bytes_per_cell)


def blank_corner(data: xr.DataArray, time: Any, bands: Any) -> xr.DataArray:
    """Return the data without values, and with only a corner of their map."""
    named = [data.dims[dim] if type(dim) is int else dim for dim in (time, bands)]
    named += [dim for dim in data.dims if str(dim).lower() in BAND_NAMES]
    dims = [dim for dim in data.dims if data.sizes[dim] > 1 and dim not in named]
    space = [dim for dim in dims if not cf.is_time(data, dim)][-2:]
    corner = data.isel(dict.fromkeys(space, slice(CORNER)))
    return corner.copy(data=np.full(corner.shape, np.nan))


def whole_grid(data: xr.DataArray, corner: Geometry, spacing: object) -> Grid:
    """Return the lattice of the data, whose layers are those of their corner."""
    layers, space = len(corner.layers), corner.dims[len(corner.layers) :]
    cut = all(corner.template.sizes[d] == data.sizes[d] for d in data.dims if d not in space)
    if len(space) != 2 or corner.stack is not None or not cut or cf.is_time(data, space[0]):
        raise UnsuitableForTilesError(
            f"Tiles need a map with two axes in space, or a stack of such maps, but the data have "
            f"{dict(data.sizes)}. The dates or bands of a stack need the automatic model or a "
            "Separable covariance."
        )
    steps = corner.grid.spacing[layers:]
    axes = [spaced_axis(data, dim, step) for dim, step in zip(space, steps, strict=True)]
    # Steps that came from the corner's coordinates are measured again, at the middle latitude.
    with warnings.catch_warnings(action="ignore"):
        own = spacing is None and [a.step for a in measure_axes(corner.template, space)[1]]
    if own == list(steps):
        axes = measure_axes(data, space)[1]
    if any(axis.periodic for axis in axes):
        warnings.warn(
            "The longitudes go round the globe, but tiles do not join its two ends. Gaps there "
            "are filled from their own side alone.",
            stacklevel=5,
        )
    steps = *corner.grid.spacing[:layers], *(axis.step for axis in axes)
    return Grid([data.sizes[dim] for dim in corner.dims], steps, times=corner.grid.times)


@dataclass(frozen=True, eq=False)
class Raster:
    """What a tiled fill works on. Its Dask arrays have the grid's shape, with the map last.

    Attributes:
        labelled: The input, with its own order of dimensions.
        corner: The geometry of a corner of the map, which has all layers.
        values: The data on their own scale, with NaN at gaps and at excluded cells.
        trend: The name of a polynomial, or None if the user gave none.
    """

    labelled: xr.DataArray
    corner: Geometry
    grid: Grid
    values: Any
    excluded: Any
    error_sd: Any | None
    trend: str | None
    mean: float | None
    transform: str | None
    bounds: Any

    @classmethod
    def of(
        cls,
        data: Any,
        locate: Callable[[xr.DataArray], Geometry],
        *,
        trend: Any = None,
        mean: Any = None,
        spacing: object = None,
        mask: Any = None,
        error_sd: Any = None,
        transform: str | None = None,
        bounds: Any = None,
        time: Any = None,
        bands: Any = None,
        **others: object,
    ) -> "Raster":
        """Check the keywords of ``pose``. ``locate`` finds the geometry of a corner of the data."""
        arrays = dask_arrays()
        if is_scattered(data):
            raise ValueError("Tiles are for rasters, and not for Points.")
        law = Law.of(transform, error_sd, bounds=bounds)
        refuse_with_tiles(
            **others,
            **{
                "A trend with covariates": not isinstance(trend, str | None),
                "An array as the mean": bool(np.ndim(mean)),
                'transform="log" with bounds': transform == "log" and law.family is not None,
            },
        )
        if mean is not None and (trend is not None or not np.isfinite(mean)):
            raise ValueError("Give either a trend to estimate or a finite known mean, not both.")
        labelled = decoded(data)
        with warnings.catch_warnings(action="ignore"):  # What is said of it is untrue of the whole.
            corner = locate(blank_corner(labelled, time, bands))
        grid = whole_grid(labelled, corner, spacing)
        trend_terms(trend, corner.grid)
        order = [labelled.dims.index(dim) for dim in corner.dims]
        single = [axis for axis in range(labelled.ndim) if axis not in order]

        def on_grid(array: Any) -> Any:
            array = array if is_lazy(array) else arrays.from_array(array, READING_SIDE, name=False)
            return array.transpose(single + order)[(0,) * len(single)]

        def aligned(layer: Any, name: str) -> Any:
            if not np.ndim(layer) and not isinstance(layer, xr.Dataset):
                return arrays.full_like(on_grid(labelled.data), layer)
            if isinstance(layer, xr.DataArray):
                layer = decoded(layer)
            elif np.shape(layer) == grid.shape[-2:]:
                layer = decoded(xr.DataArray(layer, dims=corner.dims[-2:]))
            return on_grid(align_to(layer, name, labelled, labelled, None))

        flags = aligned(0.0 if mask is None else mask, "mask")
        excluded = (flags != 0) & (flags == flags)
        values = on_grid(labelled.data)
        values = values if mask is None else arrays.where(excluded, np.nan, values)
        errors = None if error_sd is None else aligned(error_sd, "error_sd")
        bounds = None if law.family is None else bounds
        return cls(labelled, corner, grid, values, excluded, errors, trend, mean, transform, bounds)

    @property
    def has_dates(self) -> bool:
        """Whether the first axis holds the dates of a stack."""
        return TIME in self.corner.layers

    def cut(self, box: tuple[slice, slice]) -> tuple[Any, Any | None]:
        """Return the data and their errors in a box of the map."""
        errors = None if self.error_sd is None else self.error_sd[..., *box]
        return self.values[..., *box], errors

    def with_trend(self, trend: str | None) -> "Raster":
        """Return a copy with this polynomial trend, unless it has a known mean."""
        return self if self.mean is not None else replace(self, trend=trend or "constant")
