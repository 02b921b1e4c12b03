"""The cutoff embeddings of Gneiting and others, and of Stroud, Stein and Lysen."""

import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, cast, concrete, float_dtype, open_mesh, safe_sqrt
from jaxce.covariance import Covariance, Nugget, Radial
from jaxce.covariance.base import summands
from jaxce.embedding.base import ExactEmbedding, fold, lags_within
from jaxce.grid import Grid

KINDS = ("sqrt", "quadratic", "plateau")


class JointError(ValueError):
    """The error raised when the covariance cannot be continued beyond the grid's diameter."""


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

    def continuation(self, cov: Covariance, grid: Grid) -> "ContinuedCovariance":
        """The changed covariance for this grid and torus."""
        if any(grid.periodic):
            raise ValueError("Cutoff is not defined on a periodic axis. Use Window.")
        for term in summands(cov):
            if not isinstance(term, Radial | Nugget):
                raise ValueError(
                    "Cutoff is defined only for sums of radial families and nuggets, not for "
                    f"{type(term).__name__}. Use Window, which takes any covariance."
                )
        corners = np.array(list(itertools.product(*[(1 - n, n - 1) for n in grid.shape])))
        clearance = (np.array(self.reach(grid)) + 1.0) * grid.spacing
        clearance = np.where(np.array(grid.shape) > 1, clearance, 1e15)
        return ContinuedCovariance(cov, (corners * grid.spacing).T, clearance, self.kind)

    def base(self, cov: Covariance, grid: Grid) -> Array:
        lags = lags_within(self.reach(grid), grid)
        changed = cast(self.continuation(cov, grid), float_dtype(cov))
        table, level = changed.split(open_mesh(cov.lags_in_units(lags, grid.spacing)))
        return fold(table, lags, self.torus(grid)) + level

    def check(self, cov: Covariance, grid: Grid) -> None:
        known = concrete(cov)
        if known is None:
            return
        changed = self.continuation(known, grid)
        for term in (term for term in summands(known) if isinstance(term, Radial)):
            with jax.core.eval_context():
                joint = joint_of(term, changed.corners, changed.clearance)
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


class Joint(NamedTuple):
    """The point at the grid's diameter where a curve takes over from a family's covariance.

    ``distance`` is that diameter and ``room`` the farthest that the curve may reach, both scaled by
    the range. ``value`` and ``slope`` are the covariance's there. ``falls`` says whether it is
    positive and falling, and ``extinct`` whether it has died out.
    """

    distance: Array
    room: Array
    value: Array
    slope: Array
    falls: Array
    extinct: Array


@eqx.filter_jit
def joint_of(term: Radial, corners: AnyArray, clearance: AnyArray) -> Joint:
    """Find the joint of one family, with the slope from automatic differentiation."""
    distance = safe_sqrt(term.squared_distance(list(corners)).max())
    # The largest ellipsoid of constant u whose images stay clear of the grid's lags.
    room = jnp.min(clearance / jnp.linalg.norm(term.range_matrix(len(corners)), axis=1))
    value, slope = jax.jvp(term.at_distance, (distance,), (jnp.ones_like(distance),))
    extinct = jnp.abs(value) + jnp.abs(slope) <= 1e-15 * term.variance
    return Joint(distance, room, value, slope, (value > 0) & (slope < 0), extinct)


class ContinuedCovariance(eqx.Module):
    """A model with each family continued beyond the grid's diameter.

    Attributes:
        corners: The grid's longest lags, ``(d, 2^d)``.
        clearance: Per axis, the lag at which the changed covariance must have ended.
    """

    cov: Covariance
    corners: AnyArray
    clearance: AnyArray
    kind: str = eqx.field(static=True)

    def on_mesh(self, lags: Sequence[Array]) -> Array:
        """Return the covariance's height above the plateau, from one array of lags per axis."""
        return self.split(lags)[0]

    def split(self, lags: Sequence[Array]) -> tuple[Array, Array]:
        """Return the covariance's height above the plateau at these lags, and the plateau."""
        height, plateau = jnp.zeros((), np.float32), jnp.zeros((), np.float32)
        for term in summands(self.cov):
            if isinstance(term, Radial):
                values, level = self.curve(term, lags)
                height, plateau = height + values - level, plateau + level
            else:
                height += term.on_mesh(lags)
        return height, plateau

    def curve(self, term: Radial, lags: Sequence[Array]) -> tuple[Array, Array]:
        """One family's changed covariance at the lags, and the level at which it ends."""
        u = safe_sqrt(term.squared_distance(lags))
        distance, room, value, slope, falls, extinct = joint_of(term, self.corners, self.clearance)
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
