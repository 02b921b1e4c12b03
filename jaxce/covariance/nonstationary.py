"""Fields whose spectrum changes from place to place."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import is_traced, safe_sqrt
from jaxce.covariance.base import Combination, Covariance, Nugget, Sum, summands
from jaxce.grid import Grid

MOST_REGIONS = 16
NEEDS_STATIONARITY = (
    "needs a stationary covariance. A Nonstationary one is served by simulate, condition, the "
    'likelihoods, bayes.latent_field, and by fit and fill with method="scoring", "vecchia" or '
    '"dense".'
)


def as_components(components: Any) -> tuple[Covariance, ...]:
    """At least one stationary covariance."""
    listed = tuple(components) if isinstance(components, list | tuple) else ()
    if not listed or not all(isinstance(each, Covariance) for each in listed):
        raise TypeError(f"components must be a list of covariances, not {components!r}.")
    if not all(map(is_stationary, listed)):
        raise ValueError("The components of a Nonstationary must be stationary themselves.")
    return listed


def as_weights(weights: Any) -> Any:
    """Concrete weights in double precision, so that they never decide a result's type."""
    if is_traced(weights):
        return jnp.asarray(weights) * 1.0
    array: np.ndarray = np.ma.filled(np.ma.asarray(weights, float), np.nan)
    if not np.isfinite(array).all():
        raise ValueError("weights must be finite at every cell, gaps included.")
    return array


def as_oversampling(factor: Any) -> Any:
    """A factor, or one per axis, in a hashable form."""
    if factor is None:
        return None
    if not np.all(np.isfinite(factor) & (np.asarray(factor) >= 1)):
        raise ValueError(f"oversampling must be at least 1, not {factor!r}.")
    return tuple(map(float, factor)) if np.ndim(factor) else float(factor)


