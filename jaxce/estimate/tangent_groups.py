"""An operator's derivatives in groups, so that those of a stack's many parameters stay cheap.

Each parameter of a layered model moves one small part of its operator, such as one matrix across
the layers. Treated as if it moved all parts, it would cost ten times the time and the memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, cast
from jaxce.compilation import staged
from jaxce.covariance import Covariance
from jaxce.estimate.unknowns import Unknowns
from jaxce.grid import Grid
from jaxce.layered.across import Across
from jaxce.operators.builder import OperatorBuilder
from jaxce.operators.listed import ListedLags
from jaxce.operators.tabulation import has_formula
from jaxce.protocols import Operator


class TangentGroups(eqx.Module):
    """An operator's derivatives in its coordinates.

    Attributes:
        groups: Derivatives along a first axis, with None for the arrays that they do not move.
        coordinates: The number of the coordinate of each derivative, through all groups. One that
            occurs several times has their sum.
    """

    groups: tuple[Operator, ...]
    coordinates: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def whole(cls, tangents: Operator) -> "TangentGroups":
        """Take derivatives in all coordinates, along a first axis, as one group."""
        return cls((tangents,), tuple(range(len(jax.tree.leaves(tangents)[0]))))

    @classmethod
    def sparse(cls, parts: Sequence[tuple[Operator, Sequence[int]]]) -> "TangentGroups":
        """Group derivatives, each with their coordinates, by the arrays that they really move."""
        groups, coordinates = [], []
        for tangents, numbers in parts:
            leaves, structure = jax.tree.flatten(jax.device_get(tangents))
            moved = np.array([leaf.reshape(len(leaf), -1).any(axis=1) for leaf in leaves]).T
            moved[~moved.any(axis=1), 0] = True
            patterns, kinds = np.unique(moved, axis=0, return_inverse=True)
            for kind, pattern in enumerate(patterns):
                pairs = zip(leaves, pattern, strict=True)
                groups.append(
                    jax.tree.unflatten(
                        structure, [x[kinds == kind] if own else None for x, own in pairs]
                    )
                )
                coordinates += np.array(numbers)[kinds == kind].tolist()
        return cls(jax.device_put(tuple(groups)), tuple(coordinates))

    def slopes(self, function: Callable[[Operator], Array], operator: Operator) -> Array:
        """Return the derivatives of a function of the operator, with the coordinates as axis 1."""

        def along(tangent: Operator) -> Array:
            return eqx.filter_jvp(function, (operator,), (tangent,))[1]

        return jnp.concatenate([jax.vmap(along, out_axes=1)(group) for group in self.groups], 1)

    def by_coordinate(self, slopes: Array) -> Array:
        """Put results of ``slopes``, ``(rows, derivatives, ...)``, in the coordinates' order."""
        if self.coordinates == tuple(range(len(self.coordinates))):
            return slopes
        shape = (len(slopes), max(self.coordinates) + 1, *slopes.shape[2:])
        return jnp.zeros_like(slopes, shape=shape).at[:, np.array(self.coordinates)].add(slopes)


class SiteLags(eqx.Module):
    """The lags ``(d, count)`` among the sites that some rows use, indexed as in ``ListedLags``."""

    lags: Array
    places: Array
    numbers: Array


@dataclass(frozen=True)
class ListingBuilder(OperatorBuilder):
    """A builder that evaluates a formula within the layers only at the listed lags."""

    listed: SiteLags | None = None

    def stationary(self, cov: Covariance) -> Operator:
        listed = self.listed
        if listed is None or len(listed.lags) != self.grid.ndim or not has_formula(cov):
            return super().stationary(cov)
        return ListedLags(cov.on_mesh(list(listed.lags)), listed.places, listed.numbers)  # type: ignore[return-value]


def coordinates_by_part(unknowns: Unknowns, grid: Grid) -> tuple[list[int], list[int]]:
    """Return the coordinates that move a matrix across the layers, and those that move another."""
    template = unknowns.template
    across = [axes[-1] < template.layer_axes for axes in template.family_axes(grid.ndim)]
    kinds = [{across[family] for family in slot.families} for slot in unknowns.slots]
    first, second = ([n for n, own in enumerate(kinds) if kind in own] for kind in (True, False))
    return first, second


@staged
def slopes_by_part(
    unknowns: Unknowns, x: AnyArray, grid: Grid, listed: SiteLags | None
) -> tuple[Operator, list[Operator | None]]:
    """Return the operator's entries at ``x``, and their derivatives in ``coordinates_by_part``."""

    def entries(x: Array) -> Operator:
        builder = ListingBuilder(grid, None, listed)
        operator = cast(unknowns.covariance(x), x.dtype).operator(builder)
        # Without the eigenvalues, which only products need, the compiler drops their transforms.
        return jax.tree.map_with_path(
            lambda path, leaf: None if str(path[-1]) == ".eigenvalues" else leaf, operator
        )

    def slopes(numbers: list[int], across: bool) -> Operator | None:
        def part(x: Array) -> Operator:
            def keep(node: object) -> object:
                own = isinstance(node, Across) == across
                return eqx.filter(node, eqx.is_inexact_array if own else False)

            return jax.tree.map(keep, entries(x), is_leaf=lambda node: isinstance(node, Across))

        directions = jnp.eye(len(x), dtype=x.dtype)[np.array(numbers, int)]
        return jax.vmap(lambda d: jax.jvp(part, (x,), (d,))[1])(directions) if numbers else None

    parts = zip(coordinates_by_part(unknowns, grid), (True, False), strict=True)
    return entries(jnp.asarray(x)), [slopes(*each) for each in parts]


def linearise_stack(
    unknowns: Unknowns, x: AnyArray, grid: Grid, listed: SiteLags | None
) -> tuple[Operator, TangentGroups]:
    """Return a layered matrix at ``x`` and its derivatives, on the host. They cannot multiply."""
    operator, slopes = slopes_by_part(unknowns, x, grid, listed)
    parts = zip(slopes, coordinates_by_part(unknowns, grid), strict=True)
    return operator, TangentGroups.sparse([(own, numbers) for own, numbers in parts if own])
