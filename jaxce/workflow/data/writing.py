"""Write results in the format that the output's ending names, laid out as the input was."""

import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from jaxce.io.atomic import atomic_path, check_folder, check_target, new_folders
from jaxce.io.csv_output import is_metadata, metadata_path, write_csv, write_metadata
from jaxce.io.dated_files import date_dimension
from jaxce.io.geotiff import write_geotiff, write_layers
from jaxce.io.netcdf import write_netcdf
from jaxce.io.options import require
from jaxce.io.quantiles import split_quantiles
from jaxce.io.result_attributes import with_true_attributes
from jaxce.io.splitting import describe_bands, split_companions, split_dates, split_variables
from jaxce.io.zarr_output import atomic_store, check_store, write_zarr
from jaxce.workflow.data.georeference import find_placement, layer_dimension, with_map_coordinates
from jaxce.workflow.data.projection import grid_mapping

GEOTIFF_ENDINGS = (".tif", ".tiff")
ENDINGS = (".nc", ".nc4", ".zarr", ".csv", *GEOTIFF_ENDINGS)
_ZARR_VERSION = 2  # unless the input has another; more programs read this one


class _File(NamedTuple):
    """One file to be written, with the part of the results that it holds."""

    path: Path
    dataset: xr.Dataset
    writer: Callable[[xr.Dataset, Path], None]


def is_folder(path: str | os.PathLike[str]) -> bool:
    """Return whether an output names a folder for one file per date."""
    ending = Path(path).suffix.lower()
    marked = os.fspath(path).endswith(("/", os.sep)) or Path(path).expanduser().is_dir()
    return ending not in ENDINGS and (marked or not ending)


def check_writable(
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    like: xr.DataArray | None = None,
    draws: int = 0,
    quantiles: Sequence[float] = (),
    with_scale: bool = False,
) -> None:
    """Raise now whatever would keep ``write`` from storing results for the input ``like``.

    For figures and other files that ``write`` does not make, use ``check_target``.
    """
    if is_folder(path):
        _check_folder_itself(Path(path).expanduser())
    else:
        _check_file(path, overwrite)
    if like is None:
        return
    files = _plan(_placeholder(like, draws, quantiles, with_scale, path), path, like)
    for file in files:
        if file.path.parent.is_dir():
            _check_file(file.path, overwrite)
        else:
            _check_folder_itself(file.path.parent, may_lack_parent=True)
    _try_corner(files[0], path)


def output_paths(
    path: str | os.PathLike[str],
    like: xr.DataArray,
    draws: int = 0,
    quantiles: Sequence[float] = (),
    with_scale: bool = False,
) -> list[Path]:
    """Return the files that ``write`` would make of results for the input ``like``."""
    return [
        file.path
        for file in _plan(_placeholder(like, draws, quantiles, with_scale, path), path, like)
    ]


def write(
    dataset: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    like: xr.DataArray | None = None,
) -> list[Path]:
    """Write results as CF netCDF (.nc), Zarr (.zarr), GeoTIFF (.tif) or CSV (.csv).

    No file is put in place until all are whole. It returns their paths.

    Args:
        dataset: Variables such as ``filled``, ``sd`` and ``observed`` on one grid, and ``draws``
            and ``quantiles`` with their leading dimensions. Its attributes are recorded.
        path: The output, or a folder if the input was several files. A CSV file's attributes and
            CRS go to ``<path>.json``.
        overwrite: Whether an existing file may be replaced.
        like: The input as ``read`` gave it. The output gets its bands, variables or files. Its
            file's attributes, such as its source and licence, get the prefix ``input_``.
    """
    check_writable(path, overwrite=overwrite)
    files = _plan(dataset, path, like)
    replaced = [file.path for file in files if file.path.exists()]
    with ExitStack() as pending:
        if is_folder(path):
            pending.enter_context(new_folders(sorted({file.path.parent for file in files})))
        for file in files:
            ending = file.path.suffix.lower()
            atomic = atomic_store if ending == ".zarr" else atomic_path
            temporary = pending.enter_context(atomic(file.path, overwrite=overwrite))
            try:
                file.writer(file.dataset, temporary)
                if ending == ".csv":
                    metadata = atomic_path(metadata_path(file.path), overwrite=True)
                    write_metadata(file.dataset, pending.enter_context(metadata))
            except (RuntimeError, OSError) as error:
                raise OSError(f"Cannot write {file.path}: {error}") from error
    for old in replaced:
        # GDAL would prefer the georeference and statistics that it noted for the old file.
        Path(f"{old}.aux.xml").unlink(missing_ok=True)
    return [file.path for file in files]


def _check_file(path: str | os.PathLike[str], overwrite: bool) -> None:
    ending = Path(path).suffix.lower()
    if ending not in ENDINGS:
        raise ValueError(f"Cannot write {path}: its ending must be .zarr, .nc, .tif or .csv.")
    if ending == ".zarr":
        require("zarr", "Writing Zarr")
        check_store(path, overwrite=overwrite)
        return
    check_target(path, overwrite=overwrite)
    if ending == ".csv":
        metadata = metadata_path(path)
        check_target(metadata, overwrite=overwrite or is_metadata(metadata))


def _check_folder_itself(folder: Path, may_lack_parent: bool = False) -> None:
    if folder.exists() and not folder.is_dir():
        raise OSError(f"Cannot write {folder}: it is a file, not a folder.")
    if not may_lack_parent:
        check_folder(folder if folder.exists() else folder.absolute().parent, folder)


