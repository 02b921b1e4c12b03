"""Write GeoTIFF files, through rasterio."""

import json
import mmap
import tempfile
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
import xarray as xr

from jaxce.io.bands import Band
from jaxce.io.gdal import offline_rasterio
from jaxce.io.lazy import is_lazy
from jaxce.io.streamed_geotiff import (
    SETTINGS,
    TILED,
    check_written,
    optimise_for_cloud,
    stream_bands,
)

_CRS_MARK = b"ESRI PE String = "


@dataclass(frozen=True)
class Placement:
    """How an array becomes a raster, and where that raster lies."""

    rows: Hashable
    columns: Hashable
    transform: tuple[float, ...] | None = None  # in GDAL's order
    crs: str | None = None
    reverse_rows: bool = False
    control_points: str | None = None  # GeoJSON
    rpcs: str | None = None  # JSON


def write_geotiff(dataset: xr.Dataset, path: Path, placement: Placement) -> None:
    """Write one float64 band for each variable and each draw, and no file beside it."""
    bands = []
    for name, item in dataset.data_vars.items():
        for number, layer in enumerate(_as_rasters(item, placement), 1):
            band = Band(f"draw_{number}" if "draw" in item.dims else str(name), item.attrs)
            bands.append((band, layer))
    _write(bands, dataset.attrs, path, placement)


def write_layers(
    dataset: xr.Dataset, path: Path, placement: Placement, bands: dict[int, Band]
) -> None:
    """Write the layers of the one variable as these bands, which are keyed by their layers.

    Each keeps its scale and offset, but is stored in float64, so that nothing is rounded.
    """
    (item,) = dataset.data_vars.values()
    layers = _as_rasters(item, placement)
    _write([(band, layers[place]) for place, band in bands.items()], dataset.attrs, path, placement)


def _as_rasters(item: xr.DataArray, placement: Placement) -> np.ndarray:
    layers = item.transpose(..., placement.rows, placement.columns).data
    return layers.reshape(-1, *layers.shape[-2:])[:, :: -1 if placement.reverse_rows else 1]


def _stored_values(band: Band, layer: np.ndarray) -> np.ndarray:
    """Undo a band's scale and offset. Data that were whole numbers become whole numbers again."""
    if (band.scale, band.offset) == (1, 0):
        return layer.astype(np.float64)
    stored = (layer - band.offset) / band.scale
    return np.where(np.round(stored) * band.scale + band.offset == layer, np.round(stored), stored)


def _choose_nodata(bands: Sequence[tuple[Band, np.ndarray]]) -> float:
    """Return the input's mark for gaps, or NaN if a value could be taken for that mark."""
    mark = bands[0][0].nodata
    if np.isnan(mark):
        return np.nan
    # Dask's bands are computed together, since each alone would blend all layers of every tile.
    taken = np.stack([np.isclose(_stored_values(*each), mark).any() for each in bands])
    return np.nan if taken.any() else mark


