"""The flags for data that are not Gaussian, and for quantiles."""

import math
import re

import click

KNOWN_FLAGS = ("exposure", "trials")  # Each gives one known number for each datum.


class FamilyName(click.ParamType):
    """A family's name, or a family with fixed parameters such as ``student(scale=0.5)``."""

    name = "family"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        from jaxce.families.choice import BY_NAME, GAUSSIAN

        parts = re.fullmatch(r"(\w+)(?:\((.*)\))?", "".join(value.lower().split()))
        if parts is None or parts[1] not in (GAUSSIAN, *BY_NAME):
            self.fail(f"{value!r} is not one of {', '.join((GAUSSIAN, *BY_NAME))}.", param, ctx)
        if not parts[2]:
            return parts[1]
        try:
            pairs = [each.split("=") for each in parts[2].split(",")]
            numbers = {name: float(number) for name, number in pairs}
        except ValueError:
            self.fail(f"{value!r} is not like 'student(degrees_of_freedom=3)'.", param, ctx)
        own = vars(BY_NAME[parts[1]]()) if parts[1] in BY_NAME else {}
        if unknown := numbers.keys() - own.keys():
            has = " and ".join(own) or "none"
            self.fail(f"{parts[1]} has no parameter {min(unknown)!r}; it has {has}.", param, ctx)
        try:
            return BY_NAME[parts[1]](**numbers)
        except ValueError as error:
            self.fail(str(error), param, ctx)


class Bounds(click.ParamType):
    """A lower and an upper bound. A side that is empty or ``none`` is open, and so infinite."""

    name = "bounds"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        ends = [end.strip() for end in value.lower().strip("()[] ").split(",")]
        try:
            lower, upper = (
                side if end in ("", "none") else float(end)
                for end, side in zip(ends, (-math.inf, math.inf), strict=True)
            )
        except ValueError:
            self.fail(f"{value!r} is not LOWER,UPPER, such as '0,1' or '0,none'.", param, ctx)
        if not lower < upper:
            self.fail(f"{value!r} has no lower bound that lies below its upper one.", param, ctx)
        return lower, upper


class Levels(click.ParamType):
    """The levels of quantiles, such as ``0.025,0.975``."""

    name = "levels"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            levels = tuple(map(float, value.split(",")))
        except ValueError:
            levels = (0.0,)
        if len(set(levels)) < len(levels) or not all(0 < level < 1 for level in levels):
            wanted = "distinct numbers between 0 and 1, such as 0.025,0.975"
            self.fail(f"{value!r} is not {wanted}.", param, ctx)
        return levels


family = click.option(
    "--family",
    type=FamilyName(),
    help="gaussian (the default), poisson for counts, bernoulli for flags, binomial, or student "
    "against spikes.",
)
exposure = click.option(
    "--exposure",
    metavar="SOURCE",
    help="For poisson: the area or the time of each count; or one number for all.",
)
trials = click.option(
    "--trials", metavar="SOURCE", help="For binomial: each datum's trials; or one number for all."
)
bounds = click.option(
    "--bounds",
    type=Bounds(),
    metavar="LOWER,UPPER",
    help="Such as 0,1, or 0,none for an open side. A value at a bound is censored.",
)
quantiles = click.option(
    "--quantiles",
    type=Levels(),
    metavar="P[,P...]",
    help="Also give these quantiles, such as 0.025,0.975.",
)
