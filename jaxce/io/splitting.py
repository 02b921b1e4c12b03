"""Split the results for a cube into the variables and the files that its input came in."""

from collections.abc import Collection, Hashable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io.bands import BAND, BAND_UNITS, Band
from jaxce.io.dated_files import DatedFile, date_dimension
from jaxce.io.dated_names import date_text, name_for_date
from jaxce.io.result_attributes import band_attributes, holds_values


def split_variables(dataset: xr.Dataset, encoding: dict) -> xr.Dataset:
    """Turn bands that were variables into variables again: ``NAME``, ``NAME_sd`` and so on.

    ``encoding`` is that of the input. Any other results are returned as they are.
    """
    bands: dict[object, Band] = encoding.get("bands", {})
    if BAND not in dataset.dims or not bands or any(band.number for band in bands.values()):
        return dataset
    along = [name for name, item in dataset.coords.items() if BAND in item.dims]
    split = dataset.drop_dims(BAND)
    for place, label in enumerate(dataset[BAND].values):
        stem = str(label).replace("/", "_")
        for variable, item in dataset.data_vars.items():
            name = stem if variable == "filled" else f"{stem}_{variable}"
            if name in split.variables:
                raise ValueError(f"Two results would be named {name}; rename that variable.")
            attrs = band_attributes(bands[label], variable, item.attrs)
            # What is known of each band, such as its model under --slices, has no other place.
            notes = {f"jaxce_{n}": dataset[n].values[place] for n in {*along} - {BAND, BAND_UNITS}}
            layer = item.variable.isel({BAND: place})
            split[name] = xr.Variable(layer.dims, layer.data, attrs | notes)
    return split


def split_companions(dataset: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield each variable and each draw on its own, with its name."""
    for name, item in dataset.data_vars.items():
        if "draw" not in item.dims:
            yield str(name), dataset[[name]]
        for draw in range(item.sizes.get("draw", 0)):
            yield f"draw_{draw + 1}", dataset[[name]].isel(draw=draw, drop=True)


def describe_bands(item: xr.DataArray, dim: Hashable, encoding: dict) -> dict[int, Band]:
    """Describe the bands of a raster of one variable, by their places along ``dim``.

    They come in the order of the input's bands. The sd and the marks of the data are not scaled.
    """
    known: dict[object, Band] = encoding.get("bands", {})
    labels, order = list(item[dim].values), {label: n for n, label in enumerate(known)}
    places = range(len(labels))
    bands = {}
    for place in (
        sorted(places, key=lambda n: order[labels[n]]) if {*labels} <= {*order} else places
    ):
        band = known.get(labels[place])
        if band is None:
            text = str(labels[place]) if dim == BAND else date_text(labels[place])
            # A date that the input lacks is stored as its other dates are.
            model = next(iter(known.values()), Band(None))
            band = Band(text, {}, None, model.scale, model.offset, model.nodata)
            attrs = dict(item.attrs)
            if dim == BAND and BAND_UNITS in item.coords and item.name not in ("observed", "scale"):
                attrs["units"] = item[BAND_UNITS].values[place]
        else:
            attrs = band_attributes(band, item.name, item.attrs)
        storage = (band.scale, band.offset, band.nodata) if holds_values(item.name) else ()
        bands[place] = Band(band.name, attrs, band.number, *storage)
    return bands


def split_dates(
    dataset: xr.Dataset, files: list[DatedFile], endings: Collection[str]
) -> Iterator[tuple[str, xr.Dataset, dict]]:
    """Yield the name of each file of a folder, its part of the results, and its input's encoding.

    A date that no input has gets a name like that of the nearest one. An ending that is not among
    ``endings`` becomes .tif.
    """
    dim = date_dimension(next(iter(dataset.data_vars.values())))
    if dim is None:
        raise ValueError("A folder takes one file for each date, but one date was selected.")
    owners = {date: number for number, file in enumerate(files) for date in file.dates}
    dates = dataset[dim].values
    parts: dict[tuple[int, str], list[int]] = {}
    for place, date in enumerate(dates):
        nearest = date if date in owners else min(owners, key=lambda each: abs(each - date))
        path = Path(files[owners[nearest]].path)
        stem = path.stem if date in owners else name_for_date(path.stem, date)
        ending = path.suffix if path.suffix.lower() in endings else ".tif"
        parts.setdefault((owners[nearest], stem + ending), []).append(place)
    for (number, name), places in parts.items():
        cut = np.array(places) if files[number].has_axis else places[0]
        yield name, dataset.isel({dim: cut}), files[number].encoding
