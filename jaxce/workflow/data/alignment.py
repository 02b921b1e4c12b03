"""Lay a mask, label map or covariate over the data."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.lazy import is_lazy
from jaxce.workflow.data.input_types import Layer
from jaxce.workflow.data.lattice import as_numbers

# In cells. Rounded coordinates match, but a grid that is shifted by half a cell does not.
_TOLERANCE = 0.1


def align_to(
    other: Layer, name: str, template: xr.DataArray, given: xr.DataArray, stack: Hashable | None
) -> np.ndarray:
    """Return the values of ``other`` in the layout of ``template``.

    ``given`` is the user's data, and ``template`` is those data with their absent dates inserted.
    ``stack`` is the dimension that indexes scenes, and ``name`` is what errors call ``other``.
    A Dask array stays one.
    """
    if isinstance(other, xr.Dataset):
        raise ValueError(f"{name} is a Dataset; pass one of its variables {list(other.data_vars)}.")
    labelled = isinstance(other, xr.DataArray) and (
        set(other.dims) & set(template.dims) or (other.indexes and template.indexes)
    )
    if labelled and isinstance(other, xr.DataArray):
        variable = _by_label(other, name, template, given, stack)
    else:
        variable = _by_position(other, name, template, given, stack)
    for dim in variable.dims:
        if variable.sizes[dim] != template.sizes[dim]:
            cells = given.get_index(dim).get_indexer(template.get_index(dim))
            variable = variable.isel({dim: cells})
            filler = False if variable.dtype == bool else np.nan
            variable = variable.where(xr.Variable(dim, cells >= 0), filler)
    return variable.set_dims(dict(template.sizes)).transpose(*template.dims).data


def _by_position(
    other: Layer, name: str, template: xr.DataArray, given: xr.DataArray, stack: Hashable | None
) -> xr.Variable:
    if isinstance(other, np.ma.MaskedArray) and np.ma.is_masked(other):
        other = (
            other.filled(False)
            if other.dtype == bool
            else np.ma.filled(other.astype(float), np.nan)
        )
    values: Any = (
        other if is_lazy(other) and not isinstance(other, xr.DataArray) else np.asarray(other)
    )
    dims = [dim for dim in template.dims if template.sizes[dim] > 1]
    scene = [dim for dim in dims if dim != stack]
    space = [dim for dim in scene if not cf.is_time(template, dim)]
    if values.ndim == template.ndim and all(
        size in (1, template.sizes[dim], given.sizes[dim])
        for dim, size in zip(template.dims, values.shape, strict=True)
    ):
        return xr.Variable(template.dims, values).squeeze()
    trailing = [dims[start:] for start in range(1, len(dims) - 1)]
    for choice in (dims, scene, space, *trailing):
        for layout in template, given:
            if values.squeeze().shape == tuple(layout.sizes[dim] for dim in choice):
                return xr.Variable(choice, values.squeeze())
    raise ValueError(f"{name} has shape {values.shape}, but the data have shape {given.shape}.")


def _by_label(
    other: xr.DataArray,
    name: str,
    template: xr.DataArray,
    given: xr.DataArray,
    stack: Hashable | None,
) -> xr.Variable:
    variable, dims = other.variable, []
    for dim in other.dims:
        target = _counterpart(other, dim, template)
        repeats = target is None or target == stack or cf.is_time(template, target)
        if other.sizes[dim] == 1 and (repeats or template.sizes[target] == 1):
            variable = variable.isel({dim: 0})
            continue
        if target is None or target in dims:
            raise ValueError(
                f"{name} has the dimension {dim!r}, but the data have {template.dims}."
            )
        dims.append(target)
        if dim in other.coords and target in template.coords:
            cyclic = cf.geographic_role(template, target) == "longitude"
            cells = _matching_cells(other[dim].values, template[target].values, cyclic)
            if cells is None:
                cells = _matching_cells(other[dim].values, given[target].values, cyclic)
            if cells is None:
                raise ValueError(
                    f"{name} is not on the data's grid: its {dim!r} is {_span(other[dim].values)}, "
                    f"but the data's is {_span(given[target].values)}."
                )
            variable = variable.isel({dim: cells})
        elif other.sizes[dim] not in (template.sizes[target], given.sizes[target]):
            raise ValueError(
                f"{name} has {other.sizes[dim]} cells along {dim!r}, but the data have "
                f"{given.sizes[target]}."
            )
    return xr.Variable(dims, variable.data)


def _counterpart(other: xr.DataArray, dim: Hashable, template: xr.DataArray) -> Hashable | None:
    """Find the data's dimension of the same name or meaning, such as "lat" for a raster's "y"."""
    if dim in template.dims:
        return dim

    def meaning(data: xr.DataArray, name: Hashable) -> str:
        return (
            "time" if cf.is_time(data, name) else cf.map_direction(data, name) or str(name).lower()
        )

    same = (name for name in template.dims if meaning(template, name) == meaning(other, dim))
    return next(same, None)


def _matching_cells(have: np.ndarray, want: np.ndarray, cyclic: bool) -> np.ndarray | None:
    """Return the index in ``have`` of each coordinate in ``want``, or None if one is absent."""
    if cf.holds_dates(have) != cf.holds_dates(want):
        return None
    if np.array_equal(have, want):
        return np.arange(len(want))
    if not all(item.dtype.kind in "fium" or cf.holds_dates(item) for item in (have, want)):
        places = {label: cell for cell, label in enumerate(have)}
        return np.array([places[label] for label in want]) if set(want) <= set(places) else None
    have, want = as_numbers(have), as_numbers(want)
    steps = np.abs(np.concatenate([np.diff(have), np.diff(want)]))
    tolerance = _TOLERANCE * steps.min()
    if cyclic:
        have, want = (have - want[0] + tolerance) % 360, (want - want[0] + tolerance) % 360
    order = np.argsort(have)
    cells = order[np.searchsorted(have[order], want - tolerance).clip(max=len(have) - 1)]
    return cells if np.all(np.abs(have[cells] - want) <= tolerance) else None


def _span(values: np.ndarray) -> str:
    return f"{len(values)} values from {values[0]} to {values[-1]}"
