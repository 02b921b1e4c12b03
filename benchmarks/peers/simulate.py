"""Exponential fields from one package: `simulate.py PACKAGE SIDE RANGE COUNT`.

Prints, as JSON, when the first call ended, and the median seconds per draw and the semivariogram
of COUNT more.
"""

import itertools
import json
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

LAGS = (1, 10, 50)
BATCH = 8

Draw = Callable[[int], np.ndarray]


def parafields(side: int, length: float) -> Draw:
    """The field object is kept, so that its eigenvalues are found only once."""
    import parafields

    extent = (float(side),) * 2
    field = parafields.generate_field((side, side), extent, corrLength=length, seed=0)

    def draw(seed: int) -> np.ndarray:
        if seed:
            field.generate(seed=seed)
        return field.evaluate()

    return draw


def gaussianfft(side: int, length: float) -> Draw:
    """Its exponential is ``exp(-3 r / range)``. It keeps nothing between draws."""
    import gaussianfft

    gaussianfft.seed(0)
    variogram = gaussianfft.variogram("exponential", 3 * length, 3 * length)
    return lambda _: gaussianfft.simulate(variogram, side, 1.0, side, 1.0).reshape(side, side)


def jaxce(side: int, length: float, num: int | None = None) -> Draw:
    """One whole call of ``simulate`` each time, with the result in NumPy."""
    import jax

    import jaxce

    jax.config.update("jax_enable_x64", True)

    def draw(seed: int) -> np.ndarray:
        cov, grid = jaxce.Exponential(1.0, length), jaxce.Grid((side, side))
        return np.asarray(jaxce.simulate(jax.random.key(seed), cov, grid, num))

    return draw


PACKAGES: dict[str, Callable[[int, float], Draw]] = {
    "parafields": parafields,
    "gaussianfft": gaussianfft,
    "jaxce": jaxce,
    "jaxce-batch": lambda *model: jaxce(*model, BATCH),
}


def main(package: str, side: str, length: str, count: str) -> None:
    draw = PACKAGES[package](int(side), float(length))
    assert draw(0).dtype == np.float64
    first, seconds, semivariograms = time.time(), [], []
    for seed in range(1, int(count) + 1):
        start = time.perf_counter()
        fields = draw(seed).reshape(-1, int(side), int(side))
        seconds.append((time.perf_counter() - start) / len(fields))
        pairs = itertools.product(LAGS, (fields, fields.swapaxes(1, 2)))
        semivariograms.append([np.mean((z[:, lag:] - z[:, :-lag]) ** 2) / 2 for lag, z in pairs])
    if seconds:
        means = np.mean(semivariograms, axis=0).reshape(-1, 2).tolist()
        result = {"first": first, "seconds": statistics.median(seconds)}
        print(json.dumps({**result, "semivariogram": list(zip(LAGS, means, strict=True))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
