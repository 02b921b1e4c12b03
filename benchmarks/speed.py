"""Measure the tables of docs/benchmarks.md, and write them into it.

Usage: python benchmarks/speed.py [TABLE ...]
"""

import re
import sys

import approximation
import defaults
import families
import fitting
import honesty
import intervals
import iteration
import points
import posterior
import preconditioner
import scaling
import stacks
import startup
import studies
import tiles
from harness import HERE

PAGE = HERE.parent / "docs" / "benchmarks.md"
TABLES = {
    "heaton": fitting.heaton,
    "radiation": fitting.radiation,
    "goes": defaults.large,
    "honesty": honesty.table,
    "stacks": stacks.table,
    "layers": stacks.growth,
    "points": points.table,
    "million": points.million,
    "families": families.table,
    "counts": families.large,
    "approximation": approximation.table,
    "iteration": iteration.table,
    "preconditioner": preconditioner.table,
    "startup": startup.table,
    "scaling": scaling.growth,
    "tiles": tiles.table,
    "long-range": tiles.long_range,
    "study": studies.table,
    "coverage": intervals.table,
    "mixture": intervals.predictions,
    "posterior": posterior.table,
}


def main(names: list[str]) -> None:
    """Each table is written as soon as it is measured."""
    if unknown := set(names) - set(TABLES):
        raise SystemExit(f"No table {', '.join(unknown)}; there are {', '.join(TABLES)}.")
    for name in names or TABLES:
        lines = []
        for line in TABLES[name]():
            print(line, flush=True)
            lines.append(line)
        block = "\n".join([f"<!-- {name} -->", *lines, "<!-- end -->"])
        PAGE.write_text(re.sub(f"(?s)<!-- {name} -->.*?<!-- end -->", block, PAGE.read_text()))


if __name__ == "__main__":
    main(sys.argv[1:])
