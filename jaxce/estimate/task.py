"""What every estimator is given, and what every estimator returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import cast
from jaxce.compilation import staged
from jaxce.embedding import Embedding
from jaxce.estimate.ascent import Ascent, Evaluation, blank_evaluation, inverse_information
from jaxce.estimate.unknowns import Unknowns
from jaxce.grid import Grid
from jaxce.measurement.observations import Observations
from jaxce.operators.protocols import Operator
from jaxce.operators.toeplitz import grid_operator
from jaxce.solve.preconditioners import Neighbours


class Task(eqx.Module):
    """A model and a stack of scenes that share it.

    Attributes:
        restricted: Whether the trend is integrated out (REML) and not profiled.
    """

    unknowns: Unknowns
    scenes: Observations
    neighbours: Neighbours
    grid: Grid = eqx.field(static=True)
    embedding: Embedding | None = eqx.field(static=True, default=None)
    restricted: bool = eqx.field(static=True, default=False)

    def blank(self) -> Evaluation:
        """Zeros in the shape of an evaluation."""
        ordinary = self.scenes.ordinary
        return blank_evaluation(
            len(self.unknowns.slots), len(ordinary), ordinary.shape[1], ordinary.dtype
        )

    def operator(self, x: Any) -> Operator:
        """The covariance matrix at ``x``."""
        return operator_at(self.unknowns, x, self.grid, self.embedding)

    def linearised(self, x: Any) -> tuple[Operator, Operator]:
        """The covariance matrix at ``x``, and its derivatives along a first axis."""
        return linearised(self.unknowns, x, self.grid, self.embedding)


@staged
def operator_at(unknowns: Unknowns, x: Array, grid: Grid, embedding: Embedding | None) -> Operator:
    """With ``linearised``, the only compiled step that knows the family."""
    return grid_operator(cast(unknowns.covariance(x), x.dtype), grid, embedding)


@staged
def linearised(
    unknowns: Unknowns, x: Array, grid: Grid, embedding: Embedding | None
) -> tuple[Operator, Operator]:
    """``operator_at`` and its derivatives."""
    return pushed_forward(lambda x: operator_at(unknowns, x, grid, embedding), x)


def pushed_forward(function: Any, x: Array) -> tuple[Any, Any]:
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

    x: Any
    covariance: Any
    noise: Any
    coefficients: Any
    spread: Any
    iterations: Any
    converged: Any

    @classmethod
    def of(cls, state: Ascent) -> "Estimate":
        """Where an ascent ended."""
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
