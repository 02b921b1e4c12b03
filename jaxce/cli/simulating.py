"""The command ``jaxce simulate``, which draws random fields and writes them to a file."""

from typing import TYPE_CHECKING

import click
import jax
import numpy as np
import xarray as xr

import jaxce
from jaxce.cli.outputs import Outputs
from jaxce.io.limits import check_size
from jaxce.workflow.data.input_types import Spacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AXES = ("w", "z", "y", "x")
TORUS_BYTES_PER_CELL = 60
DRAW_BYTES_PER_CELL = 24  # The draw, and its copies on the way to the file.


def simulate(
    *,
    shape: int | tuple[int, ...],
    covariance: jaxce.Covariance | None,
    num: int,
    spacing: Spacing,
    approximate: bool,
    seed: int,
    output: str,
    plot: str | None,
    overwrite: bool,
    quiet: bool,
) -> int:
    """Write ``num`` fields as the variable "draws"."""
    if covariance is None:
        raise click.UsageError("--covariance auto needs data; give a family and its parameters.")
    sizes = np.ravel(shape).tolist()
    check_size(sizes, bytes_per_cell=TORUS_BYTES_PER_CELL + DRAW_BYTES_PER_CELL * num)
    grid = jaxce.Grid(shape, spacing or 1.0)
    axes = zip(AXES[-grid.ndim :], grid.shape, grid.spacing, strict=True)
    coords = {name: np.arange(size) * step for name, size, step in axes}
    draws = xr.DataArray(
        np.broadcast_to(np.nan, (num, *grid.shape)),
        dims=("draw", *coords),
        coords=coords,
        attrs={"long_name": "simulated field"},
    )
    outputs = Outputs(output, plot, overwrite, quiet)
    outputs.check(draws)
    with jax.enable_x64(True):
        fields = jaxce.simulate(
            jax.random.key(seed), covariance, grid, num, approximate=approximate
        )
        draws = draws.copy(data=np.asarray(fields))
    attrs = {
        "jaxce_covariance": repr(covariance),
        "jaxce_seed": seed,
        "jaxce_version": jaxce.__version__,
    }

    def figure() -> "Figure":
        from jaxce.workflow.report.figure import draw_fields

        return draw_fields(draws, repr(covariance))

    outputs.write(xr.Dataset({"draws": draws}, attrs=attrs), figure)
    return 0
