"""The covariances between points, from the model's formula at their true lags."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import float_dtype
from jaxce.covariance import Covariance, Matern, Radial, Sum
from jaxce.covariance.base import summands
from jaxce.covariance.interpolation import evaluate_pieces, fit_pieces
from jaxce.covariance.matern import matern_correlation
from jaxce.embedding.host import is_pointwise
from jaxce.grid import Grid
from jaxce.layered.across import matrix_among
from jaxce.layered.coregional import is_band_model
from jaxce.layered.separable import layered_products
from jaxce.operators.convolution import look_up
from jaxce.scattered.sites import Sites
from jaxce.solve.regression import take

# The scaled distances between which a Matern is tabulated. It has died out at the second.
NEAREST, FARTHEST = 1e-10, 100.0
SMALL_BLOCK = 128


def from_table(table: Array, u: Array) -> Array:
    """Evaluate polynomials in ``log u`` that were fitted from ``NEAREST`` to ``FARTHEST``."""
    logarithm = jnp.log(jnp.clip(u, NEAREST, FARTHEST))
    return evaluate_pieces(table, logarithm, math.log(NEAREST), math.log(FARTHEST))


@jax.custom_jvp
def tabulated_correlation(u: Array, smoothness: Array, tables: Array) -> Array:
    """Look up the correlation in the first of the ``tables``; the second has its slope."""
    return from_table(tables[0], u)


@tabulated_correlation.defjvp
def tabulated_correlation_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Look up both slopes once, however many derivatives are taken."""
    u, _, tables = primals
    value, in_distance = jax.jvp(lambda u: from_table(tables[0], u), (u,), (jnp.ones_like(u),))
    return value, in_distance * tangents[0] + from_table(tables[1], u) * tangents[1]


class TabulatedMatern(Radial):
    """A Matern whose polynomials are fitted once, since its entries are read in small parts."""

    smoothness: Any = None
    tables: Any = None

    @classmethod
    def of(cls, family: Matern) -> "TabulatedMatern":
        """Fit the polynomials of the correlation, and of its slope in the smoothness."""
        smoothness = jnp.asarray(family.smoothness, float_dtype(family))
        ends = jnp.log(jnp.array([NEAREST, FARTHEST], smoothness.dtype))
        fit = functools.partial(fit_pieces, matern_correlation, *ends)
        tables = jax.jvp(fit, (jax.lax.stop_gradient(smoothness),), (jnp.ones_like(smoothness),))
        shape = {name: getattr(family, name) for name in ("variance", "range", "angle")}
        return cls(1.0, 1.0).with_fields(**shape, smoothness=smoothness, tables=jnp.stack(tables))

    def correlation(self, u: Array) -> Array:
        return tabulated_correlation(u, self.smoothness, self.tables)


def check_formula(cov: Covariance) -> None:
    """Refuse a model whose covariances are known only on a lattice."""
    plain = [term for term in summands(cov) if not term.layer_axes]
    parts = plain + [within for _, within in layered_products(cov, cov.layer_axes)]
    lacking = [part.kind_name for part in parts if not part.has_formula]
    lacking += [type(family).__name__ for family in cov.families() if not is_pointwise(family)]
    if lacking:
        raise ValueError(
            f"A {lacking[0]} is defined only on the cells of a grid, and not at points between "
            "them. Use a family with a formula, such as Matern."
        )


def split_noise(cov: Covariance) -> tuple[Covariance | None, Covariance | None, Array]:
    """Split a model into its field, the noise that a site's bands share, and its nuggets' sum."""
    dtype = float_dtype(cov)
    white = [term.white_variance(dtype) for term in summands(cov) if term.is_white]
    nugget, others = sum(white, jnp.zeros((), dtype)), [t for t in summands(cov) if not t.is_white]
    shared = [noise for term in others if term.layer_axes for noise in term.noise_terms()]
    if not shared:
        return Sum.of(*others) if others else None, None, nugget
    return Sum.of(*others).without_noise(), Sum.of(*shared), nugget


def tabulated(cov: Covariance | None) -> Covariance | None:
    """Return the model with each Matern replaced by its table."""
    if cov is None:
        return None
    families = [TabulatedMatern.of(f) if type(f) is Matern else f for f in cov.families()]
    return cov.with_families(iter(families))


