"""The flags that several commands share."""

import os
from collections.abc import Callable

import click

from jaxce.cli import family_flags

METHODS = ("scoring", "em", "vecchia", "whittle", "debiased", "dense")
Decorator = Callable[[Callable], Callable]


class Numbers(click.ParamType):
    """Positive numbers such as ``512,512`` or ``512x512``."""

    name = "numbers"

    def __init__(self, kind: type) -> None:
        self.kind = kind

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            numbers = tuple(map(self.kind, value.lower().replace("x", ",").split(",")))
        except ValueError:
            numbers = (0,)
        if not all(0 < number < float("inf") for number in numbers):
            kind = "whole numbers" if self.kind is int else "numbers"
            self.fail(f"{value!r} is not positive {kind} with commas between them.", param, ctx)
        return numbers[0] if len(numbers) == 1 else numbers


class Expression(click.ParamType):
    """A covariance, or None for the automatic model."""

    name = "model"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        from jaxce.cli.expression import parse_covariance

        try:
            return parse_covariance(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def combine_flags(*decorators: Decorator) -> Decorator:
    """Combine several flags into one decorator. ``--help`` lists them in this order."""

    def decorate(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def one_of(*choices: str) -> click.Choice:
    """Return a flag's type that accepts one of these words, in upper or lower case."""
    return click.Choice(choices, case_sensitive=False)


def _limit_cells(ctx: click.Context, _: click.Parameter, limit: float | None) -> None:
    """Put the limit in the environment variable that every check of a size reads."""
    if limit is not None:
        before = os.environ.get("JAXCE_MAX_CELLS", "")
        os.environ["JAXCE_MAX_CELLS"] = str(limit)
        ctx.find_root().call_on_close(lambda: os.environ.update(JAXCE_MAX_CELLS=before))


def seed(default: int | None = 0, shown: str = "0") -> Decorator:
    """Return the flag ``--seed``. Its help names the default as ``shown``."""
    seeds = click.IntRange(0, 2**63 - 1)
    text = f"Of all random numbers. Default: {shown}."
    return click.option("--seed", type=seeds, default=default, metavar="S", help=text)


def method(*extra: str) -> Decorator:
    """Return the flag ``--method``, which accepts the ``extra`` methods beside the usual ones."""
    return click.option("--method", type=one_of(*METHODS, *extra), help="Default: scoring.")


overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
quiet = click.option(
    "-q", "--quiet", is_flag=True, help="Print less: no progress, and no summary of a fill."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
plot = click.option("--plot", metavar="FILE", help="Draw a figure: .png, .pdf, .svg or .jpg.")
output = click.option(
    "-o",
    "--output",
    required=True,
    metavar="OUT",
    help=".nc, .zarr, .tif or .csv; or a folder, for several input files.",
)
spacing = click.option(
    "--spacing",
    type=Numbers(float),
    metavar="H[,H...]",
    help="Between cells: one number, or one per axis. Default: by the coordinates, or 1.",
)
max_cells = click.option(
    "--max-cells",
    type=click.FloatRange(min=1),
    metavar="N",
    callback=_limit_cells,
    expose_value=False,
    help="The largest grid to accept. Default: 16,384 x 16,384.",
)
modelling = combine_flags(
    click.option(
        "--covariance",
        type=Expression(),
        help="auto (the default), or such as 'matern(smoothness=1.5)+nugget'. What is not given "
        "is estimated.",
    ),
    click.option(
        "--trend",
        type=one_of("constant", "linear", "quadratic"),
        help="Default: chosen with an automatic covariance, and else constant.",
    ),
    click.option(
        "--covariate",
        "covariates",
        multiple=True,
        metavar="SOURCE",
        help="A term of the trend: a variable of IN, FILE or FILE:VARIABLE. May be repeated.",
    ),
    click.option(
        "--mask",
        metavar="SOURCE",
        help="Non-zero at cells, such as land, that are neither data nor to be filled.",
    ),
    click.option(
        "--error-sd",
        metavar="SOURCE",
        help="The known sd of each datum's own error, in the data's units; or one number for all.",
    ),
    click.option(
        "--regions",
        metavar="SOURCE",
        help="A map of labels whose regions get their own covariance; 'auto' proposes them.",
    ),
    click.option(
        "--local-scale/--no-local-scale",
        default=None,
        help="Fit the sd to calm and rough parts. Default: the automatic model decides.",
    ),
    click.option("--transform", type=one_of("log", "sqrt"), help="Model the data on this scale."),
    family_flags.family,
    family_flags.exposure,
    family_flags.trials,
    family_flags.bounds,
    click.option(
        "--replicates", metavar="DIM", help="Independent scenes that share one covariance."
    ),
    click.option("--time", metavar="DIM", help="A stack's time. Default: an axis of dates."),
    click.option("--bands", metavar="DIM", help="A stack's bands. Default: the axis 'band'."),
    spacing,
    click.option(
        "--max-iterations",
        type=click.IntRange(min=1),
        metavar="N",
        help="Of the estimator. For mcmc, each chain's sweeps, of which a third warm it up.",
    ),
)
points = combine_flags(
    click.option(
        "--points", is_flag=True, help="Take a table as scattered points, even if it forms a grid."
    ),
    click.option("--crs", metavar="CRS", help="Of a table of points, such as EPSG:32632."),
    click.option(
        "--stations",
        metavar="TABLE[:COLUMN]",
        help="Points that measure the same field as the scene IN.",
    ),
    click.option("--station-coords", metavar="Y,X", help="As --coords, for the stations."),
    click.option("--station-error-sd", metavar="COLUMN", help="As --error-sd, for the stations."),
)
reading = combine_flags(
    click.argument("paths", metavar="IN...", nargs=-1, required=True),
    click.option(
        "--variable",
        multiple=True,
        metavar="V[,V...]",
        help="The variable, band or column to read. Several are bands. May be repeated.",
    ),
    click.option(
        "--select",
        multiple=True,
        metavar="DIM=VALUE",
        help="Take one level or date by its coordinate, such as level=850. May be repeated.",
    ),
    click.option(
        "--coords",
        metavar="Y,X",
        help="A table's coordinate columns; 'none' for a matrix. "
        "For points also as y=COLUMN,x=COLUMN.",
    ),
    click.option(
        "--nodata", type=float, multiple=True, help="A value that marks a gap. May be repeated."
    ),
    click.option("--sheet", metavar="NAME", help="Of a workbook, by name or number from 1."),
    click.option("--encoding", help="Of a text file that is neither Unicode nor Windows-1252."),
    click.option("--decimal", metavar="MARK", help="A table's decimal mark: '.' or ','."),
    click.option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
    max_cells,
)
