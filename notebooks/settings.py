"""What the notebooks read from the environment.

JAXCE_SIZE=small runs them at a reduced size, and JAXCE_DATA is the folder of the real scenes.
"""

import os
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")


def sized(full: Value, small: Value) -> Value:
    """One of two settings."""
    size = os.environ.get("JAXCE_SIZE", "full")
    if size not in ("full", "small"):
        raise ValueError(f"JAXCE_SIZE is full or small, not {size!r}.")
    return full if size == "full" else small


def data_file(name: str) -> Path:
    """The path of a real scene."""
    path = Path(os.environ.get("JAXCE_DATA", "")) / name
    if not path.is_file():
        raise FileNotFoundError(
            f"Set JAXCE_DATA to a folder that holds {name}; see docs/benchmarks.md."
        )
    return path
