"""The E-step: one averaged periodogram of the completed torus, by conditional simulation."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxce.arrays import irfftn, rfftn
from jaxce.embedding import Circulant
from jaxce.embedding.circulant import multiplicity
from jaxce.estimate.scoring import MAX_SOLVER_ITERATIONS, average_information, solver_tolerance
from jaxce.grid import Grid
from jaxce.observations import Observations, Regression
from jaxce.solve.conjugate_gradient import SolveInfo
from jaxce.solve.whitened import Whitened


class Expectation(NamedTuple):
    """What one scene's conditional draws say.

    Attributes:
        ratio: The expected periodogram of the completed field, over the eigenvalues.
        scores: The observed-data score by each draw, ``(draws, parameters)``.
        information: The observed-data information.
    """

    ratio: Array
    scores: Array
    information: Array
    coefficients: Array
    spread: Array
    info: SolveInfo


def expect(
    circulant: Circulant,
    slopes: Array,
    system: Whitened,
    scene: Observations,
    key: Array,
    grid: Grid,
    draws: int,
    restricted: bool,
) -> Expectation:
    """The completed field is its conditional mean plus a zero-mean conditional residual.

    Their periodograms are added, which leaves out a cross term that is only noise. ``slopes``
    holds the derivatives of the log eigenvalues.
    """
    torus, eigenvalues, factor = circulant.shape, circulant.eigenvalues, system.factor
    inside = (slice(None), *(slice(size) for size in grid.shape))
    root, width = jnp.sqrt(eigenvalues), scene.columns.shape[1]

    def transform(columns: Array) -> Array:
        return rfftn(columns.T.reshape(-1, *grid.shape), torus)

    def on_grid(spectra: Array) -> Array:
        return irfftn(spectra, torus)[inside].reshape(len(spectra), grid.size).T

    noise = rfftn(jax.random.normal(key, (draws, *torus), eigenvalues.dtype), torus)
    white = factor.whiten(jnp.concatenate([scene.masked, on_grid(root * noise)], axis=1))
    tolerance = solver_tolerance(grid.size, eigenvalues.dtype)
    solution, info, _ = system.solve(white, tolerance, MAX_SOLVER_ITERATIONS)
    gram = white[:, :width].T @ solution[:, :width]
    regression = Regression.of((gram + gram.T) / 2)
    weights, kriged = jnp.split(factor.whiten_transpose(solution), [width], axis=1)
    trend_weights = weights[:, 1:] @ regression.root
    known = [weights @ regression.contrast, *([trend_weights] if restricted else [])]
    spectra = transform(jnp.column_stack([*known, kriged]))
    means, kriged = root * spectra[:-draws], root * spectra[-draws:]

    # A draw's residual and its kriged part are independent, and their powers add up to 1. So each
    # estimates the residual's power; weighting them by the observed share is never noisier than
    # the data themselves, however much of the torus is missing.
    share = scene.observed.sum().astype(eigenvalues.dtype) / circulant.size
    residual = share * power(noise - kriged, torus) + (1 - share) * (1 - power(kriged, torus))
    ratios = power(means, torus).sum(axis=0) + residual
    scores = pairings(ratios - 1, slopes, torus) / 2
    directions = on_grid(slopes * eigenvalues * spectra[0])
    information = average_information(system, directions, trend_weights)
    trend = scene.coefficients(regression)
    return Expectation(ratios.mean(axis=0), scores, information, *trend, info.worst())


def power(spectra: Array, torus: tuple[int, ...]) -> Array:
    """The periodogram from a transform."""
    return (spectra.real**2 + spectra.imag**2) / math.prod(torus)


def pairings(left: Array, right: Array, torus: tuple[int, ...]) -> Array:
    """The sums over all frequencies of each of the ``left`` spectra times each of the ``right``."""
    size = math.prod(left.shape[1:])
    return left.reshape(-1, size) @ (right * multiplicity(torus)).reshape(-1, size).T
