"""The commands and their help. Their work is imported only when one of them runs."""

import gc
import importlib
import sys

import click

from jaxce.cli import family_flags, flags
from jaxce.cli.reporting import PlainGroup
from jaxce.version import __version__

COLLECTOR_PAUSED = "jaxce.collector_paused"


def pause_collector() -> None:
    """Pause the garbage collector while a fresh process imports, since it would find nothing."""
    if "jax" not in sys.modules and gc.isenabled():
        gc.disable()
        context = click.get_current_context()
        context.meta[COLLECTOR_PAUSED] = True
        context.call_on_close(gc.enable)


def run(module: str, function: str, options: dict[str, object]) -> None:
    """Do a command's work, and exit with the status that it returns."""
    from jaxce.cli.setup import use_compilation_cache, use_cores

    use_cores()
    use_compilation_cache()
    work = getattr(importlib.import_module(f"jaxce.cli.{module}"), function)
    if click.get_current_context().meta.pop(COLLECTOR_PAUSED, False):
        gc.freeze()  # Later collections pass over all that was imported.
        gc.enable()
    click.get_current_context().exit(work(**options))


@click.group("jaxce", cls=PlainGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="%(prog)s %(version)s")
def main() -> None:
    """Gaussian random fields on large grids with gaps: fit, fill and simulate.

    IN is netCDF, Zarr, GeoTIFF or any other raster that GDAL opens, GSLIB, .npy, .npz, or a text
    table or workbook of a grid or of scattered points; or several files with dates in their names.
    The exit status is 1 or 2 for bad input, and 3 if results were given but the fit did not
    converge.
    """
    pause_collector()


@main.command()
@flags.output
@click.option(
    "--draws", type=click.IntRange(min=0), default=0, metavar="N", help="Plausible complete maps."
)
@family_flags.quantiles
@flags.plot
@click.option(
    "--denoise",
    is_flag=True,
    help="Give the field without nugget or errors, or the intensity or probability, everywhere.",
)
@click.option(
    "--parameter-uncertainty",
    is_flag=True,
    help="Add the uncertainty of the covariance's parameters to sd, draws and quantiles.",
)
@click.option(
    "--max-distance",
    type=click.FloatRange(min=0),
    metavar="D",
    help="Leave cells unfilled that are farther than this from any datum, in the grid's units.",
)
@click.option("--holes-only", is_flag=True, help="Leave gaps unfilled that touch the border.")
@click.option(
    "--dates",
    multiple=True,
    metavar="DATE[,DATE...]",
    help="Give a stack's layers at just these dates, which need not be the input's.",
)
@click.option("--fill-unseen", is_flag=True, help="Also fill sites that no date observes.")
@click.option(
    "--resolution",
    type=flags.Numbers(float),
    metavar="H[,H...]",
    help="For points: the size of the map's cells, in the units of the coordinates.",
)
@click.option("--like", metavar="RASTER", help="For points: map on the cells and CRS of this file.")
@click.option("--at", metavar="SITES", help="Predict at the rows of this table; OUT is a .csv.")
@click.option("--model", metavar="FILE", help="Use the fit that 'jaxce fit -o' saved.")
@click.option("--slices", metavar="DIM", help="Fit and fill each slice along DIM on its own.")
@click.option(
    "--tiles",
    type=click.IntRange(min=32),
    metavar="N",
    help="Fill in tiles of at most N x N cells. Default: only if the scene would not fit.",
)
@click.option(
    "--workers", type=click.IntRange(min=1), metavar="N", help="Fill tiles in N processes."
)
@click.option("--scheduler", metavar="ADDRESS", help="Fill tiles on this Dask cluster.")
@flags.modelling
@flags.method("mcmc")
@flags.seed(None, "0, or the saved fit's")
@flags.reading
@flags.points
@flags.overwrite
@flags.quiet
def fill(**options: object) -> None:
    """Fill the gaps of a grid, or map points, with an uncertainty.

    \b
    A scene:   jaxce fill scene.tif -o filled.tif --plot filled.png
    A stack:   jaxce fill 'ndvi_*.tif' -o filled
    Stations:  jaxce fill gauges.csv --variable rain -o rain.tif
    Counts:    jaxce fill trees.tif --family poisson -o filled.tif
    """
    run("filling", "fill", options)


@main.command()
@click.option("-o", "--output", metavar="FILE.json", help="Save the fit, for 'jaxce fill --model'.")
@flags.as_json
@flags.modelling
@flags.method("mcmc")
@flags.seed()
@flags.reading
@flags.points
@flags.overwrite
@flags.quiet
def fit(**options: object) -> None:
    """Estimate the covariance and the trend of a grid or of points."""
    run("fitting", "fit", options)


@main.command()
@flags.as_json
@click.option(
    "--scheme",
    type=flags.one_of("blocks", "leave-one-out"),
    help="For points: hide squares of the map (the default), or each point in turn.",
)
@flags.modelling
@flags.method()
@flags.seed()
@flags.reading
@flags.points
@flags.quiet
def validate(**options: object) -> None:
    """Score the fill of data that are hidden for the test.

    A fifth of the data is hidden, in the shape of their own gaps or, of points, in blocks. One seed
    hides the same data under every model.
    """
    run("fitting", "validate", options)


@main.command()
@click.option(
    "--shape", type=flags.Numbers(int), required=True, metavar="N[,N...]", help="Such as 512,512."
)
@click.option(
    "--covariance",
    type=flags.Expression(),
    required=True,
    help="With all its parameters, such as 'exponential(variance=1, range=20)'.",
)
@click.option(
    "--num", type=click.IntRange(min=1), default=1, metavar="N", help="Of fields. Default: 1."
)
@flags.output
@flags.plot
@flags.spacing
@click.option(
    "--approximate",
    is_flag=True,
    help="If no exact embedding fits in memory, use one whose error is reported.",
)
@flags.seed()
@flags.max_cells
@flags.overwrite
@flags.quiet
def simulate(**options: object) -> None:
    """Draw random fields with exactly a given covariance."""
    run("simulating", "simulate", options)


@main.command()
@click.option("-o", "--output", default="jaxce-demo.nc", show_default=True, metavar="OUT")
@click.option("--plot", metavar="FILE", help="The figure. Default: OUT with the ending .png.")
@flags.seed()
@flags.overwrite
@flags.quiet
def demo(**options: object) -> None:
    """Fill a real elevation model under simulated clouds.

    It needs no file and no network.
    """
    run("demo", "demo", options)
