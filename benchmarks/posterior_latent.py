"""Latent fields: a log-Gaussian Cox process on the Chorley-Ribble cancer cases, and a binary map.

Usage: python benchmarks/posterior_latent.py FIGURE.png
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxce
from jaxce.bayes import latent_field

SIDE = 29


def prior_field(grid: jaxce.Grid, typical_range: float) -> jax.Array:
    """A level plus an exponential field, whose variance and range are unknown."""
    variance = numpyro.sample("variance", dist.LogNormal(1.0, 1.0))
    scale = numpyro.sample("range", dist.LogNormal(np.log(typical_range), 0.5))
    level = numpyro.sample("level", dist.Normal(0.0, 3.0))
    return level + latent_field("noise", jaxce.Exponential(variance, scale), grid)


def cox_process(grid: jaxce.Grid, counts: np.ndarray, inside: np.ndarray) -> None:
    """Poisson counts in the cells of the study region."""
    intensity = numpyro.deterministic("map", jnp.exp(prior_field(grid, 1.5)))
    rate = intensity[inside] * np.prod(grid.spacing)
    numpyro.sample("counts", dist.Poisson(rate), obs=counts[inside])


def binary_map(grid: jaxce.Grid, present: np.ndarray, seen: np.ndarray) -> None:
    """Presence or absence in the cells that were visited."""
    logits = prior_field(grid, 4.0)
    numpyro.deterministic("map", jax.nn.sigmoid(logits))
    numpyro.sample("present", dist.Bernoulli(logits=logits[seen]), obs=present[seen])


def posterior_mean(model: Callable, *args: object) -> np.ndarray:
    """Run NUTS, print the parameters, and give the posterior mean of the map."""
    mcmc = MCMC(NUTS(model, max_tree_depth=7), num_warmup=300, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(0), *args, extra_fields=["~z.noise"])
    samples = jax.tree.map(np.asarray, mcmc.get_samples())
    print(f"{model.__name__}: {mcmc.get_extra_fields()['diverging'].sum()} divergences")
    for name in ("variance", "range", "level"):
        draws = samples[name]
        effective = effective_sample_size(draws[None])
        print(f"  {name} {draws.mean():.3g} (sd {draws.std():.2g}; {effective:.0f} effective)")
    return samples["map"].mean(axis=0)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    folder = Path(os.environ.get("JAXCE_DATA", ""))
    points, window = (
        pd.read_csv(folder / f"chorley_{name}.csv")[["x_km", "y_km"]].to_numpy()
        for name in ("points", "window")
    )
    low, high = window.min(axis=0), window.max(axis=0)
    grid = jaxce.Grid((SIDE, SIDE), spacing=tuple((high - low) / SIDE))
    counts, *edges = np.histogram2d(*points.T, SIDE, np.transpose([low, high]))
    inside = jaxce.polygon_mask(window, grid, origin=low + np.divide(grid.spacing, 2)) | (
        counts > 0
    )
    intensity = np.where(inside, posterior_mean(cox_process, grid, counts, inside), np.nan)
    print(f"  {np.nansum(intensity) * np.prod(grid.spacing):.0f} expected of {len(points)} cases")

    plain, random = jaxce.Grid((32, 32)), np.random.default_rng(0)
    truth = jax.nn.sigmoid(jaxce.simulate(jax.random.key(1), jaxce.Exponential(4.0, 4.0), plain))
    present, seen = random.random(plain.shape) < truth, random.random(plain.shape) < 0.6
    chance = posterior_mean(binary_map, plain, np.asarray(present, int), seen)
    scores = [np.mean((guess - present)[~seen] ** 2) for guess in (chance, present[seen].mean())]
    print("  Brier score in the gaps {:.3f}; of the overall share {:.3f}".format(*scores))

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    figure.colorbar(left.pcolormesh(*edges, intensity.T, norm="log"), label="cases per km²")
    left.plot(*points.T, ".", color="red", markersize=1)
    left.set(title="Chorley-Ribble: cases and intensity", xlabel="km", aspect=1)
    middle.imshow(np.where(seen, present, np.nan), vmin=0, vmax=1)
    middle.set(title="A binary map with gaps")
    figure.colorbar(right.imshow(chance, vmin=0, vmax=1))
    right.set(title="Posterior probability")
    figure.savefig(sys.argv[1], dpi=75)


if __name__ == "__main__":
    main()
