"""Effective draws per second on the radiation scene, against the first release and plain NUTS.

Each sampler runs one chain of the same model through NumPyro's MCMC in a fresh process. Its time
includes compilation and warm-up.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import RELEASE, row, run, scene
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import potential_energy, unconstrain_fn

import jaxce
from jaxce.bayes import ImputationMetropolis, ImputationNUTS, observe

PRIORS = {
    "mean": (dist.Normal, 0, 100),
    "range": (dist.LogNormal, 2, 2),
    "smoothness": (dist.LogNormal, 0, 1),
    "variance": (dist.LogNormal, 0, 5),
}
MAXIMUM = {"mean": 16.8, "range": 3.9, "smoothness": 0.86, "variance": 32.5}
WRAPPED, CELLS = jaxce.Wrapped(1.25), "scene_unobserved"
TREE_DEPTH = 8


class Sampler(NamedTuple):
    """A row of the table."""

    kernel: str
    warmup: int
    draws: int
    release: bool = False


BASELINE = f"`ImputationNUTS` of {RELEASE}"
SAMPLERS = {
    BASELINE: Sampler("nuts", 150, 4000, release=True),
    "`ImputationNUTS`": Sampler("nuts", 150, 4000),
    "NumPyro's NUTS over every unobserved cell": Sampler("plain", 50, 600),
    "`ImputationMetropolis` with `Cutoff(3.0)`": Sampler("metropolis", 150, 2000),
}


def plain_nuts(model: Callable, data: np.ndarray) -> NUTS:
    """NUTS with a start and a metric that are found off the clock, which is its best case.

    It starts at the maximum of the likelihood, with a conditional draw of the cells. Its metric is
    the Hessian there: dense for the parameters, and its diagonal for the cells. A warm-up of
    minutes cannot learn a metric as good, so only the step size is adapted.
    """
    torus = jaxce.Grid(WRAPPED.torus(jaxce.Grid(data.shape)))
    padded = np.full(torus.shape, np.nan)
    padded[: data.shape[0], : data.shape[1]] = data
    cov = jaxce.Matern(MAXIMUM["variance"], MAXIMUM["range"], MAXIMUM["smoothness"])
    whole = jaxce.condition(cov, torus, padded, MAXIMUM["mean"], embedding=jaxce.Wrapped(1))
    start = MAXIMUM | {CELLS: np.asarray(whole.sample(jax.random.key(1)))[np.isnan(padded)]}
    free = unconstrain_fn(model, (), {}, start)

    def energy(parameters: jax.Array) -> jax.Array:
        return potential_energy(model, (), {}, free | dict(zip(PRIORS, parameters, strict=True)))

    hessian = jax.jit(jax.hessian(energy))(np.array([free[name] for name in PRIORS]))
    impulse = np.eye(1, torus.size).reshape(torus.shape)
    precision = jaxce.embed(cov, torus, jaxce.Wrapped(1)).solve(impulse)[0, 0]
    return NUTS(
        model,
        init_strategy=init_to_value(values=start),
        dense_mass=[tuple(PRIORS)],
        inverse_mass_matrix={
            tuple(PRIORS): np.linalg.inv(hessian),
            (CELLS,): np.full(len(start[CELLS]), 1 / precision),
        },
        adapt_mass_matrix=False,
        step_size=0.1,
        max_tree_depth=TREE_DEPTH,
    )


def measure(sampler: Sampler) -> dict:
    """Run one sampler in this process."""
    jax.config.update("jax_enable_x64", True)
    data = scene("modis_par_baja.nc", "par").astype(float)
    grid = jaxce.Grid(data.shape)
    embedding = jaxce.Cutoff(3.0) if sampler.kernel == "metropolis" else WRAPPED

    def model() -> None:
        site = {name: numpyro.sample(name, kind(*p)) for name, (kind, *p) in PRIORS.items()}
        cov = jaxce.Matern(site["variance"], site["range"], site["smoothness"])
        observe("scene", cov, grid, data, site["mean"], embedding=embedding)

    start = {"mean": np.nanmean(data), "variance": np.nanvar(data), "range": 5.0, "smoothness": 0.8}
    if sampler.kernel == "plain":
        kernel = plain_nuts(model, data)
    else:
        kind = ImputationNUTS if sampler.kernel == "nuts" else ImputationMetropolis
        kernel = kind(model, init_strategy=init_to_value(values=start))

    mcmc = MCMC(kernel, num_warmup=sampler.warmup, num_samples=sampler.draws)
    begun = time.perf_counter()
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    samples = {name: np.asarray(mcmc.get_samples()[name]) for name in PRIORS}
    seconds, draws = time.perf_counter() - begun, np.stack(list(samples.values()), axis=1)[None]
    moments = (f"{name} {x.mean():.4g} ({x.std():.2g})" for name, x in samples.items())
    print("; ".join(moments), file=sys.stderr)
    return {
        "seconds": seconds,
        "steps": float(np.mean(mcmc.get_extra_fields()["num_steps"])),
        "ess": effective_sample_size(draws).min(),
        # Draws that alternate about the mean can flatter it, but not their spread.
        "spread": effective_sample_size((draws - draws.mean(axis=1)) ** 2).min(),
    }


def table() -> Iterator[str]:
    """Effective draws are those of the worst parameter."""
    counts = "Draws", "Steps each", "Time", "Effective draws", "For the spread"
    yield row("Sampler", *counts, "Per second", f"Over {RELEASE}", header=True)
    rates = {}
    for name, sampler in SAMPLERS.items():
        result = json.loads(run(__file__, name, release=sampler.release).output)
        rates[name] = result["ess"] / result["seconds"]
        yield row(
            name,
            f"{sampler.draws:,}",
            f"{result['steps']:.1f}",
            f"{result['seconds']:.0f} s",
            *(f"{result[kind]:,.0f}" for kind in ("ess", "spread")),
            f"{rates[name]:.3g}",
            f"{rates[name] / rates[BASELINE]:.2g}",
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(SAMPLERS[sys.argv[1]])))
    else:
        for line in table():
            print(line, flush=True)
