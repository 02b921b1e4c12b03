"""Check that the layers of a stack lie on one grid, and find what else they share."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.options import listing, require

_SAME_PLACE = 0.01  # in cells


def grid_difference(
    first: xr.DataArray, other: xr.DataArray, apart_from: Hashable | None = None
) -> str | None:
    """Say how the grid of ``other`` differs from that of ``first``, or return None.

    They may differ along the dimension ``apart_from``.
    """
    sizes = [{d: n for d, n in each.sizes.items() if d != apart_from} for each in (first, other)]
    if sizes[0] != sizes[1]:
        ours, theirs = (" x ".join(f"{n} ({dim})" for dim, n in each.items()) for each in sizes)
        return f"it has {theirs} cells, not {ours}"
    if not _same_crs(first, other):
        return "its CRS differs"
    for name in dict.fromkeys([*first.coords, *other.coords]):
        present = [each[name] for each in (first, other) if name in each.coords]
        places = name in sizes[0] or cf.angle_of_name(name)
        if not places or not present[0].ndim or apart_from in present[0].dims:
            continue
        if len(present) == 1:
            return f"only one of the two has the coordinate {name}"
        if not _same_coordinates(present[0].values, present[1].values):
            wanted, found = (listing([str(v) for v in c.values.flat[:5]], 4) for c in present)
            return f"its {name} is {found}, not {wanted}"
    return None


def _same_coordinates(first: np.ndarray, other: np.ndarray) -> bool:
    if first.shape != other.shape or first.dtype.kind not in "fiu" or other.dtype.kind not in "fiu":
        return np.array_equal(first, other)
    steps = np.abs(np.diff(first.astype(float).ravel()))
    step = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    return np.allclose(first, other, rtol=0, atol=_SAME_PLACE * step, equal_nan=True)


def _same_crs(first: xr.DataArray, other: xr.DataArray) -> bool:
    mappings = [each[name].attrs if (name := cf.crs_name(each)) else {} for each in (first, other)]
    if any(mappings[0].get(key) != mappings[1].get(key) for key in ("gcps", "rpcs")):
        return False
    texts = [each.get("crs_wkt", each.get("spatial_ref")) for each in mappings]
    if not all(texts):
        differing = {*mappings[0], *mappings[1]} - shared_attributes(mappings).keys()
        return differing <= {"GeoTransform", "long_name", "comment"}
    if texts[0] == texts[1]:
        return True
    pyproj = require("pyproj", "A CRS")
    try:
        return pyproj.CRS(texts[0]).equals(texts[1], ignore_axis_order=True)
    except pyproj.exceptions.CRSError:
        return False


def shared_attributes(attributes: Sequence[Mapping]) -> dict:
    """Return the attributes that have one value in all of these."""
    return {
        key: value
        for key, value in attributes[0].items()
        if all(key in each and str(each[key]) == str(value) for each in attributes[1:])
    }


def join_layers(layers: Sequence[xr.DataArray], dim: Hashable) -> xr.DataArray:
    """Join arrays that lie on one grid, and keep the name and the attributes that they share."""
    cube = xr.concat(layers, dim, coords="minimal", compat="override", join="override")
    cube.name = layers[0].name if len({each.name for each in layers}) == 1 else None
    cube.attrs = shared_attributes([each.attrs for each in layers])
    file_attrs = [each.encoding.get("file_attrs", {}) for each in layers]
    cube.encoding = {"file_attrs": shared_attributes(file_attrs)}
    if "zarr_format" in layers[0].encoding:
        cube.encoding["zarr_format"] = layers[0].encoding["zarr_format"]
    return cf.link_crs(cube)
