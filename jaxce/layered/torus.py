"""The covariance matrix of a stack whose layers each lie on a torus.

Nothing is padded along the layers, so their times may be uneven. The FFT of the layers leaves one
matrix among them at each frequency, and a density costs the cube of their number.
"""

import functools
import math
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxce.arrays import float_dtype, frequencies, irfftn, rfftn, safe_sqrt, with_rank
from jaxce.covariance import Covariance, Sum
from jaxce.covariance.base import Terms, summands
from jaxce.embedding import Circulant, Embedding
from jaxce.embedding.circulant import multiplicity, normal
from jaxce.grid import Grid
from jaxce.layered.across import Across, along_axis
from jaxce.layered.blocks import Blocks, deviance, invert
from jaxce.layered.operator import Kronecker, LayeredOperator
from jaxce.layered.stack import Factors, space_embedding, space_of
from jaxce.operators.toeplitz import Toeplitz
from jaxce.operators.torus import Misfit, StationaryTorus, TorusMatrix, covariance_across_seams

SAMPLED_FREQUENCIES = 64


class TorusTerm(eqx.Module):
    """One term ``B_1 x ... x B_d x C`` of the matrix.

    Attributes:
        across: The matrix along each layer axis; None for the identity.
        eigenvalues: Those of ``C``, in the layout of ``rfftn``.
        lasting: The variance of the ``Constant`` in ``C``, which wrapping does not distort.
    """

    across: tuple[Across | None, ...]
    eigenvalues: Array
    lasting: Array

    @classmethod
    def of(cls, factors: Factors, grid: Grid, embedding: Embedding) -> tuple["TorusTerm", Array]:
        """Build the term, and say whether the ``embedding`` of one layer is valid for it."""
        space, dtype = space_of(grid, len(factors.across)), float_dtype(factors)
        torus, parts = embedding.torus(space), summands(factors.within)
        eigenvalues = jnp.zeros([len(axis) for axis in frequencies(torus)], dtype)
        valid, lasting = jnp.asarray(True), jnp.zeros((), dtype)
        if all(part.is_white for part in parts):
            eigenvalues += sum(part.white_variance(dtype) for part in parts)
        elif stationary := [part for part in parts if part.has_spectrum]:
            circulant = embedding.circulant(Sum.of(*stationary), space)
            eigenvalues, valid = circulant.eigenvalues, circulant.valid
        for constant in (part for part in parts if not part.has_spectrum):
            lasting += constant.covariance(jnp.zeros(space.ndim, dtype))
        eigenvalues = eigenvalues.at[(0,) * space.ndim].add(math.prod(torus) * lasting)
        return cls(factors.matrices(grid), eigenvalues, lasting), valid

    def among_layers(self, layer_shape: tuple[int, ...]) -> Array:
        """Return the matrix among all layers, ``B_1 x ... x B_d``."""
        matrices = (
            jnp.eye(size, dtype=self.eigenvalues.dtype) if across is None else across.matrix
            for across, size in zip(self.across, layer_shape, strict=True)
        )
        return functools.reduce(jnp.kron, matrices)

    def color(self, noise: Array) -> Array:
        """Turn the FFTs of the layers of white noise into those of this term's field."""
        for axis, across in enumerate(self.across, -len(self.across) - self.eigenvalues.ndim):
            if across is not None:
                noise = along_axis(across.root(), noise, noise.ndim + axis)
        return with_rank(safe_sqrt(self.eigenvalues), noise.ndim) * noise


