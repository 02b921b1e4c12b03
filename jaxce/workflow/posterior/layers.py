"""When ``sample_posterior`` takes data as a stack, and its default covariance for one."""

import xarray as xr

from jaxce.covariance import Covariance, Exponential, Matern, Nugget
from jaxce.io import cf
from jaxce.layered import Coregional, Separable
from jaxce.workflow.data.input_types import Data
from jaxce.workflow.data.layers import BAND, BAND_NAMES, TIME, Dimension, find_dimension


def has_bands(data: Data, replicates: Dimension) -> bool:
    """Return whether the data have several variables, or bands that are not replicates."""
    if isinstance(data, xr.Dataset):
        names = cf.candidate_variables(data)
        return len(names) > 1 or any(has_bands(data[name], replicates) for name in names)
    if not isinstance(data, xr.DataArray):
        return False
    dims = set(data.dims) - {find_dimension(data, replicates)}
    return any(str(dim).lower() in BAND_NAMES and data.sizes[dim] > 1 for dim in dims)


def default_covariance(layers: tuple[str, ...], shows_nugget: bool = True) -> Covariance:
    """Return the model for data with these kinds of layers. It is small, so that chains mix."""
    # Flags say little of the smoothness, and a smooth field without a nugget is nearly singular.
    field: Covariance = Matern() if shows_nugget else Exponential()
    noise: Covariance = Nugget()
    if BAND in layers:  # Bands may differ in units, so their noise cannot share one variance.
        field, noise = Separable(Coregional(), field), Separable(Coregional(), noise)
    field = Separable(Exponential(), field) if TIME in layers else field
    return field + noise if shows_nugget else field
