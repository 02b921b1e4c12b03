"""One chain of ``sample_posterior`` as an estimator inside a study's program."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxce.bayes.state import GibbsState
from jaxce.bayes.statements import NEIGHBOURS
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.estimate.start import starting_point
from jaxce.layered.torus import fitted_to
from jaxce.measurement.neighbours import Neighbours
from jaxce.sampling.simulation import checked_count
from jaxce.studies.program import Trial
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.posterior.chains import Sampling, first_state, record, sweep
from jaxce.workflow.posterior.model import SceneModel, check_sampler, scene_model
from jaxce.workflow.posterior.priors import Priors, given_priors
from jaxce.workflow.posterior.summary import diagnose
from jaxce.workflow.posterior.torus import first_torus


class Chain(eqx.Module):
    """MCMC as a study's estimator. All replicates share priors and torus, and start near truth."""

    model: SceneModel
    sampling: Sampling = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        pilot: Problem,
        truth: Covariance,
        cov: Covariance,
        *,
        sampler: str = "nuts",
        priors: Priors = None,
        embedding: Embedding | None = None,
        num_warmup: int = 200,
        num_samples: int = 500,
        target_accept_prob: float | None = None,
    ) -> "Chain":
        """Build the estimator, with default priors that are scaled to the ``pilot`` data set."""
        cov.require_torus("MCMC", pilot.grid)
        scenes, terms = pilot.scenes(), list(pilot.terms())
        check_sampler(sampler, pilot)
        unknowns, rough = starting_point(cov, pilot.grid, scenes)
        start = unknowns.values(rough)
        for place, slot in enumerate(unknowns.slots):
            true = truth.params.get(slot.parameter if cov.layer_axes else slot.name)
            if true is not None and np.ndim(true) == len(slot.index):
                numbers = slot.declaration.decompose(np.asarray(true))
                start[place] = numbers[slot.index] or start[place]
        given = given_priors(priors, unknowns.template, unknowns.slots, terms)
        torus = fitted_to(cov, pilot.grid, embedding or first_torus(truth, pilot.grid))
        return cls(
            scene_model(pilot, scenes, unknowns, start, given, torus, sampler),
            Sampling(sampler, checked_count(num_warmup, "num_warmup", 0), target_accept_prob),
            checked_count(num_samples, "num_samples", 4),
        )

    def __call__(self, key: Array, trial: Trial) -> dict[str, Array]:
        table, order = (leaf[0] for leaf in jax.tree.leaves(trial.task.neighbours))
        neighbours = Neighbours(table[:, :NEIGHBOURS], order)
        model = replace(self.model, data=trial.data, neighbours=neighbours)

        def step(state: GibbsState, _: None) -> tuple[GibbsState, dict[str, Array]]:
            state = sweep(model, self.sampling, state)
            return state, record(state)

        length = self.sampling.num_warmup + self.num_samples
        history = jax.lax.scan(step, first_state(model, self.sampling, key), length=length)[1]
        kept = ("values", "failed_solves")
        return {name: history[name][-self.num_samples :] for name in kept}

    def row(self, result: dict[str, np.ndarray]) -> dict[str, object]:
        """Return the posterior's mean, sd and central interval, and how the chain mixed."""
        draws = result["values"]
        row: dict[str, object] = {"failed": True, "iterations": len(draws)}
        if not (draws.std(axis=0) > 0).all():
            return row
        centred = draws - draws.mean(axis=0)
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        return row | {
            "failed": result["failed_solves"].any(),
            "estimate": draws.mean(axis=0),
            "stderr": draws.std(axis=0),
            "low": low,
            "high": high,
            "chain_lag_1": (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0),
            "chain_ess": np.array([diagnose(each[None])[1] for each in draws.T]),
        }
