"""GeoTIFF files, through rasterio."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.damage import reporting_damage
from jaxce.io.limits import check_size
from jaxce.io.options import Options, choose_variable, require
from jaxce.io.packing import unpack
from jaxce.workflow.data.lattice import even_lattice, unwrap_longitudes


@contextmanager
def _rasterio() -> Iterator[Any]:
    rasterio = require("rasterio", "GeoTIFF")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def read_geotiff(path: Path, options: Options) -> xr.DataArray:
    """One band, on the dimensions ``y`` and ``x`` with the coordinates of cell centres."""
    with _rasterio() as rasterio:
        with reporting_damage("GeoTIFF"):
            source = rasterio.open(path.resolve(), driver="GTiff")
        with source:
            check_size(source.shape, max_cells=options.max_cells)
            band = _choose_band(source, options.variable)
            if "complex" in source.dtypes[band]:
                raise ValueError("It holds complex values, not real numbers.")
            with reporting_damage("GeoTIFF"):
                stored, valid = source.read(band + 1), source.read_masks(band + 1)
            tags = source.tags(band + 1)
            attrs = {
                key: value
                for key, value in tags.items()
                if not key.startswith(("STATISTICS_", "NETCDF_", "_", "missing_value"))
            }
            attrs |= {"scale_factor": source.scales[band], "add_offset": source.offsets[band]}
            attrs["_FillValue"] = source.nodatavals[band]
            if source.units[band]:
                attrs["units"] = source.units[band]
            data = xr.DataArray(
                stored, dims=("y", "x"), name=source.descriptions[band], attrs=attrs
            )
            if not source.transform.is_identity or source.crs:
                data = georeference(data, source.transform.to_gdal(), source.crs)
            data = unpack(data, options.nodata)
            data.values[valid == 0] = np.nan
            data.encoding["file_attrs"] = source.tags()
    return data


def _choose_band(source: Any, wanted: str | None) -> int:
    if wanted is not None and wanted.isdecimal() and 1 <= int(wanted) <= source.count:
        return int(wanted) - 1
    names = [name or str(band) for band, name in enumerate(source.descriptions, 1)]
    uses = zip(names, source.colorinterp, strict=True)
    return choose_variable(wanted, names, [name for name, use in uses if use.name != "alpha"])


def georeference(data: xr.DataArray, transform: tuple[float, ...], crs: Any) -> xr.DataArray:
    """Give a (y, x) array the coordinates of a GDAL transform, and a rasterio CRS or None."""
    left, width, row_shift, top, column_shift, height = transform
    if row_shift or column_shift:
        raise ValueError("Its grid is rotated or sheared; make it north-up, as gdalwarp does.")
    data = data.assign_coords(
        y=("y", top + height * (np.arange(data.sizes["y"]) + 0.5), {"axis": "Y"}),
        x=("x", left + width * (np.arange(data.sizes["x"]) + 0.5), {"axis": "X"}),
    )
    if not crs:
        return data
    wkt = crs.to_wkt()
    mapping = require("pyproj", "A CRS").CRS.from_wkt(wkt).to_cf()
    mapping |= {"crs_wkt": wkt, "spatial_ref": wkt, "GeoTransform": " ".join(map(repr, transform))}
    for name, degrees in ("y", cf.LATITUDE), ("x", cf.LONGITUDE):
        if crs.is_geographic:
            data[name].attrs.update(degrees)
        elif crs.is_projected:
            data[name].attrs["standard_name"] = f"projection_{name}_coordinate"
            data[name].attrs["units"] = "m" if crs.linear_units == "metre" else crs.linear_units
    return data.assign_coords(spatial_ref=xr.Variable((), 0, mapping))


def raster_layout(data: xr.DataArray) -> tuple[Hashable, Hashable, Any]:
    """The dimensions that become a GeoTIFF's rows and columns, and its CRS or None."""
    require("rasterio", "GeoTIFF")
    dims = [dim for dim in data.dims if data.sizes[dim] > 1 and dim != "draw"]
    if len(dims) != 2 or any(data[dim].dtype.kind not in "fiu" for dim in dims):
        raise ValueError(
            f"A GeoTIFF holds a map with two axes in space, but these data have the axes "
            f"{tuple(dims)}; write .nc or .csv instead."
        )
    if cf.map_direction(data, dims[0]) == "x" or cf.map_direction(data, dims[1]) == "y":
        dims.reverse()
    return dims[0], dims[1], _crs(data, dims)


