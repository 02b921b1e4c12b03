"""The cost of one solver iteration on the Heaton mask, over that of a bare FFT product."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from harness import fastest, row, scene

import jaxce
from jaxce.operators.builder import grid_operator
from jaxce.operators.toeplitz import Toeplitz
from jaxce.solve.system import System
from jaxce.solve.vecchia import Vecchia
from jaxce.thresholds import neighbour_count

COLUMNS, PASSES = 8, 10


@jax.jit
def solve(operator: Toeplitz, factor: Vecchia, columns: jax.Array) -> jax.Array:
    """Preconditioned iterations. The last pass, which checks the residual, costs as one."""
    solution, info = System(operator, factor.observed, factor, 0.0, PASSES - 1).solve(columns)
    return solution.sum() / (info.iterations.min() == PASSES - 1)


@jax.jit
def bare(eigenvalues: jax.Array, field: jax.Array) -> jax.Array:
    """As many products with a circulant, each of one field on the whole torus."""

    def product(_: jax.Array, field: jax.Array) -> jax.Array:
        return jnp.fft.irfftn(eigenvalues * jnp.fft.rfftn(field), field.shape)

    return jax.lax.fori_loop(0, PASSES * COLUMNS, product, field).sum()


def measure(data: np.ndarray, embedding: jaxce.Wrapped | None) -> str:
    """One torus's line."""
    grid, cov, random = (
        jaxce.Grid(data.shape),
        jaxce.Exponential(1.0, 30.0),
        np.random.default_rng(0),
    )
    operator = eqx.filter_jit(grid_operator)(cov, grid, embedding)
    found = jaxce.find_neighbours(grid, data, count=neighbour_count(grid), embedding=embedding)
    factor = jax.jit(Vecchia.of)(operator, np.isfinite(data).ravel(), found.table)
    sizes = (grid.size, COLUMNS), operator.torus
    columns, field = (jax.device_put(random.normal(size=size)) for size in sizes)
    eigenvalues = operator.eigenvalues / operator.eigenvalues.max()
    times = fastest([lambda: solve(operator, factor, columns), lambda: bare(eigenvalues, field)])
    own, product = 1e3 * times / (PASSES * COLUMNS)
    name = "As written" if embedding is None else "`Wrapped(1.25)`"
    torus = " x ".join(map(str, operator.torus))
    return row(name, torus, f"{own:.1f} ms", f"{product:.1f} ms", f"{own / product:.1f}")


def table() -> Iterator[str]:
    """For the covariance as written, and on EM's smaller torus."""
    yield row("Covariance", "Torus", "Iteration", "Bare product", "Ratio", header=True)
    for embedding in (None, jaxce.Wrapped(1.25)):
        with jax.enable_x64(True):
            line = measure(scene("heaton_satellite.nc", "observed"), embedding)
        yield line
