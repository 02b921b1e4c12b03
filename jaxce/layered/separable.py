"""The covariance of a stack that is a product of one across its layers and one within them."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from jaxce.covariance import Covariance, Exponential, Nugget, Sum
from jaxce.covariance.base import summands
from jaxce.covariance.field_model import Builder, SamplerBuilder
from jaxce.covariance.metric import range_metric
from jaxce.grid import Grid
from jaxce.layered.coregional import Coregional, is_band_model
from jaxce.layered.lasting import Constant
from jaxce.layered.neighbours import known_model, layered_neighbours
from jaxce.layered.stack import Factors, Stack
from jaxce.protocols import Operator, Sampler

MOST_LAYER_AXES = 2


class Separable(Covariance):
    """``C = across(layer, layer') * within(lag in space)``, for a stack of scenes.

    The layers lie along the grid's first axis, at ``grid.times`` if it has them. Such terms add to
    each other and to a ``Nugget``. Only the product of the two variances can be estimated, so if
    both are free, that of ``within`` is fixed at 1.

    Args:
        across: Any one-dimensional covariance for dates, or a ``Coregional`` for bands.
        within: The covariance within a layer. For dates and bands together, on a grid
            ``(dates, bands, ...)``, it is another ``Separable``.

    Example:
        >>> cov = jaxce.Separable(jaxce.Exponential(2.0, 5.0), jaxce.Exponential(1.0, 3.0))
        >>> grid = jaxce.Grid((2, 1), times=[0.0, 5.0])
        >>> round(float(jaxce.dense_covariance(cov, grid)[0, 1]), 4)
        0.7358
    """

    is_product: ClassVar[bool] = True

    across: Covariance
    within: Covariance

    def __check_init__(self) -> None:
        for name, part in (("across", self.across), ("within", self.within)):
            if not isinstance(part, Covariance):
                raise TypeError(f"Separable's {name} must be a covariance, not {part!r}.")
        families = [each for each in self.across.families() if not isinstance(each, Coregional)]
        if self.across.layer_axes or not all(family.has_formula for family in families):
            raise ValueError(
                "Separable's across is a one-dimensional covariance or a Coregional. For dates and "
                "bands, write Separable(in time, Separable(Coregional(), in space))."
            )
        if self.layer_axes > MOST_LAYER_AXES:
            raise ValueError("Separable nests only once: for dates and bands.")
        if len({bool(term.layer_axes) for term in summands(self.within)}) > 1:
            raise ValueError(
                "If one term of Separable's within is a Separable, all must be. Write the others "
                "as terms of their own."
            )

    def __repr__(self) -> str:
        return f"Separable({self.across!r}, {self.within!r})"

    def inner(self) -> tuple[Covariance, ...]:
        return self.across, self.within

    def with_inner(self, inner: Sequence[Covariance]) -> Self:
        return self.with_fields(across=inner[0], within=inner[1])

    # Its structure.

    @property
    def layer_axes(self) -> int:
        return 1 + self.within.layer_axes

    @property
    def has_torus(self) -> bool:
        return all(term.has_torus or isinstance(term, Constant) for term in summands(self.within))

    def axes_among(self, layers: int, ndim: int) -> tuple[int, ...]:
        if layers == self.layer_axes:
            return tuple(range(ndim))
        return (int(is_band_model(self.across)), *range(layers, ndim))

    def inner_axes(self, ndim: int) -> list[tuple[int, ...]]:
        """Of two layer axes the first holds the dates, however the Separables are nested."""
        if ndim <= self.layer_axes:
            raise ValueError(
                f"This Separable needs a grid of at least {self.layer_axes + 1} axes, the layers "
                f"and then space, but there are {ndim}."
            )
        nested: Sequence[Any] = summands(self.within) if self.within.layer_axes else ()
        swapped = is_band_model(self.across) and not all(is_band_model(t.across) for t in nested)
        return [(int(swapped),), tuple(axis for axis in range(ndim) if axis != swapped)]

    def products(self, axes: Sequence[int]) -> list[tuple[dict[int, Covariance], Covariance]]:
        """List the terms on these axes: their covariances across layers by axis, and within."""
        (first,), others = self.inner_axes(len(axes))
        own = {axes[first]: self.across}
        if not self.within.layer_axes:
            return [(own, self.within)]
        nested: Sequence[Any] = summands(self.within)
        inner = [each for term in nested for each in term.products([axes[n] for n in others])]
        return [(own | across, within) for across, within in inner]

    def stack_of(self, terms: Sequence[Any]) -> Stack:
        layers = max(term.layer_axes for term in terms)
        products = layered_products(Sum.of(*terms), layers)
        return Stack(
            tuple(Factors(tuple(map(by_axis.get, range(layers))), own) for by_axis, own in products)
        )

    def check_grid(self, grid: Grid) -> None:
        (_, layers), (_, space) = self.on_grids(grid)
        if any(layers.periodic):
            raise ValueError("An axis of layers cannot be periodic. Use Periodic across them.")
        for family in self.across.families():  # Across layers, any of them may be multiplied.
            family.check_grid(layers)
        self.within.check_grid(space)

    # What is built from it.

    def operator(self, builder: Builder[Operator]) -> Operator:
        return self.stack_of([self]).operator(builder)

    def sampler(self, builder: SamplerBuilder) -> Sampler:
        return self.stack_of([self]).sampler(builder)

    def own_neighbours(
        self, whole: Any, grid: Grid, observed: np.ndarray, count: int, predictors: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        known = known_model(whole)
        model = typical_model(grid, whole.layer_axes) if known is None else known
        return layered_neighbours(model, grid, observed, count, predictors)

    def neighbour_metric(self, grid: Grid) -> np.ndarray:
        # The neighbours come from ``own_neighbours``, so no change of this metric matters.
        return range_metric([], grid)

    @property
    def has_shared_noise(self) -> bool:
        among_bands = is_band_model(self.across) or self.within.has_shared_noise
        return among_bands and bool(self.noise_terms())

    def noise_terms(self) -> list[Any]:
        noise, parts = self.within.noise_terms(), summands(self.across)
        passing = [part for part in parts if part.is_white or is_band_model(self.across)]
        return [self.with_inner([Sum.of(*passing), Sum.of(*noise)])] if noise and passing else []

    def without_noise(self) -> Covariance:
        """Remove what is independent from site to site and, along dates, from date to date.

        A nugget within the layers that lasts, or one across them that is smooth, is no noise.
        """
        if not self.noise_terms():
            return self
        clean = self.within.without_noise()
        if is_band_model(self.across):
            return self.with_fields(within=clean)
        return Sum.of(
            *(
                self.with_inner([part, clean if part.is_white else self.within])
                for part in summands(self.across)
            )
        )


def layered_products(
    cov: Covariance, layers: int
) -> list[tuple[dict[int, Covariance], Covariance]]:
    """List a model's layered terms: their covariances across layers by axis, and within them."""
    terms: list[Any] = [term for term in summands(cov) if term.layer_axes]
    return [each for t in terms for each in t.products(t.axes_among(layers, layers + 1))]


def typical_model(grid: Grid, layers: int) -> Covariance:
    """Return a model by which to choose neighbours, if the true one is traced or incomplete."""
    model: Covariance = Exponential(1.0, 5 * min(grid.spacing[layers:]))
    for step in reversed(grid.spacing[:layers]):
        model = Separable(Constant(0.3) + Exponential(0.6, 3 * step) + Nugget(0.1), model)
    return model + Nugget(0.02)
