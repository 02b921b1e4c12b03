"""The covariance of a field at scattered points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from jax.typing import ArrayLike

from jaxce import thresholds
from jaxce.arrays import cast, float_dtype, is_traced
from jaxce.covariance import Covariance, Sum
from jaxce.covariance.field_model import Builder, SamplerBuilder
from jaxce.covariance.parameters import unknown_mask
from jaxce.grid import MAX_DIMENSIONS, Grid
from jaxce.layered import Coregional
from jaxce.layered.band_trend import band_axis_of
from jaxce.layered.neighbours import space_metric
from jaxce.protocols import Operator, Sampler
from jaxce.scattered.entries import PointEntries, check_formula, split_noise
from jaxce.scattered.operator import (
    Ancestry,
    DenseMatrix,
    DenseSampler,
    PointOperator,
    PointSampler,
    pieces_of,
    root_of,
)
from jaxce.scattered.search import nearest_earlier, order_of, views_of
from jaxce.scattered.sites import Sites, repeats_of


class AtPoints(Covariance):
    """A model on ``Grid(count)``, whose cell ``i`` is the point ``i`` of the ``sites``.

    Attributes:
        ancestry: How its matrix multiplies and is drawn from. Without one it has only its entries,
            which is enough for Cholesky factors and for Vecchia's likelihood.
    """

    model: Covariance
    sites: Sites
    ancestry: Ancestry | None = None

    def __repr__(self) -> str:
        return f"at_points({self.model!r}, <{len(self.sites):,} points>)"

    @property
    def kind_name(self) -> str:
        return "scattered"

    @property
    def is_scattered(self) -> bool:
        return True

    # The model inside lives on the sites' own axes.

    def inner(self) -> tuple[Covariance, ...]:
        return (self.model,)

    def with_inner(self, inner: Sequence[Covariance]) -> Self:
        return self.with_fields(model=inner[0])

    def inner_axes(self, ndim: int) -> list[tuple[int, ...]]:
        return [tuple(range(self.sites.grid.ndim))]

    def on_grids(self, grid: Grid) -> list[tuple[Any, Grid]]:
        return [(self.model, self.sites.grid)]

    @property
    def layer_axes(self) -> int:
        return 0

    def check_grid(self, grid: Grid) -> None:
        if grid.shape != (len(self.sites),) or any(grid.periodic):
            raise ValueError(
                f"A covariance at {len(self.sites):,} points needs Grid({len(self.sites)}), not "
                f"{grid}."
            )
        super().check_grid(grid)

    def without_noise(self) -> Self:
        return self.with_inner([self.model.without_noise()])

    def noise_terms(self) -> list[Any]:
        noise = self.model.noise_terms()
        return [self.with_inner([Sum.of(*noise)])] if noise else []

    def unplaced(self) -> Covariance:
        return self.model

    # What is built from it.

    def with_products(self, fitted: Self) -> Self:
        if self.ancestry is not None:
            return self
        return self.with_fields(ancestry=Ancestry.of(fitted.model, self.sites))

    def operator(self, builder: Builder[Operator]) -> Operator:
        if self.ancestry is None:
            return PointEntries.of(self.model, self.sites)  # type: ignore[return-value]
        pieces = pieces_of(self.model, self.sites, self.ancestry)
        if pieces.among_roots is not None:
            return PointOperator(pieces, DenseMatrix(pieces.among_roots))
        field = split_noise(self.model)[0]
        return PointOperator(
            pieces, None if field is None else field.operator(self.on_lattice(builder))
        )

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        own = cast(self, float_dtype(self))
        assert own.ancestry is not None
        pieces = pieces_of(own.model, own.sites, own.ancestry)
        if pieces.among_roots is not None:
            return PointSampler(pieces, DenseSampler(root_of(pieces.among_roots)))
        field = split_noise(self.model)[0]
        return PointSampler(
            pieces, None if field is None else field.sampler(self.on_lattice(builder))
        )

    def on_lattice(self, builder: Any) -> Any:
        """Return the builder for the lattice whose cells are the roots."""
        return replace(builder, grid=self.ancestry and self.ancestry.lattice)

    def own_neighbours(
        self, whole: Any, grid: Grid, observed: np.ndarray, count: int, predictors: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        views = views_of(self.model, self.sites)
        order, count = order_of(views, observed), max(count, thresholds.POINT_NEIGHBOURS)
        skipped = ~observed & (not predictors)
        return nearest_earlier(self.model, self.sites, views, order, count, skipped), order

    def neighbour_metric(self, grid: Grid) -> np.ndarray:
        return space_metric(self.model, self.sites.grid)

    def own_positions(self) -> np.ndarray:
        return views_of(self.model, self.sites)[-1].points


def at_points(covariance: Covariance, coordinates: ArrayLike) -> Covariance:
    """Return the covariance ``C(x_i - x_j)`` among scattered points, as one on ``Grid(count)``.

    So ``simulate``, ``condition``, ``log_likelihood`` and ``bayes.observe(marginal=True)`` take it.
    To predict at a point, list it with NaN as its datum. Up to 3,000 points have their exact
    matrix; docs/points.md says what stands in for it beyond that.

    Args:
        covariance: The whole model, with its nugget. Its parameters may be traced.
        coordinates: ``(count, axes)``, or ``(count,)`` on a line. They must not be traced. For a
            ``Separable`` the first columns are the time, and then the number of the band.

    Example:
        >>> cov = at_points(jaxce.Exponential(1.0, 5.0), [[0.0, 0.0], [3.0, 4.0]])
        >>> round(float(jaxce.dense_covariance(cov, jaxce.Grid(2))[0, 1]), 4)
        0.3679
    """
    if not isinstance(covariance, Covariance) or covariance.is_scattered:
        raise TypeError(f"Expected a covariance such as jaxce.Matern(...), not {covariance!r}.")
    if is_traced(coordinates):
        raise ValueError("The coordinates of at_points must be known, not traced; close over them.")
    positions = np.array(coordinates, float)
    positions = positions[:, None] if positions.ndim == 1 else positions
    if positions.ndim != 2 or not len(positions) or not 1 <= positions.shape[1] <= MAX_DIMENSIONS:
        raise ValueError(
            f"coordinates must be (count, 1 to {MAX_DIMENSIONS}), not {positions.shape}."
        )
    if not np.isfinite(positions).all():
        raise ValueError("coordinates has a value that is missing or infinite.")
    covariance.check(positions.shape[1])
    check_formula(covariance)
    # Far from the origin, single precision would lose the lags.
    shape, middle = [2] * positions.shape[1], positions.mean(axis=0)
    if (axis := band_axis_of(covariance, positions.shape[1])) is not None:
        among = next(each for each in covariance.families() if isinstance(each, Coregional))
        shape[axis], middle[axis] = len(unknown_mask(among.matrix)), 0
        if not np.isin(positions[:, axis], np.arange(shape[axis])).all():
            raise ValueError(f"Column {axis} must hold band numbers, from 0 to {shape[axis] - 1}.")
    sites = Sites(positions - middle, repeats_of(positions), Grid(shape))
    return AtPoints(covariance, sites, Ancestry.of(covariance, sites))
