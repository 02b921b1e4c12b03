"""What the notebooks read from the environment.

JAXCE_SIZE=small runs them at a reduced size, and JAXCE_DATA is the folder of the real scenes.
"""

import os
import sys
from pathlib import Path
from typing import TypeVar

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from real_scenes import data_file as data_file

Value = TypeVar("Value")


def sized(full: Value, small: Value) -> Value:
    """One of two settings."""
    size = os.environ.get("JAXCE_SIZE", "full")
    if size not in ("full", "small"):
        raise ValueError(f"JAXCE_SIZE is full or small, not {size!r}.")
    return full if size == "full" else small
