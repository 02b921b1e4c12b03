"""The answers to EM's questions for a stack, whose power at a frequency is a matrix."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.estimate.em.linearised import Loss, grid_columns
from jaxce.grid import Grid
from jaxce.layered.blocks import Blocks, contract, inner_product, invert, map_frequencies, pull_back
from jaxce.layered.operator import LayeredOperator
from jaxce.layered.torus import LayeredTorus


class LinearisedLayers(NamedTuple):
    """The ``Linearised`` matrix of a layered covariance.

    Attributes:
        tangents: The derivatives of its blocks, along a first axis.
        logdets: The log-determinant at each frequency.
    """

    circulant: LayeredTorus
    tangents: Blocks
    logdets: Array
    operator: LayeredOperator

    @classmethod
    def of(cls, circulant: Any, tangents: Any, grid: Grid) -> "LinearisedLayers":
        """Join the matrix and its derivatives, which lie along a first axis."""

        def blocks_of(terms: Any) -> Blocks:
            return replace(circulant, terms=terms).blocks

        def change(terms: Any) -> Blocks:
            return jax.jvp(blocks_of, (circulant.terms,), (terms,))[1]

        _, logdets = map_frequencies(
            lambda own, _: ((), invert(own.matrices())[1]), circulant.blocks, circulant.counts
        )
        definite = replace(circulant, valid=circulant.valid & jnp.isfinite(logdets).all())
        return cls(definite, jax.vmap(change)(tangents.terms), logdets, circulant.on_grid(grid))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (len(self.circulant.terms), *self.circulant.shape)

    def on_grid(self, spectra: Array) -> Array:
        """Transform spectra back to fields, and return the grid's part as ``(cells, count)``."""
        return grid_columns(self.circulant.fields(spectra), self.operator.grid)

    def simulate(self, white: Array) -> tuple[Array, Array]:
        spectra = self.circulant.color_spectra(jnp.swapaxes(white, 0, 1))
        return spectra, self.on_grid(spectra)

    def transform(self, columns: Array) -> Array:
        return self.circulant.transform(columns.T.reshape(-1, *self.operator.grid.shape))

    def completed(
        self, draws: Array, means: Array, kriged: Array, share: Array
    ) -> tuple[Array, Array]:
        def excess(means: Array, residuals: Array, kriged: Array, model: Array) -> Array:
            """Return each draw's power less the model's, ``(draws, layers, layers, count)``."""
            fixed = powers(means).sum(axis=0) - share * model
            return fixed[None] + share * powers(residuals) - (1 - share) * powers(kriged)

        def of_chunk(own: Blocks, counts: Array, slopes: Array, *spectra: Array) -> tuple:
            draws, means, kriged = (jnp.stack([x.real, x.imag], axis=1) for x in spectra)
            matrices = own.matrices()
            inverses, smoothed = invert(matrices)[0], times(matrices, kriged)
            residuals = draws - smoothed
            power = excess(times(matrices, means), residuals, smoothed, matrices).mean(axis=0)
            # With the inverse on both its sides, the excess is twice the gradient in the matrix.
            gradients = excess(means, times(inverses, residuals), kriged, inverses)
            pulled = jax.vmap(lambda each: pull_back(own, each * counts[None, None]))(gradients)
            scores = contract("pkij,dkij->pd", self.tangents.across, pulled.across)
            scores += contract("pkf,dkf->pd", slopes, pulled.eigenvalues)
            return scores / 2, matrices + power

        arrays = self.circulant.counts, self.tangents.eigenvalues, draws, means, kriged
        scores, power = map_frequencies(of_chunk, self.circulant.blocks, *arrays)
        return power, scores

    def changes(self, spectrum: Array) -> Array:
        blocks = self.circulant.blocks
        return self.on_grid(
            jax.lax.map(lambda own: derivative(blocks, own).multiply(spectrum), self.tangents)
        )

    def information(self) -> Array:
        def of_chunk(own: Blocks, counts: Array, slopes: Array) -> tuple[Array, tuple]:
            tangents = Blocks(self.tangents.across, slopes)
            changes = jax.vmap(lambda each: derivative(own, each).matrices())(tangents)
            relative = contract("ijf,pjkf->pikf", invert(own.matrices())[0], changes)
            return contract("pijf,qjif->pq", relative * counts[None, None, None], relative) / 2, ()

        arrays = self.circulant.counts, self.tangents.eigenvalues
        return map_frequencies(of_chunk, self.circulant.blocks, *arrays)[0]

    def loss(self, power: Array) -> Loss:
        def of_chunk(own: Blocks, _: Array, logdets: Array, power: Array) -> tuple[tuple, Array]:
            return (), logdets + (invert(own.matrices())[0] * power).sum(axis=(0, 1))

        counts = self.circulant.counts
        present = map_frequencies(of_chunk, self.circulant.blocks, counts, self.logdets, power)[1]

        def at(moved: LayeredTorus) -> tuple[Array, Array]:
            total = expected_deviance(moved.blocks, counts, power, present)
            return total, moved.valid & jnp.isfinite(total)

        return at


def powers(vectors: Array) -> Array:
    """Return the real parts of the outer products of spectra ``(count, 2, layers, frequencies)``.

    The second axis holds their real and imaginary parts.
    """
    return (vectors[:, :, :, None] * vectors[:, :, None]).sum(axis=1)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each frequency's matrix with its vectors ``(..., layers, frequencies)``."""
    return contract("ijf,...jf->...if", matrices, vectors)


def derivative(blocks: Blocks, tangent: Blocks) -> Blocks:
    """Return the change of the matrices, which by the product rule has twice as many terms."""
    return Blocks(
        jnp.concatenate([tangent.across, blocks.across]),
        jnp.concatenate([blocks.eigenvalues, tangent.eigenvalues]),
    )


def deviance_with_slopes(
    blocks: Blocks, counts: Array, power: Array, baseline: Array
) -> tuple[Array, Blocks]:
    """Return ``expected_deviance``, and its gradient in the blocks."""

    def of_chunk(own: Blocks, counts: Array, power: Array, baseline: Array) -> tuple:
        inverses, logdets = invert(own.matrices())
        value = jnp.sum(counts * (logdets + (inverses * power).sum(axis=(0, 1)) - baseline))
        explained = contract("ijf,jkf->ikf", inverses, contract("ijf,jkf->ikf", power, inverses))
        across, eigenvalues = pull_back(own, (inverses - explained) * counts[None, None])
        return (value, across), eigenvalues

    (value, across), eigenvalues = map_frequencies(of_chunk, blocks, counts, power, baseline)
    return value, Blocks(across, eigenvalues)


@jax.custom_jvp
def expected_deviance(blocks: Blocks, counts: Array, power: Array, baseline: Array) -> Array:
    """Sum ``log det M + trace(M^-1 power) - baseline`` over the frequencies.

    It can be differentiated only in the blocks, and keeps no matrix for that.
    """
    return deviance_with_slopes(blocks, counts, power, baseline)[0]


@expected_deviance.defjvp
def expected_deviance_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Pair the gradient with the tangent. A matrix without a density passes on none."""
    value, slopes = deviance_with_slopes(*primals)
    slopes = jax.tree.map(lambda x: jnp.where(jnp.isnan(value), 0, x), slopes)
    return value, inner_product(slopes, tangents[0])
