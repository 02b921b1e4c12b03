"""The package's estimators as pure functions of a key and a trial."""

from dataclasses import replace

import equinox as eqx
from jax import Array

from jaxce.embedding import Embedding
from jaxce.estimate.estimators import ESTIMATORS
from jaxce.estimate.task import Estimate
from jaxce.estimate.unknowns import Unknowns
from jaxce.studies.program import Trial


class Maximiser(eqx.Module):
    """One of ``ESTIMATORS`` with its options."""

    method: str = eqx.field(static=True)
    embedding: Embedding | None = eqx.field(static=True)
    reml: bool = eqx.field(static=True)
    options: tuple[tuple[str, object], ...] = eqx.field(static=True)

    def __call__(self, key: Array, trial: Trial) -> tuple[Unknowns, Estimate]:
        task = replace(trial.task, embedding=self.embedding, reml=self.reml)
        estimator, options = ESTIMATORS[self.method], dict(self.options)
        return task.unknowns, estimator.run_in_study(task, trial.start, key, **options)
