"""Open local files with GDAL, through rasterio, without letting them reach the network."""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from jaxce.io.damage import reporting_damage
from jaxce.io.options import require

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_SETTINGS = {
    # A file may name other files. No remote name is allowed, and a proxy of an unknown scheme makes
    # any other request fail before a connection is opened.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "offline://",
    "GDAL_HTTPS_PROXY": "offline://",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    # By default GDAL reads the lost part of some truncated files as zeros.
    "GDAL_ONE_BIG_READ": "NO",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
}
_SERVICE_DRIVERS = {"DAAS", "EEDA", "EEDAI", "GTI", "HTTP", "KMLSUPEROVERLAY", "NGW", "OGCAPI"}
_SERVICE_DRIVERS |= {"PLMOSAIC", "PostGISRaster", "STACIT", "STACTA", "WCS", "WMS", "WMTS"}
_REMOTE = re.compile(r"(https?|ftps?|dap4|dods|s3|gs)://|/vsi(?!zip/|gzip/|tar/)\w+[/?]", re.I)
_SERVICE = re.compile(rb"<(GDAL_WMS|GDAL_WMTS|WCS_GDAL|GDALTileIndexDataset)", re.I)
_SOURCE_KEYS = ("sourcefilename", "sourcedataset", "dempath", "x_dataset", "y_dataset")


@contextmanager
def offline_rasterio(purpose: str) -> Iterator[ModuleType]:
    """Yield the rasterio module, set to stay on this machine and to report truncated files."""
    rasterio = require("rasterio", purpose)
    with warnings.catch_warnings(), rasterio.Env(**_SETTINGS):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


@contextmanager
def open_raster(
    source: Path | str, kind: str, drivers: Collection[str]
) -> Iterator["DatasetReader"]:
    """Open a file, or a subdataset by GDAL's name for it. ``kind`` names it in messages."""
    with offline_rasterio(f"Reading {kind}") as rasterio:
        if isinstance(source, Path):
            source = source.resolve()
            _refuse_remote_sources(source, set())
        with reporting_damage(kind):
            dataset = rasterio.io.DatasetReader(str(source), driver=list(drivers))
        with dataset:
            yield dataset


def local_drivers() -> list[str]:
    """Return the names of GDAL's drivers, without those of web services and databases."""
    with require("rasterio", "Reading a raster").Env() as environment:
        return [name for name in environment.drivers() if name not in _SERVICE_DRIVERS]


def _refuse_remote_sources(path: Path, seen: set[Path]) -> None:
    """Raise if a virtual raster, or one that it includes, takes its cells from the network."""
    if path in seen or not path.is_file():
        return
    seen.add(path)
    with path.open("rb") as file:
        start = file.read(1024)
    if _SERVICE.search(start):
        raise ValueError(f"{path.name} describes a service or an index; save the raster as a file.")
    if b"<VRTDataset" not in start:
        return
    with reporting_damage("a virtual raster"):
        root = ElementTree.fromstring(path.read_text(errors="replace"))
    for element in root.iter():
        # GDAL takes a setting from an element, an attribute or a metadata item alike.
        tag = element.get("key", element.tag).rpartition("}")[2]
        for key, name in [(tag, element.text or ""), *element.attrib.items()]:
            if key.lower() not in _SOURCE_KEYS:
                continue
            if _REMOTE.search(name):
                raise ValueError(
                    f"It takes cells from {name.strip()[:80]}, and only local files are read; "
                    "download that first."
                )
            for folder in path.parent, Path.cwd():
                _refuse_remote_sources((folder / name.strip()).resolve(), seen)
