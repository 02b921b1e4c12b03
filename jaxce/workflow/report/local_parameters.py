"""Maps of a nonstationary model's parameters."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.covariance.field_model import Blend
from jaxce.workflow.data.geometry import Geometry


def scalar_params(component: Covariance, ndim: int) -> dict[str, float]:
    """Reduce each of a component's parameters to a single number.

    A range becomes its geometric mean over all directions.
    """
    numbers = {
        name: entry.declaration.single_number(np.asarray(entry.value), ndim)
        for name, entry in component.entries().items()
    }
    return {name: number for name, number in numbers.items() if number is not None}


def first_blend(cov: Covariance) -> Blend | None:
    """Return the first term whose parameters change across the map, if there is one."""
    return next((blend for term in summands(cov) if (blend := term.local_blend())), None)


def local_maps(
    cov: Covariance, dims: tuple[Hashable, ...], geometry: Geometry | None
) -> xr.Dataset:
    """Build the maps of ``Fit.local_params``, on the data's coordinates if there is a geometry."""
    blend = first_blend(cov)
    if blend is None:
        kind = "is stationary" if cov.has_spectrum else "has no local parameters"
        raise ValueError(f"The fitted covariance {kind}: its params hold everywhere.")
    weights = abs(np.asarray(blend.weights))
    shares = weights / np.maximum(weights.sum(0), np.finfo(float).tiny)
    each = [scalar_params(component, len(dims)) for component in blend.components]
    maps: dict[str, np.ndarray] = {"region": shares.argmax(0) + 1}
    for name in each[0]:
        if all(name in own for own in each):
            maps[name] = np.tensordot([own[name] for own in each], shares, 1)

    def label_map(name: str) -> xr.DataArray:
        if geometry is None:
            return xr.DataArray(maps[name], dims=dims)
        array = geometry.wrap(np.broadcast_to(maps[name], geometry.values.shape))
        array.attrs = {key: value for key, value in array.attrs.items() if key == "grid_mapping"}
        return array if geometry.stack is None else array.isel({geometry.stack: 0}, drop=True)

    return xr.Dataset({name: label_map(name) for name in maps})
