"""The files that a command writes: checked first, and written whole."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import click
import xarray as xr

from jaxce.cli.reporting import warnings_so_far
from jaxce.io.atomic import atomic_path, check_target
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.data.writing import check_writable, is_folder, output_paths, write
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fill.scaling import SCALE_NAMES
from jaxce.workflow.report.intervals import figure_levels
from jaxce.workflow.report.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxce.workflow.fit.result import Fit

FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
NAMED_ENDINGS = (".nc", ".nc4", ".zarr")
Drawing = Callable[[], "Figure"]


def check_apart(outputs: Iterable[str | Path], inputs: Iterable[str]) -> None:
    """Refuse to replace an input, even with ``--overwrite``.

    Nor may a store be replaced that holds an input, or that is a group of an input store.
    """
    sources = [Path(each).expanduser().resolve() for each in inputs]
    given = {_identity(source) for source in sources} - {None}
    holding = {_identity(folder) for folder in {f for source in sources for f in source.parents}}
    for output in outputs:
        target = Path(output).expanduser().resolve()
        if not target.exists():
            continue
        if _identity(target) in given:
            raise ValueError(f"{output} is an input; choose another name for the output.")
        inside = target.is_dir() and given & set(map(_identity, target.parents))
        if inside or _identity(target) in holding:
            raise ValueError(f"{output} overlaps an input; choose another name for the output.")


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what all names of one file have in common, or None if there is no such file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


@dataclass(frozen=True)
class Outputs:
    """A data file or a folder of them, and perhaps a figure. It gets just these ``quantiles``.

    Bands and columns are often read by their number, so only formats with named variables get the
    map of the local scale unless it is asked for ``with_scale``.
    """

    path: str
    plot: str | None
    overwrite: bool
    quiet: bool
    quantiles: tuple[float, ...] = ()
    with_scale: bool = False

    def with_figure_levels(self, filling: FillOptions, problem: Problem) -> FillOptions:
        """Add to the options of a fill the quantiles that the figure needs for its intervals."""
        if self.plot is None:
            return filling
        levels = dict.fromkeys([*filling.levels, *figure_levels(problem)])
        return replace(filling, quantiles=tuple(levels) or None)

    def check(
        self, like: xr.DataArray | None = None, inputs: Sequence[str] = (), draws: int = 0
    ) -> None:
        """Raise now whatever would keep results like this array from being written."""
        if like is not None:
            check_apart(
                output_paths(self.path, like, draws, self.quantiles, self.with_scale), inputs
            )
        elif not is_folder(self.path):
            check_apart([self.path], inputs)
        check_writable(
            self.path,
            overwrite=self.overwrite,
            like=like,
            draws=draws,
            quantiles=self.quantiles,
            with_scale=self.with_scale,
        )
        if self.plot is not None:
            if Path(self.plot).suffix.lower() not in FIGURE_ENDINGS:
                raise ValueError(
                    f"Cannot write {self.plot}: its ending must be .png, .pdf, .svg or .jpg."
                )
            check_apart([self.plot], inputs)
            plot, folder = (Path(each).expanduser().resolve() for each in (self.plot, self.path))
            in_new_folder = is_folder(self.path) and plot.parent == folder and not folder.exists()
            if not in_new_folder:
                check_target(self.plot, overwrite=self.overwrite)

    def write(
        self,
        result: xr.Dataset,
        draw: Drawing | None,
        like: xr.DataArray | None = None,
        writer: Callable[..., None] | None = None,
    ) -> None:
        """Write the result, with this run's warnings, and then the figure that ``draw`` makes.

        A ``writer`` takes the place of the format that the output's ending names.
        """
        if "quantiles" in result.data_vars:
            kept = result.sel(quantile=list(self.quantiles))
            result = kept if self.quantiles else kept.drop_dims("quantile")
        if not self.with_scale and Path(self.path).suffix.lower() not in NAMED_ENDINGS:
            result = result.drop_vars(set(SCALE_NAMES) & set(result.data_vars))
        if "jaxce_coverage_check" in result.attrs:
            self.say(result.attrs["jaxce_coverage_check"])
        if warnings_so_far():
            result = result.assign_attrs(jaxce_warnings="\n".join(warnings_so_far()))
        if writer is None:
            files = write(result, self.path, overwrite=self.overwrite, like=like)
        else:
            writer(result, path=self.path, overwrite=self.overwrite)
            files = [Path(self.path)]
        if self.plot is not None and draw is not None:
            import matplotlib.pyplot as plt

            plt.switch_backend("agg")
            figure = draw()
            with atomic_path(self.plot, overwrite=self.overwrite) as temporary:
                figure.savefig(temporary, dpi=110)
            plt.close(figure)
        names = [self.path, *map(str, files[1:]), self.plot]
        if is_folder(self.path):
            names = [self.plot, f"{len(files):,} file(s) in {self.path}"]
        *others, last = filter(None, names)
        self.say(f"Wrote {' and '.join(filter(None, [', '.join(others), last]))}.")

    def say_fit(self, fitted: "Fit") -> None:
        """Give the brief summary of the fit behind a map."""
        self.say(f"{summarise(fitted, fitted._setting, fitted._map_movement, brief=True)}\n")

    def say_counts(self, observed: int, filled: int, masked: int, left: int) -> None:
        """Say what became of the cells."""
        counts = {"masked": masked, "left unfilled": left}
        rest = "".join(f", {count:,} {what}" for what, count in counts.items() if count)
        self.say(f"Cells: {observed:,} observed, {filled:,} filled{rest}.")

    def say(self, text: str) -> None:
        """Print, unless the run is quiet."""
        if not self.quiet:
            click.echo(text)
