"""Embeddings for when no torus can be searched for, or none is found."""

import equinox as eqx
import jax.numpy as jnp

from jaxce.arrays import select
from jaxce.covariance import Covariance
from jaxce.embedding.base import Embedding, fast_size
from jaxce.embedding.circulant import Circulant
from jaxce.embedding.standard import Standard, TaperedEmbedding
from jaxce.embedding.window import Window
from jaxce.grid import Grid

# By dimension, the padding that even a short axis gets; on a small grid it costs little.
LEAST_PADDING = {1: 512, 2: 64, 3: 12, 4: 0}


def candidates(shape: tuple[int, ...]) -> tuple[TaperedEmbedding, TaperedEmbedding]:
    """Return the two exact embeddings worth trying on a torus. Smooth models favour the first."""
    return Standard(shape=shape), Window(shape=shape, separable=True)


class FirstValid(Embedding):
    """An embedding that is ``Standard`` if that is valid, and else the separable ``Window``.

    The choice needs no concrete values, so it works under ``jit``.
    """

    def default_factor(self) -> float:
        return 3.0

    def torus(self, grid: Grid) -> tuple[int, ...]:
        torus = super().torus(grid)
        if self.shape is not None:
            return torus
        return tuple(
            m if m == n else max(m, fast_size(2 * n + LEAST_PADDING[grid.ndim]))
            for m, n in zip(torus, grid.shape, strict=True)
        )

    def circulant(self, cov: Covariance, grid: Grid) -> Circulant:
        first, second = (each.circulant(cov, grid) for each in candidates(self.torus(grid)))
        return select(first.valid, first, second)


class Clipped(Embedding):
    """An approximate embedding whose negative eigenvalues are set to 0, used only on request."""

    inner: Embedding = eqx.field(static=True, kw_only=True)

    def torus(self, grid: Grid) -> tuple[int, ...]:
        return self.inner.torus(grid)

    def circulant(self, cov: Covariance, grid: Grid) -> Circulant:
        exact = self.inner.circulant(cov, grid)
        eigenvalues = jnp.maximum(exact.eigenvalues, 0)
        return Circulant(eigenvalues, jnp.isfinite(eigenvalues).all(), exact.shape)
