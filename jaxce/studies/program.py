"""One replicate from its key to every estimate, and a chunk of them as one program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxce.compilation import compiled
from jaxce.covariance import Covariance
from jaxce.devices import spread
from jaxce.estimate.start import starting_point
from jaxce.estimate.task import Task
from jaxce.grid import Grid
from jaxce.observations import observe_stack
from jaxce.samplers import Sampler
from jaxce.solve.preconditioners import Neighbours


class Trial(NamedTuple):
    """What an estimator is given: data with NaN for gaps, the same as a task, and a start."""

    data: Array
    task: Task
    start: Array


class Replicate(NamedTuple):
    """What the host prepares for each data set."""

    number: Any
    observed: Any
    neighbours: Neighbours


class Experiment(eqx.Module):
    """All that the replicates share.

    Attributes:
        mean: Of the data. It is known to the estimators if the trend has no ``terms``.
        estimators: Pytrees that map a key and a ``Trial`` to a pytree.
    """

    key: Array
    sampler: Sampler
    mean: Any
    model: Covariance
    terms: tuple[tuple[str, Any], ...]
    estimators: tuple[Callable[[Array, Trial], Any], ...]
    grid: Grid = eqx.field(static=True)

    def __call__(self, replicate: Replicate) -> tuple:
        """Each estimator's result. All get the same key, so none depends on the others."""
        field_key, key = jax.random.split(jax.random.fold_in(self.key, replicate.number))
        field = self.mean + self.sampler.sample(field_key, 1)[0]
        data = jnp.where(replicate.observed, field, jnp.nan)
        known = 0.0 if self.terms else self.mean
        scenes = observe_stack(data[None], self.grid, known, dict(self.terms))
        unknowns, start = starting_point(self.model, self.grid, scenes)
        neighbours = jax.tree.map(lambda leaf: leaf[None], replicate.neighbours)
        trial = Trial(data, Task(unknowns, scenes, neighbours, self.grid), start)
        return tuple(estimator(key, trial) for estimator in self.estimators)


def mapped(experiment: Experiment, replicates: Replicate, batched: bool) -> tuple:
    """All at once, or one after the other."""
    if batched:
        return jax.vmap(experiment)(replicates)
    return jax.lax.map(lambda replicate: experiment(replicate), replicates)


@compiled
def run_chunk(experiment: Experiment, replicates: Replicate, mesh: Mesh, batched: bool) -> tuple:
    """The results of these replicates, along a first axis."""
    return spread(lambda each, part: mapped(each, part, batched), mesh, experiment, replicates)
