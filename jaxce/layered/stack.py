"""The layered terms of a model together, from which their operator and sampler are built."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxce.arrays import float_dtype
from jaxce.covariance import Covariance, Sum
from jaxce.covariance.base import Terms, summands
from jaxce.covariance.field_model import Builder, Built, SamplerBuilder
from jaxce.embedding import Embedding
from jaxce.grid import Grid
from jaxce.layered.across import Across
from jaxce.layered.operator import Kronecker, KroneckerSampler, LayeredOperator
from jaxce.protocols import Operator, Sampler


class Factors(NamedTuple):
    """The covariances of which one term of a stack's model is the product.

    Attributes:
        across: The one along each layer axis. It is None where the layers are independent.
    """

    across: tuple[Covariance | None, ...]
    within: Covariance

    def matrices(self, grid: Grid) -> tuple[Across | None, ...]:
        """Evaluate the covariances across the layers of this grid."""
        return tuple(
            None if cov is None else Across.of(cov, grid.positions(axis))
            for axis, cov in enumerate(self.across)
        )


def space_of(grid: Grid, layers: int) -> Grid:
    """Return the grid of one layer."""
    return grid.along(range(layers, grid.ndim))


def space_embedding(embedding: Embedding | None, grid: Grid, layers: int) -> Embedding | None:
    """Return the embedding of one layer. Its entries for the layer axes, if any, are dropped."""
    for name in ("factor", "shape") if embedding is not None else ():
        if isinstance(entries := getattr(embedding, name), tuple) and len(entries) == grid.ndim:
            return replace(embedding, **{name: entries[layers:]})  # type: ignore[type-var]
    return embedding


@dataclass(frozen=True)
class Stack:
    """The terms of a layered model, each with one entry of ``across`` for every layer axis."""

    terms: tuple[Factors, ...]

    def with_noise(self, white: list[Covariance]) -> "Stack":
        """Return the stack with one more term for these white models, if there are any."""
        noise = [Factors((None,) * len(self.terms[0].across), Sum.of(*white))] if white else []
        return Stack((*self.terms, *noise))

    def by_layer(self, grid: Grid) -> tuple[np.ndarray, list[Covariance]]:
        """Return the covariance within each distinct layer, as a weighted sum of some terms.

        The weights have the shape ``(layers, terms)``. The parameters must be concrete.
        """
        weights, parts = list[np.ndarray](), list[Covariance]()
        for term in self.terms:
            variances = np.ones(())
            for across, size in zip(term.matrices(grid), grid.shape, strict=False):
                diagonal = np.ones(size) if across is None else np.diag(across.matrix)
                variances = np.multiply.outer(variances, diagonal)
            parts += summands(term.within)
            weights += [variances.ravel()] * len(summands(term.within))
        return np.unique(np.transpose(weights), axis=0), parts

    def build_within(
        self, builder: Builder[Built], own: Callable[[Covariance, Any], Built]
    ) -> list[Built]:
        """Call ``own`` with each term's covariance within a layer, and a builder for one layer."""
        grid, layers = builder.grid, len(self.terms[0].across)
        embedding = space_embedding(builder.embedding, grid, layers)
        inside = replace(builder, grid=space_of(grid, layers), embedding=embedding)  # type: ignore[type-var]

        def build(cov: Covariance) -> Built:
            if not all(term.is_white for term in summands(cov)):
                return own(cov, inside)
            return inside.sum([], Terms.of(cov).white_variance(inside.grid, float_dtype(cov)))

        return [build(term.within) for term in self.terms]

    def operator(self, builder: Builder[Operator]) -> Operator:
        """Build the covariance matrix of the cells of ``builder.grid``."""
        within = self.build_within(builder, lambda cov, inside: cov.operator(inside))
        across = [term.matrices(builder.grid) for term in self.terms]
        return LayeredOperator(tuple(map(Kronecker, across, within)), builder.grid)

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        """Build the sampler that draws stacks on ``builder.grid``."""
        within = self.build_within(builder, lambda cov, inside: cov.sampler(inside))
        parts = []
        for term, own in zip(self.terms, within, strict=True):
            roots = tuple(
                None if each is None else each.thin_root() for each in term.matrices(builder.grid)
            )
            parts.append(KroneckerSampler(roots, own, builder.grid))
        return builder.sum(parts)
