"""The approximate, periodic embedding of Guinness and Fuentes."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import frequencies, rfftn, with_rank
from jaxce.covariance import Covariance, Nugget
from jaxce.covariance.base import summands
from jaxce.covariance.matern import GaussianMixture
from jaxce.covariance.periodic import periodic_sum
from jaxce.covariance.spectra import aliased_spectrum, direct_spectrum
from jaxce.embedding.base import Embedding
from jaxce.embedding.circulant import Circulant, multiplicity, only_round_off
from jaxce.embedding.mixture import mixture_spectrum
from jaxce.grid import Grid

ROUTES = ("auto", "covariance", "alias", "lattice")


class Wrapped(Embedding):
    """The covariance summed over its periodic images: ``sum_j C(h + j * torus)``.

    It is positive definite on any torus, and near the covariance where the padding is longer
    than the range. The default factor is 1.25; factor 1 gives Whittle's approximation.

    Args:
        route: How the eigenvalues are found. "covariance" wraps the covariance, "alias" sums the
            family's ``spectral_density`` over aliases, and "lattice" reads its
            ``lattice_spectrum``. "auto" takes the best that each term has, which for the Matern,
            exponential and Gaussian is a sum of positive theta functions.

    Example:
        >>> jaxce.embed(jaxce.Matern(1.0, 10.0, 0.8), jaxce.Grid((257, 509)), Wrapped(1.25)).shape
        (324, 640)
    """

    route: Literal["auto", "covariance", "alias", "lattice"] = eqx.field(
        default="auto", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.route not in ROUTES:
            raise ValueError(f"Wrapped's route is one of {', '.join(ROUTES)}, not {self.route!r}.")

    def default_factor(self) -> float:
        return 1.25

    def circulant(self, cov: Covariance, grid: Grid) -> Circulant:
        torus = self.torus(grid)
        first, *others = (self.spectrum(term, grid) for term in summands(cov))
        eigenvalues = sum(others, first)
        if self.sums_positive_terms(cov):
            return Circulant(eigenvalues, ((eigenvalues > 0) & (eigenvalues < np.inf)).all(), torus)
        # The true eigenvalues are positive, so one that round-off has pushed to 0 or below is
        # given the size of that round-off, and the matrix keeps its inverse.
        valid = jnp.asarray(only_round_off(eigenvalues))
        round_off = jnp.finfo(eigenvalues.dtype).eps * eigenvalues.max()
        eigenvalues = jnp.where(valid & (eigenvalues <= 0), round_off, eigenvalues)
        return Circulant(eigenvalues, valid, torus)

    def sums_positive_terms(self, cov: Covariance) -> bool:
        """Whether the eigenvalues are sums of positive numbers, which round-off keeps positive."""
        fields = [term for term in summands(cov) if not isinstance(term, Nugget)]
        separable = [isinstance(term, GaussianMixture) and term.aligned for term in fields]
        return self.route == "auto" and bool(fields) and all(separable)

    def spectrum(self, term: Covariance, grid: Grid) -> Array:
        """The eigenvalues of one term of a sum."""
        torus, route = self.torus(grid), self.route
        if isinstance(term, Nugget):
            return jnp.broadcast_to(term.variance, [len(axis) for axis in frequencies(torus)])
        if route == "auto" and isinstance(term, GaussianMixture):
            return mixture_spectrum(term, torus, grid.spacing)
        has_formula = type(term).covariance is not Covariance.covariance
        if route == "auto":
            lattice = hasattr(term, "lattice_spectrum")
            alias = hasattr(term, "spectral_density") and not has_formula
            route = "lattice" if lattice else "alias" if alias else "covariance"
        if route == "covariance":
            cells = [np.arange(length) for length in torus]
            base = periodic_sum(lambda lags: term.table(lags, grid.spacing), cells, torus)
            return rfftn(base, torus).real
        method = "lattice_spectrum" if route == "lattice" else "spectral_density"
        if not hasattr(term, method):
            raise ValueError(f"route={route!r} needs {method}, which {type(term).__name__} lacks.")
        if route == "lattice":
            return direct_spectrum(term, torus, grid.spacing)
        spectrum = aliased_spectrum(term, torus, grid.spacing)
        if not has_formula:
            return spectrum
        # A rough field has much variance in aliases too far out to sum. They are nearly white,
        # and the wrapped variance says how much they hold.
        origin = [np.zeros(1, int)] * grid.ndim
        variance = periodic_sum(lambda lags: term.table(lags, grid.spacing), origin, torus).sum()
        counts = with_rank(multiplicity(torus), grid.ndim)
        summed = jnp.sum(spectrum * counts) / float(np.prod(torus))
        return spectrum + jnp.maximum(variance - summed, 0)


def default_embedding(grid: Grid, layers: int = 0) -> Wrapped:
    """Return a wrapped embedding with a quarter more cells per axis, and more on a short axis.

    The first ``layers`` axes are not padded.
    """
    least = {1: 32, 2: 16, 3: 4, 4: 2}[grid.ndim - layers]
    return Wrapped([1] * layers + [max(1.25, 1 + least / size) for size in grid.shape[layers:]])
