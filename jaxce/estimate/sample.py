"""A sample of the rows of Vecchia's likelihood, enough to start a fit or to compare models."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from jaxce import thresholds
from jaxce.arrays import AnyArray
from jaxce.estimate.regional_slopes import has_few_regions, regional_entries
from jaxce.estimate.tangent_groups import SiteLags, TangentGroups, linearise_stack
from jaxce.estimate.task import Task, formula_at
from jaxce.grid import Grid
from jaxce.layered.stack import space_of
from jaxce.likelihood.vecchia import Rows
from jaxce.measurement.canvas import with_idle_terms
from jaxce.measurement.cells import Cells
from jaxce.measurement.observations import Observations
from jaxce.operators.listed import ListedLags
from jaxce.operators.tabulation import TILE_LAGS, lags_after_zero
from jaxce.protocols import Operator

ROUGHNESS_NEIGHBOURS = 3
# A stack's neighbours come in the order of their worth, so the later ones add little.
LAYERED_NEIGHBOURS = 20
MANY_PARAMETERS = 12  # With more, grouping the derivatives saves more than it costs.
# The weight left to rows outside a region. It determines a trend that the region alone cannot.
OUTSIDE_WEIGHT = 1e-8
MARKED_ROWS = 1024  # The lags of so many rows are marked at a time, which keeps them in the cache.


def even_chances(count: int, size: int) -> np.ndarray:
    """Return the chance that each of ``count`` ordered rows is kept in a sample of ``size``.

    The chances are ``min(1, c / place)``, so that every scale gets as many rows.
    """
    if count <= size:
        return np.ones(count)
    level = -size / scipy.special.lambertw(-size / (math.e * count), -1).real
    return np.minimum(1, level / np.arange(1, count + 1))


def chances_by_roughness(
    values: np.ndarray, order: np.ndarray, table: np.ndarray, size: int
) -> np.ndarray:
    """Return chances like ``even_chances``, which also rise with a row's roughness.

    That is its squared difference from its nearest neighbours. A few rough parts of a scene may
    hold most of the score's variance, and a small even sample would catch too few of them.
    """
    near = table[order, :ROUGHNESS_NEIGHBOURS]
    squares = sum((values[order] - values[column]) ** 2 for column in near.T)
    places = np.arange(1.0, len(order) + 1)
    octaves = np.log2(places).astype(int)
    typical = np.bincount(octaves, squares) / np.bincount(octaves)
    importance = (1 + squares / np.where(typical > 0, typical, 1)[octaves]) / places
    largest = -np.sort(np.partition(-importance, size)[:size])
    # If the first k rows are certain, the others share the rest of the sample.
    factors = np.arange(size, 0, -1) / (importance.sum() - np.cumsum(largest) + largest)
    return np.minimum(1, factors[np.argmax(factors * largest <= 1)] * importance)


def coarse_first(order: np.ndarray, sites: int) -> np.ndarray:
    """Merge the layers of a stack, which each run from coarse to fine, into one such order."""
    firsts = np.flatnonzero(np.diff(order // sites, prepend=-1))
    places = np.arange(len(order)) - np.repeat(firsts, np.diff(firsts, append=len(order)))
    # A random order among equal places keeps a regular sample from always skipping one layer.
    return order[np.argsort(places + np.random.default_rng(0).random(len(order)))]


def sample_size(task: Task, budget: int) -> int:
    """Return the room for each scene's rows in a sample of ``budget`` rows. It is even."""
    scenes, slots = task.scenes.observed.shape
    return min(max(budget // (2 * scenes) * 2, 256), rounded_up(slots, 512))


def sampled_rows(task: Task, budget: int) -> "Sample":
    """Sample ``budget`` rows in all, but at least 256 per scene if it has so many.

    The rows are weighted to stand for the others. The coarse ones, which alone know the long
    range, are all kept.
    """
    observed, tables = np.asarray(task.scenes.observed), np.asarray(task.neighbours.table)
    size, layers = sample_size(task, budget), task.unknowns.template.layer_axes
    tables = tables[..., :LAYERED_NEIGHBOURS] if layers else tables
    cells = np.zeros((len(observed), size), np.int32)
    weights = np.zeros(cells.shape, task.scenes.columns.dtype)
    # Where the data have errors, the roughest rows are those that say least.
    even = layers or task.scenes.measurement.noise_variances() is not None
    for scene, order in enumerate(np.asarray(task.neighbours.order)):
        order = order[observed[scene, order]]
        if layers:
            order = coarse_first(order, math.prod(task.grid.shape[layers:]))
        if even or len(order) <= max(thresholds.EVEN_SAMPLE_DATA, size):
            chances = even_chances(len(order), size)
        else:
            values = np.asarray(task.scenes.columns)[scene, :, 0]
            chances = chances_by_roughness(values, order, tables[scene], size)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))[:size]
        cells[scene, : len(kept)], weights[scene, : len(kept)] = order[kept], 1 / chances[kept]
        weights[scene] *= len(order) / max(weights[scene].sum(), 1)
    return Sample(
        Rows(cells, np.take_along_axis(tables, cells[..., None], 1), weights), task.grid, layers
    )


def rounded_up(size: int, least: int) -> int:
    """Return ``least`` times the smallest power of 4 that makes it at least ``size``.

    Arrays of such sizes need few compiled programs.
    """
    return least * 4 ** max(math.ceil(math.log2(size / least) / 2), 0)


def padded(array: np.ndarray, least: int, axis: int = 0) -> np.ndarray:
    """Pad an axis with zeros, to the length that ``rounded_up`` gives."""
    padding, length = [(0, 0)] * array.ndim, array.shape[axis]
    padding[axis] = (0, rounded_up(length, least) - length)
    return np.pad(array, padding)


