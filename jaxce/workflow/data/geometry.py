"""From the user's array to a lattice of values, and back."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxce.grid import MAX_DIMENSIONS, Grid, per_axis
from jaxce.io import cf
from jaxce.io.limits import check_size
from jaxce.io.packing import unpack
from jaxce.workflow.data import axes
from jaxce.workflow.data.alignment import align_to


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

    def wrap(self, array: ArrayLike, leading: Sequence[str] = ()) -> xr.DataArray:
        """Give an array the input's layout, coordinates, attributes and CRS.

        Args:
            array: Of shape ``(*leading sizes, scenes, *grid.shape)``.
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

    def align(self, other: Any, name: str) -> np.ndarray:
        """A mask, label map or covariate as an array of shape ``(scenes, *grid.shape)``.

        A DataArray is matched by its dimensions and coordinates, and an array by its shape. Either
        is repeated along dimensions that it lacks. The dtype is kept, except that dates absent
        from both the data and ``other`` are NaN (False in a boolean array). Errors name ``name``.
        """
        array = align_to(other, name, self.template, self._given, self.stack)
        return np.array(_as_scenes(array, self.template, self.stack, self.grid))


def locate(
    data: Any, *, spacing: float | Sequence[float] | None = None, stack: str | int | None = None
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
    template = given = _as_labelled(data)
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
    measured = []
    for dim in dims:
        lattice = None
        if dim in given.coords and cf.is_time(given, dim):
            template, lattice = axes.insert_absent_dates(template, dim)
        if steps is not None:
            measured.append(axes.spaced_axis(template, dim, steps[dim]))
        elif lattice is not None:
            measured.append(axes.time_axis(template, dim, lattice))
        else:
            measured.append(axes.space_axis(template, dim))
    if steps is None:
        axes.warn_of_undeclared_degrees(given, dims)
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


def _as_scenes(
    array: np.ndarray, template: xr.DataArray, stack: Hashable | None, grid: Grid
) -> np.ndarray:
    if stack is not None:
        array = np.moveaxis(array, template.dims.index(stack), 0)
    return array.reshape(-1, *grid.shape)


def _as_labelled(data: Any) -> xr.DataArray:
    """A float64 copy of any accepted input, with NaN for its gaps."""
    if isinstance(data, xr.Dataset):
        names = cf.candidate_variables(data)
        if len(names) != 1:
            raise ValueError(
                f"The Dataset has the variables {list(data.data_vars)}; pass one, as data[name]."
            )
        mapping = data[names[0]].attrs.get("grid_mapping")
        data = (data.set_coords(mapping) if mapping in data else data)[names[0]]
    elif isinstance(data, pd.Series) and data.index.nlevels == 1:
        data = xr.DataArray(data)
    if not isinstance(data, xr.DataArray):
        data = xr.DataArray(_as_array(data))
    if data.size == 0:
        raise ValueError(f"The data are empty: their shape is {data.shape}.")
    check_size(data.shape)
    if data.dtype.kind not in "fiub":
        data = data.copy(data=_as_array(data.values))
    data = unpack(data)
    if (infinite := np.isinf(data.values)).any():
        first = tuple(int(cell) for cell in np.unravel_index(infinite.argmax(), data.shape))
        raise ValueError(
            f"The data hold {infinite.sum():,} infinite value(s), the first at index {first}; "
            "mark gaps with NaN."
        )
    return data


def _as_array(data: Any) -> np.ndarray:
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise ValueError(f"The data must be an array, not the text {str(data)!r}; use jaxce.read.")
    try:
        array = np.ma.asarray(data)
    except ValueError:
        raise ValueError("The data's rows are not all of one length.") from None
    check_size(array.shape)
    kind = array.dtype.kind
    if kind == "O" and all(
        item is None or isinstance(item, numbers.Real) for item in array.compressed()
    ):
        kind = "f"
    if kind not in "fiub" and "float" not in array.dtype.name:
        what = {"c": "complex numbers", "U": "text", "S": "text", "O": "text or other objects"}
        raise ValueError(f"The data must be real numbers, not {what.get(kind, array.dtype)}.")
    return np.ma.filled(array.astype(np.float64, copy=False), np.nan)


def _stack_dimension(data: xr.DataArray, stack: str | int | None) -> Hashable | None:
    if stack is None or stack in data.dims:
        return stack
    if isinstance(stack, int | np.integer) and -data.ndim <= stack < data.ndim:
        return data.dims[stack]
    raise ValueError(f"The data have no dimension {stack!r}; they have {data.dims}.")


def _given_steps(
    spacing: Any, data: xr.DataArray, dims: tuple[Hashable, ...], stack: Hashable | None
) -> dict[Hashable, float] | None:
    """The spacing of each dimension. The user may or may not count those that are no axes."""
    if spacing is None:
        return None
    choices = (dims, tuple(dim for dim in data.dims if dim != stack), data.dims)
    names = next((choice for choice in choices if len(choice) == np.size(spacing)), dims)
    return dict(zip(names, per_axis(spacing, len(names), "spacing", float), strict=True))
