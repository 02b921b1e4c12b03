"""The files that a command writes: checked first, and written whole."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click
import xarray as xr

from jaxce.cli.reporting import warnings_so_far
from jaxce.io.atomic import atomic_path, check_target
from jaxce.workflow.data.writing import check_writable, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_apart(output: str, inputs: Sequence[str]) -> None:
    """Refuse to replace an input, even with ``--overwrite``."""
    target, *sources = (Path(each).expanduser() for each in (output, *inputs))
    if target.exists() and any(each.exists() and target.samefile(each) for each in sources):
        raise ValueError(f"{output} is an input; choose another name for the output.")


@dataclass(frozen=True)
class Outputs:
    """A data file, and perhaps a figure."""

    path: str
    plot: str | None
    overwrite: bool
    quiet: bool

    def check(self, like: xr.DataArray | None = None, inputs: Sequence[str] = ()) -> None:
        """Raise now whatever would keep results like this array from being written."""
        check_apart(self.path, inputs)
        check_writable(self.path, overwrite=self.overwrite, like=like)
        if self.plot is not None:
            if Path(self.plot).suffix.lower() not in FIGURE_ENDINGS:
                raise ValueError(
                    f"Cannot write {self.plot}: its ending must be .png, .pdf, .svg or .jpg."
                )
            check_target(self.plot, overwrite=self.overwrite)

    def write(
        self, result: xr.Dataset, draw: Callable[[], "Figure"], like: xr.DataArray | None = None
    ) -> None:
        """Write the result, with this run's warnings, and then the figure that ``draw`` makes."""
        if warnings_so_far():
            result = result.assign_attrs(jaxce_warnings="\n".join(warnings_so_far()))
        write(result, self.path, overwrite=self.overwrite, like=like)
        if self.plot is not None:
            import matplotlib.pyplot as plt

            plt.switch_backend("agg")
            figure = draw()
            with atomic_path(self.plot, overwrite=self.overwrite) as temporary:
                figure.savefig(temporary, dpi=110)
            plt.close(figure)
        self.say(f"Wrote {' and '.join(filter(None, [self.path, self.plot]))}.")

    def say(self, text: str) -> None:
        """Print, unless the run is quiet."""
        if not self.quiet:
            click.echo(text)