def groups_by_region(task: Task) -> bool:
    """Whether the task's derivatives are worth taking region by region."""
    many = len(task.unknowns.slots) > MANY_PARAMETERS
    return many and task.embedding is None and has_few_regions(task.unknowns.template)


class Excerpt(NamedTuple):
    """Only the cells and the lags that some rows use, in arrays of standard sizes.

    Attributes:
        rows: The rows, with the cells numbered by their place in ``cells``.
        lags: The distinct lags within the rows, ``(d, count)``.
        least: The least length of the padded arrays.
        places, numbers: As in ``ListedLags``.
    """

    rows: Rows
    cells: np.ndarray
    lags: np.ndarray
    least: int
    places: Array
    numbers: Array

    @classmethod
    def of(cls, rows: Rows, grid: Grid) -> "Excerpt":
        """Find the cells and the lags of these rows."""
        members = np.concatenate([rows.neighbours, np.asarray(rows.cells)[..., None]], axis=-1)
        cells, renumbered = np.unique(members, return_inverse=True)
        renumbered = renumbered.reshape(members.shape).astype(np.int32)
        shape = [2 * size - 1 for size in grid.shape]
        places = np.ravel_multi_index(np.unravel_index(cells, grid.shape), shape)
        # A table that fits in one tile costs no more than a part of it.
        needed = np.full(math.prod(shape) // 2 + 1, math.prod(shape) < 2 * TILE_LAGS)
        if not needed.all():
            own = places[renumbered.reshape(-1, members.shape[-1])]
            first, second = np.triu_indices(members.shape[-1])
            for chunk in np.array_split(own, math.ceil(len(own) / MARKED_ROWS)):
                needed[np.abs(chunk[:, first] - chunk[:, second])] = True
        lags = lags_after_zero(
            np.flatnonzero(needed), tuple(n - 1 for n in grid.shape), grid.spacing
        )
        least = TILE_LAGS if needed.all() else 4 * TILE_LAGS
        index = (padded(x.astype(np.int32), least) for x in (places, np.cumsum(needed) - 1))
        rows = Rows(renumbered[..., -1], renumbered[..., :-1], rows.weights)
        return cls(rows, padded(cells, least), lags, least, *jax.device_put(tuple(index)))


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of Vecchia's likelihood, on the host, which may serve several models.

    Where the model has a formula, only their ``Excerpt`` is computed. The cost and the compiled
    programs then do not depend on the grid.
    """

    rows: Rows
    grid: Grid
    layer_axes: int = 0

    @cached_property
    def site_lags(self) -> SiteLags | None:
        """The lags within a stack's layers that the rows use, if that is far from all of them."""
        space = space_of(self.grid, self.layer_axes)
        if space.size <= thresholds.LISTED_LAG_SITES or any(space.periodic):
            return None
        rows = self.rows
        sites = Rows(rows.cells % space.size, rows.neighbours % space.size, rows.weights)
        excerpt, table = Excerpt.of(sites, space), [2 * size - 1 for size in space.shape]
        places = np.ravel_multi_index(tuple(np.indices(space.shape)), table).astype(np.int32)
        lags = padded(excerpt.lags, excerpt.least, 1)
        return jax.device_put(SiteLags(lags, places.ravel(), excerpt.numbers))  # type: ignore[arg-type]

    @cached_property
    def excerpt(self) -> Excerpt:
        """The cells and the lags of the rows."""
        return Excerpt.of(self.rows, self.grid)

    def data(self, task: Task, region: np.ndarray | None = None) -> tuple[Observations, Rows]:
        """Return the task's scenes and the rows, numbered as ``linearise`` numbers its cells.

        A ``region`` flags the cells whose rows count.
        """
        scenes, rows = jax.device_get(task.scenes), self.rows
        if self.has_excerpt(task):
            cells, rows = self.excerpt.cells, self.excerpt.rows
            measurement = jax.tree.map(lambda array: array[:, cells], scenes.measurement)
            scenes = replace(scenes, measurement=measurement, columns=scenes.columns[:, cells])
        if region is not None:
            shares = np.where(region[self.rows.cells], 1, OUTSIDE_WEIGHT)
            rows = replace(rows, weights=(rows.weights * shares).astype(rows.weights.dtype))
        return jax.device_put((scenes if self.layer_axes else with_idle_terms(scenes), rows))

    def linearise(self, task: Task, x: AnyArray) -> tuple[Operator, TangentGroups]:
        """Do what ``Task.linearise`` does, at least for the entries that the rows look up."""
        if self.layer_axes:
            return linearise_stack(task.unknowns, x, task.grid, self.site_lags)
        if groups_by_region(task):
            return regional_entries(task.unknowns, x, task.grid)
        if not self.has_excerpt(task):
            operator, tangents = task.linearise(x)
            if task.unknowns.template.is_scattered and len(x) > MANY_PARAMETERS:
                return operator, TangentGroups.sparse([(tangents, range(len(x)))])
            return operator, TangentGroups.whole(tangents)
        *_, lags, least, places, numbers = self.excerpt
        values = padded(formula_at(task.unknowns, x, lags), least, 1)
        own, slopes = jax.device_put((values[0], values[1:]))
        return ListedLags(own, places, numbers), TangentGroups.whole(ListedLags(slopes, None, None))  # type: ignore[arg-type, return-value]

    def operator(self, task: Task, x: AnyArray) -> Operator:
        """The first result of ``linearise``, by whichever program has been compiled already."""
        own_program = self.has_excerpt(task) or groups_by_region(task)
        return self.linearise(task, x)[0] if own_program else task.operator(x)

    def has_excerpt(self, task: Task) -> bool:
        """Whether the excerpt is enough for this task."""
        return task.is_tabulated and isinstance(task.scenes.measurement, Cells)
