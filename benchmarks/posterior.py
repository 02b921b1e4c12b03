"""Effective draws per second on the radiation scene, against NUTS over every unobserved cell.

Each sampler runs one chain of the same model through NumPyro's MCMC in a fresh process, from the
same start. Its time includes compilation and warm-up.
"""

import json
import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import run, scene
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxce
from jaxce.bayes import ImputationMetropolis, ImputationNUTS, observe

PRIORS = {
    "mean": (dist.Normal, 0, 100),
    "variance": (dist.LogNormal, 0, 5),
    "range": (dist.LogNormal, 2, 2),
    "smoothness": (dist.LogNormal, 0, 1),
}
WARMUP = 150
# Plain NUTS gets the most time of the three.
DRAWS = {"plain NUTS": 350, "ImputationNUTS": 4000, "ImputationMetropolis, cutoff": 2000}


def measure(sampler: str) -> dict:
    """Run one sampler in this process."""
    jax.config.update("jax_enable_x64", True)
    data = scene("modis_par_baja.nc", "par").astype(float)
    data = np.where(np.isnan(data), np.nan, data)
    grid = jaxce.Grid(data.shape)
    embedding = jaxce.Cutoff(3.0) if "cutoff" in sampler else jaxce.Wrapped(1.25)

    def model() -> None:
        site = {name: numpyro.sample(name, kind(*p)) for name, (kind, *p) in PRIORS.items()}
        cov = jaxce.Matern(site["variance"], site["range"], site["smoothness"])
        observe("scene", cov, grid, data, site["mean"], embedding=embedding)

    start = {"mean": np.nanmean(data), "variance": np.nanvar(data), "range": 5.0, "smoothness": 0.8}
    if sampler == "plain NUTS":
        # It gets its best case: cells that start at a conditional draw, found off the clock, and
        # a dense mass matrix for the parameters.
        torus = embedding.torus(grid)
        padded = np.full(torus, np.nan)
        padded[: grid.shape[0], : grid.shape[1]] = data
        cov = jaxce.Matern(start["variance"], start["range"], start["smoothness"])
        whole = jaxce.condition(
            cov, jaxce.Grid(torus), padded, start["mean"], embedding=jaxce.Wrapped(1)
        )
        start["scene_unobserved"] = np.asarray(whole.sample(jax.random.key(1)))[np.isnan(padded)]
        options = {"dense_mass": [tuple(PRIORS)], "max_tree_depth": (7, 8)}
        kernel = NUTS(model, init_strategy=init_to_value(values=start), **options)
    else:
        kind = ImputationNUTS if sampler == "ImputationNUTS" else ImputationMetropolis
        kernel = kind(model, init_strategy=init_to_value(values=start))

    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS[sampler])
    begun = time.perf_counter()
    mcmc.warmup(jax.random.key(0), extra_fields=["num_steps"])
    warm = time.perf_counter()
    mcmc.run(jax.random.key(1), extra_fields=["num_steps"])
    samples = {name: np.asarray(mcmc.get_samples()[name]) for name in PRIORS}
    ended = time.perf_counter()
    return {
        "seconds": ended - begun,
        "sampling": ended - warm,
        "steps": float(np.mean(mcmc.get_extra_fields()["num_steps"])),
        "ess": min(float(effective_sample_size(x[None])) for x in samples.values()),
        "moments": [f"{name} {x.mean():.4g} ({x.std():.2g})" for name, x in samples.items()],
    }


def main() -> None:
    rates = {}
    for sampler in sys.argv[1:] or DRAWS:
        result = json.loads(run(__file__, "--one", sampler).output)
        rates[sampler] = result["ess"] / result["seconds"]
        print(
            f"{sampler}: {DRAWS[sampler]} draws of {result['steps']:.0f} steps in "
            f"{result['seconds']:.0f} s; {result['ess']:.0f} effective; {rates[sampler]:.2f} a "
            f"second, or {result['ess'] / result['sampling']:.2f} after the warm-up\n  "
            + "; ".join(result["moments"]),
            flush=True,
        )
    if "plain NUTS" in rates:
        for sampler, rate in rates.items():
            print(f"{sampler}: {rate / rates['plain NUTS']:.1f} times plain NUTS")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main()
