"""What every estimator is given, and what every estimator returns."""

import functools
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, Tree, cast, is_traced
from jaxce.compilation import staged
from jaxce.embedding import Embedding
from jaxce.estimate.ascent import Ascent, Evaluation, blank_evaluation, inverse_information
from jaxce.estimate.unknowns import Unknowns
from jaxce.grid import Grid
from jaxce.measurement.canvas import Canvas, with_idle_terms
from jaxce.measurement.cells import Cells
from jaxce.measurement.neighbours import Neighbours
from jaxce.measurement.observations import Observations
from jaxce.operators.builder import grid_operator
from jaxce.operators.tabulation import (
    can_tabulate,
    half_of_the_lags,
    in_tiles,
    needed_reach,
    stack_from_halves,
    tabulated_operator,
    toeplitz_from_half,
)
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

    @property
    def is_tabulated(self) -> bool:
        """Whether the host can put the matrices together, at coordinates that are not traced."""
        dtype, unknowns = self.scenes.columns.dtype, self.unknowns
        on_host = not is_traced((unknowns, self.scenes))
        return on_host and can_tabulate(unknowns.template, self.grid, self.embedding, dtype)

    def with_products(self, x: AnyArray) -> "Task":
        """Return the task with a matrix that can multiply, and that suits the model at ``x``."""
        template = self.unknowns.template
        ready = template.with_products(self.unknowns.covariance(x))
        return (
            self
            if ready is template
            else replace(self, unknowns=replace(self.unknowns, template=ready))
        )

    def operator(self, x: AnyArray) -> Operator:
        """The covariance matrix at ``x``."""
        if self.is_tabulated and not is_traced(x):
            return tabulated_operator(self.unknowns.covariance(x), self.grid)
        return operator_at(self.unknowns, x, self.grid, self.embedding)

    def linearise(self, x: AnyArray, entries: bool = True) -> tuple[Operator, Operator]:
        """The covariance matrix at ``x``, and its derivatives along a first axis.

        Without ``entries`` the derivatives may only be multiplied with, which takes less memory.
        """
        if not self.is_tabulated or is_traced(x):
            return linearise(self.unknowns, x, self.grid, self.embedding)
        shape, reach = self.grid.shape, needed_reach(self.unknowns.covariance(x), self.grid)
        own, *slopes = formula_at(self.unknowns, x, half_of_the_lags(reach, self.grid.spacing))
        return toeplitz_from_half(own, reach, shape), stack_from_halves(
            slopes, reach, shape, entries
        )


def canvas_for(task: Task, signs: Array) -> Canvas:
    """Return the grid of standard size for a small task, if the host can move it and its probes."""
    on_host = task.is_tabulated and not is_traced(signs)
    return Canvas.around(task.grid, on_host and isinstance(task.scenes.measurement, Cells))


def on_canvas(
    canvas: Canvas, task: Task, signs: Array, idle_terms: bool = False
) -> tuple[Task, Array]:
    """Move a task and its probes ``(scenes, cells, probes)`` to the canvas.

    With ``idle_terms``, tasks with different trends share their programs there too.
    """
    if canvas.grid is task.grid:
        return task, signs
    scenes = with_idle_terms(task.scenes) if idle_terms else task.scenes
    scenes, neighbours = canvas.observations(scenes), canvas.neighbours(task.neighbours)
    moved = replace(task, scenes=scenes, neighbours=neighbours, grid=canvas.grid)
    return moved, jax.device_put(canvas.spread(signs, -2))


@staged
def formula_on_tile(unknowns: Unknowns, x: AnyArray, lags: AnyArray) -> Array:
    """Compute ``formula_at`` for one tile of lags."""
    values, slopes = value_and_tangents(
        lambda x: cast(unknowns.covariance(x), x.dtype).on_mesh(list(lags)), x
    )
    return jnp.concatenate([values[None], slopes])


def formula_at(unknowns: Unknowns, x: AnyArray, lags: np.ndarray) -> np.ndarray:
    """Return the covariances at ``lags``, ``(d, count)``, and below them their derivatives."""
    return in_tiles(functools.partial(formula_on_tile, unknowns, x), lags)


@staged
def operator_at(
    unknowns: Unknowns, x: AnyArray, grid: Grid, embedding: Embedding | None
) -> Operator:
    """Build the covariance matrix at the coordinates ``x``, in one program."""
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
