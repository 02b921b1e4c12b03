"""The covariance matrix of a stack, and its sampler."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import irfftn, rfftn
from jaxce.grid import Grid
from jaxce.layered.across import Across, along_axis
from jaxce.operators.convolution import by_field
from jaxce.operators.toeplitz import Toeplitz
from jaxce.protocols import Operator, Sampler

SMALL_TRANSFORM_CELLS = 2**12  # Up to here all layers are transformed faster at once than in turn.


class Kronecker(eqx.Module):
    """One term ``B_1 x ... x B_d x C`` of a stack's matrix.

    Attributes:
        across: The matrix along each layer axis; None for the identity.
        within: The matrix ``C`` among the sites of one layer.
    """

    across: tuple[Across | None, ...]
    within: Operator

    def mix(self, stack: Array) -> Array:
        """Multiply a stack with the matrices along its layer axes.

        An axis along which the result is the same has the length 1.
        """
        for axis, across in enumerate(self.across):
            stack = stack if across is None else across.collapse(stack, axis)
        return stack

    def block(self, layers: Sequence[Array], sites: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among cells with these indices ``(..., m)``."""
        entries = self.within.block(sites)
        for across, own in zip(self.across, layers, strict=True):
            if across is None:
                entries = jnp.where(own[..., :, None] == own[..., None, :], entries, 0)
            else:
                entries = entries * across.block(own)
        return entries


class LayeredOperator(eqx.Module):
    """A sum of ``Kronecker`` terms. Nothing is padded along the layers."""

    terms: tuple[Kronecker, ...]
    grid: Grid = eqx.field(static=True)

    @property
    def layer_shape(self) -> tuple[int, ...]:
        """The length of each layer axis."""
        return self.grid.shape[: len(self.terms[0].across)]

    def matvec(self, columns: Array) -> Array:
        """Multiply the matrix with columns of shape ``(cells, count)``."""
        return by_field(self.multiply, columns, self.grid, 4 * self.grid.size)

    def multiply(self, stack: Array) -> Array:
        """Multiply the matrix with one stack of the grid's shape."""
        site_shape, total = self.grid.shape[len(self.layer_shape) :], jnp.zeros_like(stack)
        alike: dict[tuple, list[tuple[Array, Array]]] = {}
        for term in self.terms:
            mixed, within = term.mix(stack), term.within
            layers = mixed.reshape(-1, *site_shape)
            if isinstance(within, Toeplitz):
                alike.setdefault((within.torus, mixed.shape), []).append(
                    (within.eigenvalues, layers)
                )
            else:
                total += within.matvec(layers.reshape(len(layers), -1).T).T.reshape(mixed.shape)
        for (torus, shape), pairs in alike.items():
            total += convolve_and_add(*zip(*pairs, strict=True), torus=torus).reshape(shape)
        return total

    def block(self, cells: Array) -> Array:
        """Return the submatrices ``(..., m, m)`` among flat cell numbers of shape ``(..., m)``."""
        indices = []
        for size in (self.grid.size // math.prod(self.layer_shape), *self.layer_shape[:0:-1]):
            indices.append(jax.lax.rem(cells, np.array(size, cells.dtype)))
            cells = jax.lax.div(cells, np.array(size, cells.dtype))
        *layers, sites = cells, *reversed(indices)
        first, *others = (term.block(layers, sites) for term in self.terms)
        return sum(others, first)


def convolve_and_add(
    eigenvalues: Sequence[Array], stacks: Sequence[Array], *, torus: tuple[int, ...]
) -> Array:
    """Convolve each layer of each stack with that stack's circulant, and add up the results.

    The terms share one inverse transform per layer.
    """
    inside = tuple(slice(size) for size in stacks[0].shape[1:])

    def one(layers: Sequence[Array]) -> Array:
        first, *others = (own * rfftn(x, torus) for own, x in zip(eigenvalues, layers, strict=True))
        return irfftn(sum(others, first), torus)[inside]

    if math.prod(torus) <= SMALL_TRANSFORM_CELLS:
        return jax.vmap(one)(tuple(stacks))
    return jax.lax.map(one, tuple(stacks))


class KroneckerSampler(eqx.Module):
    """The sampler of one term: independent draws for all layers, mixed across them.

    Attributes:
        roots: A root ``(layers, rank)`` of the matrix along each layer axis; None for the identity.
    """

    roots: tuple[Array | None, ...]
    within: Sampler
    grid: Grid = eqx.field(static=True)

    def sample(self, key: Array, num: int) -> Array:
        """Draw independent stacks, with shape ``(num, *grid.shape)``."""
        pairs = zip(self.roots, self.grid.shape, strict=False)
        ranks = [size if root is None else root.shape[1] for root, size in pairs]
        stacks = self.within.sample(key, num * math.prod(ranks))
        stacks = stacks.reshape(num, *ranks, *stacks.shape[1:])
        for axis, root in enumerate(self.roots, 1):
            stacks = stacks if root is None else along_axis(root, stacks, axis)
        return stacks
