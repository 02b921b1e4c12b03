"""What the user asked of a reader, and the steps that all readers share."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType


@dataclass(frozen=True)
class Options:
    """The keywords of ``read``. Empty ``coords`` say that a table has no coordinate columns."""

    variable: str | None = None
    coords: tuple[str, ...] | None = None
    nodata: tuple[float, ...] = ()
    max_cells: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None


class UnknownVariableError(ValueError):
    """A file has no variable of the name that was asked for."""


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        packages = "dask distributed" if library == "dask" else library  # Workers need both.
        raise ImportError(
            f"{purpose} needs the {library} library; install it with: pip install {packages}"
        ) from error


def listing(names: Sequence[str], most: int = 20) -> str:
    """Join names with commas for a message, showing at ``most`` so many."""
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def find_name(wanted: str, names: Sequence[str]) -> int | None:
    """Return the index of the one name that is ``wanted``, or None.

    If no name matches exactly, case is ignored.
    """
    for spell in str, lambda name: name.casefold().replace("_", " "):
        places = [place for place, name in enumerate(names) if spell(name) == spell(wanted)]
        if len(places) == 1:
            return places[0]
    return None


def choose_variable(
    wanted: str | None, names: Sequence[str], candidates: Sequence[str] | None = None
) -> int:
    """Return the index in ``names`` of the variable asked for, or else of the only candidate."""
    candidates = names if candidates is None else candidates
    if not candidates and (wanted is None or not names):
        raise ValueError("It holds no numeric variable.")
    if wanted is None:
        if len(candidates) > 1:
            raise ValueError(
                f"It holds several variables ({listing(candidates)}); choose one with --variable."
            )
        return names.index(candidates[0])
    if (place := find_name(wanted, names)) is None:
        raise UnknownVariableError(
            f"It has no single variable {wanted!r}; --variable takes one of: "
            f"{listing(candidates or names)}."
        )
    return place
