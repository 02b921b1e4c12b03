"""What EM asks of the torus's covariance matrix, and the answers of a stationary one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxce.arrays import irfftn, rfftn, with_rank
from jaxce.embedding.circulant import multiplicity
from jaxce.grid import Grid
from jaxce.operators.toeplitz import Toeplitz
from jaxce.operators.torus import StationaryTorus
from jaxce.protocols import Operator

# From another matrix to the growth of the expected deviance, and whether that matrix is valid.
Loss = Callable[[Any], tuple[Array, Array]]


class Linearised(Protocol):
    """The torus's matrix at one point, with its derivatives in the coordinates."""

    @property
    def circulant(self) -> Any:
        """The matrix. It is ``valid`` only if it has a density."""
        ...

    @property
    def operator(self) -> Operator:
        """Its block on the grid."""
        ...

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The shape of the white noise behind one draw."""
        ...

    def simulate(self, white: Array) -> tuple[Array, Array]:
        """Return the draws' spectra, for ``completed``, and their values ``(cells, draws)``."""
        ...

    def transform(self, columns: Array) -> Array:
        """Pad columns ``(cells, count)`` with zeros to the torus, and return their spectra."""
        ...

    def completed(
        self, draws: Array, means: Array, kriged: Array, share: Array
    ) -> tuple[Array, Array]:
        """Return the expected power of the completed field, and the score of each draw.

        A draw's residual and its kriged part are independent, and their powers add up to the
        model's. So each estimates the residual's power; weighting them by the observed share is
        never noisier than the data themselves, however much of the torus is missing.

        Args:
            means, kriged: The spectra of the kriging weights of the data, and of the draws.
            share: The observed share of the torus.
        """
        ...

    def changes(self, spectrum: Array) -> Array:
        """Multiply one field with each derivative of the matrix, and give ``(cells, count)``."""
        ...

    def information(self) -> Array:
        """Return the information in one complete torus."""
        ...

    def loss(self, power: Array) -> Loss:
        """Return the M-step's objective for a completed field of this power.

        It is summed as a difference, so that single precision can resolve it.
        """
        ...


class LinearisedCirculant(NamedTuple):
    """The circulant, the derivatives of its log eigenvalues, and its block on the grid.

    Spectra of draws and powers are relative to the eigenvalues.
    """

    circulant: StationaryTorus
    slopes: Array
    operator: Toeplitz

    @classmethod
    def of(cls, circulant: Any, tangents: Any, grid: Grid) -> "LinearisedCirculant":
        """Join the matrix and its derivatives, which lie along a first axis."""
        slopes = tangents.eigenvalues / circulant.eigenvalues[None]
        definite = StationaryTorus(circulant.eigenvalues, circulant.is_definite(), circulant.shape)
        return cls(definite, slopes, circulant.on_grid(grid))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.circulant.shape

    def on_grid(self, spectra: Array) -> Array:
        """Transform spectra back to fields, and return the grid's part as ``(cells, count)``."""
        return grid_columns(irfftn(spectra, self.circulant.shape), self.operator.grid)

    def simulate(self, white: Array) -> tuple[Array, Array]:
        noise = rfftn(white, self.circulant.shape)
        return noise, self.on_grid(jnp.sqrt(self.circulant.eigenvalues)[None] * noise)

    def transform(self, columns: Array) -> Array:
        return rfftn(columns.T.reshape(-1, *self.operator.grid.shape), self.circulant.shape)

    def completed(
        self, draws: Array, means: Array, kriged: Array, share: Array
    ) -> tuple[Array, Array]:
        torus, root = self.circulant.shape, jnp.sqrt(self.circulant.eigenvalues)[None]
        means, kriged = root * means, root * kriged
        residual = share * power(draws - kriged, torus) + (1 - share) * (1 - power(kriged, torus))
        ratios = power(means, torus).sum(axis=0, keepdims=True) + residual
        return ratios.mean(axis=0), pairings(self.slopes, ratios - 1, torus) / 2

    def changes(self, spectrum: Array) -> Array:
        return self.on_grid(self.slopes * self.circulant.eigenvalues[None] * spectrum[None])

    def information(self) -> Array:
        return pairings(self.slopes, self.slopes, self.circulant.shape) / 2

    def loss(self, power: Array) -> Loss:
        def at(moved: StationaryTorus) -> tuple[Array, Array]:
            valid = moved.is_definite()
            change = jnp.where(valid, moved.eigenvalues / self.circulant.eigenvalues, 1)
            return self.circulant.total(jnp.log(change) + power * (1 / change - 1)), valid

        return at


def grid_columns(fields: Array, grid: Grid) -> Array:
    """Return the grid's part of fields ``(count, *torus)``, as columns ``(cells, count)``."""
    return fields[(slice(None), *map(slice, grid.shape))].reshape(len(fields), -1).T


def power(spectra: Array, torus: tuple[int, ...]) -> Array:
    """Return the periodograms of fields whose Fourier transforms are ``spectra``."""
    return (spectra.real**2 + spectra.imag**2) / math.prod(torus)


def pairings(left: Array, right: Array, torus: tuple[int, ...]) -> Array:
    """Return the matrix of inner products between the ``left`` and the ``right`` spectra.

    The spectra are in the layout of ``rfftn``, and the sums run over all frequencies.
    """
    size = math.prod(left.shape[1:])
    counts = with_rank(multiplicity(torus), right.ndim)
    return left.reshape(-1, size) @ (right * counts).reshape(-1, size).T
