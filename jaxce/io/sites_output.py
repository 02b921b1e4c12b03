"""Write predictions at a table's sites as CSV, beside the table's own columns."""

import os

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io.atomic import atomic_path
from jaxce.io.csv_output import as_plain_text, metadata_path, write_metadata
from jaxce.io.fields import is_number, to_numbers
from jaxce.io.quantiles import LEVEL_PREFIX, split_quantiles
from jaxce.io.table import Table


def write_sites(
    predictions: xr.Dataset, sites: Table, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a row for each site, and the attributes in a JSON file beside it.

    A column of the sites that has the name of a result gets the prefix ``input_``.
    """
    predictions = split_quantiles(predictions)
    results, width = _result_columns(predictions), sites.fields.shape[1]
    names = sites.names or [f"column_{column + 1}" for column in range(width)]
    units = sites.units or [""] * width
    names = [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
    names = [f"input_{name}" if name in results else name for name in names]
    own = [[_as_field(field, sites.decimal) for field in column] for column in sites.fields.T]
    frame = pd.DataFrame(dict(enumerate([*own, *results.values()])))
    with (
        atomic_path(path, overwrite=overwrite) as table,
        atomic_path(metadata_path(path), overwrite=True) as metadata,
    ):
        frame.to_csv(table, header=[as_plain_text(n) for n in (*names, *results)], index=False)
        write_metadata(predictions, metadata)


def _result_columns(predictions: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the mean, the sd, each draw and each quantile, after the names of any variables."""
    if bands := [dim for dim in predictions["mean"].dims if dim != "point"]:
        return {
            f"{label}_{name}": column
            for place, label in enumerate(predictions[bands[0]].values)
            for name, column in _result_columns(predictions.isel({bands[0]: place})).items()
        }
    draws: list[np.ndarray] = list(predictions["draws"].values) if "draws" in predictions else []
    columns = {name: predictions[name].values for name in ("mean", "sd")}
    columns |= {f"draw_{number}": draw for number, draw in enumerate(draws, 1)}
    levels = [name for name in map(str, predictions.data_vars) if name.startswith(LEVEL_PREFIX)]
    others = [*levels, *["scale"] * ("scale" in predictions.data_vars)]
    return columns | {name: predictions[name].values for name in others}


def _as_field(field: str, decimal: str | None) -> str:
    """Keep a field as it was typed, but give a number a decimal point and keep text as text."""
    if not is_number(field):
        return as_plain_text(field)
    if decimal == "," and ("," in field or "." in field):
        try:
            return repr(float(to_numbers([field], [0], decimal)[0]))
        except ValueError:  # It is a code such as 1.2.3.
            return as_plain_text(field)
    return field
