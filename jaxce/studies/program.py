"""The compiled program of a study, which simulates replicates and runs every estimator on them."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxce.arrays import AnyArray, stack_trees
from jaxce.compilation import compiled
from jaxce.covariance import Covariance
from jaxce.devices import cores, gather_results, is_default, map_over_devices, side_by_side
from jaxce.estimate.start import starting_point
from jaxce.estimate.task import Task
from jaxce.grid import Grid
from jaxce.measurement.neighbours import Neighbours
from jaxce.measurement.observations import observe_stack
from jaxce.protocols import Sampler


class Trial(NamedTuple):
    """What an estimator is given: data with NaN for gaps, a ``Task`` made of them, and a start."""

    data: Array
    task: Task
    start: AnyArray


class Replicate(NamedTuple):
    """What the host prepares for each data set."""

    number: int | np.integer | Array
    observed: AnyArray
    neighbours: Neighbours


class Experiment(eqx.Module):
    """All that the replicates share.

    Attributes:
        mean: The mean of the data. It is known to the estimators if the trend has no ``terms``.
        estimators: Pytrees that map a key and a ``Trial`` to a pytree.
    """

    key: Array
    sampler: Sampler
    mean: AnyArray
    model: Covariance
    terms: tuple[tuple[str, AnyArray], ...]
    estimators: tuple[Callable[[Array, Trial], object], ...]
    grid: Grid = eqx.field(static=True)

    def keys(self, replicate: Replicate) -> Array:
        """The random key of a replicate's data, and the key of its estimators."""
        return jax.random.split(jax.random.fold_in(self.key, replicate.number))

    def data(self, replicate: Replicate) -> Array:
        """The simulated field, with NaN in its gaps."""
        field = self.mean + self.sampler.sample(self.keys(replicate)[0], 1)[0]
        return jnp.where(replicate.observed, field, jnp.nan)

    def __call__(self, replicate: Replicate) -> tuple:
        """Simulate one replicate, and return each estimator's result.

        All estimators get the same key, so none depends on the others.
        """
        data, key = self.data(replicate), self.keys(replicate)[1]
        known = 0.0 if self.terms else self.mean
        scenes = observe_stack(data[None], self.grid, known, dict(self.terms))
        unknowns, start = starting_point(self.model, self.grid, scenes)
        neighbours = jax.tree.map(lambda leaf: leaf[None], replicate.neighbours)
        trial = Trial(data, Task(unknowns, scenes, neighbours, self.grid), start)
        return tuple(estimator(key, trial) for estimator in self.estimators)


@compiled
def run_chunk(experiment: Experiment, replicates: Replicate, mesh: Mesh, vectorised: bool) -> tuple:
    """Run these replicates over the mesh, and return their results along a first axis."""

    def run(each: Experiment, part: Replicate) -> tuple:
        return jax.vmap(each)(part) if vectorised else jax.lax.map(lambda one: each(one), part)

    return map_over_devices(run, mesh, experiment, replicates)


def is_vectorised(mesh: Mesh) -> bool:
    """Whether a device takes its replicates at once, or in turn.

    On a CPU a vmapped batch took twice as long, since it waits for its slowest fit at every loop.
    Its batched LAPACK calls can also deadlock once every core runs a program.
    """
    return mesh.devices[0].platform != "cpu"


def shares(mesh: Mesh) -> int:
    """Return the number of equal parts of a chunk: one per device, or per core of a single CPU."""
    return cores() if is_default(mesh) and not is_vectorised(mesh) else mesh.size


def results_of(experiment: Experiment, replicates: list[Replicate], mesh: Mesh) -> list[tuple]:
    """Run the replicates, and return each one's results on the host.

    The number of replicates must be a multiple of ``shares(mesh)``.
    """
    size = len(replicates) * mesh.size // shares(mesh)

    def run(first: int) -> list[tuple]:
        stacked = stack_trees(replicates[first : first + size])
        results = gather_results(run_chunk(experiment, stacked, mesh, is_vectorised(mesh)))
        return [jax.tree.map(operator.itemgetter(place), results) for place in range(size)]

    return [each for part in side_by_side(run, range(0, len(replicates), size)) for each in part]
