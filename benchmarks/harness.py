"""What the benchmarks share: fresh processes, the peers' environment, and the real scenes."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from real_scenes import data_file

HERE = Path(__file__).parent
ROUNDS = 7
RELEASE = "a302b59"
PATIENCE = 5  # On the largest tasks, a peer is stopped after so many times our time.
# A child's peak memory starts from its parent's, so a small process stands between.
LAUNCHER = """
import contextlib, resource, subprocess, sys, time
start = time.perf_counter()
with contextlib.suppress(subprocess.TimeoutExpired):
    subprocess.run(sys.argv[2:], check=True, timeout=float(sys.argv[1]) or None)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024e-9)
"""


class Run(NamedTuple):
    """A whole process, from start to exit."""

    seconds: float
    gigabytes: float
    output: str


def row(*cells: object, header: bool = False) -> str:
    """A line of a Markdown table."""
    return f"| {' | '.join(map(str, cells))} |" + ("\n" + "|---" * len(cells) + "|") * header


@functools.cache
def unpacked_release() -> tempfile.TemporaryDirectory:
    """A folder with the package as it was first released, taken from this repository's history."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxce"], cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def run(
    *arguments: object,
    peer: bool = False,
    release: bool = False,
    limit: float = 0.0,
    **variables: str,
) -> Run:
    """Run Python in a fresh process with no compilation cache, and measure it.

    A ``peer`` gets the peers' environment. With ``release``, jaxce is its first release. With a
    ``limit``, the process is stopped after so many seconds.
    """
    default = HERE.parent / ".venv-peers" / "bin" / "python"
    python = os.environ.get("JAXCE_PEERS", str(default)) if peer else sys.executable
    if not Path(python).exists():
        raise SystemExit("Run `make peers`, or set JAXCE_PEERS to a Python that has the peers.")
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= variables | ({"PYTHONPATH": unpacked_release().name} if release else {})
    command = [python, *map(str, arguments)]
    done = subprocess.run(
        [sys.executable, "-c", LAUNCHER, str(limit), *command],
        stdout=subprocess.PIPE,
        text=True,
        env=environment,
    )
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed.")
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    return Run(*map(float, figures.split()), output)


def scene(name: str, variable: str) -> np.ndarray:
    """One variable of a real scene."""
    return xr.load_dataset(data_file(name))[variable].values


def fastest(jobs: list[Callable[[], Any]]) -> np.ndarray:
    """Each job's best time in seconds, over rounds that take them in turn."""
    times = np.zeros((ROUNDS, len(jobs)))
    for round_, number in np.ndindex(times.shape):
        start = time.perf_counter()
        assert np.isfinite(jobs[number]()).all()
        times[round_, number] = time.perf_counter() - start
    return times.min(axis=0)
