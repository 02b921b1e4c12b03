"""The attributes with which results are stored."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from jaxce.io.bands import Band
from jaxce.io.quantiles import LEVEL_PREFIX

# These attributes tell how the input was stored, or name variables that the output lacks.
_STALE = ["_FillValue", "missing_value", "scale_factor", "add_offset", "grid_mapping"]
_STALE += ["ancillary_variables", "cell_measures", "_ChunkSizes"]
# A filled flag is a probability, which has none of the listed values.
_STALE += ["flag_values", "flag_masks", "flag_meanings"]
_ROLES = {"sd": "standard deviation", "draws": "conditional draws"}


def holds_values(variable: Hashable) -> bool:
    """Return whether a variable of the results holds values like the data's, as ``sd`` does not."""
    return variable in ("filled", "draws", "quantiles") or str(variable).startswith(LEVEL_PREFIX)


def with_true_attributes(dataset: xr.Dataset, encoding: dict) -> xr.Dataset:
    """Return a copy whose attributes describe the results, not the input that they came from.

    ``encoding`` is that of the input.
    """
    dataset = dataset.copy()
    inherited = encoding.get("file_attrs", {})
    dataset.attrs |= {f"input_{key}": value for key, value in inherited.items()}
    for name, item in dataset.data_vars.items():
        attrs = {key: value for key, value in item.attrs.items() if key not in _STALE}
        standard = str(attrs.get("standard_name", ""))
        if name == "observed":
            attrs = {
                "long_name": "whether the cell was observed",
                "flag_values": np.array([0, 1], np.int8),
                "flag_meanings": "not_observed observed",
            }
        elif name == "sd" and standard and " " not in standard:
            attrs["standard_name"] = f"{standard} standard_error"
        dataset.variables[name].attrs = attrs
    return dataset


def band_attributes(band: Band, variable: Hashable, attrs: dict) -> dict:
    """Return the attributes of one band of a variable of the results, which has ``attrs``."""
    if variable != "sd" and not holds_values(variable):
        return attrs
    kept = {key: value for key, value in band.attrs.items() if key not in _STALE}
    if variable == "sd":
        kept = {key: value for key, value in kept.items() if key == "units"}
    role = _ROLES.get(str(variable), str(variable).replace("_", " "))
    role = "denoised" if str(attrs.get("long_name")).endswith("denoised") else role
    subject = band.attrs.get("long_name") or band.name or "values"
    return kept | {"long_name": f"{subject}, {role}"}