class Nonstationary(Covariance):
    """One white noise, filtered at cell ``x`` by ``A(x, w) = sum_k weights[k][x] A_k(w)``.

    ``A_k`` is the square root of component ``k``'s lattice spectrum, and ``C(x, y)`` is the mean
    of ``A(x, w) A(y, w) exp(i w.(x - y))`` over ``[-pi, pi]^d``. Where one weight is 1 and the
    others are 0, the field has that component's covariance. Terms that are added to it, such as
    a ``Nugget``, are independent fields. Parameters are numbered as in a sum.

    Args:
        components: ``K`` stationary covariances.
        weights: Of shape ``(K, *grid.shape)``. They are used as given, and may be differentiated.
        oversampling: The frequencies per cell of the grid in that mean, as one number or one per
            axis. By default it is chosen for accuracy.

    Example:
        >>> share = np.linspace(0, 1, 50)
        >>> parts = [jaxce.Exponential(1.0, 2.0), jaxce.Exponential(4.0)]
        >>> list((jaxce.Nonstationary(parts, [1 - share, share]) + jaxce.Nugget()).params)
        ['variance_1', 'range_1', 'variance_2', 'range_2', 'nugget']
    """

    components: tuple[Covariance, ...] = eqx.field(converter=as_components)
    weights: Any = eqx.field(converter=as_weights)
    oversampling: Any = eqx.field(
        default=None, converter=as_oversampling, static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        count, shape = len(self.components), self.weights.shape
        if len(shape) < 2 or shape[0] != count:
            raise ValueError(
                f"weights have shape {shape}, but {count} component(s) need ({count}, "
                "*grid.shape). For a map of labels, use Nonstationary.from_labels."
            )

    @classmethod
    def from_labels(
        cls, components: Covariance | Sequence[Covariance], labels: ArrayLike, *, blend: float = 0.0
    ) -> Self:
        """A partition: each distinct label, in ascending order, gets one component.

        Args:
            components: One per label, or one covariance of which each region gets a copy.
            labels: Whole numbers, booleans or text, with the grid's shape.
            blend: The sd, in cells, of a Gaussian that smooths the borders. At a sharp border the
                field jumps.

        Example:
            >>> jaxce.Nonstationary.from_labels(jaxce.Matern(), [7, 7, 3]).weights.tolist()
            [[0.0, 0.0, 1.0], [1.0, 1.0, 0.0]]
        """
        weights = label_weights(labels, blend)
        if isinstance(components, Covariance):
            components = [components] * len(weights)
        if len(components) != len(weights):
            raise ValueError(
                f"The label map has {len(weights)} distinct label(s), but there are "
                f"{len(components)} component(s)."
            )
        return cls(tuple(components), weights)

    def __repr__(self) -> str:
        pinned = "" if self.oversampling is None else f", oversampling={self.oversampling}"
        return f"Nonstationary({list(self.components)}, <weights {self.weights.shape}>{pinned})"

    def covariance(self, lags: Array) -> Array:
        raise ValueError(f"This {NEEDS_STATIONARITY}")

    def table(self, lags: Sequence[np.ndarray], spacing: Sequence[float]) -> Array:
        raise ValueError(f"This {NEEDS_STATIONARITY}")

    def families(self) -> list[Covariance]:
        return [family for component in self.components for family in component.families()]

    def rebuilt(self, families: Iterator[Covariance]) -> Self:
        return self.changed(components=tuple(each.rebuilt(families) for each in self.components))

    def changed(self, **fields: Any) -> Self:
        """A copy that shares its weights, which are not checked again."""
        result = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(result, name, value)
        return result


def label_weights(labels: Any, blend: float = 0.0) -> np.ndarray:
    """One map for each distinct label, which is 1 in its region; smoothed over ``blend`` cells."""
    if not 0 <= blend < np.inf:
        raise ValueError(f"blend is a number of cells, at least 0, not {blend!r}.")
    hidden, labels = np.ma.is_masked(labels), np.asarray(labels)
    if hidden or (labels != labels).any():
        raise ValueError("The label map has missing values; every cell needs a label, gaps too.")
    distinct = np.unique(labels)
    if len(distinct) > MOST_REGIONS:
        raise ValueError(
            f"The label map has {len(distinct):,} distinct values, but at most {MOST_REGIONS} "
            "regions are allowed. Cut a continuous covariate into classes, or make weights of it."
        )
    maps = [(labels == label).astype(float) for label in distinct]
    return np.stack([scipy.ndimage.gaussian_filter(each, blend, mode="nearest") for each in maps])


def is_stationary(cov: Covariance) -> bool:
    """Whether no part of the model is a ``Nonstationary``."""
    if isinstance(cov, Combination):
        return all(map(is_stationary, cov.terms))
    return not isinstance(cov, Nonstationary)


def is_white(cov: Covariance) -> bool:
    """Whether it is a nugget, or a ``Nonstationary`` of nothing but nuggets."""
    parts = cov.components if isinstance(cov, Nonstationary) else (cov,)
    return all(isinstance(part, Nugget) for part in parts)


def family_regions(cov: Covariance) -> list[int | None]:
    """For each of ``cov.families()`` the number of its component; None if it holds everywhere."""
    regions: list[int | None] = []
    for term in summands(cov):
        if isinstance(term, Nonstationary):
            regions += [k for k, each in enumerate(term.components) for _ in each.families()]
        else:
            regions += [None] * len(term.families())
    return regions


class Terms(NamedTuple):
    """The independent fields of which a nonstationary model is the sum."""

    varying: list[Nonstationary]
    stationary: Covariance | None
    white: list[Any]

    @classmethod
    def of(cls, cov: Covariance) -> "Terms":
        """Sort the terms of a checked model."""
        coloured = [term for term in summands(cov) if not is_white(term)]
        stationary = [term for term in coloured if is_stationary(term)]
        return cls(
            [term for term in coloured if isinstance(term, Nonstationary)],
            Sum.of(*stationary) if stationary else None,
            [term for term in summands(cov) if is_white(term)],
        )

    def noise(self, grid: Grid, dtype: np.dtype) -> Array:
        """The variance of the white terms at every cell."""
        total = jnp.zeros(grid.shape, dtype)
        for term in self.white:
            if isinstance(term, Nugget):
                total += jnp.asarray(term.variance, dtype)
            else:
                sds = safe_sqrt(jnp.asarray([each.variance for each in term.components], dtype))
                total += jnp.tensordot(sds, term.weights.astype(dtype), 1, precision="highest") ** 2
        return total


def check_stationary(cov: Covariance, method: str) -> None:
    """Refuse a nonstationary model for a method that cannot serve it, and say which can."""
    if not is_stationary(cov):
        raise ValueError(f"{method} {NEEDS_STATIONARITY}")


def check_placement(cov: Covariance, grid: Grid) -> None:
    """Refuse weights that are not on this grid, and a product with a ``Nonstationary``."""
    for term in summands(cov):
        if not isinstance(term, Nonstationary):
            if not is_stationary(term):
                raise ValueError(
                    "A Nonstationary can be added to, but not multiplied. Multiply its components, "
                    "or scale its weights."
                )
        elif term.weights.shape[1:] != grid.shape:
            raise ValueError(
                f"The weights or labels of the Nonstationary cover {term.weights.shape[1:]} cells, "
                f"but the grid has {grid.shape}."
            )


def check_denoisable(cov: Covariance) -> None:
    """Refuse to take out a nugget that is no independent noise."""
    for term in Terms.of(cov).varying:
        if any(isinstance(family, Nugget) for family in term.families()):
            raise ValueError(
                "denoise cannot take out a Nugget inside a component: one noise drives it and the "
                "field. Add it outside, as Nonstationary(...) + Nugget(); or, for one per region, "
                "add Nonstationary([Nugget(), Nugget()], weights)."
            )