def _crs(data: xr.DataArray, dims: list[Hashable]) -> Any:
    name = cf.crs_name(data)
    if name is None:
        roles = [cf.geographic_role(data, dim) for dim in dims]
        return "EPSG:4326" if roles == ["latitude", "longitude"] else None
    attrs = data[name].attrs
    if wkt := attrs.get("crs_wkt", attrs.get("spatial_ref")):
        return wkt
    pyproj = require("pyproj", "A CRS")
    try:
        return pyproj.CRS.from_cf(attrs).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(f"The data's CRS is incomplete ({error}); write .nc instead.") from None


def write_geotiff(dataset: xr.Dataset, path: Path) -> None:
    """Write one float64 band for each variable and each draw."""
    sample = next(iter(dataset.data_vars.values()))
    rows, columns, crs = raster_layout(sample)
    transform, flip = _transform(sample, rows, columns, projected=crs is not None)
    bands = []
    for name, item in dataset.data_vars.items():
        layers = item.transpose(..., rows, columns).values
        layers = layers.reshape(-1, *layers.shape[-2:])[:, :: -1 if flip else 1]
        for number, layer in enumerate(layers, 1):
            bands.append((f"draw_{number}" if "draw" in item.dims else name, layer, item.attrs))
    with _rasterio() as rasterio:
        profile = {
            "driver": "GTiff",
            "height": sample.sizes[rows],
            "width": sample.sizes[columns],
            "count": len(bands),
            "dtype": "float64",
            "nodata": np.nan,
            "crs": crs,
            "transform": transform and rasterio.Affine.from_gdal(*transform),
            "compress": "deflate",
            "interleave": "band",
            "bigtiff": "if_safer",
        }
        with rasterio.open(path, "w", **profile) as target:
            target.update_tags(**_tags(dataset.attrs))
            for band, (name, layer, attrs) in enumerate(bands, 1):
                target.write(layer.astype(np.float64), band)
                target.set_band_description(band, str(name))
                target.set_band_unit(band, str(attrs.get("units", "")))
                target.update_tags(band, **_tags(attrs))


def _tags(attrs: dict) -> dict[str, str]:
    return {str(key): str(value) for key, value in attrs.items() if key not in ("bidx", "ns")}


def _transform(
    data: xr.DataArray, rows: Hashable, columns: Hashable, projected: bool
) -> tuple[tuple[float, ...] | None, bool]:
    """The GDAL transform, and whether the rows must be reversed to put north at the top."""
    if rows not in data.coords or columns not in data.coords:
        return None, False
    edges = []
    for dim in columns, rows:
        centres = data[dim].values
        if cf.geographic_role(data, dim) == "longitude":
            centres = unwrap_longitudes(centres)
        step = even_lattice(centres, str(dim)).step
        # A projection counts in metres where CF coordinates may be in km.
        scale = 1000.0 if projected and data[dim].attrs.get("units") == "km" else 1.0
        edges.append(scale * np.array([centres.mean(dtype=float) - step * len(centres) / 2, step]))
    (left, width), (top, height) = edges
    transform = (left, width, 0.0, top, 0.0, height)
    name = cf.crs_name(data)
    stored = [] if name is None else str(data[name].attrs.get("GeoTransform", "")).split()
    original = tuple(float(word) for word in stored)
    if len(original) == 6 and np.allclose(original, transform, rtol=0, atol=1e-6 * abs(width)):
        return original, False
    if height > 0 and cf.map_direction(data, rows) == "y":
        return (left, width, 0.0, top + height * data.sizes[rows], 0.0, -height), True
    return transform, False
