"""The package's estimators as pure functions of a key and a trial."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxce.embedding import Embedding
from jaxce.estimate.baselines import maximise_dense, maximise_whittle
from jaxce.estimate.composite import maximise_composite
from jaxce.estimate.em.loop import run_em
from jaxce.estimate.scoring import default_probes, maximise_exactly
from jaxce.estimate.task import Estimate, Task
from jaxce.estimate.unknowns import Unknowns
from jaxce.likelihood.vecchia import Rows
from jaxce.studies.program import Trial

# EM needs its Vecchia factor only to precondition, and on a small grid making it is the main cost.
SMALL_GRID, SMALL_GRID_NEIGHBOURS = 2**12, 12


def by_scoring(task: Task, start: Array, key: Array, probes: int = 0, **options: Any) -> Estimate:
    """The exact maximum."""
    shape = (*task.scenes.observed.shape, probes or default_probes(task.grid.size))
    signs = jax.random.rademacher(key, shape, jnp.int8)
    return Estimate.of(maximise_exactly(task, start, signs, **options))


def by_em(task: Task, start: Array, key: Array, **options: Any) -> Estimate:
    """Monte Carlo EM."""
    if task.grid.size <= SMALL_GRID:
        nearest = task.neighbours.table[..., :SMALL_GRID_NEIGHBOURS]
        task = replace(task, neighbours=replace(task.neighbours, table=nearest))
    return run_em(task, start, key, **options).estimate()


def by_dense(task: Task, start: Array, key: Array, **options: Any) -> Estimate:
    """The exact maximum, by Cholesky factors."""
    return Estimate.of(maximise_dense(task, start, **options))


def by_vecchia(task: Task, start: Array, key: Array, **options: Any) -> Estimate:
    """The maximum of the composite likelihood."""
    rows = Rows.all(task.scenes, task.neighbours.table)
    return Estimate.of(maximise_composite(task, start, rows, **options))


def by_whittle(task: Task, start: Array, key: Array, **options: Any) -> Estimate:
    """Whittle's estimate. Its standard errors would each need a simulation, and are left NaN."""
    estimate = Estimate.of(maximise_whittle(task, start, **options))
    return replace(
        estimate, covariance=estimate.covariance * jnp.nan, spread=estimate.spread * jnp.nan
    )


def by_debiased(task: Task, start: Array, key: Array, **options: Any) -> Estimate:
    """Whittle's, with the expected periodogram."""
    return by_whittle(task, start, key, debiased=True, **options)


MAXIMISERS: dict[str, Callable[..., Estimate]] = {
    "scoring": by_scoring,
    "em": by_em,
    "vecchia": by_vecchia,
    "dense": by_dense,
    "whittle": by_whittle,
    "debiased": by_debiased,
}


class Maximiser(eqx.Module):
    """One of ``MAXIMISERS`` with its options."""

    method: str = eqx.field(static=True)
    embedding: Embedding | None = eqx.field(static=True)
    restricted: bool = eqx.field(static=True)
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __call__(self, key: Array, trial: Trial) -> tuple[Unknowns, Estimate]:
        task = replace(trial.task, embedding=self.embedding, restricted=self.restricted)
        return task.unknowns, MAXIMISERS[self.method](task, trial.start, key, **dict(self.options))