def _placeholder(
    like: xr.DataArray,
    draws: int,
    quantiles: Sequence[float],
    with_scale: bool,
    path: str | os.PathLike[str],
) -> xr.Dataset:
    """Return a Dataset with the layout of the results for this input, which takes no memory."""
    names = {"filled", "sd", "observed", "draws", *("quantile", "quantiles") * bool(quantiles)}
    if taken := names & {*like.dims, *like.coords}:
        raise ValueError(f"Cannot write {path}: the data have a coordinate {taken.pop()!r}.")
    if "draw" in like.dims:
        return xr.Dataset({"draws": like})
    variables = dict.fromkeys(("filled", "sd", "observed"), like)
    if draws:
        variables["draws"] = like.expand_dims(draw=draws)
    if quantiles:
        variables["quantiles"] = like.expand_dims(quantile=list(quantiles))
    if with_scale:
        variables["scale"] = like
    return xr.Dataset(variables)


def _try_corner(file: _File, path: str | os.PathLike[str]) -> None:
    """Write one corner, which shows whether the format takes the names, attributes and CRS."""
    first = next(iter(file.dataset.data_vars.values()))
    layers = layer_dimension(first) if file.path.suffix.lower() in GEOTIFF_ENDINGS else None
    corner = file.dataset.isel({dim: slice(2) for dim in file.dataset.dims if dim != layers})
    with tempfile.TemporaryDirectory() as folder:
        try:
            file.writer(corner, Path(folder, f"trial{file.path.suffix}"))
        except (ValueError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(f"Cannot write {path}: {error}") from error


def _plan(
    dataset: xr.Dataset, path: str | os.PathLike[str], like: xr.DataArray | None
) -> list[_File]:
    """Decide which files hold which part of the results, or refuse a format that cannot."""
    target, encoding = Path(path).expanduser(), {} if like is None else like.encoding
    if like is not None and (is_folder(path) or target.suffix.lower() in GEOTIFF_ENDINGS):
        dataset = _at_dates_of(dataset, like)
    if not is_folder(path):
        return list(_plan_file(dataset, target, encoding, in_folder=False))
    if "files" not in encoding:
        raise ValueError(
            f"Cannot write {path}: its ending must be .zarr, .nc, .tif or .csv. A folder is for "
            "several input files."
        )
    files = [
        file
        for name, part, own in split_dates(dataset, encoding["files"], ENDINGS)
        for file in _plan_file(part, target / name, own, in_folder=True)
    ]
    name, count = Counter(file.path for file in files).most_common(1)[0]
    if count > 1:
        raise ValueError(f"Cannot write {name} for {count} inputs of that name; write one cube.")
    return files


def _at_dates_of(dataset: xr.Dataset, like: xr.DataArray) -> xr.Dataset:
    """Drop the dates that were inserted to make a stack even, which have no file and no band."""
    dim = date_dimension(like)
    if dim not in like.indexes or like.ndim < 3:
        return dataset
    if dataset.sizes[dim] > like.sizes[dim]:
        dataset = dataset.sel({dim: like[dim].values})
    if dataset[dim].dtype.kind == "M":  # Dates of two precisions may differ as keys of a dict.
        dataset = dataset.assign_coords({dim: dataset[dim].variable.astype("M8[ns]")})
    return dataset


def _plan_file(dataset: xr.Dataset, path: Path, encoding: dict, in_folder: bool) -> Iterator[_File]:
    dataset, ending = with_true_attributes(dataset, encoding), path.suffix.lower()
    if ending in (".csv", *GEOTIFF_ENDINGS):
        dataset = split_quantiles(dataset)
    if ending in GEOTIFF_ENDINGS:
        yield from _plan_geotiffs(dataset, path, encoding, in_folder)
        return
    writer: Callable[[xr.Dataset, Path], None] = write_csv if ending == ".csv" else write_netcdf
    if ending == ".zarr":
        writer = partial(write_zarr, version=encoding.get("zarr_format", _ZARR_VERSION))
    if ending != ".csv" and "gcps" in grid_mapping(dataset):
        warnings.warn(
            "The data are placed by control points, which other programs do not read from "
            f"{'Zarr' if ending == '.zarr' else 'netCDF'}, so they will misplace this output; "
            "write .tif for them.",
            stacklevel=2,
        )
    dataset = split_variables(dataset, encoding)
    yield _File(path, dataset, lambda part, target: writer(with_map_coordinates(part), target))


def _plan_geotiffs(
    dataset: xr.Dataset, path: Path, encoding: dict, in_folder: bool
) -> Iterator[_File]:
    """Yield one file for a map. A stack needs its bands for its layers, so it gets several."""
    require("rasterio", "GeoTIFF")
    sample = next(iter(dataset.data_vars.values()))
    dim = layer_dimension(sample)
    if dim is None:
        yield _File(path, dataset, partial(write_geotiff, placement=find_placement(sample)))
        return
    placement = find_placement(sample.isel({dim: 0}))
    for number, (name, part) in enumerate(split_companions(dataset)):
        # In a folder, a pattern should find each date once.
        beside = (
            path.parent / name / path.name if in_folder else path.with_stem(f"{path.stem}_{name}")
        )
        bands = describe_bands(next(iter(part.data_vars.values())), dim, encoding)
        writer = partial(write_layers, placement=placement, bands=bands)
        yield _File(beside if number else path, part, writer)
