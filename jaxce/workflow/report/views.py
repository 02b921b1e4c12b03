"""Choose the slice of an array that a figure shows, and name it."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.dated_names import date_text

TELLING_SHARE = 0.45  # The slice that is shown has about this share of gaps.


def shown_dims(data: xr.DataArray, dims: Sequence[Hashable]) -> list[Hashable]:
    """Choose at most two dimensions to show: a map's if there are any, and else the last."""
    ranked = sorted(dims, key=lambda d: (bool(cf.map_direction(data, d)), not cf.is_time(data, d)))
    return ranked[-2:]


def half_observed_slice(gaps: xr.DataArray, kept: Sequence[Hashable]) -> dict[Hashable, int]:
    """Find the slice that is about half observed, as an index for each dimension not ``kept``."""
    share = gaps.sum(kept) / gaps.count(kept).clip(min=1)
    # A slice that is all gaps or has none shows little, so it comes last.
    distance = np.abs(share.values - TELLING_SHARE) + np.isin(share.values, (0, 1))
    best = np.unravel_index(np.argmin(distance), share.shape)
    return dict(zip(share.dims, map(int, best), strict=True))


def describe_place(data: xr.DataArray, where: dict[Hashable, int], every: bool = False) -> str:
    """Name a slice by its coordinates, such as "time = 2020-06-01, depth = 5".

    Dimensions of length 1 are left out, unless ``every`` one is wanted.
    """

    def text(value: np.generic) -> str:
        if isinstance(value, np.datetime64):
            return str(np.datetime_as_string(value, unit="auto"))
        if hasattr(value, "calendar"):
            return date_text(value)
        return f"{value:.7g}" if isinstance(value, np.floating) else str(value)

    chosen = [(dim, index) for dim, index in where.items() if every or data.sizes[dim] > 1]
    return ", ".join(f"{dim} = {text(data[dim].values[index])}" for dim, index in chosen)
