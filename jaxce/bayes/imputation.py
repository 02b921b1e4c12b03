"""The Gibbs step: a draw of the whole torus given the observed cells and the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import Tree
from jaxce.bayes.scenes import Scene
from jaxce.embedding import Wrapped
from jaxce.measurement.data_covariance import DataCovariance, reads_cells_exactly, simulate_data
from jaxce.operators.torus import TorusMatrix
from jaxce.solve.conjugate_gradient import MAX_ITERATIONS, SolveInfo, default_tolerance
from jaxce.solve.system import System
from jaxce.solve.vecchia import Vecchia

FACTOR_COST = 60.0  # A new Vecchia factor takes about as long as this many solver iterations.
SUSPECTED_WASTE = 0.02  # The share of all iterations that is blamed on an old factor regardless.


def when(condition: Array, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """Return ``function(value)`` if the condition holds, and else ``value``.

    Unlike ``lax.cond``, it also skips the work under ``vmap``, if the condition is false for the
    whole batch.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), function(carry[1])),
        (condition, value),
    )[1]


class Cache(NamedTuple):
    """The part of a solver that can be computed again from the rest, and is never stored."""

    neighbours: Array
    factor: Vecchia
    ready: Array


class Solver(NamedTuple):
    """A preconditioner that lags behind the parameters, and is renewed once that pays.

    Attributes:
        anchor: The ``numbers`` of the matrix for which the factor is made.
        fresh_iterations: The number of iterations that a solve took when the factor was new.
        waste: The iterations beyond that number, summed over the solves since then.
    """

    anchor: Array
    fresh_iterations: Array
    waste: Array
    cache: Cache

    @classmethod
    def empty(cls, scene: Scene, neighbours: Array) -> "Solver":
        """Return a solver that makes its factor at the first solve."""

        def anchor_and_factor() -> tuple[Array, Vecchia]:
            circulant = scene.circulant()
            return circulant.numbers, factorise(scene, circulant, neighbours)

        shapes = jax.eval_shape(anchor_and_factor)
        anchor, factor = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        cache = Cache(neighbours, factor, jnp.asarray(False))
        return cls(anchor, jnp.int32(0), jnp.full((), jnp.inf), cache)

    def prepared(self, scene: Scene, circulant: TorusMatrix, renew: Array) -> "Solver":
        """Return the solver with a factor that is good enough for this circulant."""
        renew |= self.waste > FACTOR_COST
        anchor = jnp.where(renew, circulant.numbers, self.anchor)
        factor = when(
            renew | ~self.cache.ready,
            lambda _: factorise(scene, circulant.with_numbers(anchor), self.cache.neighbours),
            self.cache.factor,
        )
        return Solver(
            anchor,
            jnp.where(renew, 0, self.fresh_iterations),
            jnp.where(renew, 0, self.waste),
            Cache(self.cache.neighbours, factor, jnp.asarray(True)),
        )

    def after(self, iterations: Array) -> "Solver":
        """Return the solver with a solve of this many iterations added to its account of waste."""
        fresh = jnp.where(self.fresh_iterations == 0, iterations, self.fresh_iterations)
        waste = self.waste + jnp.maximum(iterations - fresh, 0) + SUSPECTED_WASTE * iterations
        return self._replace(fresh_iterations=fresh, waste=waste)

    def krige(self, scene: Scene, circulant: TorusMatrix, data: Array) -> tuple[Array, SolveInfo]:
        """Krige sets of data ``(count, ...)`` onto the whole torus, ``(count, *torus)``."""
        measurement = scene.measurement
        observed, dtype = measurement.observed, data.dtype
        # The posterior sharpens as the root of the number of cells, and so must the solves.
        tolerance = jnp.minimum(0.01 / jnp.sqrt(observed.sum()), 1e-4)
        system = System(
            DataCovariance(circulant.on_grid(scene.grid), measurement),
            observed,
            self.cache.factor,
            jnp.maximum(tolerance, default_tolerance(dtype)).astype(dtype),
            jnp.int32(MAX_ITERATIONS),
        )
        weights, info = system.solve(data.reshape(len(data), -1).T)
        on_grid = measurement.transpose(weights).T.reshape(len(data), *scene.grid.shape)
        padded = jax.vmap(scene.pad)(on_grid)
        return circulant.matvec(padded), info.worst()


def factorise(scene: Scene, circulant: TorusMatrix, neighbours: Array) -> Vecchia:
    """Return the Vecchia factor of the scene's data under this matrix."""
    matrix = DataCovariance(circulant.on_grid(scene.grid), scene.measurement)
    return Vecchia.of(matrix, matrix.measurement.observed, neighbours)


def impute(
    key: Array, scene: Scene, circulant: TorusMatrix, solver: Solver
) -> tuple[Array, SolveInfo]:
    """Draw the residual on the whole torus, given the observed cells.

    It is an unconditional draw plus the kriging of that draw's misfit to the data.
    """
    draw = circulant.sample(key)
    simulated = simulate_data(key, scene.measurement, scene.crop(draw).reshape(-1, 1))
    correction, info = solver.krige(scene, circulant, scene.residual.reshape(1, -1) - simulated.T)
    # A solve that broke down is reported, and must not trap the chain in NaN.
    field = draw + jnp.where(jnp.isfinite(info.residual), correction[0], 0)
    if reads_cells_exactly(scene.measurement):
        field = with_observed(scene, field, scene.residual)
    return field, info


def with_observed(scene: Scene, field: Array, values: Array) -> Array:
    """Put ``values``, which lie on the grid, into the observed cells of a field on the torus."""
    return jnp.where(scene.pad(scene.observed), scene.pad(values), field)


def seam_correlation(scene: Scene, circulant: TorusMatrix) -> Array:
    """Estimate the largest correlation that wrapping adds between opposite edges of the grid."""
    wrapped = isinstance(scene.embedding, Wrapped)
    return circulant.seam_correlation(scene.grid) if wrapped else jnp.zeros(())
