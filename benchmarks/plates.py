"""What it costs to compile a hierarchical model of 20 scenes, beside the same model of one.

Each figure is the CPU time of tracing and compiling in a fresh process, with no cache.

Usage: python benchmarks/plates.py
"""

import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import row, run
from numpyro.infer.util import log_density

import jaxce
from jaxce.bayes import ImputationNUTS, observe

GRID = jaxce.Grid((24, 30))


def model(data: np.ndarray, marginal: bool) -> None:
    """A shared variance, and a range and a level per scene."""
    variance = numpyro.sample("variance", dist.LogNormal(0, 1))
    with numpyro.plate("scenes", len(data)):
        scale = numpyro.sample("range", dist.LogNormal(0.5, 0.3))
        level = numpyro.sample("level", dist.Normal(0, 3))
        cov = jaxce.Exponential(variance, scale)
        observe("scene", cov, GRID, data, level[:, None, None], marginal=marginal)


def seconds(method: str, count: int) -> float:
    """For the Gibbs kernel's start and sweep, or for the marginal density with its gradient."""
    random = np.random.default_rng(0)
    data = random.normal(size=(count, *GRID.shape))
    data[random.random(data.shape) < 0.2] = np.nan
    key, begun = jax.random.key(0), time.process_time()
    if method == "gibbs":
        kernel = ImputationNUTS(model)
        state = kernel.init(key, 100, None, (data, False))
        jax.jit(lambda state: kernel.sample(state, (data, False), {})).lower(state).compile()
    else:
        sites = {"variance": 1.0, "range": np.ones(count), "level": np.zeros(count)}
        density = jax.value_and_grad(lambda x: log_density(model, (data, True), {}, x)[0])
        jax.jit(density).lower(sites).compile()
    return time.process_time() - begun


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        print(seconds(sys.argv[1], int(sys.argv[2])))
    else:
        print(row("Program", "1 scene", "20 scenes", "Ratio", header=True))
        for method in ("gibbs", "marginal"):
            one, many = (float(run(__file__, method, count).output) for count in (1, 20))
            print(row(method, f"{one:.1f} s", f"{many:.1f} s", f"{many / one:.2f}"))
