"""The patterns of gaps that a study can simulate. They are made on the host."""

import numpy as np
import numpy.typing as npt
import scipy

from jaxce.grid import Grid

DESIGNS = ("complete", "random", "disk", "clouds")


def cloud_depth(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Smooth noise with ragged detail, whose highest cells make cloud-like gaps."""
    cycles = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)
    squared = sum((each * max(size / 12, 3)) ** 2 for each, size in zip(cycles, shape, strict=True))
    response = (1 + 4 * squared) ** (-0.6 - len(shape) / 4)
    return scipy.fft.ifftn(response * scipy.fft.fftn(random.normal(size=shape))).real


def checked_design(gaps: str | npt.ArrayLike, missing: float, grid: Grid) -> str | np.ndarray:
    """Check a design, and return it as a name or as a mask that is true at the gaps."""
    if not 0 <= missing < 1:
        raise ValueError(f"missing is a share of the cells, from 0 to below 1, not {missing!r}.")
    if isinstance(gaps, str):
        if gaps not in DESIGNS:
            raise ValueError(f"gaps is {', '.join(DESIGNS)} or a boolean mask, not {gaps!r}.")
        return gaps
    mask = np.asarray(gaps)
    if mask.dtype != bool or mask.shape != grid.shape:
        raise ValueError(
            f"A mask of gaps is boolean with the grid's shape {grid.shape}, as np.isnan(scene) "
            f"gives it; this one is {mask.dtype} with shape {mask.shape}."
        )
    if mask.all():
        raise ValueError("The mask is true at every cell, which leaves no data.")
    return mask


def is_random(design: str | np.ndarray) -> bool:
    """Whether each replicate has gaps of its own."""
    return isinstance(design, str) and design in ("random", "clouds")


def observed_cells(
    design: str | np.ndarray, missing: float, grid: Grid, random: np.random.Generator
) -> np.ndarray:
    """Return a mask that is true at the observed cells of one replicate."""
    if not isinstance(design, str):
        return ~design
    if design == "disk":
        places = grid.coordinates()
        depth = -np.linalg.norm(places - places.reshape(-1, grid.ndim).mean(axis=0), axis=-1)
    else:
        depth = cloud_depth(grid.shape, random) if design == "clouds" else random.random(grid.shape)
    observed = np.ones(grid.shape, bool)
    if design != "complete":
        observed.flat[np.argsort(-depth.ravel(), kind="stable")[: round(missing * grid.size)]] = 0
    return observed
