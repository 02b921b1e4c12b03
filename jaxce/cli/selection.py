"""The flag ``--select``: one level or date of the input, by its coordinate."""

from collections.abc import Sequence

import click
import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.options import find_name, listing


def select_by_coordinates(
    data: xr.DataArray, choices: Sequence[str], *, strict: bool = True
) -> xr.DataArray:
    """Select the data at each "DIM=VALUE".

    Unless ``strict``, a dimension that they lack is ignored.
    """
    for choice in choices:
        name, value = split_choice(choice)
        names = [str(dim) for dim in data.dims]
        if (number := find_name(name, names)) is not None:
            dim = data.dims[number]
            data = data.isel({dim: matching_cell(data[dim].values, value, names[number])})
        elif strict:
            raise ValueError(
                f"--select: the data have no dimension {name!r}, but {listing(names)}."
            )
    return data


def split_choice(choice: str) -> tuple[str, str]:
    """Split "DIM=VALUE" into its two parts."""
    name, _, value = (part.strip() for part in choice.partition("="))
    if not name or not value:
        raise click.UsageError(f"--select takes DIM=VALUE, such as level=850, not {choice!r}.")
    return name, value


def matching_cell(coordinates: np.ndarray, wanted: str, name: str) -> int:
    """Return the index of the one cell with this coordinate.

    A date may leave out its end, such as the time of day.
    """
    texts = [str(value).replace("T", " ") for value in coordinates]
    if cf.holds_dates(coordinates):
        matches = np.char.startswith(texts, wanted.replace("T", " "))
    elif coordinates.dtype.kind in "fiu":
        try:
            matches = np.isclose(coordinates, float(wanted), rtol=2e-7, atol=0)
        except ValueError:
            matches = np.zeros(len(coordinates), bool)
    else:
        matches = coordinates.astype(str) == wanted
    if matches.sum() != 1:
        shown = [text.removesuffix(".000000000").removesuffix(" 00:00:00") for text in texts]
        raise ValueError(
            f"--select {name}={wanted} matches {matches.sum() or 'no'} cells; {name} has the "
            f"values {listing(shown)}."
        )
    return int(matches.argmax())
