"""Simulation-based calibration of sample_posterior under an exact embedding.

Parameters are drawn from the prior, and a gappy scene from them by dense algebra. If the sampler
is right, the true value's rank among the posterior draws is uniform.
"""

import argparse
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import scipy.spatial
import scipy.stats

import jaxce

SHAPE, EMBEDDING, MISSING = (8, 8), jaxce.Standard(shape=(16, 16)), 0.25
LOG_NORMAL = {"variance": (0.0, 0.7), "range": (0.0, 0.3), "nugget": (-1.5, 0.7)}
PRIORS = {name: dist.LogNormal(*p) for name, p in LOG_NORMAL.items()} | {"mean": dist.Normal(0, 2)}
THINNING = {"nuts": 15, "metropolis": 40}
KEPT, BINS = 39, 8


def scene(random: np.random.Generator) -> tuple[dict[str, float], np.ndarray]:
    """True parameters and data."""
    truth = {name: random.lognormal(*p) for name, p in LOG_NORMAL.items()}
    truth["mean"] = random.normal(0, 2)
    cells = np.indices(SHAPE).reshape(2, -1).T
    matrix = truth["variance"] * np.exp(
        -scipy.spatial.distance.cdist(cells, cells) / truth["range"]
    )
    root = np.linalg.cholesky(matrix + truth["nugget"] * np.eye(len(cells)))
    field = truth["mean"] + root @ random.normal(size=len(cells))
    return truth, np.where(random.random(len(cells)) < MISSING, np.nan, field).reshape(SHAPE)


def calibrate(method: str, runs: int) -> dict[str, np.ndarray]:
    """Print the tests of uniformity, and give each parameter's histogram of ranks."""
    ranks, troubled, thinning = [], np.zeros(3, int), THINNING[method]
    for run in range(runs):
        truth, data = scene(np.random.default_rng(run))
        with warnings.catch_warnings(action="ignore"):
            posterior = jaxce.sample_posterior(
                data,
                # A start of its own spares each run the search for one.
                jaxce.Exponential(init={"range": 1.0}) + jaxce.Nugget(),
                priors=PRIORS,
                method=method,
                embedding=EMBEDDING,
                num_warmup=150,
                num_samples=KEPT * thinning,
                num_chains=1,
                seed=run,
                progress=False,
            )
        ranks.append([(posterior.samples[n][0, ::thinning] < truth[n]).sum() for n in PRIORS])
        kinds = ("failed_solves", "invalid_embedding", "diverging")
        troubled += [np.count_nonzero(posterior.statistics[kind]) for kind in kinds]
    print(f"{method}: {runs} runs; failed solves, invalid embeddings, divergences: {troubled}")
    counts = {}
    for name, own in zip(PRIORS, np.transpose(ranks), strict=True):
        counts[name] = np.bincount(own * BINS // (KEPT + 1), minlength=BINS)
        p, covered = scipy.stats.chisquare(counts[name]).pvalue, np.mean(abs(own - KEPT / 2) < 18)
        print(
            f"  {name:9} {counts[name]}  p = {p:.2f}  90% interval covers {covered:.1%}", flush=True
        )
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--figure", help="Where to save the histograms.")
    options = parser.parse_args()
    counts = {method: calibrate(method, options.runs) for method in THINNING}
    print(f"{time.process_time():.0f} s CPU")
    if options.figure:
        figure, grid = plt.subplots(2, 4, figsize=(9, 3.6), sharey=True, layout="constrained")
        for row, (method, histograms) in zip(grid, counts.items(), strict=True):
            row[0].set(ylabel=method)
            for axes, (name, histogram) in zip(row, histograms.items(), strict=True):
                axes.axhspan(
                    *scipy.stats.binom.interval(0.99, options.runs, 1 / BINS), color="0.88"
                )
                axes.stairs(histogram, linewidth=1.5)
                axes.set(xticks=[], xlabel=f"rank of {name}", xlim=(0, BINS))
        figure.savefig(options.figure, dpi=80)


if __name__ == "__main__":
    main()
