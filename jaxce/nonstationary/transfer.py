"""A general transfer function ``A(u, w)``, as a weighted sum of its values at a few places."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxce.covariance.base import Covariance
from jaxce.grid import Grid
from jaxce.nonstationary.covariance import Nonstationary

Transfer = Callable[[Array, Array], Array]

FREQUENCIES = 192
CANDIDATES = 4096


class Local(Covariance):
    """The stationary field whose lattice spectrum is ``transfer(place, w)^2``."""

    transfer: Transfer = eqx.field(static=True)
    place: Array

    def __repr__(self) -> str:
        return "<transfer function>"

    def lattice_spectrum(self, frequencies: Array, spacing: Sequence[float]) -> Array:
        """Return the spectrum at ``frequencies`` of shape ``(..., d)``, in radians per cell."""
        flat = frequencies.reshape(-1, frequencies.shape[-1])
        values = jax.vmap(self.transfer, (None, 0))(jnp.asarray(self.place, flat.dtype), flat)
        return (values**2).reshape(frequencies.shape[:-1]).astype(flat.dtype)


class Interpolation(NamedTuple):
    """The model that ``interpolate_transfer`` found, and its error.

    The error is the largest one in ``A``, relative to the largest ``A`` at the same frequency.
    """

    covariance: Nonstationary
    error: float


def interpolate_transfer(
    transfer: Transfer, grid: Grid, *, tolerance: float = 1e-3, max_components: int = 12
) -> Interpolation:
    """The ``Nonstationary`` of a transfer function: ``A(u, w) = sum_k weights[k](u) A(u_k, w)``.

    A pivoted QR picks the places ``u_k`` that differ most, and least squares gives the weights.
    The error is measured at every cell, on other frequencies than those that were fitted. A
    warning says if it stays above ``tolerance``.

    Args:
        transfer: A JAX function of one place ``u = cell / grid.shape`` and one frequency ``w`` in
            radians per cell, both of shape ``(d,)``. Its square is the local lattice spectrum,
            whose mean is the local variance. It must be real, not negative, and even in ``w``.

    Example:
        >>> def transfer(u, w):
        ...     return 1 + u[0] * jnp.cos(w[0] / 2) ** 2
        >>> cov, error = jaxce.interpolate_transfer(transfer, jaxce.Grid(40))
        >>> len(cov.components), error < 1e-12
        (2, True)
    """
    if not tolerance > 0 or max_components < 1:
        raise ValueError("tolerance and max_components must be positive.")
    random = np.random.default_rng(0)
    places = np.indices(grid.shape).reshape(grid.ndim, -1).T / grid.shape
    fitted, checked = (trial_frequencies(grid, random) for _ in range(2))
    evaluate = jax.jit(jax.vmap(jax.vmap(transfer, (None, 0)), (0, None)))

    def values(at: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            result = np.asarray(evaluate(at, frequencies))
        if result.ndim != 2 or np.iscomplexobj(result) or not np.all(result + 0 * result >= 0):
            raise ValueError("transfer(u, w) must give one finite real number, at least 0.")
        return result

    candidates = random.permutation(places)[:CANDIDATES]
    sample = values(candidates, fitted)
    if not np.allclose(values(candidates, -fitted), sample, rtol=1e-6, atol=0):
        raise ValueError("transfer(u, w) must equal transfer(u, -w), or the field is not real.")
    scales = [np.maximum(each.max(0), 1e-300) for each in (sample, values(candidates, checked))]
    pivots = scipy.linalg.qr((sample / scales[0]).T, mode="r", pivoting=True)[1]

    def fit_weights(nodes: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, float]:
        weights = values(at, fitted) / scales[0] @ np.linalg.pinv(sample[nodes] / scales[0])
        misfit = weights @ values(candidates, checked)[nodes] - values(at, checked)
        return weights, float(np.abs(misfit / scales[1]).max())

    chunks = np.split(places, range(CANDIDATES, len(places), CANDIDATES))
    most = min(max_components, len(pivots))
    for count in range(1, most + 1):
        if count == most or fit_weights(pivots[:count], candidates)[1] <= tolerance:
            weights, errors = zip(*(fit_weights(pivots[:count], at) for at in chunks), strict=True)
            if max(errors) <= tolerance:
                break
    else:
        warnings.warn(
            f"With {most} component(s) the transfer function's error is {max(errors):.2g}, above "
            f"the tolerance of {tolerance:g}. Allow more with max_components=.",
            stacklevel=2,
        )
    components = [Local(transfer, place) for place in candidates[pivots[:count]]]
    maps = np.concatenate(weights).T.reshape(count, *grid.shape)
    return Interpolation(Nonstationary(tuple(components), maps), max(errors))


def trial_frequencies(grid: Grid, random: np.random.Generator) -> np.ndarray:
    """Draw random frequencies ``(FREQUENCIES, d)`` at which to fit or check a transfer function.

    Half are uniform, and half shrink geometrically to below the grid's lowest frequency.
    """
    scales = np.geomspace(1, 1 / (8 * max(grid.shape)), FREQUENCIES // 2)
    scales = np.concatenate([np.ones(FREQUENCIES // 2), scales])
    return scales[:, None] * random.uniform(-np.pi, np.pi, (FREQUENCIES, grid.ndim))
