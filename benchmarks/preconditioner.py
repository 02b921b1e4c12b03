"""Solver iterations of ``condition`` on 512 x 512 cells with a tenth missing in a disk."""

import itertools
import json
import sys
from collections.abc import Iterator

import jax
import numpy as np
import scipy
from harness import row, run

import jaxce

SIDE = 512
SMOOTHNESSES, RANGES, NUGGETS = (0.5, 1.5, 2.5), (5.0, 50.0), (1e-6, 1e-4, 1e-2, 1.0, 10.0)


def field(smoothness: float, length: float, nugget: float) -> np.ndarray:
    """Data with the model's spectrum, drawn without jaxce so that every version gets the same."""
    random, shape = np.random.default_rng(0), (2 * SIDE, 2 * SIDE)
    cycles = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    density = (1 + (2 * np.pi * length * cycles) ** 2) ** -(smoothness + 1)
    root = np.sqrt(4 * np.pi * smoothness * length**2 * density + nugget)
    values = scipy.fft.irfft2(root * scipy.fft.rfft2(random.normal(size=shape)))[:SIDE, :SIDE]
    from_middle = np.hypot(*(np.indices(values.shape) - SIDE / 2))
    return np.where(np.pi * from_middle**2 < 0.1 * SIDE**2, np.nan, values)


def work(smoothnesses: list[float]) -> None:
    """Print the iterations of each case, in a process of its own."""
    counts = []
    for smoothness, length, nugget in itertools.product(smoothnesses, RANGES, NUGGETS):
        cov = jaxce.Matern(1.0, length, smoothness) + jaxce.Nugget(nugget)
        with jax.enable_x64(True):
            info = jaxce.condition(
                cov, jaxce.Grid((SIDE, SIDE)), field(smoothness, length, nugget)
            ).info
        counts.append(int(info.iterations) if info.converged else "failed")
    print(json.dumps(counts))


def table() -> Iterator[str]:
    """Today's iterations, and those of the first release in brackets."""
    yield row("Smoothness", "Range", *(f"Nugget {nugget:g}" for nugget in NUGGETS), header=True)
    now, released = (
        json.loads(run(__file__, *SMOOTHNESSES, release=old).output) for old in (False, True)
    )
    cells = iter(f"{own} ({before})" for own, before in zip(now, released, strict=True))
    for smoothness, length in itertools.product(SMOOTHNESSES, RANGES):
        yield row(smoothness, f"{length:g}", *itertools.islice(cells, len(NUGGETS)))


if __name__ == "__main__":
    work([float(each) for each in sys.argv[1:]])
