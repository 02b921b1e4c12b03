"""Find the lattice on which the user's array lies, and give results that array's layout."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxce.grid import MAX_DIMENSIONS, Grid, per_axis
from jaxce.io import cf
from jaxce.workflow.data import axes
from jaxce.workflow.data.alignment import align_to
from jaxce.workflow.data.curvilinear import curved_axes, with_straight_coordinates
from jaxce.workflow.data.input_types import Data, Layer, Spacing
from jaxce.workflow.data.labelled import as_labelled, as_layer


@dataclass(frozen=True, eq=False)
class Geometry:
    """Data on a lattice, with all that is needed to give results the input's layout.

    Attributes:
        values: Float64, of shape ``(scenes, *grid.shape)``, with NaN for gaps.
        grid: The lattice, in km for geographic axes and days for time.
        dims: The name of each lattice axis.
        units: The unit of each lattice axis: "cells" without coordinates, "" if unknown.
        unit_groups: The axis numbers that share a unit, and so may share a range.
        positions: For each lattice axis, the position of each cell in its unit, signed as the
            coordinates are. Dates count from 1970.
        scales: For each lattice axis, its units per unit of the input's coordinate, such as km per
            degree. That of longitude depends on the scene's middle latitude.
        template: The input in float64, with an empty slice for each absent date.
        stack: The dimension that indexes the scenes, if one does.
    """

    values: np.ndarray
    grid: Grid
    dims: tuple[Hashable, ...]
    units: tuple[str, ...]
    unit_groups: tuple[tuple[int, ...], ...]
    positions: tuple[np.ndarray, ...]
    scales: tuple[float, ...]
    template: xr.DataArray
    stack: Hashable | None
    _given: xr.DataArray = field(repr=False)

    @property
    def map_axes(self) -> tuple[int, ...]:
        """The axes of one map: two or more that share a unit, or else all but time."""
        space = [a for a, dim in enumerate(self.dims) if not cf.is_time(self.template, dim)]
        shared = max(reversed(self.unit_groups), key=len)
        return shared if len(shared) > 1 else tuple(space or shared)

    def with_spacing(self, spacing: tuple[float, ...]) -> "Geometry":
        """Return a copy whose cells lie these distances apart, in an unknown unit."""
        grid = Grid(self.grid.shape, spacing, periodic=self.grid.periodic)
        positions = tuple(np.arange(n) * step for n, step in zip(grid.shape, spacing, strict=True))
        unknown = ("",) * grid.ndim
        return replace(
            self, grid=grid, positions=positions, units=unknown, scales=(1.0,) * grid.ndim
        )

    def part(self, scenes: slice, window: tuple[slice, ...]) -> "Geometry":
        """Return the geometry of some scenes, cut to a window of one slice per lattice axis."""
        cuts = dict(zip(self.dims, window, strict=True))
        template = self.template.isel(cuts | ({} if self.stack is None else {self.stack: scenes}))
        values = self.values[(scenes, *window)]
        whole = all(cut == slice(None) for cut in window)
        return replace(
            self,
            values=values,
            grid=Grid(values.shape[1:], self.grid.spacing, periodic=self.grid.periodic),
            positions=tuple(each[cut] for each, cut in zip(self.positions, window, strict=True)),
            template=template,
            _given=self._given.isel({self.stack: scenes}) if whole and self.stack else template,
        )

    def wrap(self, array: ArrayLike, leading: Sequence[str] = ()) -> xr.DataArray:
        """Give an array the input's layout, coordinates, attributes and CRS.

        Args:
            array: The values, of shape ``(*leading sizes, scenes, *grid.shape)``.
            leading: The names of extra first dimensions, such as ``("draw",)``.
        """
        array, extra = np.asarray(array), len(leading)
        if array.shape[extra:] != self.values.shape:
            raise ValueError(
                f"Expected {extra} leading axes and then {self.values.shape}, not {array.shape}."
            )
        if taken := set(leading) & {*self.template.dims, *self.template.coords}:
            raise ValueError(f"The data already have a coordinate {taken.pop()!r}; rename it.")
        if self.stack is not None:
            before = self.template.dims[: self.template.dims.index(self.stack)]
            array = np.moveaxis(array, extra, extra + len(set(before) & set(self.dims)))
        result = xr.DataArray(
            array.reshape(array.shape[:extra] + self.template.shape),
            dims=(*leading, *self.template.dims),
            coords=self.template.coords,
            name=self.template.name,
            attrs=dict(self.template.attrs),
        )
        return cf.link_crs(result)

    def align(self, other: Layer, name: str) -> np.ndarray:
        """Convert a mask, label map or covariate to an array of shape ``(scenes, *grid.shape)``.

        A DataArray is matched by its dimensions and coordinates, and an array by its shape. Either
        is repeated along dimensions that it lacks. The dtype is kept, except that dates absent
        from both the data and ``other`` are NaN (False in a boolean array). Errors name ``name``.
        """
        array = align_to(as_layer(other), name, self.template, self._given, self.stack)
        return np.array(_as_scenes(array, self.template, self.stack, self.grid))


def locate(
    data: Data, *, spacing: float | Sequence[float] | None = None, stack: str | int | None = None
) -> Geometry:
    """Check data and find the lattice on which they lie.

    Args:
        data: A NumPy, masked or JAX array, a nested list or a DataArray, with NaN for gaps.
        spacing: One number or one per axis. It replaces what coordinates say.
        stack: The name or number of a dimension that indexes separate scenes.

    Example:
        >>> geometry = locate(np.zeros((3, 1, 4)), spacing=(2.0, 0.5))
        >>> geometry.values.shape, geometry.grid.spacing
        ((1, 3, 4), (2.0, 0.5))
    """
    template = given = as_labelled(data)
    stacked = _stack_dimension(given, stack)
    dims = tuple(dim for dim in given.dims if dim != stacked and given.sizes[dim] > 1)
    if not dims:
        raise ValueError(f"The data have shape {given.shape}: a scene needs more than one cell.")
    if len(dims) > MAX_DIMENSIONS:
        raise ValueError(
            f"The data have {len(dims)} dimensions {dims}, but a grid has at most "
            f"{MAX_DIMENSIONS}; select a slice."
        )
    steps = _given_steps(spacing, given, dims, stacked)
    if steps is None:
        template, measured = _measure_axes(given, dims)
    else:
        measured = [axes.spaced_axis(given, dim, steps[dim]) for dim in dims]
    grid = Grid(
        [template.sizes[dim] for dim in dims],
        [axis.step for axis in measured],
        periodic=[axis.periodic for axis in measured],
    )
    return Geometry(
        values=np.ascontiguousarray(_as_scenes(template.values, template, stacked, grid)),
        grid=grid,
        dims=dims,
        units=tuple(axis.unit for axis in measured),
        unit_groups=axes.unit_groups(measured),
        positions=tuple(axis.positions for axis in measured),
        scales=tuple(axis.scale for axis in measured),
        template=template,
        stack=stacked,
        _given=given,
    )


def _measure_axes(
    data: xr.DataArray, dims: tuple[Hashable, ...]
) -> tuple[xr.DataArray, list[axes.Axis]]:
    """Measure the axes from the data's coordinates.

    Return the data with an empty slice for each absent date, and the axes.
    """
    straight = with_straight_coordinates(data)
    measured = curved_axes(straight, dims)
    for dim in dims:
        if dim in data.coords and cf.is_time(data, dim):
            data, lattice = axes.insert_absent_dates(data, dim)
            measured[dim] = axes.time_axis(data, dim, lattice)
        elif dim not in measured:
            measured[dim] = axes.space_axis(straight, dim)
    axes.warn_of_undeclared_degrees(straight, dims)
    return data, [measured[dim] for dim in dims]


def _as_scenes(
    array: np.ndarray, template: xr.DataArray, stack: Hashable | None, grid: Grid
) -> np.ndarray:
    if stack is not None:
        array = np.moveaxis(array, template.dims.index(stack), 0)
    return array.reshape(-1, *grid.shape)


def _stack_dimension(data: xr.DataArray, stack: str | int | None) -> Hashable | None:
    if stack is None or stack in data.dims:
        return stack
    if isinstance(stack, int | np.integer) and -data.ndim <= stack < data.ndim:
        return data.dims[stack]
    raise ValueError(f"The data have no dimension {stack!r}; they have {data.dims}.")


def _given_steps(
    spacing: Spacing | None, data: xr.DataArray, dims: tuple[Hashable, ...], stack: Hashable | None
) -> dict[Hashable, float] | None:
    """Return the spacing that the user gave for each dimension, or None.

    The user may or may not count the dimensions that are not axes of the lattice: that of the
    scenes, and those of length 1.
    """
    if spacing is None:
        return None
    choices = (dims, tuple(dim for dim in data.dims if dim != stack), data.dims)
    names = next((choice for choice in choices if len(choice) == np.size(spacing)), dims)
    return dict(zip(names, per_axis(spacing, len(names), "spacing", float), strict=True))