class LayeredTorus(eqx.Module):
    """The ``TorusMatrix`` of a layered covariance.

    A field's statistic is the real and the imaginary part of its ``transform``.

    Attributes:
        valid: Whether the embedding is valid for every term. The sum may still be singular.
        shape: The length of each layer axis, and then the torus of one layer.
    """

    terms: tuple[TorusTerm, ...]
    valid: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, cov: Covariance, grid: Grid, embedding: Embedding) -> "LayeredTorus":
        """Build the matrix. The embedding's entries for the layer axes, if any, are ignored."""
        inside = space_embedding(embedding, grid, cov.layer_axes)
        assert inside is not None
        built = [TorusTerm.of(each, grid, inside) for each in Terms.of(cov).whole_stack().terms]
        terms, valid = zip(*built, strict=True)
        return cls(terms, jnp.stack(valid).all(), fitted_to(cov, grid, embedding).torus(grid))

    @property
    def layer_shape(self) -> tuple[int, ...]:
        """The length of each layer axis."""
        return self.shape[: len(self.terms[0].across)]

    @property
    def space(self) -> tuple[int, ...]:
        """The torus of one layer."""
        return self.shape[len(self.layer_shape) :]

    @property
    def size(self) -> int:
        """The number of cells of all layers."""
        return math.prod(self.shape)

    @property
    def blocks(self) -> Blocks:
        """The matrices among the layers at all frequencies."""
        return Blocks(
            jnp.stack([term.among_layers(self.layer_shape) for term in self.terms]),
            jnp.stack([term.eigenvalues.ravel() for term in self.terms]),
        )

    @property
    def counts(self) -> Array:
        """How many of the torus's frequencies each of the ``blocks`` stands for."""
        shape, dtype = self.terms[0].eigenvalues.shape, self.terms[0].eigenvalues.dtype
        return jnp.tile(multiplicity(self.space).astype(dtype), math.prod(shape[:-1]))

    def transform(self, fields: Array) -> Array:
        """Return the unitary FFTs ``(..., layers, frequencies)`` of stacks, padded if need be."""
        batch = fields.shape[: -len(self.shape)]
        spectra = rfftn(fields, self.space) / math.prod(self.space) ** 0.5
        return spectra.reshape(*batch, math.prod(self.layer_shape), -1)

    def fields(self, spectra: Array) -> Array:
        """Invert ``transform``."""
        shape = (*spectra.shape[:-2], *self.layer_shape, *self.terms[0].eigenvalues.shape)
        return irfftn(spectra.reshape(shape), self.space) * math.prod(self.space) ** 0.5

    def color_spectra(self, noise: Array) -> Array:
        """Return the ``transform`` of the field that noise ``(terms, ..., *shape)`` drives."""
        spectra = rfftn(noise, self.space) / math.prod(self.space) ** 0.5
        first, *others = (term.color(x) for term, x in zip(self.terms, spectra, strict=True))
        batch = noise.shape[1 : -len(self.shape)]
        total = sum(others, first).reshape(*batch, math.prod(self.layer_shape), -1)
        return jnp.where(self.valid, total, jnp.nan)

    def color(self, noise: Array) -> Array:
        """Return the field that white noise ``(terms, ..., *shape)`` drives."""
        return self.fields(self.color_spectra(noise))

    # The methods of a ``TorusMatrix``.

    @property
    def numbers(self) -> Array:
        return ravel_pytree(self.terms)[0]

    def with_numbers(self, numbers: Array) -> Self:
        return replace(self, terms=ravel_pytree(self.terms)[1](numbers), valid=jnp.asarray(True))

    def on_grid(self, grid: Grid) -> LayeredOperator:
        space = space_of(grid, len(self.layer_shape))

        def within(term: TorusTerm) -> Toeplitz:
            return Toeplitz.within(Circulant(term.eigenvalues, self.valid, self.space), space)

        return LayeredOperator(tuple(Kronecker(t.across, within(t)) for t in self.terms), grid)

    def matvec(self, x: Array) -> Array:
        return self.fields(self.blocks.multiply(self.transform(x)))

    def sample(self, key: Array) -> Array:
        dtype = self.terms[0].eigenvalues.dtype
        return self.color(normal(key, (len(self.terms), *self.shape), dtype))

    def logdet(self) -> Array:
        blocks = self.blocks
        zeros = jnp.zeros_like(blocks.across, shape=(1, len(blocks.across[0]), len(self.counts)))
        return jnp.where(self.valid, deviance(blocks, self.counts, zeros)[0], jnp.nan)

    def log_prob(self, z: Array) -> Array:
        return self.density(self.statistic(z))[0]

    def statistic(self, field: Array) -> Array:
        spectra = self.transform(field)
        return jnp.stack([spectra.real, spectra.imag])

    def at_level(self, statistic: Array, level: Array) -> Array:
        shift = level * math.prod(self.space) ** 0.5 - statistic[0, :, 0].mean()
        return statistic.at[0, :, 0].add(shift)

    def density(self, statistic: Array) -> tuple[Array, Array]:
        logdet, squares = deviance(self.blocks, self.counts, statistic)
        invalid = ~self.valid | jnp.isnan(logdet)
        value = -(self.size * math.log(2 * math.pi) + logdet + squares) / 2
        return jnp.where(invalid, -jnp.inf, value), invalid

    def misfit(self, statistic: Array, level: Array, without_level: bool) -> Misfit:
        blocks, root = self.blocks, math.prod(self.space) ** 0.5
        weights = invert(Blocks(blocks.across, blocks.eigenvalues[:, :1]).matrices())[0]
        weights = weights[..., 0].sum(axis=0)
        level = jnp.sum(weights * statistic[0, :, 0]) / weights.sum() / root
        if without_level:
            statistic = statistic.at[0, :, 0].add(-level * root)
        logdet, squares = deviance(blocks, self.counts, statistic)
        logdet += jnp.log(weights.sum()) if without_level else 0
        invalid = ~self.valid | jnp.isnan(logdet)
        return Misfit(logdet, squares, level, 1 / (weights.sum() * root**2), invalid)

    def spectrum_sample(self) -> Array:
        across, eigenvalues = self.blocks
        step = math.ceil(eigenvalues.shape[1] / SAMPLED_FREQUENCIES)
        return Blocks(across, eigenvalues[:, ::step]).matrices()

    def units(self) -> Array:
        across, eigenvalues = self.blocks
        sums = (eigenvalues * self.counts[None]).sum(axis=1, keepdims=True)
        variances = (jnp.diagonal(across, 0, 1, 2) * sums).sum(axis=0)
        return jnp.sqrt(variances / variances.max()).reshape(
            self.layer_shape + (1,) * len(self.space)
        )

    def seam_correlation(self, grid: Grid) -> Array:
        space = space_of(grid, len(self.layer_shape))
        bases = irfftn(jnp.stack([term.eigenvalues for term in self.terms]), self.space)
        lasting = jnp.stack([term.lasting for term in self.terms])

        def of_layer(weights: Array) -> Array:
            base = jnp.tensordot(weights, bases, 1) - weights @ lasting
            variance = weights @ bases.reshape(len(bases), -1)[:, 0]
            return covariance_across_seams(base, space) / variance

        return jax.vmap(of_layer)(jnp.diagonal(self.blocks.across, 0, 1, 2).T).max()


def fitted_to(cov: Covariance, grid: Grid, embedding: Embedding) -> Embedding:
    """Return the embedding whose ``torus(grid)`` leaves the model's layer axes unpadded."""
    layers = cov.layer_axes
    inside = space_embedding(embedding, grid, layers)
    if not layers or inside is None:
        return embedding
    shape = grid.shape[:layers] + inside.torus(space_of(grid, layers))
    return replace(embedding, factor=None, shape=shape)


def torus_matrix(cov: Covariance, grid: Grid, embedding: Embedding) -> TorusMatrix:
    """Build the covariance matrix on the torus, for any model that ``has_torus``."""
    if cov.layer_axes:
        return LayeredTorus.of(cov, grid, embedding)
    circulant = embedding.circulant(cov, grid)
    return StationaryTorus(circulant.eigenvalues, circulant.valid, circulant.shape)
