"""A long run's file: a JSON header and plain arrays in an ``.npz``, replaced whole."""

import hashlib
import json
import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from jaxce.io.atomic import atomic_path, check_target
from jaxce.version import __version__


def digest(*arrays: npt.ArrayLike) -> str:
    """Hash the shapes and values of the arrays. All NaNs are alike."""
    found = hashlib.sha256()
    for array in map(np.asarray, arrays):
        found.update(repr(array.shape).encode())
        found.update(np.where(np.isnan(array), np.inf, array).astype("<f8").tobytes())
    return found.hexdigest()


class OneOf:
    """Several ways in which a file may have described the same thing."""

    def __init__(self, *choices: object) -> None:
        self.choices = choices


def agrees(stored: object, wanted: object) -> bool:
    """Return whether a part of a header describes what is wanted.

    Numbers may differ by rounding.
    """
    if isinstance(wanted, OneOf):
        return any(agrees(stored, choice) for choice in wanted.choices)
    if isinstance(stored, dict) and isinstance(wanted, dict):
        return stored.keys() == wanted.keys() and all(agrees(stored[k], wanted[k]) for k in stored)
    if isinstance(stored, list) and isinstance(wanted, list):
        return len(stored) == len(wanted) and all(map(agrees, stored, wanted))
    if isinstance(stored, float) and isinstance(wanted, float):
        return math.isclose(stored, wanted, rel_tol=1e-13)
    return stored == wanted


class Archive:
    """A checkpoint file of a given format and version, which is read at once if it exists.

    Attributes:
        header: What the file said of its run; empty if there was no file.
    """

    def __init__(self, path: str | os.PathLike[str], kind: str, version: int) -> None:
        self.path, self.stamp = Path(path).expanduser(), {"format": kind, "version": version}
        self.header: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        check_target(self.path, overwrite=True)
        if not self.path.exists():
            return
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                self.arrays = dict(archive)
            self.header = json.loads(self.arrays["header"].item())
            newer = self.header["version"] > version
            if self.header["format"] != kind:
                raise KeyError(kind)
        except (zipfile.BadZipFile, KeyError, TypeError, ValueError, EOFError, AttributeError):
            raise self.refusal("is damaged, or is no checkpoint of this function") from None
        if newer:
            raise self.refusal("was written by a later release of jaxce")

    def refusal(self, reason: str) -> ValueError:
        """Return the error for a file that cannot be resumed. The file is left as it is."""
        return ValueError(f"{self.path} {reason}. Pass another path as checkpoint=, or delete it.")

    def check(self, run: Mapping[str, object]) -> None:
        """Refuse a file from another run."""
        stored = self.header["run"]
        differing = [name for name, value in run.items() if not agrees(stored.get(name), value)]
        if differing:
            raise self.refusal(f"is from a run that differs in its {' and '.join(differing)}")

    def write(self, header: Mapping[str, object], arrays: Mapping[str, Any]) -> None:
        """Replace the file, whole or not at all, by one with this header and these arrays."""
        text = json.dumps({**self.stamp, "jaxce": __version__, **header})
        with atomic_path(self.path, overwrite=True) as temporary, temporary.open("wb") as file:
            np.savez(file, header=np.array(text), **arrays)