def _write(
    bands: Sequence[tuple[Band, np.ndarray]], attrs: dict, path: Path, placement: Placement
) -> None:
    (height, width), nodata = bands[0][1].shape, _choose_nodata(bands)

    def marked(band: Band, layer: np.ndarray) -> np.ndarray:
        stored = _stored_values(band, layer)
        return np.where(np.isnan(stored), nodata, stored)

    with offline_rasterio("GeoTIFF") as rasterio, rasterio.Env(**SETTINGS):
        profile = {
            "driver": "GTiff",
            "height": height,
            "width": width,
            "count": len(bands),
            "dtype": "float64",
            "nodata": nodata,
            "compress": "deflate",
            "interleave": "band",
            "bigtiff": "if_safer",
            **_georeference(rasterio, placement),
        }
        wkt, streams = None, is_lazy(bands[0][1])
        profile |= TILED if streams else {}
        if placement.crs and not _has_geotiff_keys(rasterio, placement.crs):
            wkt = rasterio.CRS.from_user_input(placement.crs).to_wkt(version="WKT2_2019").encode()
            profile |= {"crs": _stand_in(rasterio, len(wkt)), "geotiff_keys_flavor": "ESRI_PE"}
        with rasterio.open(path, "w", **profile) as target:
            target.update_tags(**_tags(attrs))
            for number, (band, layer) in enumerate(bands, 1):
                if not streams:
                    target.write(marked(band, layer), number)
                target.set_band_description(number, band.name or "")
                target.set_band_unit(number, str(band.attrs.get("units", "")))
                target.update_tags(number, **_tags(band.attrs))
            if any((band.scale, band.offset) != (1, 0) for band, _ in bands):
                target.scales = [band.scale for band, _ in bands]
                target.offsets = [band.offset for band, _ in bands]
            if streams:
                writers = stream_bands(target, [marked(*each) for each in bands])
        if wkt is not None:
            _replace_stand_in(rasterio, path, wkt)
        elif streams:  # The copy would lose a CRS that GeoTIFF has no keys for.
            optimise_for_cloud(rasterio, path)
        if streams:
            check_written(rasterio, path, writers)


def _tags(attrs: dict) -> dict[str, str]:
    """Convert attributes to text, without those that rasterio or GDAL take for an instruction."""
    reserved = ("bidx", "ns", "AREA_OR_POINT")
    return {str(key): str(value) for key, value in attrs.items() if key not in reserved}


def _georeference(rasterio: ModuleType, placement: Placement) -> dict[str, object]:
    """Return the placement as keywords of ``rasterio.open``."""
    keywords: dict[str, object] = {"crs": placement.crs}
    if placement.transform:
        keywords["transform"] = rasterio.Affine.from_gdal(*placement.transform)
    elif placement.control_points:
        keywords["crs"] = placement.crs or rasterio.CRS()
        keywords["gcps"] = [
            rasterio.control.GroundControlPoint(
                **dict(zip("xyz", point["geometry"]["coordinates"], strict=False)),
                **point["properties"],
            )
            for point in json.loads(placement.control_points)["features"]
        ]
    if placement.rpcs:
        keywords["rpcs"] = rasterio.rpc.RPC(**json.loads(placement.rpcs))
    return keywords


def _has_geotiff_keys(rasterio: ModuleType, crs: str) -> bool:
    """Return whether GDAL puts this CRS in the file itself, and not in an .aux.xml beside it."""
    with tempfile.TemporaryDirectory() as folder, rasterio.Env(GDAL_PAM_ENABLED="YES"):
        path = Path(folder, "trial.tif")
        rasterio.open(path, "w", "GTiff", 1, 1, 1, crs=crs, dtype="uint8").close()
        return not Path(f"{path}.aux.xml").exists()


def _stand_in(rasterio: ModuleType, length: int) -> str:
    """Return a CRS whose long name keeps room in the file for the text of another.

    GeoTIFF has no keys for some systems, such as a rotated pole. GDAL reads any well-known text
    from the citation key that ESRI's programs use, but writes there only what ESRI's dialect has.
    """
    wkt = rasterio.CRS.from_proj4("+proj=moll +datum=WGS84").to_wkt()
    return wkt.replace("unknown", "x" * length, 1)


def _replace_stand_in(rasterio: ModuleType, path: Path, wkt: bytes) -> None:
    with path.open("rb+") as file, mmap.mmap(file.fileno(), 0) as content:
        # The file may hold outdated copies of its keys before the current one.
        mark = content.rfind(_CRS_MARK + b'PROJCS["xxxx')
        start = mark + len(_CRS_MARK)
        end = content.find(b"|", start)
        if mark >= 0 and end - start >= len(wkt):
            content[start:end] = wkt.ljust(end - start)
    with rasterio.open(path) as written:
        if (written.crs or written.gcps[1]) != rasterio.CRS.from_wkt(wkt.decode()):
            raise ValueError("A GeoTIFF cannot hold the data's CRS; write .nc instead.")
