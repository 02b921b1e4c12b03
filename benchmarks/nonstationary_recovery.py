"""Fits to simulated 128 x 128 fields with two regions and gaps: errors and coverage per region.

Usage: python benchmarks/nonstationary_recovery.py [FIELDS]
"""

import sys

import jax
import numpy as np

import jaxce

GRID = jaxce.Grid((128, 128))
ROWS, COLUMNS = np.indices(GRID.shape)
LABELS = COLUMNS + 20 * np.sin(ROWS / 20) > 64
TRUTH = jaxce.Nonstationary.from_labels(
    [jaxce.Matern(1.0, 5.0, 1.0), jaxce.Matern(4.0, 3.0, 0.6)], LABELS
)


def experiment(seed: int) -> tuple[list[float], list[float]]:
    """Each estimate's error in standard errors; each region's coverage, then a stationary fit's."""
    field = np.asarray(jaxce.simulate(jax.random.key(seed), TRUTH, GRID))
    blocks = (ROWS % 32 < 8) & (COLUMNS % 32 < 8)
    gaps = blocks | (np.random.default_rng(seed).random(GRID.shape) < 0.25)
    data = np.where(gaps, np.nan, field)
    regional = jaxce.Nonstationary.from_labels(jaxce.Matern(), LABELS)
    fits = [jaxce.fit(data, cov, seed=seed, progress=False) for cov in (regional, jaxce.Matern())]
    errors = [(fits[0].params[n] - true) / fits[0].stderr[n] for n, true in TRUTH.params.items()]
    coverages = [
        jaxce.scores(np.where(region, field, np.nan), out.filled, out.sd)["coverage"]
        for out in (fit.fill(progress=False) for fit in fits)
        for region in (~LABELS, LABELS)
    ]
    return errors, coverages


def main(count: int) -> None:
    """Print one line per field, and the totals."""
    print("Errors in standard errors of", *TRUTH.params)
    print("Coverage in regions 1 and 2 of the nonstationary fit, and of the stationary one")
    errors, coverages = [], []
    for seed in range(count):
        for results, result in zip((errors, coverages), experiment(seed), strict=True):
            results.append(result)
        print(seed, np.round(errors[-1], 2), np.round(coverages[-1], 3), flush=True)
    print("RMS error", np.sqrt(np.mean(np.square(errors), 0)).round(2))
    print("Share within 1 and 1.96:", *(np.mean(np.abs(errors) < z).round(2) for z in (1, 1.96)))
    print("Coverage from", np.min(coverages, 0).round(3), "to", np.max(coverages, 0).round(3))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 30)
