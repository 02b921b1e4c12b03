"""Where the tests, the benchmarks and the notebooks find the real scenes."""

import os
from pathlib import Path


def data_file(name: str) -> Path:
    """The path of a real scene, in the folder that the environment variable JAXCE_DATA names."""
    path = Path(os.environ.get("JAXCE_DATA", "")) / name
    if not path.is_file():
        raise FileNotFoundError(
            f"Set JAXCE_DATA to a folder that holds {name}; see docs/benchmarks.md."
        )
    return path
