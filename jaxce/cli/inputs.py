"""Read the files and variables that flags name, as arguments for the everyday functions."""

import glob
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxce import thresholds
from jaxce.cli.selection import select_by_coordinates
from jaxce.grid import Grid
from jaxce.io.bands import BAND
from jaxce.io.dated_files import is_pattern, list_files
from jaxce.io.lazy import reads_lazily
from jaxce.io.limits import READING_BYTES_PER_CELL, reading_for
from jaxce.io.options import find_name
from jaxce.measurement.observations import trend_terms
from jaxce.workflow.data.geometry import Geometry, locate
from jaxce.workflow.data.input_types import Layer, Spacing
from jaxce.workflow.data.layers import LayerRequest
from jaxce.workflow.data.reading import read
from jaxce.workflow.tiles.raster import refuse_with_tiles


class Inputs(NamedTuple):
    """The data, the keywords that describe them, and the files that these came from."""

    data: xr.DataArray
    data_keywords: dict[str, Any]
    files: list[str]


def read_inputs(
    paths: tuple[str, ...],
    *,
    variable: tuple[str, ...],
    select: tuple[str, ...],
    trend: str | None,
    covariates: tuple[str, ...],
    mask: str | None,
    error_sd: str | None,
    exposure: str | None,
    trials: str | None,
    regions: str | None,
    replicates: str | None,
    time: str | None,
    bands: str | None,
    spacing: Spacing | None,
    layers: LayerRequest,
    bytes_per_cell: float = thresholds.FIT_BYTES_PER_CELL,
    **reading: Any,
) -> Inputs:
    """Read the data and the maps that go with them. ``reading`` holds ``jaxce.read``'s keywords.

    ``layers`` says whether the model will take dates and bands as layers.
    """
    path = paths[0] if len(paths) == 1 else paths
    # Only the selected part will be fitted.
    with reading_for(READING_BYTES_PER_CELL if select else bytes_per_cell):
        data, files = read(path, variable=variable, **reading), files_of(*paths)
    per_datum = {"error_sd": error_sd, "exposure": exposure, "trials": trials}
    numbers = {name: as_number(text) for name, text in per_datum.items() if text is not None}
    sources = {name: str(per_datum[name]) for name in numbers if numbers[name] is None}
    if not variable:
        data = _without_bands(data, [mask, *sources.values(), regions, *covariates])
    data = select_by_coordinates(data, select)

    def apply_selection(layer: xr.DataArray) -> xr.DataArray:
        return _rename_draw_dimension(select_by_coordinates(layer, select, strict=False))

    def layer(flag: str, source: str) -> tuple[str, xr.DataArray]:
        if split_source(source)[0] is not None:
            own = {key: reading[key] for key in ("encoding", "decimal", "day_first")}
            name, found = read_map(flag, source, files, **own)
            return name, apply_selection(found)
        if source in data.coords:
            return source, _rename_draw_dimension(data[source])
        try:
            return source, apply_selection(read(path, variable=source, **reading))
        except ValueError as error:
            cause = str(error).replace("--variable", flag)
            raise ValueError(
                f"{flag} {source} is neither a file nor a variable. {cause}"
            ) from error

    data_keywords: dict[str, Any] = {"trend": trend, "spacing": spacing}
    data_keywords["mask"] = None if mask is None else layer("--mask", mask)[1]
    data_keywords |= {"error_sd": None} | numbers
    for name, source in sources.items():
        data_keywords[name] = layer(f"--{name.replace('_', '-')}", source)[1]
    if regions is not None:
        data_keywords["regions"] = regions if regions == "auto" else layer("--regions", regions)[1]
    named = {
        keyword: _rename_draw_dimension(data).dims[_dimension(data, wanted)]
        for keyword, wanted in (("replicates", replicates), ("time", time), ("bands", bands))
        if wanted is not None
    }
    data_keywords |= {"replicates": None, **named}
    layers = replace(layers, time=data_keywords.get("time"), bands=data_keywords.get("bands"))
    if not layers.allows_layers and data_keywords["replicates"] != BAND:
        _doubt_bands_as_axis(data)
    if covariates:
        refuse_with_tiles(**{"--covariate": reads_lazily()})
        terms = dict(layer("--covariate", source) for source in covariates)
        if len(terms) < len(covariates):
            raise ValueError(f"Two of the covariates {', '.join(covariates)} have one name.")
        geometry = locate(
            _rename_draw_dimension(data),
            spacing=spacing,
            stack=data_keywords["replicates"],
            layers=layers,
        )
        data_keywords["trend"] = _polynomial(geometry, trend) | terms
    return Inputs(_rename_draw_dimension(data), data_keywords, files)


