"""The quantiles of a result, for formats that have no dimension to hold them."""

import xarray as xr

LEVEL_PREFIX = "quantile_"


def split_quantiles(dataset: xr.Dataset) -> xr.Dataset:
    """Replace any variable ``quantiles`` by one for each level, such as ``quantile_0.975``."""
    if "quantiles" not in dataset.data_vars or "quantile" not in dataset["quantiles"].dims:
        return dataset
    whole, split = dataset["quantiles"].variable, dataset.drop_dims("quantile")
    subject = str(whole.attrs.get("long_name", "")).removesuffix("quantiles")
    for place, level in enumerate(dataset["quantile"].values):
        layer = whole.isel(quantile=place)
        attrs = whole.attrs | {"long_name": f"{subject}quantile {level}"}
        split[f"{LEVEL_PREFIX}{level}"] = xr.Variable(layer.dims, layer.data, attrs)
    # The local scale stays last, so that the number of no band or column depends on it.
    last = {name: split[name].variable for name in ["scale"] if name in split.data_vars}
    return split.drop_vars(last).assign(last)
