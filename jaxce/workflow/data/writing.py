"""Write results in the format that the output's ending names."""

import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from jaxce.io.atomic import atomic_path, check_target
from jaxce.io.csv_output import is_metadata, metadata_path, write_csv, write_metadata
from jaxce.io.geotiff import write_geotiff
from jaxce.io.netcdf import write_netcdf
from jaxce.io.options import require
from jaxce.workflow.data.georeference import find_placement, with_map_coordinates
from jaxce.workflow.data.projection import grid_mapping

Writer = Callable[[xr.Dataset, Path], None]

# These attributes tell how the input was stored, or name variables that the output lacks.
_STALE = ["_FillValue", "missing_value", "scale_factor", "add_offset", "grid_mapping"]
_STALE += ["ancillary_variables", "cell_measures", "_ChunkSizes"]


def _prepare_geotiff(like: xr.DataArray) -> Writer:
    require("rasterio", "GeoTIFF")
    placement = find_placement(like)
    return lambda dataset, path: write_geotiff(dataset, path, placement)


def _prepare_netcdf(like: xr.DataArray) -> Writer:
    if "gcps" in grid_mapping(like):
        warnings.warn(
            "The data are placed by control points, which other programs do not read from netCDF, "
            "so they will misplace this output; write .tif for them.",
            stacklevel=2,
        )
    return lambda dataset, path: write_netcdf(with_map_coordinates(dataset), path)


def _prepare_csv(like: xr.DataArray) -> Writer:
    return lambda dataset, path: write_csv(with_map_coordinates(dataset), path)


# For each ending, a function that gives the writer of results on an array's grid, or refuses it.
_FORMATS = {
    ".nc": _prepare_netcdf,
    ".nc4": _prepare_netcdf,
    ".tif": _prepare_geotiff,
    ".tiff": _prepare_geotiff,
    ".csv": _prepare_csv,
}


def check_writable(
    path: str | os.PathLike[str], *, overwrite: bool = False, like: xr.DataArray | None = None
) -> None:
    """Raise now whatever would keep ``write`` from storing results for the input ``like``.

    For figures and other files that ``write`` does not make, use ``check_target``.
    """
    ending = Path(path).suffix.lower()
    if ending not in _FORMATS:
        raise ValueError(f"Cannot write {path}: its ending must be .nc, .tif or .csv.")
    check_target(path, overwrite=overwrite)
    if ending == ".csv":
        metadata = metadata_path(path)
        check_target(metadata, overwrite=overwrite or is_metadata(metadata))
    if like is None:
        return
    if taken := {"filled", "sd", "observed", "draws"} & {*like.dims, *like.coords}:
        raise ValueError(f"Cannot write {path}: the data have a coordinate {taken.pop()!r}.")
    # Writing one corner shows whether the format takes the data's names, attributes and CRS.
    writer = _FORMATS[ending](like)
    corner = like.isel({dim: slice(2) for dim in like.dims})
    with tempfile.TemporaryDirectory() as folder:
        try:
            trial = _with_true_attributes(xr.Dataset({"filled": corner}), like)
            writer(trial, Path(folder, f"trial{ending}"))
        except (ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(f"Cannot write {path}: {error}") from error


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
    check_writable(path, overwrite=overwrite)
    ending = Path(path).suffix.lower()
    writer = _FORMATS[ending](next(iter(dataset.data_vars.values())))
    dataset = _with_true_attributes(dataset, like)
    replacing = Path(path).expanduser().exists()
    with atomic_path(path, overwrite=overwrite) as temporary:
        try:
            writer(dataset, temporary)
            if ending == ".csv":
                with atomic_path(metadata_path(path), overwrite=True) as metadata:
                    write_metadata(dataset, metadata)
        except (RuntimeError, OSError) as error:
            raise OSError(f"Cannot write {path}: {error}") from error
    if replacing:
        # GDAL would prefer the georeference and statistics that it noted for the old file.
        Path(f"{os.fspath(path)}.aux.xml").expanduser().unlink(missing_ok=True)


def _with_true_attributes(dataset: xr.Dataset, like: xr.DataArray | None) -> xr.Dataset:
    """Return a copy whose attributes describe the results, not the input that they came from."""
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
