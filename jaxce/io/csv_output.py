"""Write results as CSV, with their attributes in a JSON file beside it."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io import cf

_METADATA_START = '{\n "format": "jaxce-csv-metadata"'


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    """Write a row for each cell, in the input's order, and a column for each variable and draw."""
    sample = next(iter(dataset.data_vars.values()))
    sizes = {dim: size for dim, size in sample.sizes.items() if dim != "draw"}

    def column(item: xr.DataArray) -> np.ndarray:
        values = item.variable.set_dims(sizes).transpose(*sizes).values.ravel()
        if values.dtype.kind in "OUS":
            return np.array([as_plain_text(value) for value in values])
        return values.astype(np.int8) if values.dtype == bool else values

    columns = [(dim, column(dataset[dim])) for dim in sizes]
    for name, item in dataset.coords.items():
        if (
            name not in sizes
            and name != cf.crs_name(dataset)
            and item.dims
            and "draw" not in item.dims
        ):
            columns.append((name, column(item)))
    for name, item in dataset.data_vars.items():
        if "draw" in item.dims:
            # Of several variables, the draws are called sst_draws and so on.
            stem, draws = str(name).removesuffix("draws"), range(item.sizes["draw"])
            columns += [(f"{stem}draw_{draw + 1}", column(item.isel(draw=draw))) for draw in draws]
        else:
            columns.append((name, column(item)))
    pd.DataFrame({place: values for place, (_, values) in enumerate(columns)}).to_csv(
        path, header=[as_plain_text(name) for name, _ in columns], index=False
    )


def as_plain_text(text: object) -> str:
    """Convert a value to text that a spreadsheet will not run as a formula."""
    text = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def metadata_path(path: str | os.PathLike[str]) -> Path:
    """Return the JSON file that goes with a CSV file."""
    return Path(f"{os.fspath(path)}.json").expanduser()


def is_metadata(path: Path) -> bool:
    """Return whether this is a metadata file that an earlier write left behind.

    It may outlast the CSV file beside which it was written.
    """
    return path.is_file() and path.read_text(errors="replace").startswith(_METADATA_START)


def write_metadata(dataset: xr.Dataset, path: Path) -> None:
    """Write the attributes of the results and of each variable, the CRS among them."""

    def plain(value: object) -> object:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    metadata = {
        "format": "jaxce-csv-metadata",
        "attributes": dataset.attrs,
        "variables": {str(name): item.attrs for name, item in dataset.variables.items()},
    }
    path.write_text(json.dumps(metadata, indent=1, default=plain) + "\n")