def with_half_angles(sites: Sites) -> Array:
    """Return the positions, and after them the sine and the cosine of half of each closed axis."""
    positions, grid = jnp.asarray(sites.positions), sites.grid
    angles = [math.pi / grid.extent[a] * positions[:, a] for a in np.flatnonzero(grid.periodic)]
    return jnp.column_stack([positions, *(f(x) for x in angles for f in (jnp.sin, jnp.cos))])


def lags_between(first: Sequence[Array], second: Sequence[Array], grid: Grid) -> list[Array]:
    """Return the lags between the columns of ``with_half_angles``; on a closed axis, the chord."""
    lags = [first[axis] - second[axis] for axis in range(grid.ndim)]
    for number, axis in enumerate(np.flatnonzero(grid.periodic)):
        (sin_a, cos_a), (sin_b, cos_b) = (x[grid.ndim + 2 * number :][:2] for x in (first, second))
        chord = grid.extent[axis] / math.pi * (sin_a * cos_b - cos_a * sin_b)
        shorter_way = jnp.where(cos_a * cos_b + sin_a * sin_b < 0, -chord, chord)
        lags[axis] = jnp.where(lags[axis] == 0, 0, shorter_way)
    return lags


def formula_between(
    cov: Covariance, first: Sequence[Array], second: Sequence[Array], grid: Grid, layers: int
) -> Array:
    """Evaluate a model between points, given as ``lags_between`` takes them."""
    lags = lags_between(first, second, grid)
    values = [term.on_mesh(lags) for term in summands(cov) if not term.layer_axes]
    for across, within in layered_products(cov, layers):
        value = within.on_mesh(lags[layers:])
        for axis, bands in enumerate(grid.shape[:layers]):
            if axis not in across:
                value = jnp.where(lags[axis] == 0, value, 0)
            elif is_band_model(across[axis]):
                places = (first[axis] * bands + second[axis]).astype(jnp.int32)
                value *= look_up(matrix_among(across[axis], np.arange(bands)), places)
            else:
                value *= across[axis].on_mesh([lags[axis]])
        values.append(value)
    return sum(values[1:], values[0])


class PointEntries(eqx.Module):
    """The covariance matrix of some points, known by its entries alone.

    Two data at one place each have a nugget of their own. Noise that bands share goes with the
    first datum of each band at a place, then with the second, and so on.

    Attributes:
        field, shared_noise, nugget: The parts that ``split_noise`` gives.
        places: The points' positions, ``with_half_angles``.
        repeats, grid: Those of their ``Sites``.
        layers: The number of axes that hold dates or bands.
    """

    field: Covariance | None
    shared_noise: Covariance | None
    nugget: Array
    places: Array
    repeats: Array
    grid: Grid = eqx.field(static=True)
    layers: int = eqx.field(static=True)

    @classmethod
    def of(cls, cov: Covariance, sites: Sites) -> "PointEntries":
        """Prepare the model for many look-ups."""
        field, shared, nugget = split_noise(cov)
        located = with_half_angles(sites), jnp.asarray(sites.repeats), sites.grid
        return cls(tabulated(field), tabulated(shared), nugget, *located, cov.layer_axes)

    def of_field(self) -> "PointEntries":
        """Return the entries of the field, without any noise."""
        return replace(self, shared_noise=None, nugget=0 * self.nugget)

    def of_shared_noise(self) -> "PointEntries":
        """Return the entries of the noise that bands share."""
        return replace(self, field=None, nugget=0 * self.nugget)

    def between(self, first: Array, second: Array) -> Array:
        """Return the covariances between the points of these numbers; the arrays broadcast."""
        places, repeats = jax.lax.stop_gradient((self.places, self.repeats))
        a, b = (jnp.unstack(take(places, own), axis=-1) for own in (first, second))
        entries = jnp.where(first == second, self.nugget, 0)
        if self.field is not None:
            entries += formula_between(self.field, a, b, self.grid, self.layers)
        if self.shared_noise is not None:
            together = look_up(repeats, first) == look_up(repeats, second)
            entries += together * formula_between(self.shared_noise, a, b, self.grid, self.layers)
        return entries

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among point numbers of shape ``(..., m)``."""
        size = cells.shape[-1]
        if not 1 < size <= SMALL_BLOCK:
            return self.between(cells[..., :, None], cells[..., None, :])
        # The formula costs far more than a look-up, so each pair is evaluated only once.
        first, second = np.triu_indices(size)
        places = np.zeros((size, size), np.int32)
        places[first, second] = places[second, first] = np.arange(len(first))
        half = self.between(cells[..., first], cells[..., second])
        return half[..., places]
