"""Scoring and EM against the dense maximum, and the coverage of the intervals.

The designs are those of table 2 of Stroud, Stein and Lysen: 32 x 32 cells on a square of side
1 / sqrt(2), an exponential covariance of variance 2 and range 0.141, and an unknown mean.

Usage: python benchmarks/accuracy.py [table] [coverage]
"""

import sys
import warnings

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.spatial

import jaxce

NAMES = ("variance", "range", "mean")
SETTINGS = {"scoring": {}, "em": {"method": "em"}}
REPLICATES, COVERAGE_REPLICATES = 30, 300


def gaps(design: str, share: float, side: int, random: np.random.Generator) -> np.ndarray:
    """This share of the cells, at random or in a central disk."""
    radius = np.hypot(*(np.indices((side, side)) - (side - 1) / 2))
    rank = radius if design == "disk" else random.random(radius.shape)
    return rank < np.quantile(rank, share) if share else np.zeros(radius.shape, bool)


def dense_maximum(data: np.ndarray, grid: jaxce.Grid) -> np.ndarray:
    """In SciPy, with the variance and the mean profiled out."""
    seen = np.isfinite(data)
    points, columns = grid.coordinates()[seen], np.c_[data[seen], np.ones(seen.sum())]
    distance = scipy.spatial.distance_matrix(points, points)

    def profile(log_range: float) -> tuple[float, float, float]:
        lower = scipy.linalg.cholesky(np.exp(-distance / np.exp(log_range)), lower=True)
        values, ones = scipy.linalg.solve_triangular(lower, columns, lower=True).T
        mean = values @ ones / (ones @ ones)
        variance = np.mean((values - mean * ones) ** 2)
        return len(ones) * np.log(variance) / 2 + np.log(np.diag(lower)).sum(), variance, mean

    options = {"bounds": (-4, 1), "method": "bounded", "options": {"xatol": 1e-3}}
    best = scipy.optimize.minimize_scalar(lambda x: profile(x)[0], **options).x
    return np.array([profile(best)[1], np.exp(best), profile(best)[2]])


def table() -> None:
    """The RMS difference from the dense maximum, over that maximum's own RMSE."""
    grid, truth = jaxce.Grid((32, 32), 1 / (32 * np.sqrt(2))), np.array([2.0, 0.141, 0.0])
    cov, random = jaxce.Exponential(*truth[:2]), np.random.default_rng(0)
    designs = [("complete", 0.0)] + [(d, s) for d in ("random", "disk") for s in (0.1, 0.25, 0.5)]
    print("| design | " + " | ".join(f"{m}: {', '.join(NAMES)}" for m in SETTINGS) + " |")
    for number, (design, share) in enumerate(designs):
        fields = np.array(jaxce.simulate(jax.random.key(number), cov, grid, REPLICATES))
        fields = [np.where(gaps(design, share, 32, random), np.nan, field) for field in fields]
        exact, cells = np.array([dense_maximum(field, grid) for field in fields]), []
        for options in SETTINGS.values():
            common = {"spacing": grid.spacing, "progress": False, **options}
            if options:
                common["embedding"] = jaxce.Cutoff(3.0)
            fits = [
                jaxce.fit(f, jaxce.Exponential(), seed=i, **common) for i, f in enumerate(fields)
            ]
            found = np.array([[fit.params[name] for name in NAMES] for fit in fits])
            ratio = np.linalg.norm(found - exact, axis=0) / np.linalg.norm(exact - truth, axis=0)
            failed = sum(not fit.converged for fit in fits)
            cells.append(
                ", ".join(f"{r:.3f}" for r in ratio) + f" ({failed} unconverged)" * bool(failed)
            )
        print(f"| {design} {share:.0%} | " + " | ".join(cells) + " |", flush=True)


def coverage() -> None:
    """Of the 95% intervals, for a range that is short beside the grid."""
    truth = {"variance": 2.0, "range": 2.0, "nugget": 0.5, "mean": 0.0, "slope_0": 0.0}
    grid, random = jaxce.Grid((48, 48)), np.random.default_rng(0)
    cov, model = (
        jaxce.Exponential(2.0, 2.0) + jaxce.Nugget(0.5),
        jaxce.Exponential() + jaxce.Nugget(),
    )
    hits = []
    for seed, field in enumerate(jaxce.simulate(jax.random.key(0), cov, grid, COVERAGE_REPLICATES)):
        data = np.where(gaps("random", 0.25, 48, random), np.nan, field)
        fit = jaxce.fit(data, model, trend="linear", seed=seed, progress=False)
        hits.append(
            [fit.intervals[n][0] <= value <= fit.intervals[n][1] for n, value in truth.items()]
        )
    print({name: f"{share:.1%}" for name, share in zip(truth, np.mean(hits, axis=0), strict=True)})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["table", "coverage"]:
        {"table": table, "coverage": coverage}[part]()
