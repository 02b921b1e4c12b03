"""The builders that turn a covariance into its sampler on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

from jax import Array

from jaxce.arrays import safe_sqrt
from jaxce.covariance import Covariance, Sum
from jaxce.embedding import Embedding
from jaxce.embedding.fallback import FirstValid
from jaxce.grid import Grid
from jaxce.protocols import Sampler
from jaxce.sampling.noise import Noise
from jaxce.sampling.samplers import (
    Independent,
    White,
    sampler_for_any_range,
    torus_sampler,
    valid_circulant,
)


@dataclass(frozen=True)
class TorusSamplerBuilder:
    """The builder that is passed to ``Covariance.sampler``.

    Its options are those of ``jaxce.simulate``.
    """

    grid: Grid
    embedding: Embedding | None = None
    noise: Noise = "single"
    memory_limit: float | None = None
    approximate: bool = False

    def build(self, cov: Covariance) -> Sampler:
        """The sampler of a whole model."""
        # A lone term splits its key as it would in a sum. Recorded draws depend on that.
        return (cov if cov.has_spectrum else Sum.of(cov)).sampler(self)

    def stationary(self, cov: Covariance) -> Sampler:
        """The sampler of a covariance that has a spectrum."""
        return torus_sampler(
            cov,
            self.grid,
            self.embedding,
            self.noise,
            memory_limit=self.memory_limit,
            approximate=self.approximate,
        )

    def sum(self, parts: Sequence[Sampler], white_variance: Array | None = None) -> Sampler:
        """The sampler of independent fields, plus white noise with a variance for each cell."""
        white = [] if white_variance is None else [White(safe_sqrt(white_variance), self.grid)]
        return Independent((*parts, *white))

    def stationary_field(self, cov: Covariance, noise: Array) -> Array:
        """Compute ``C^(1/2) noise`` on the noise's torus, and cut it to the grid."""
        embedding = self.embedding or FirstValid(shape=noise.shape[-self.grid.ndim :])
        field = valid_circulant(cov, self.grid, embedding).color(noise)
        return field[(..., *(slice(size) for size in self.grid.shape))]


class ExactSamplerBuilder(TorusSamplerBuilder):
    """A builder that draws without a torus where none of a reasonable size is valid."""

    def stationary(self, cov: Covariance) -> Sampler:
        return sampler_for_any_range(cov, self.grid)


def prior_sampler(cov: Covariance, grid: Grid, embedding: Embedding | None) -> Sampler:
    """The sampler on this embedding's torus or, without one, on the smallest valid torus."""
    return TorusSamplerBuilder(grid, embedding).build(cov)


def exact_sampler(cov: Covariance, grid: Grid) -> Sampler:
    """Build a sampler with exactly the model's covariance, however long its range is."""
    return ExactSamplerBuilder(grid).build(cov)


def conditioning_sampler(cov: Covariance, grid: Grid, embedding: Embedding | None) -> Sampler:
    """The sampler behind conditional draws: that of the embedding if one is given, else exact."""
    return exact_sampler(cov, grid) if embedding is None else prior_sampler(cov, grid, embedding)
