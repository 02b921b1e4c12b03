"""The covariance matrix of scattered points, and its sampler.

Some points are *roots*, whose joint law is exact: the cells of a lattice, by FFT, or else the first
points from coarse to fine, by their dense matrix. The others descend from them, each by a
regression on its nearest earlier points. That is Vecchia's model for the field without its noise.
A few thousand points are all roots.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray, concrete, safe_sqrt
from jaxce.compilation import compiled
from jaxce.covariance import Covariance
from jaxce.embedding.circulant import normal
from jaxce.grid import Grid
from jaxce.layered.across import Across
from jaxce.layered.band_trend import band_axis_of
from jaxce.protocols import Multiplier, Sampler
from jaxce.scattered.descent import Descent, Schedule
from jaxce.scattered.entries import PointEntries
from jaxce.scattered.search import nearest_earlier, order_of, views_of
from jaxce.scattered.sites import Sites, group_numbers, places_in_groups


class Ancestry(eqx.Module):
    """Which points are roots, and from which the others descend. The host finds it.

    Attributes:
        roots: Their numbers, as floats for the reason given in ``Schedule``.
        field: The other points, if there are any.
        shared_noise: All points, each after the other bands of its site, if bands may share noise.
        lattice: The grid whose cells the roots are, if they are not dense.
    """

    roots: AnyArray
    field: Schedule | None
    shared_noise: Schedule | None
    lattice: Grid | None = eqx.field(static=True)

    @classmethod
    def of(cls, cov: Covariance, sites: Sites, lattice: Grid | None = None) -> "Ancestry":
        """Plan for this model. With a ``lattice``, the first points must be its cells."""
        roots, field = np.arange(len(sites) if lattice is None else lattice.size), None
        if len(sites) > (thresholds.DENSE_POINTS if lattice is None else lattice.size):
            views, is_root = views_of(cov, sites), np.zeros(len(sites), bool)
            if lattice is None:
                roots, others = np.split(order_of(views, ~is_root), [thresholds.DENSE_ROOTS])
            else:
                others = order_of(views, np.arange(len(sites)) >= lattice.size)
            is_root[roots] = True
            count = thresholds.parent_count(len(sites), sites.grid.ndim)
            order = np.concatenate([roots, others])
            table = nearest_earlier(cov.without_noise(), sites, views, order, count, is_root)
            field = Schedule.of(table, others)
        noise = bands_of_each_site(cov, sites) if cov.layer_axes and cov.noise_terms() else None
        return cls(roots.astype(float), field, noise, lattice)

    def with_half_the_neighbours(self) -> "Ancestry":
        """Return a rougher plan of the same shapes, which shows how much the neighbours matter."""
        return replace(self, field=self.field and self.field.with_half_the_neighbours())


def bands_of_each_site(cov: Covariance, sites: Sites) -> Schedule:
    """Let each point follow the earlier ones that differ from it in their band alone."""
    positions, repeats = np.array(concrete(sites.positions)), concrete(sites.repeats)
    if (axis := band_axis_of(cov, sites.grid.ndim)) is not None:
        positions[:, axis] = 0
    groups = group_numbers(np.column_stack([positions, np.asarray(repeats)]))
    places, members = places_in_groups(groups), np.argsort(groups, kind="stable")
    own, steps = np.argsort(members)[:, None], np.arange(1, max(places.max(), 1) + 1)
    table = members[np.where(steps <= places[:, None], own - steps, own)]
    return Schedule.of(table, np.argsort(places, kind="stable"))


class DenseMatrix(eqx.Module):
    """A matrix that is stored whole."""

    matrix: Array

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns of shape ``(size, count)``."""
        return jnp.matmul(self.matrix, columns, precision="highest")


class DenseSampler(eqx.Module):
    """The sampler of a matrix, given its ``root``."""

    root: Array

    def sample(self, key: Array, num: int) -> Array:
        """Draw independent vectors, with shape ``(num, size)``."""
        noise = normal(key, (num, len(self.root)), self.root.dtype)
        return jnp.matmul(noise, self.root.T, precision="highest")


class Pieces(eqx.Module):
    """What both the operator and the sampler are made of.

    Attributes:
        among_roots: The field's matrix among dense roots; None for a lattice, or without a field.
    """

    entries: PointEntries
    roots: Array
    among_roots: Array | None
    field: Descent | None
    shared_noise: Descent | None


@compiled
def pieces_of(cov: Covariance, sites: Sites, ancestry: Ancestry) -> Pieces:
    """Compute the dense matrix and the regressions, in one program."""
    entries, roots = PointEntries.of(cov, sites), jnp.asarray(ancestry.roots).astype(jnp.int32)
    matrix = field = noise = None
    if entries.field is not None and ancestry.lattice is None:
        matrix = entries.of_field().block(roots)
    if entries.field is not None and ancestry.field is not None:
        field = Descent.of(entries.of_field(), ancestry.field, len(sites))
    if entries.shared_noise is not None and ancestry.shared_noise is not None:
        noise = Descent.of(entries.of_shared_noise(), ancestry.shared_noise, len(sites))
    return Pieces(entries, roots, matrix, field, noise)


@compiled
def root_of(matrix: Array) -> Array:
    """Return a matrix ``S`` with ``S S'`` equal to this one, which may be singular."""
    return Across(matrix, None).root()


class PointOperator(eqx.Module):
    """The covariance matrix of the points.

    Its entries are those of the model's formula. They only precondition, and guide Monte Carlo
    estimates, so they need not be quite those of its products.

    Attributes:
        of_roots: The field's matrix among the roots, if the model has a field.
    """

    pieces: Pieces
    of_roots: Multiplier | None

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among point numbers of shape ``(..., m)``."""
        return self.pieces.entries.block(cells)

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns of shape ``(points, count)``."""
        roots, field, noise = self.pieces.roots, self.pieces.field, self.pieces.shared_noise
        total = self.pieces.entries.nugget * columns
        if noise is not None:
            total += noise.descend(noise.variance[:, None] * noise.ascend(columns))
        if self.of_roots is None:
            return total
        if field is None:
            return total + self.of_roots.matvec(columns)
        gathered = field.ascend(columns)
        remainders = field.variance[:, None] * gathered
        return total + field.descend(
            remainders.at[roots].add(self.of_roots.matvec(gathered[roots]))
        )


class PointSampler(eqx.Module):
    """The sampler whose draws have the covariance of ``PointOperator``'s products."""

    pieces: Pieces
    of_roots: Sampler | None

    def sample(self, key: Array, num: int) -> Array:
        """Draw independent values at all points, with shape ``(num, points)``."""
        entries, field, noise = self.pieces.entries, self.pieces.field, self.pieces.shared_noise
        keys, points = jax.random.split(key, 4), len(entries.places)

        def white(key: Array, variance: Array) -> Array:
            sd = jnp.broadcast_to(safe_sqrt(variance), (points,))
            return sd[:, None] * normal(key, (points, num), sd.dtype)

        total = white(keys[0], entries.nugget)
        if noise is not None:
            total += noise.descend(white(keys[1], noise.variance))
        if self.of_roots is not None:
            values = self.of_roots.sample(keys[2], num).reshape(num, -1).T
            if field is not None:
                values = field.descend(
                    white(keys[3], field.variance).at[self.pieces.roots].add(values)
                )
            total += values
        return total.T
