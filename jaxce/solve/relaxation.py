"""Damped iteration towards a fixed point, and the linear solve that differentiates one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import Tree
from jaxce.solve.conjugate_gradient import SolveInfo, quotient

MOST_STEPS = 300
FIRST_SHARE, LEAST_SHARE = 0.7, 0.02  # Of the way that a step goes.
BOLD_STEPS = 20  # Later steps are ever shorter, which ends most cycles.
PATIENCE = 5  # After so many steps without a new least residual, rounding is taken to be the cause.


class Limits(NamedTuple):
    """The residual to ``aim`` for, and one that is ``enough`` if it no longer falls."""

    aim: float
    enough: float


class Progress(NamedTuple):
    """The state of ``relax``. ``idle`` counts the steps since the ``least`` residual."""

    state: Any
    residual: Array
    share: Array
    least: Array
    idle: Array
    steps: Array


def relax(
    step: Callable[[Tree, Array], tuple[Tree, Array]], start: Tree, like: Array, limits: Limits
) -> tuple[Tree, SolveInfo]:
    """Repeat ``step(state, share)`` until the norm of its residual is within the limits.

    It must go that share of the way to the last proposal, and return the new state with its
    residual, an array ``like`` the given one. The share falls while the residual swings to and fro.
    """

    def goes_on(now: Progress) -> Array:
        size = jnp.linalg.norm(now.residual)
        stalled = (now.idle >= PATIENCE) & (size <= limits.enough)
        return (now.steps == 0) | ((size > limits.aim) & ~stalled & (now.steps < MOST_STEPS))

    def advance(now: Progress) -> Progress:
        state, residual = step(now.state, now.share)
        size = jnp.linalg.norm(residual)
        # If a step leaves this part of the residual, one of share / (1 - part) would leave none.
        part = quotient(jnp.vdot(residual, now.residual), jnp.vdot(now.residual, now.residual))
        most = BOLD_STEPS / jnp.maximum(now.steps, BOLD_STEPS).astype(size.dtype)
        share = jnp.clip(now.share / (1 - jnp.clip(part, -1, 0.2)), LEAST_SHARE, most)
        idle = jnp.where(size < now.least, 0, now.idle + 1)
        return Progress(state, residual, share, jnp.minimum(size, now.least), idle, now.steps + 1)

    share, least = (jnp.asarray(x, like.dtype) for x in (FIRST_SHARE, jnp.inf))
    first = Progress(start, jnp.zeros_like(like), share, least, jnp.int32(0), jnp.int32(0))
    last = jax.lax.while_loop(goes_on, advance, first)
    size = jnp.linalg.norm(last.residual)
    return last.state, SolveInfo(last.steps, size, size <= limits.enough)


def fixed_point_change(slope: Callable[[Array], Array], push: Array, limits: Limits) -> Array:
    """Solve ``x = slope(x) + push`` for a linear ``slope``. The result is NaN if that fails.

    It can be transposed, so it serves reverse mode too.
    """
    solve = functools.partial(solve_by_relaxing, limits=limits)
    return jax.lax.custom_linear_solve(lambda x: x - slope(x), push, solve, solve)


def solve_by_relaxing(matvec: Callable[[Array], Array], side: Array, limits: Limits) -> Array:
    """Solve a system whose matrix is near the identity, to a relative residual."""
    size = jnp.linalg.norm(side)
    unit = side / jnp.where(size > 0, size, 1)

    def step(state: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], Array]:
        solution = state[0] + share * state[1]
        residual = unit - matvec(solution)
        return (solution, residual), residual

    (solution, _), info = relax(step, (jnp.zeros_like(unit), unit), unit, limits)
    return solution * jnp.where(info.converged, size, jnp.nan)
