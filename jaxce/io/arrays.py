"""NumPy's .npy and .npz files. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from jaxce.io import cf
from jaxce.io.damage import reporting_damage
from jaxce.io.limits import check_size
from jaxce.io.options import Options, choose_variable, listing
from jaxce.io.packing import unpack


def read_npy(path: Path, options: Options) -> xr.DataArray:
    """Read the one array of a .npy file, which has no coordinates."""
    if options.variable is not None:
        raise ValueError("It holds one unnamed array, so --variable does not apply.")
    with path.open("rb") as file:
        return unpack(xr.DataArray(_load(file, options)), options.nodata)


def read_npz(path: Path, options: Options) -> xr.DataArray:
    """Read one array of a .npz archive, with the vectors that are its coordinates."""
    with reporting_damage(".npz"):
        archive = zipfile.ZipFile(path)
    with archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise ValueError("It is a zip archive without NumPy arrays; unpack it.")
        with reporting_damage(".npz"):
            shapes = {name: _header(archive.open(f"{name}.npy"))[0] for name in names}
        most = max(len(shape) for shape in shapes.values())
        fields = [key for key in names if len(shapes[key]) == most]
        fields = [key for key in fields if key not in (options.coords or ())]
        name = names[choose_variable(options.variable, names, fields)]
        values = _load(archive.open(f"{name}.npy"), options)
        dims = _map_axes(shapes, name) if options.coords is None else options.coords
        if dims and [shapes.get(dim) for dim in dims] != [(size,) for size in values.shape]:
            raise ValueError(
                f"--coords must name one vector for each axis of {values.shape}, among: "
                f"{listing(names)}."
            )
        coords = {dim: _load(archive.open(f"{dim}.npy"), options, "fiuM") for dim in dims}
    data = xr.DataArray(values, coords=coords, dims=dims or None, name=name)
    return unpack(cf.declare_degrees(data), options.nodata)


def _map_axes(shapes: dict[str, tuple[int, ...]], name: str) -> tuple[str, ...]:
    """Return the names of the y and x vectors that fit a matrix, in the order of its axes.

    The rows are y wherever that fits.
    """
    vectors = {cf.direction_of_name(key): key for key, shape in shapes.items() if len(shape) == 1}
    if "x" in vectors and "y" in vectors:
        for first, second in (vectors["y"], vectors["x"]), (vectors["x"], vectors["y"]):
            if shapes[first] + shapes[second] == shapes[name]:
                return first, second
    return ()


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    parse = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = parse(file)
    return shape, dtype


def _load(file: IO[bytes], options: Options, kinds: str = "fiub") -> np.ndarray:
    with reporting_damage("a NumPy array"):
        shape, dtype = _header(file)
    if dtype.kind not in kinds:
        raise ValueError(f"It holds values of type {dtype}, not real numbers.")
    check_size(shape, max_cells=options.max_cells)
    with reporting_damage("a NumPy array"):
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