def read_map(flag: str, source: str, files: list[str], **reading: Any) -> tuple[str, xr.DataArray]:
    """Read and name the FILE or FILE:VARIABLE of a flag, and add it to the ``files``."""
    file, name = split_source(source)
    file, name = (source, None) if file is None else (file, name)
    try:
        found = read(file, variable=name, **reading)
    except ValueError as error:
        text = str(error).replace("with --variable", f"with {flag} FILE:VARIABLE")
        raise ValueError(text.replace("--variable", "FILE:VARIABLE")) from error
    files.extend(files_of(file))
    return name or Path(file).stem, found


def files_of(*paths: str) -> list[str]:
    """Return the files that these paths and patterns name."""
    return [str(file) for file in list_files(paths)]


def as_number(text: str | None) -> float | None:
    """Return the number that the text is, or None if it is none."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return None


def _without_bands(data: xr.DataArray, sources: list[str | None]) -> xr.DataArray:
    """Drop the bands of a raster that flags name as its mask, its covariates and the like."""
    if BAND not in data.dims or "bands" not in data.encoding:
        return data
    labels, bands = [str(label) for label in data[BAND].values], data.encoding["bands"].values()
    numbers = [str(band.number) for band in bands]
    own = [source for source in sources if source is not None and split_source(source)[0] is None]
    used = {find_name(source, names) for source in own for names in (labels, numbers)}
    kept = [place for place in range(len(labels)) if place not in used]
    if len(kept) == 1:
        (band,) = (band for place, band in enumerate(bands) if place in kept)
        return data.isel({BAND: kept[0]}, drop=True).rename(band.name).assign_attrs(band.attrs)
    return data.isel({BAND: kept}) if kept else data


def _doubt_bands_as_axis(data: xr.DataArray) -> None:
    """Warn if a model without layers will take a raster's bands for a third axis in space.

    Bands with names cannot be such an axis, and are refused.
    """
    if BAND not in data.dims or "bands" not in data.encoding:
        return
    remedy = (
        "Give --covariance 'separable(coregional, matern)' to fill them together, --slices band to "
        "fill each alone, or --variable to choose one."
    )
    if data[BAND].dtype.kind not in "iu":
        raise ValueError(
            f"The input has {data.sizes[BAND]} bands, but the model has none. {remedy}"
        )
    warnings.warn(
        f"The model has no bands, so it takes the input's as a third axis in space. {remedy}",
        stacklevel=2,
    )


def split_source(source: str) -> tuple[str | None, str | None]:
    """Split FILE or FILE:VARIABLE into the file and the variable.

    The file is None for a variable of the input.
    """
    file, _, name = source.rpartition(":")
    if _is_grid_file(source):
        return source, None
    return (file, name) if file and _is_grid_file(file) else (None, source)


def _is_grid_file(text: str) -> bool:
    """Return whether the text names a file, a pattern, or a folder with an ending, as Zarr has.

    A folder that merely shares a variable's name does not count.
    """
    path = Path(text).expanduser()
    if is_pattern(text):
        return bool(glob.glob(str(path), recursive=True))
    return path.is_file() or (path.is_dir() and bool(path.suffix))


def _rename_draw_dimension(data: xr.DataArray) -> xr.DataArray:
    """Rename an input's dimension "draw", so that it does not clash with that of the new draws."""
    return data.rename(draw="input_draw") if "draw" in {*data.dims, *data.coords} else data


def _dimension(data: xr.DataArray, wanted: str) -> int:
    """Return the number of a dimension, from its name or its number."""
    names = [str(dim) for dim in data.dims]
    number = find_name(wanted, names)
    if number is None and wanted.isdecimal() and int(wanted) < data.ndim:
        return int(wanted)
    if number is None:
        raise ValueError(f"The data have no dimension {wanted!r}; they have {', '.join(names)}.")
    return number


def _polynomial(geometry: Geometry, trend: str | None) -> dict[str, Layer]:
    """Return a polynomial trend's terms as covariates, so that others can go beside them."""
    grid = geometry.grid
    # Each band has a trend of its own, so none runs along the bands.
    shape = [1 if axis == geometry.band_axis else size for axis, size in enumerate(grid.shape)]
    grid = Grid(shape, grid.spacing, periodic=grid.periodic, times=grid.times)
    return {
        name: geometry.wrap(np.broadcast_to(term, geometry.values.shape))
        for name, term in trend_terms(trend, grid).items()
        if name != "mean"
    }
