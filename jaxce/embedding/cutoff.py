"""The cutoff embeddings of Gneiting and others, and of Stroud, Stein and Lysen."""

import itertools
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import cast, concrete, float_dtype, open_mesh, safe_sqrt
from jaxce.covariance import Covariance, Nugget, Radial
from jaxce.covariance.base import summands
from jaxce.embedding.base import ExactEmbedding, fold, lags_within
from jaxce.grid import Grid

KINDS = ("sqrt", "quadratic", "plateau")


class JointError(ValueError):
    """The covariance cannot be continued at the grid's diameter."""


class Cutoff(ExactEmbedding):
    """The covariance out to the grid's diameter, then a curve that ends flat. Exact when ``valid``.

    The curve takes over with the covariance's value and slope. Distances are the scaled ``u``, so
    anisotropy is allowed; each term of a sum gets its own curve. The default factor is 3.

    Args:
        kind: "sqrt" is ``b (sqrt(a) - sqrt(u))`` and "quadratic" is ``b (a - u)^2``, both zero
            beyond ``a``. "plateau" is ``c + b (a - u)^2`` and constant beyond ``a``, where ``a``
            is as far as the torus allows, but no farther than for "quadratic".

    Raises:
        ValueError: From ``embed``, for a model that is not a sum of radial families and nuggets,
            that does not fall at the joint, or whose joint lies beyond the torus.

    Example:
        >>> cov, grid = jaxce.Exponential(1.0, 32.0), jaxce.Grid((32, 32))
        >>> bool(jaxce.embed(cov, grid, Cutoff(3.0, kind="plateau")).valid)
        True
    """

    kind: Literal["sqrt", "quadratic", "plateau"] = eqx.field(
        default="plateau", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"Cutoff's kind is one of {', '.join(KINDS)}, not {self.kind!r}.")

    def default_factor(self) -> float:
        return 3.0

    def base(self, cov: Covariance, grid: Grid) -> Array:
        if any(grid.periodic):
            raise ValueError("Cutoff is not defined on a periodic axis. Use Window.")
        lags = lags_within(self.reach(grid), grid)
        table, level = jnp.zeros((), np.float32), jnp.zeros((), np.float32)
        for term in summands(cov):
            if isinstance(term, Nugget):
                table += term.table(lags, grid.spacing)
            elif isinstance(term, Radial):
                values, plateau = self.continued(term, grid, lags)
                table, level = table + values - plateau, level + plateau
            else:
                raise ValueError(
                    "Cutoff is defined only for sums of radial families and nuggets, not for "
                    f"{type(term).__name__}. Use Window, which takes any covariance."
                )
        return fold(table, lags, self.torus(grid)) + level

    def check(self, cov: Covariance, grid: Grid) -> None:
        known = concrete(cov)
        terms = () if known is None or any(grid.periodic) else summands(known)
        for term in (term for term in terms if isinstance(term, Radial)):
            with jax.ensure_compile_time_eval():
                joint = joint_of(cast(term, float_dtype(term)), grid, self.reach(grid))
            if joint.extinct:
                continue
            if not joint.falls:
                raise JointError(
                    f"Cutoff is not defined for {term!r}, which is not positive and falling at "
                    "the grid's diameter. Use Window, which takes any covariance."
                )
            if joint.room <= joint.distance:
                raise JointError(
                    f"Cutoff needs a torus that reaches past the grid's diameter, but "
                    f"{self.torus(grid)} does not. Pass a larger factor, or use Window."
                )

    def continued(self, term: Radial, grid: Grid, lags: list[np.ndarray]) -> tuple[Array, Array]:
        """One family's changed covariance at the lags, and the level at which it ends."""
        u = safe_sqrt(term.squared_distance(open_mesh(term.scaled(lags, grid.spacing))))
        distance, room, value, slope, falls, extinct = joint_of(term, grid, self.reach(grid))
        value, slope = jnp.where(extinct, 1, value), jnp.where(falls & ~extinct, slope, -1)
        level = jnp.zeros_like(value)
        if self.kind == "sqrt":
            curve = jnp.maximum(value + 2 * slope * (safe_sqrt(distance * u) - distance), 0)
        else:
            length = -2 * value / slope
            if self.kind == "plateau":
                length = jnp.where(extinct, length, jnp.minimum(length, room - distance))
                level = value + slope * length / 2
            curve = level + (value - level) * jnp.maximum(1 - (u - distance) / length, 0) ** 2
        inside = u <= distance * (1 + 8 * jnp.finfo(u.dtype).eps)
        values = jnp.where(inside, term.at_distance(u), jnp.where(extinct, 0, curve))
        return jnp.where(extinct | (falls & (room > distance)), values, jnp.nan), level


class Joint(NamedTuple):
    """A family at the grid's diameter. Distances are scaled by its range."""

    distance: Array
    room: Array
    value: Array
    slope: Array
    falls: Array
    extinct: Array


@eqx.filter_jit
def joint_of(term: Radial, grid: Grid, reach: tuple[int, ...]) -> Joint:
    """Where the curve takes over, with the slope from automatic differentiation."""
    corners = np.array(list(itertools.product(*[(1 - n, n - 1) for n in grid.shape])))
    distance = safe_sqrt(term.squared_distance(term.scaled(list(corners.T), grid.spacing)).max())
    # The largest ellipsoid of constant u whose images stay clear of the grid's lags.
    clearance = np.where(np.array(grid.shape) > 1, (np.array(reach) + 1.0) * grid.spacing, 1e15)
    radii = jnp.linalg.norm(term.range_matrix(grid.ndim), axis=1)
    room = jnp.min(clearance.astype(distance.dtype) / radii)
    value, slope = jax.jvp(term.at_distance, (distance,), (jnp.ones_like(distance),))
    extinct = jnp.abs(value) + jnp.abs(slope) <= 1e-15 * term.variance
    return Joint(distance, room, value, slope, (value > 0) & (slope < 0), extinct)
