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
from jaxce.workflow.data.labelled import as_layer
from jaxce.workflow.data.layers import BAND, TIME, LayerRequest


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
        layers: The kind, "time" or "band", of each of the first axes that are layers of a stack.
        has_own_times: Whether the times of those layers come from the data's coordinates.
        shown: The layers along axis 0 that results hold, if not all.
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
    layers: tuple[str, ...] = ()
    has_own_times: bool = False
    shown: np.ndarray | None = None

    @property
    def band_axis(self) -> int | None:
        """The axis of a stack's bands, if it has any."""
        return self.layers.index(BAND) if BAND in self.layers else None

    @property
    def own_dates(self) -> int:
        """The number of layers along axis 0 that the input has."""
        return self._given.sizes[self.dims[0]]

    @property
    def band_labels(self) -> tuple[str, ...]:
        """The label of each band as text; its number if it has none."""
        if self.band_axis is None:
            return ()
        return tuple(map(str, self.template[self.dims[self.band_axis]].values))

    @property
    def map_axes(self) -> tuple[int, ...]:
        """The axes of one map: two or more that share a unit, or else all but time."""
        if self.layers:
            return tuple(range(len(self.layers), self.grid.ndim))
        space = [a for a, dim in enumerate(self.dims) if not cf.is_time(self.template, dim)]
        shared = max(reversed(self.unit_groups), key=len)
        return shared if len(shared) > 1 else tuple(space or shared)

    def with_spacing(self, spacing: tuple[float, ...]) -> "Geometry":
        """Return a copy whose cells lie these distances apart, in an unknown unit."""
        grid = Grid(self.grid.shape, spacing, periodic=self.grid.periodic)
        positions = tuple(np.arange(n) * step for n, step in zip(grid.shape, spacing, strict=True))
        unknown = ("",) * grid.ndim
        known = replace(self, has_own_times=False)
        return replace(
            known, grid=grid, positions=positions, units=unknown, scales=(1.0,) * grid.ndim
        )

    def part(self, scenes: slice, window: tuple[slice, ...]) -> "Geometry":
        """Return the geometry of some scenes, cut to a window of one slice per lattice axis."""
        cuts = dict(zip(self.dims, window, strict=True))
        template = self.template.isel(cuts | ({} if self.stack is None else {self.stack: scenes}))
        values = self.values[(scenes, *window)]
        whole = all(cut == slice(None) for cut in window)
        times = None if self.grid.times is None else self.grid.times[window[0]]
        return replace(
            self,
            values=values,
            grid=Grid(
                values.shape[1:], self.grid.spacing, periodic=self.grid.periodic, times=times
            ),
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
        order = _lattice_order(self.template, self.stack, self.dims)
        array = array.reshape(array.shape[:extra] + tuple(np.take(self.template.shape, order)))
        result = xr.DataArray(
            array.transpose(*range(extra), *extra + np.argsort(order)),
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
        other = as_layer(other)
        space = [dim for dim in self.template.dims if dim in self.dims[len(self.layers) :]]
        of_one_layer = np.shape(other) == tuple(self.template.sizes[dim] for dim in space)
        if self.layers and of_one_layer and type(other) is np.ndarray:
            other = xr.DataArray(other, dims=space)
        array = align_to(other, name, self.template, self._given, self.stack)
        return np.array(_as_scenes(array, self.template, self.stack, self.dims))


def locate(
    data: Data,
    *,
    spacing: float | Sequence[float] | None = None,
    stack: str | int | None = None,
    layers: LayerRequest | None = None,
) -> Geometry:
    """Check data and find the lattice on which they lie.

    Args:
        data: A NumPy, masked or JAX array, a nested list or a DataArray, with NaN for gaps.
        spacing: One number or one per axis. It replaces what coordinates say.
        stack: The name or number of a dimension that indexes separate scenes.
        layers: Which dimensions may be layers. They become the grid's first axes.

    Example:
        >>> geometry = locate(np.zeros((3, 1, 4)), spacing=(2.0, 0.5))
        >>> geometry.values.shape, geometry.grid.spacing
        ((1, 3, 4), (2.0, 0.5))
    """
    layers = layers or LayerRequest()
    template = given = layers.labelled(data)
    layered, stacked = layers.roles(given, stack)
    taken = (stacked, *layered.values())
    inside = tuple(dim for dim in given.dims if dim not in taken and given.sizes[dim] > 1)
    dims = (*layered.values(), *inside)
    if not inside:
        raise ValueError(f"The data have shape {given.shape}: a scene needs more than one cell.")
    if len(dims) > MAX_DIMENSIONS:
        raise ValueError(
            f"The data have {len(dims)} dimensions {dims}, but a grid has at most "
            f"{MAX_DIMENSIONS}; select a slice."
        )
    steps = _given_steps(spacing, given, dims, inside, stacked)
    if steps is None:
        template, measured = measure_axes(given, inside)
    else:
        measured = [axes.spaced_axis(given, dim, steps[dim]) for dim in inside]
    if BAND in layered:
        measured.insert(0, axes.band_axis(given, layered[BAND]))
    has_own_times = TIME in layered and dims[0] not in (steps or ())
    if has_own_times:
        measured.insert(0, axes.layer_times(given, dims[0]))
    elif TIME in layered and steps:
        measured.insert(0, replace(axes.spaced_axis(given, dims[0], steps[dims[0]]), time=True))
    grid = lattice_of(
        [template.sizes[dim] for dim in dims],
        [axis.step for axis in measured],
        [axis.periodic for axis in measured],
        measured[0].positions if has_own_times else None,
    )
    return Geometry(
        values=np.ascontiguousarray(_as_scenes(template.values, template, stacked, dims)),
        grid=grid,
        dims=dims,
        units=tuple(axis.unit for axis in measured),
        unit_groups=axes.unit_groups(measured),
        positions=tuple(axis.positions for axis in measured),
        scales=tuple(axis.scale for axis in measured),
        template=template,
        stack=stacked,
        _given=given,
        layers=tuple(layered),
        has_own_times=has_own_times,
    )


def lattice_of(
    shape: Sequence[int],
    spacing: Sequence[float],
    periodic: Sequence[bool],
    times: np.ndarray | None,
) -> Grid:
    """Build a grid whose layers may have these times. Even ones are left to its spacing.

    Times count from the earliest, so that stacks with the same steps share their programs.
    """
    if times is not None:
        # Days since 1970 carry round-off of a microsecond, which would hide that steps are even.
        step = np.diff(np.sort(times)).min(initial=np.inf)
        fractions = np.round((times - times.min()) / step, 6) if len(times) > 1 else 0 * times
        if not np.array_equal(fractions, np.arange(len(times))):
            return Grid(shape, spacing, periodic=periodic, times=times - times.min())
        spacing = (np.ptp(times) / (len(times) - 1) if len(times) > 1 else spacing[0], *spacing[1:])
    return Grid(shape, spacing, periodic=periodic)


def measure_axes(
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
            measured[dim] = axes.time_axis(data, dim, lattice.step)
        elif dim not in measured:
            measured[dim] = axes.space_axis(straight, dim)
    axes.warn_of_undeclared_degrees(straight, dims)
    return data, [measured[dim] for dim in dims]


def _lattice_order(
    template: xr.DataArray, stack: Hashable | None, dims: tuple[Hashable, ...]
) -> list[int]:
    """Return the input's axis numbers: the scenes, the lattice's axes, then any of length 1."""
    first = [template.dims.index(dim) for dim in (stack, *dims) if dim is not None]
    return first + [axis for axis in range(template.ndim) if axis not in first]


def _as_scenes(
    array: np.ndarray, template: xr.DataArray, stack: Hashable | None, dims: tuple[Hashable, ...]
) -> np.ndarray:
    array = array.transpose(_lattice_order(template, stack, dims))
    return array.reshape(-1, *(template.sizes[dim] for dim in dims))


def _given_steps(
    spacing: Spacing | None,
    data: xr.DataArray,
    dims: tuple[Hashable, ...],
    inside: tuple[Hashable, ...],
    stack: Hashable | None,
) -> dict[Hashable, float] | None:
    """Return the spacing that the user gave for each dimension, or None.

    The user may or may not count the dimensions that are not axes of the lattice: that of the
    scenes, and those of length 1. One number is that of the dimensions ``inside`` the layers.
    """
    if spacing is None:
        return None
    lattice = tuple(dim for dim in data.dims if dim in dims)
    choices = (inside, lattice, tuple(dim for dim in data.dims if dim != stack), data.dims)
    names = next((choice for choice in choices if len(choice) == np.size(spacing)), inside)
    return dict(zip(names, per_axis(spacing, len(names), "spacing", float), strict=True))
