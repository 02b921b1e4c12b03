"""The derivatives of a matrix with regions, in which each parameter moves only a few tables.

A region's parameter moves its own spectrum and its pairs with the other regions. Treated as if it
moved every spectrum and every pair, it would cost several times as much.
"""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxce.arrays import AnyArray, cast, irfftn
from jaxce.compilation import staged
from jaxce.covariance import Covariance, Sum
from jaxce.covariance.base import summands
from jaxce.embedding import Wrapped
from jaxce.embedding.base import at_grid_lags
from jaxce.estimate.start import family_regions
from jaxce.estimate.tangent_groups import TangentGroups
from jaxce.estimate.unknowns import Unknowns
from jaxce.grid import Grid
from jaxce.nonstationary.covariance import Nonstationary
from jaxce.nonstationary.operator import UNROLLED_PAIRS, PairEntries
from jaxce.operators.sums import OperatorSum
from jaxce.operators.toeplitz import Toeplitz
from jaxce.protocols import Operator


def has_few_regions(cov: Covariance) -> bool:
    """Whether the model is one ``Nonstationary`` of a few fields, and perhaps stationary terms."""
    varying = [term for term in summands(cov) if not term.has_spectrum]
    if len(varying) != 1 or not isinstance(varying[0], Nonstationary) or varying[0].is_white:
        return False
    count = len(varying[0].components)
    return count * (count + 1) // 2 <= UNROLLED_PAIRS


def coordinates_by_region(unknowns: Unknowns) -> dict[int | None, list[int]]:
    """Return the coordinates that move each component. None stands for the stationary terms."""
    regions, found = family_regions(unknowns.template), dict[int | None, list[int]]()
    for number, slot in enumerate(unknowns.slots):
        for region in dict.fromkeys(regions[family] for family in slot.families):
            found.setdefault(region, []).append(number)
    return found


def shared_passes(by_region: dict[int | None, list[int]], count: int) -> np.ndarray:
    """Give each coordinate a pass of differentiation, in which no other moves the same region."""
    passes = np.full(count, -1)
    for number in range(count):
        taken = {passes[other] for own in by_region.values() if number in own for other in own}
        passes[number] = min(set(range(count)) - taken)
    return passes


@staged
def regional_entries(unknowns: Unknowns, x: AnyArray, grid: Grid) -> tuple[Operator, TangentGroups]:
    """Return the matrix at ``x`` and its derivatives, if ``has_few_regions``.

    They give entries, and cannot multiply. The oversampling must have been chosen.
    """
    by_region = coordinates_by_region(unknowns)
    passes = shared_passes(by_region, len(x))
    blend = next(term for term in summands(unknowns.template) if isinstance(term, Nonstationary))
    torus = Wrapped(blend.oversampling).torus(grid)

    def pieces(x: Array) -> tuple[Array, list[Toeplitz]]:
        terms = summands(cast(unknowns.covariance(x), x.dtype))
        own = next(term for term in terms if isinstance(term, Nonstationary))
        others = [term for term in terms if term is not own]
        rest = [Toeplitz.exact(Sum.of(*others), grid)] if others else []
        # Without the eigenvalues, which only products need, the compiler drops their transforms.
        return own.transfer_functions(grid, None)[0], [replace(t, eigenvalues=None) for t in rest]  # type: ignore[arg-type]

    directions = (passes == np.arange(passes.max() + 1)[:, None]).astype(x.dtype)
    (roots, rest), (root_slopes, rest_slopes) = jax.vmap(
        lambda direction: jax.jvp(pieces, (x,), (direction,)), out_axes=(None, 0)
    )(directions)

    def table(spectrum: Array) -> Array:
        return at_grid_lags(irfftn(spectrum, torus), grid)

    def group(region: int | None) -> Operator:
        own, unmoved = passes[by_region[region]], jax.tree.map(lambda _: None, operator.parts)
        parts = list(unmoved)
        if region is None:
            parts[len(pairs) :] = jax.tree.map(lambda slopes: slopes[own], rest_slopes)
            return OperatorSum(tuple(parts), None)
        for number, pair in enumerate(pairs):
            if region in pair:
                partner = pair.count(region) * roots[sum(pair) - region]
                tables = jax.lax.map(table, root_slopes[own, region] * partner[None])
                parts[number] = replace(parts[number], table=tables)
        return OperatorSum(tuple(parts), None)

    pairs = list(itertools.combinations_with_replacement(range(len(roots)), 2))
    weights = jnp.asarray(blend.weights, x.dtype)
    entries = [PairEntries(weights, table(roots[k] * roots[m]), (k, m), grid) for k, m in pairs]
    operator = OperatorSum((*entries, *rest), None)  # type: ignore[arg-type]
    coordinates = tuple(number for own in by_region.values() for number in own)
    return operator, TangentGroups(tuple(map(group, by_region)), coordinates)
