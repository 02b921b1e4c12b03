"""Print errors and warnings as single lines, and set the exit status."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130
_SEEN = "jaxce.warnings"
_EXPECTED = (ValueError, OSError, MemoryError, ImportError, RuntimeError)
# The library's messages name Python keywords. Here the remedy is a flag.
_AS_FLAGS = {
    r"these data's as trend=": "these data's with --covariate",
    r"these data's as error_sd=": "these data's with --error-sd",
    r"these data's as (exposure|trials)=": r"these data's with --\1",
    r"\b(exposure|trials)=(?=[.,;]?(\s|$))": r"--\1",
    r"^(exposure|trials|bounds) (?=appl|is |has |must )": r"--\1 ",
    r"""\bfamily=["'](\w+)["']""": r"--family \1",
    r"\bfamily=(?=[A-Z]\w*\()": "--family ",
    r"\bbounds=\(([^\s,]+), ([^\s)]+)\)": r"--bounds \1,\2",
    r"^(family|exposure|trials|regions|replicates) (?=does not go with tiles)": r"--\1 ",
    r"denoise=True": "--denoise",
    r"sample_posterior is exact": "--method mcmc is exact",
    r"\berror_sd\b": "--error-sd",
    r"with JAXCE_MAX_CELLS": "with --max-cells",
    r"Raise memory_limit, add": "Add",
    r"approximate=True": "--approximate",
    r"max_iterations=": "--max-iterations",
    r"Raise (num_warmup and )?num_samples": "Raise --max-iterations",
    r"Pass embedding=": "In Python, pass embedding=",
    r" without embedding=": "",
    r'\b(method|transform|scheme)="([\w-]+)"': r"--\1 \2",
    r"\b(spacing|replicates|mask|time|bands)=(?!\S)": r"--\1",
    r"go in jaxce\.Points, or take --points in the command": "need --points",
    r"\bresolution=": "--resolution ",
    r"^resolution (?=is)": "--resolution ",
    r"use like= or predict": "use --like or --at",
    r"with dates=": "with --dates",
    r"with columns=": "with --coords",
    r"^crs (?=is)|(?<=: )crs (?=is)": "--crs ",
    r"^dates (?=needs|cannot|has|is)": "--dates ",
    r"time, bands and replicates": "--time, --bands and --replicates",
    r"as separate scenes": "as separate scenes (--replicates or --slices)",
    r"select one level": "pick one level with --select",
    r"select (one|a slice)\b(?! level)": r"--select \1",
    r"with jaxce\.(fit)": r"with jaxce \1",
}


def report(kind: str, message: object) -> None:
    """Print one line on standard error, clear of any progress bar."""
    from tqdm import tqdm

    text = " ".join(str(message).split())
    for keyword, flag in _AS_FLAGS.items():
        text = re.sub(keyword, flag, text)
    tqdm.write(f"{kind}: {text}", file=sys.stderr)


def shows_progress(quiet: bool) -> bool:
    """Return whether to show a progress bar.

    Only a terminal gets one, since it would clutter a log.
    """
    return not quiet and sys.stderr.isatty()


def warnings_so_far() -> dict[str, type[Warning]]:
    """Return the messages that this run has shown, with their categories."""
    return click.get_current_context().meta.setdefault(_SEEN, {})


def _show_warning(
    message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    if programs := sys.modules.get("jaxce.compilation.programs"):
        programs.note_warning()
    if str(message) not in warnings_so_far():
        warnings_so_far()[str(message)] = category
        report("Warning", message)


class PlainGroup(click.Group):
    """Commands that end in one line and a status, and never in a traceback."""

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt:
                raise click.Abort from None
            except EOFError as error:  # click would take it for Ctrl-D at a prompt.
                raise OSError(f"A file ends too early: {error}") from error

    def main(  # type: ignore[override]
        self, args: Sequence[str] | None = None, prog_name: str | None = None, **extra: Any
    ) -> NoReturn:
        try:
            status = super().main(args, prog_name or self.name, standalone_mode=False, **extra)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            status = error.exit_code
        except click.ClickException as error:
            report("Error", error.format_message())
            status = error.exit_code
        except click.Abort:
            report("Error", "Interrupted.")
            status = INTERRUPTED
        except Exception as error:
            if os.environ.get("JAXCE_TRACEBACK"):
                raise
            unexpected = f"{error!r}. This is a fault in jaxce; JAXCE_TRACEBACK=1 shows where."
            expected = isinstance(error, _EXPECTED)
            report("Error", (str(error) or type(error).__name__) if expected else unexpected)
            status = FAILED
        sys.exit(status or 0)
