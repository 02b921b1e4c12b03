"""The covariance of a field whose spectrum changes from place to place."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import scipy
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray, cast, concrete, float_dtype, is_traced, safe_sqrt
from jaxce.compilation import compiled
from jaxce.covariance.base import Covariance, Nugget
from jaxce.covariance.field_model import Blend, Builder, Refinement, SamplerBuilder
from jaxce.embedding import Embedding, Wrapped
from jaxce.embedding.roots import stacked_roots
from jaxce.grid import Grid
from jaxce.nonstationary.operator import ModulatedOperator
from jaxce.nonstationary.oversampling import (
    FAIR_ERROR,
    TOLERATED_FIT_ERROR,
    TRACED_ERROR,
    TRACED_FACTOR,
    StartingFactors,
    affordable_factor,
    choose_oversampling,
    seam_error,
)
from jaxce.nonstationary.sampler import ModulatedSampler, filter_noise
from jaxce.protocols import Operator, Sampler
from jaxce.sampling.noise import Noise

MOST_REGIONS = 16


def as_components(components: Sequence[Covariance]) -> tuple[Covariance, ...]:
    """Check that the components are one or more stationary covariances, and return a tuple."""
    listed = tuple(components) if isinstance(components, list | tuple) else ()
    if not listed or not all(isinstance(each, Covariance) for each in listed):
        raise TypeError(f"components must be a list of covariances, not {components!r}.")
    if not all(each.has_spectrum for each in listed):
        raise ValueError("The components of a Nonstationary must be stationary themselves.")
    return listed


def as_weights(weights: ArrayLike) -> AnyArray:
    """Check the weights, and convert them to a floating array.

    Concrete weights get double precision, so that they never decide a result's type.
    """
    if is_traced(weights):
        return jnp.asarray(weights) * 1.0
    array: np.ndarray = np.ma.filled(np.ma.asarray(weights, float), np.nan)
    if not np.isfinite(array).all():
        raise ValueError("weights must be finite at every cell, gaps included.")
    return array


def as_oversampling(factor: Any) -> float | tuple[float, ...] | None:
    """Check a factor, or one per axis, and convert it to a form that can be hashed."""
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
        weights: Each component's weight at every cell, ``(K, *grid.shape)``. They are used as
            given, and may be differentiated.
        oversampling: The frequencies per cell of the grid in that mean, as one number or one per
            axis. By default it is chosen for accuracy.

    Example:
        >>> share = np.linspace(0, 1, 50)
        >>> parts = [jaxce.Exponential(1.0, 2.0), jaxce.Exponential(4.0)]
        >>> list((jaxce.Nonstationary(parts, [1 - share, share]) + jaxce.Nugget()).params)
        ['variance_1', 'range_1', 'variance_2', 'range_2', 'nugget']
    """

    components: tuple[Covariance, ...] = eqx.field(converter=as_components)
    weights: AnyArray = eqx.field(converter=as_weights)
    oversampling: float | Sequence[float] | None = eqx.field(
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
        """Build a model from a map of regions, with one component per label in ascending order.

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

    def inner(self) -> tuple[Covariance, ...]:
        return self.components

    def with_inner(self, inner: Sequence[Covariance]) -> Self:
        return self.with_fields(components=tuple(inner))

    def operator(self, builder: Builder[Operator]) -> Operator:
        grid = builder.grid
        if self.is_white:
            return builder.sum([], self.white_variance(float_dtype(self)))
        return ModulatedOperator.of(
            self.weights, *self.transfer_functions(grid, builder.embedding), grid
        )

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        cov = cast(self.with_resolution(builder.grid, builder.embedding), float_dtype(self))
        return make_sampler(cov, builder.grid, builder.embedding, builder.noise)

    def field_from_noise(self, noise: Array, builder: SamplerBuilder) -> Array:
        grid = builder.grid
        embedding = builder.embedding or Wrapped(shape=noise.shape[-grid.ndim :])
        return filter_noise(noise, self.weights, *self.transfer_functions(grid, embedding), grid)

    def transfer_functions(
        self, grid: Grid, embedding: Embedding | None
    ) -> tuple[Array, tuple[int, ...]]:
        """Return the transfer functions ``A_k`` along a first axis, and the shape of their torus.

        They are NaN if the default torus proves too small.
        """
        factor = self.with_resolution(grid, embedding).oversampling
        wrapped = embedding or Wrapped(factor or affordable_factor(grid, TRACED_FACTOR))
        roots = stacked_roots(self.components, grid, wrapped).astype(self.weights.dtype)
        torus = wrapped.torus(grid)
        if embedding is None and factor is None:
            roots *= jnp.where(seam_error(roots, grid, torus) > TRACED_ERROR, jnp.nan, 1)
        return roots, torus

    @property
    def is_white(self) -> bool:
        return all(isinstance(each, Nugget) for each in self.components)

    def white_variance(self, dtype: np.dtype) -> Array:
        sds = safe_sqrt(jnp.stack([each.white_variance(dtype) for each in self.components]))
        return jnp.tensordot(sds, self.weights.astype(dtype), 1, precision="highest") ** 2

    def local_blend(self) -> Blend:
        return Blend(self.components, self.weights)

    def check_grid(self, grid: Grid) -> None:
        super().check_grid(grid)
        if self.weights.shape[1:] != grid.shape:
            raise ValueError(
                f"The weights or labels of the Nonstationary cover {self.weights.shape[1:]} cells, "
                f"but the grid has {grid.shape}."
            )

    def check_denoising(self) -> None:
        if not self.is_white and any(family.is_white for family in self.families()):
            raise ValueError(
                "denoise cannot take out a Nugget inside a component: one noise drives it and the "
                "field. Add it outside, as Nonstationary(...) + Nugget(); or, for one per region, "
                "add Nonstationary([Nugget(), Nugget()], weights)."
            )

    @property
    def needs_oversampling(self) -> bool:
        """Whether the oversampling is still to be chosen."""
        return self.oversampling is None and not self.is_white

    def with_resolution(self, grid: Grid, embedding: Embedding | None = None) -> Self:
        if embedding is not None or not self.needs_oversampling:
            return self
        known = concrete(self.components)
        if known is None:
            return self
        factors, error = choose_oversampling(known, grid)
        if error > FAIR_ERROR:
            warnings.warn(
                f"The Nonstationary's components reach so far that an oversampling of {factors} "
                f"leaves a covariance error of about {error:.1g} of the variance. Give a larger "
                "oversampling=, or add the long range as a stationary term, which is exact.",
                stacklevel=3,
            )
        return self.with_fields(oversampling=factors)

    def with_starting_resolution(self, grid: Grid) -> Self:
        if not self.needs_oversampling:
            return self
        return self.with_fields(oversampling=StartingFactors.first(grid))

    def refine_resolution(self, fitted: Self, grid: Grid) -> Refinement:
        if not isinstance(self.oversampling, StartingFactors):
            return Refinement(self)
        own = self.oversampling
        factors, error = choose_oversampling(fitted.components, grid, own.aim, own.most_cells, own)
        changed = factors != own
        warning = (
            "A fitted range of the Nonstationary reaches round its oversampled torus, so the "
            "estimates are those of that periodic model, which fills use too. A stationary term "
            "for the long range, such as + Exponential(), has no such limit."
        )
        return Refinement(
            self.with_fields(oversampling=type(own)(factors)),
            changed,
            warning if changed or error > TOLERATED_FIT_ERROR else None,
        )


def label_weights(labels: npt.ArrayLike, blend: float = 0.0) -> np.ndarray:
    """Return one map for each distinct label, which is 1 in its region and 0 elsewhere.

    The maps are smoothed over ``blend`` cells.
    """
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


@compiled
def make_sampler(
    cov: Nonstationary, grid: Grid, embedding: Embedding | None, noise: Noise
) -> ModulatedSampler:
    """The sampler of a model whose oversampling is chosen."""
    return ModulatedSampler.of(cov.weights, *cov.transfer_functions(grid, embedding), grid, noise)
