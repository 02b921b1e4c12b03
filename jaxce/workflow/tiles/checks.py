"""The models that tiles cannot serve, and the data that they serve badly."""

import math
import warnings

import numpy as np
import scipy

from jaxce.covariance import Covariance
from jaxce.embedding.choice import check_model
from jaxce.embedding.host import is_pointwise
from jaxce.measurement.precise_data import precise_data
from jaxce.workflow.data.problem import ConvergenceWarning, Problem
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.tiles.layout import DEPTH, Layout
from jaxce.workflow.tiles.raster import Raster

MOST_CELLS_READ = 2**24  # For one tile. Beyond this, reading takes a good part of the time.


def warn_of_imprecise_areas(thinned: Problem, step: int) -> None:
    """Warn of a wide area whose data say so little that it acts as a gap, yet gets no nodes.

    Such data have an error of over one sd of the field even as a mean of ``DEPTH`` steps squared.
    """
    if thinned.error_sd is None or not thinned.observed.any():
        return
    shape, found = thinned.grid.shape, precise_data(thinned.scenes(), thinned.grid, thinned.bands)
    residuals, precise = (np.reshape(each, shape) for each in found)
    for layer in np.ndindex(shape[:-2]):
        if not (own := residuals[layer][precise[layer]]).any():
            continue
        weak = thinned.error_sd[0][layer] > DEPTH * step * np.sqrt(np.mean(own**2))
        depth = scipy.ndimage.distance_transform_edt(weak | ~thinned.observed[0][layer])
        if np.any(weak & (depth >= DEPTH)):
            warnings.warn(
                "In a wide area the data's errors are far larger than the field, and no halo sees "
                "across it. There the tiled mean may differ from that of the whole grid by more "
                "than is estimated. Use larger tiles, or set those data to NaN.",
                ConvergenceWarning,
                stacklevel=5,
            )
            return


def warn_of_large_chunks(raster: Raster, layout: Layout) -> None:
    """Warn if a tile costs the reading of far more cells, since tiles share no chunks."""
    *layers, rows, columns = raster.grid.shape
    chunk = raster.values.chunksize[-2:]
    read = math.prod(map(min, (rows, columns), map(max, chunk, layout.sides)))
    if read > 8 * math.prod(layout.sides) and read * math.prod(layers) > MOST_CELLS_READ:
        warnings.warn(
            f"The data come in chunks of {chunk[0]:,} x {chunk[1]:,} cells, which each tile reads "
            "whole. That costs time and memory. Store the file in square blocks, and in Python "
            "open it with chunks=1024.",
            stacklevel=5,
        )


def check_tiled_model(cov: Covariance, raster: Raster, options: FillOptions) -> None:
    """Refuse a covariance that is not the same in every tile, or on the coarse lattice."""
    if not isinstance(cov, Covariance):
        raise TypeError(f"Expected a covariance, such as jaxce.Matern(), not {cov!r}.")
    if not cov.has_torus or not all(map(is_pointwise_family, cov.families())):
        raise ValueError(
            f"Tiles need a stationary covariance with a formula at every lag, and {cov!r} is not "
            "one. Use families such as Matern."
        )
    check_model(cov, raster.corner.grid, complete=False)
    if options.denoise:
        cov.check_denoising()


def is_pointwise_family(family: Covariance) -> bool:
    """Whether a family means the same at every spacing, which one given by a spectrum does not."""
    return not family.has_spectrum or is_pointwise(family)
