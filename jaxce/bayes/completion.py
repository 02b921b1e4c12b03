"""The likelihood of the completed torus, as the parameters move away from where it was drawn.

The unobserved cells may be shifted by any fixed linear function of the residual at the observed
ones: the posterior stays the same. But only if they follow the mean as the field itself would can
the mean move freely. A constant follows as a constant. Any other mean follows by kriging.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.bayes.imputation import Solver, with_observed
from jaxce.bayes.statements import Statement
from jaxce.bayes.target import Target
from jaxce.embedding import Circulant
from jaxce.embedding.circulant import periodogram

MAX_DIRECTIONS = 32
PROBE_STEP = 0.1


def count_directions(target: Target, name: str) -> int:
    """In how many ways the sites can change the residual; 0 if at most by a constant."""

    def varying(statement: Statement) -> tuple:
        return statement.data, (statement.mean if statement.mean.size > 1 else ())

    sites = target.sites_behind(lambda run: varying(run.statements[name]))
    if sites:
        sites = target.sites_behind(lambda run: run.statements[name].residual)
    return min(sum(math.prod(target.shapes[site]) for site in sites), MAX_DIRECTIONS)


class Directions(NamedTuple):
    """The ways in which the mean changes, and how the unobserved cells follow.

    Attributes:
        basis: Orthonormal on the observed cells, ``(count, *grid)``.
        continued: Its kriging, ``(count, *torus)``.
    """

    basis: Array
    continued: Array

    @classmethod
    def empty(cls, statement: Statement, count: int) -> "Directions":
        """Zeros of the right shapes."""
        count = min(count, statement.grid.size)
        return cls(jnp.zeros((count, *statement.grid.shape)), jnp.zeros((count, *statement.torus)))

    def probed(
        self, target: Target, name: str, position: Array, circulant: Circulant, solver: Solver
    ) -> "Directions":
        """From small random moves of the sites, which span a regression's design exactly."""
        statement = target(position).statements[name]
        moves = PROBE_STEP * jax.random.normal(jax.random.key(0), (len(self.basis), target.size))
        moved = jax.lax.map(lambda move: target(position + move).statements[name].residual, moves)
        changes = jnp.nan_to_num(moved - statement.residual, posinf=0, neginf=0)
        basis = jnp.linalg.qr(changes.reshape(len(moves), -1).T)[0].T.reshape(changes.shape)
        continued, info = solver.krige(statement, circulant, basis)
        return Directions(basis, jnp.where(jnp.isfinite(info.residual), continued, 0))


class Completed(NamedTuple):
    """The imputed residual on the torus, with the statement at which it was drawn.

    Attributes:
        level: The residual's average.
    """

    statement: Statement
    field: Array
    directions: Directions
    periodogram: Array
    level: Array

    @classmethod
    def of(cls, statement: Statement, field: Array, directions: Directions) -> "Completed":
        """Transform the field once."""
        return cls(statement, field, directions, periodogram(field, field.shape), field.mean())

    def power(self, moved: Statement) -> Array:
        """The periodogram at other parameters. It takes no FFT where the mean allows."""
        basis, continued = self.directions
        if len(basis):
            change = jnp.tensordot(basis, moved.residual - self.statement.residual, moved.grid.ndim)
            followed = self.field + jnp.tensordot(change, continued, 1)
            return periodogram(with_observed(moved, followed, moved.residual), moved.torus)
        if moved.mean.size > 1:
            return self.periodogram
        level = self.level - jnp.sum(moved.mean - self.statement.mean)
        return self.periodogram.at[(0,) * moved.grid.ndim].set(self.field.size * level**2)
