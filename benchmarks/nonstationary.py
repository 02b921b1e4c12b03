"""The cost of K components over that of one stationary covariance, on a 256 x 256 grid.

Usage: python benchmarks/nonstationary.py
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from harness import fastest

import jaxce
from jaxce.operators.builder import grid_operator
from jaxce.solve.system import System
from jaxce.solve.vecchia import Vecchia

GRID, ITERATIONS = jaxce.Grid((256, 256)), 10


def model(count: int) -> jaxce.Covariance:
    """``count`` blended bands, or for 0 the stationary model; with a nugget."""
    if not count:
        return jaxce.Exponential(1.0, 5.0) + jaxce.Nugget(0.01)
    components = [jaxce.Exponential(1.0 + k, 5.0 - k / 2) for k in range(count)]
    bands = np.indices(GRID.shape)[1] * count // GRID.shape[1]
    return jaxce.Nonstationary.from_labels(components, bands, blend=3.0) + jaxce.Nugget(0.01)


@jax.jit
def solve(operator: Any, factor: Vecchia, columns: jax.Array) -> jax.Array:
    """A fixed number of preconditioned iterations."""
    solution, info = System(operator, factor.observed, factor, 0.0, ITERATIONS).solve(columns)
    return solution.sum() / (info.iterations.min() == ITERATIONS)


def main() -> None:
    """Print the ratios."""
    jax.config.update("jax_enable_x64", True)
    random, counts = np.random.default_rng(0), (0, 1, 2, 3, 4)
    observed = random.random(GRID.size) > 0.3
    columns = jax.device_put(random.normal(size=(GRID.size, 1)))
    table = jaxce.find_neighbours(GRID, observed.reshape(GRID.shape)).table
    operators = [eqx.filter_jit(grid_operator)(model(count), GRID) for count in counts]
    # An iteration's cost does not depend on the factor's values, so one factor serves all.
    factor = jax.jit(Vecchia.of)(operators[0], observed, table)
    product = jax.jit(lambda operator, columns: operator.matvec(columns))
    for name, jobs in {
        "solver iteration": [lambda o=o: solve(o, factor, columns) for o in operators],
        "product alone": [lambda o=o: product(o, columns) for o in operators],
    }.items():
        times = fastest(jobs)
        ratios = zip(counts[1:], times[1:] / times[0], strict=True)
        print(f"{name}:", ", ".join(f"K = {count}: {ratio:.2f}" for count, ratio in ratios))


if __name__ == "__main__":
    main()
