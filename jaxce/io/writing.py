"""Write results in the format that the output's ending names."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxce.io import cf
from jaxce.io.atomic import atomic_path, check_target
from jaxce.io.geotiff import raster_layout, write_geotiff
from jaxce.io.netcdf import write_netcdf
from jaxce.io.options import require

_FORMATS = {".nc": "netCDF", ".nc4": "netCDF", ".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".csv": "CSV"}
_METADATA_START = '{\n "format": "jaxce-csv-metadata"'
# They tell how the input was stored, or name variables that the output lacks.
_STALE = ["_FillValue", "missing_value", "scale_factor", "add_offset", "grid_mapping"]
_STALE += ["ancillary_variables", "cell_measures", "_ChunkSizes"]


def check_writable(
    path: str | os.PathLike[str], *, overwrite: bool = False, like: xr.DataArray | None = None
) -> None:
    """Raise now whatever would keep ``write`` from storing results for the input ``like``.

    For figures and other files that ``write`` does not make, use ``check_target``.
    """
    kind = _FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise ValueError(f"Cannot write {path}: its ending must be .nc, .tif or .csv.")
    check_target(path, overwrite=overwrite)
    if kind == "CSV":
        metadata = _metadata_path(path)
        check_target(metadata, overwrite=overwrite or _is_metadata(metadata))
    elif kind == "GeoTIFF":
        require("rasterio", "GeoTIFF")
        if like is not None:
            raster_layout(like)


def write(
    dataset: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    like: xr.DataArray | None = None,
) -> None:
    """Write results atomically as CF netCDF (.nc), GeoTIFF (.tif) or CSV (.csv).

    Args:
        dataset: Variables such as ``filled``, ``sd`` and ``observed`` on one grid, and ``draws``
            with a leading ``draw`` dimension. Its attributes are recorded.
        path: The output. A CSV file's attributes and CRS go to ``<path>.json``.
        overwrite: Whether an existing file may be replaced.
        like: The input as ``read`` gave it. Its file's attributes, such as its source and licence,
            are recorded with the prefix ``input_``.
    """
    check_writable(path, overwrite=overwrite, like=next(iter(dataset.data_vars.values())))
    dataset = _described(dataset, like)
    kind = _FORMATS[Path(path).suffix.lower()]
    with atomic_path(path, overwrite=overwrite) as temporary:
        try:
            if kind == "netCDF":
                write_netcdf(dataset, temporary)
            elif kind == "GeoTIFF":
                write_geotiff(dataset, temporary)
            else:
                _write_csv(dataset, temporary)
                with atomic_path(_metadata_path(path), overwrite=True) as metadata:
                    _write_metadata(dataset, metadata)
        except (RuntimeError, OSError) as error:
            raise OSError(f"Cannot write {path}: {error}") from error


def _described(dataset: xr.Dataset, like: xr.DataArray | None) -> xr.Dataset:
    """A copy whose attributes are true of the results, where they were inherited from the input."""
    dataset = dataset.copy()
    inherited = {} if like is None else like.encoding.get("file_attrs", {})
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


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    """One row for each cell, in the input's order, and one column for each variable and draw."""
    sample = next(iter(dataset.data_vars.values()))
    sizes = {dim: size for dim, size in sample.sizes.items() if dim != "draw"}

    def column(item: xr.DataArray) -> np.ndarray:
        values = item.variable.set_dims(sizes).transpose(*sizes).values.ravel()
        if values.dtype.kind in "OUS":
            return np.array([_inert(value) for value in values])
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
            draws = range(item.sizes["draw"])
            columns += [(f"draw_{draw + 1}", column(item.isel(draw=draw))) for draw in draws]
        else:
            columns.append((name, column(item)))
    pd.DataFrame({place: values for place, (_, values) in enumerate(columns)}).to_csv(
        path, header=[_inert(name) for name, _ in columns], index=False
    )


def _inert(text: object) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _metadata_path(path: str | os.PathLike[str]) -> Path:
    return Path(f"{os.fspath(path)}.json").expanduser()


def _is_metadata(path: Path) -> bool:
    """Whether this is what an earlier write left beside a CSV file that has since been removed."""
    return path.is_file() and path.read_text(errors="replace").startswith(_METADATA_START)


def _write_metadata(dataset: xr.Dataset, path: Path) -> None:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    metadata = {
        "format": "jaxce-csv-metadata",
        "attributes": dataset.attrs,
        "variables": {str(name): item.attrs for name, item in dataset.variables.items()},
    }
    path.write_text(json.dumps(metadata, indent=1, default=plain) + "\n")
