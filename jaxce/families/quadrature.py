"""Integrals over the field at one cell, whose law is normal, for many cells at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

NODES_PER_SIDE = 20
FARTHEST_MODE = 12.0  # The inverse hyperbolic sine of a distance in sds: 80,000 of them.
NEGLIGIBLE = 20.0  # The integral ends where the log of the integrand has fallen by this much.
MODE_STEPS, EDGE_STEPS, ZONE_STEPS = 30, 9, 12
REACH = 6.5  # In sds. A normal law has 8e-11 of its mass beyond.


class Tilt(NamedTuple):
    """What one datum does to a normal belief about the field at its cell.

    Attributes:
        log_evidence: The log of the datum's density under that belief.
        shift: How far the mean moves, in sds of the belief.
        shrinkage: The new variance over the old one.
    """

    log_evidence: Array
    shift: Array
    shrinkage: Array


def unit_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights of Gauss and Legendre's rule from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def bisect(is_beyond: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Return an upper limit for the place between the ends at which a condition turns true."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        beyond = is_beyond(middle)
        return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

    return jax.lax.fori_loop(0, steps, halve, (low, high))[1]


def tilt_of_mixture(log_weights: Array, shifts: Array, variances: Array | float) -> Tilt:
    """Combine weighted parts, along the first axis, that each have a mean and a variance."""
    total = jax.nn.logsumexp(log_weights, axis=0)
    # A large total is too coarsely rounded to make the shares add up to 1.
    shares = jax.nn.softmax(log_weights, axis=0)
    shift = jnp.sum(shares * shifts, axis=0)
    return Tilt(total, shift, jnp.sum(shares * (variances + (shifts - shift[None]) ** 2), axis=0))


def tilt_by_quadrature(log_density: Callable[[Array], Array], mean: Array, sd: Array) -> Tilt:
    """Integrate ``exp(log_density(field))`` against normal laws, ``(cells,)``.

    The nodes lie on both sides of the product's one mode, as far as it has mass. So they serve a
    datum that is far sharper than the belief, and one that only cuts off a side of it.
    ``log_density`` gets fields of shape ``(count, cells)``.
    """

    def log_product(z: Array) -> Array:
        return log_density(mean[None] + sd[None] * z) - z**2 / 2

    def falls(place: Array) -> Array:
        slope = jax.jvp(log_product, (jnp.sinh(place),), (jnp.ones_like(place),))[1]
        # Far out a density may overflow. The mode then lies nearer to the belief.
        return jnp.where(jnp.isnan(slope), place > 0, slope < 0)

    ones, sides = jnp.ones_like(mean)[None], np.array([[-1], [1]], mean.dtype)
    mode = jnp.sinh(bisect(falls, -FARTHEST_MODE * ones, FARTHEST_MODE * ones, MODE_STEPS))
    least, both = log_product(mode) - NEGLIGIBLE, jnp.concatenate([ones, ones])

    def is_negligible(log_reach: Array) -> Array:
        return ~(log_product(mode + sides * jnp.exp(log_reach)) > least)

    reach = jnp.exp(bisect(is_negligible, -12 * both, 3 * both, EDGE_STEPS))
    nodes, weights = (x.astype(mean.dtype)[:, None, None] for x in unit_nodes(NODES_PER_SIDE))
    z = (mode[None] + nodes * (sides * reach)[None]).reshape(-1, len(mean))
    log_weights = jnp.log(weights * reach[None]).reshape(z.shape) - math.log(2 * math.pi) / 2
    return tilt_of_mixture(log_weights + log_product(z), z, 0.0)


def normal_expectation(
    function: Callable[[np.ndarray], np.ndarray],
    low: np.ndarray | float,
    high: np.ndarray | float,
    count: int = 48,
) -> np.ndarray:
    """Integrate a smooth function of a standard normal between two ends, on the host."""
    total, width = np.zeros(()), np.maximum(np.subtract(high, low), 0)
    for node, weight in zip(*unit_nodes(count), strict=True):
        z = low + node * width
        total = total + weight * width * np.exp(-(z**2) / 2) * function(z)
    return total / math.sqrt(2 * math.pi)


def falling_expectation(chance: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Return the mean of chances ``(size,)`` that fall from 1 to 0 as a standard normal rises.

    The fall may be abrupt, so the nodes are put where it happens. It runs on the host.
    """
    # The mean is at least this. What is left out must be small beside it, also for a rare event.
    least = np.max(
        [scipy.special.ndtr(z) * chance(np.full(size, z)) for z in (0, -2.5, -5)], axis=0
    )
    ends = []
    for level, side in (1 - 1e-8, 0), (1e-8 * least, 1):
        low, high = np.full(size, -REACH), np.full(size, REACH)
        for _ in range(ZONE_STEPS):
            middle = (low + high) / 2
            above = chance(middle) > level
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        ends.append((low, high)[side])
    start, end = ends
    return scipy.special.ndtr(start) * chance(start) + normal_expectation(chance, start, end, 32)
