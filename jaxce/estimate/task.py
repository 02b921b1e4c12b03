"""What every estimator is given, and what every estimator returns."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import AnyArray, Tree, cast
from jaxce.compilation import staged
from jaxce.embedding import Embedding
from jaxce.estimate.ascent import Ascent, Evaluation, blank_evaluation, inverse_information
from jaxce.estimate.unknowns import Unknowns
from jaxce.grid import Grid
from jaxce.measurement.neighbours import Neighbours
from jaxce.measurement.observations import Observations
from jaxce.operators.builder import grid_operator
from jaxce.protocols import Operator


class Task(eqx.Module):
    """A model and a stack of scenes that share it.

    Attributes:
        reml: Whether the trend is integrated out (REML) and not profiled.
    """

    unknowns: Unknowns
    scenes: Observations
    neighbours: Neighbours
    grid: Grid = eqx.field(static=True)
    embedding: Embedding | None = eqx.field(static=True, default=None)
    reml: bool = eqx.field(static=True, default=False)

    def blank(self) -> Evaluation:
        """Return an evaluation with this task's shapes that is filled with zeros."""
        ordinary = self.scenes.ordinary
        return blank_evaluation(
            len(self.unknowns.slots), len(ordinary), ordinary.shape[1], ordinary.dtype
        )

    def operator(self, x: AnyArray) -> Operator:
        """The covariance matrix at ``x``."""
        return operator_at(self.unknowns, x, self.grid, self.embedding)

    def linearise(self, x: AnyArray) -> tuple[Operator, Operator]:
        """The covariance matrix at ``x``, and its derivatives along a first axis."""
        return linearise(self.unknowns, x, self.grid, self.embedding)


@staged
def operator_at(
    unknowns: Unknowns, x: AnyArray, grid: Grid, embedding: Embedding | None
) -> Operator:
    """Build the covariance matrix at the coordinates ``x``.

    Only this function and ``linearise`` are compiled anew for each family.
    """
    return grid_operator(cast(unknowns.covariance(x), x.dtype), grid, embedding)


@staged
def linearise(
    unknowns: Unknowns, x: AnyArray, grid: Grid, embedding: Embedding | None
) -> tuple[Operator, Operator]:
    """Return the covariance matrix at ``x``, and its derivatives along a first axis."""
    return value_and_tangents(lambda x: operator_at(unknowns, x, grid, embedding), x)


def value_and_tangents(function: Callable[[Array], Tree], x: AnyArray) -> tuple[Tree, Tree]:
    """A function's value, and its derivative by each coordinate along a first axis."""
    directions = jnp.eye(len(x), dtype=x.dtype)
    return jax.vmap(lambda d: jax.jvp(function, (x,), (d,)), out_axes=(None, 0))(directions)


class Estimate(eqx.Module):
    """An estimate in the coordinates of its ``Unknowns``.

    Attributes:
        covariance: The sampling covariance of ``x``.
        noise: Its Monte Carlo covariance.
        coefficients, spread: Per scene, the trend's coefficients and their covariance.
    """

    x: AnyArray
    covariance: AnyArray
    noise: AnyArray
    coefficients: AnyArray
    spread: AnyArray
    iterations: AnyArray | int
    converged: AnyArray | bool

    @classmethod
    def of(cls, state: Ascent) -> "Estimate":
        """Make the estimate from the state in which an ascent ended."""
        best, inverse = state.best, inverse_information(state.best.information)
        noise = inverse @ best.noise @ inverse
        return cls(
            state.x,
            inverse,
            noise,
            best.coefficients,
            best.spread,
            state.iterations,
            state.converged,
        )
