"""The draws of finished chains by name, with their diagnostics."""

from typing import NamedTuple

import numpy as np

from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fit.standard_errors import by_coefficient
from jaxce.workflow.posterior.chains import Chains
from jaxce.workflow.posterior.model import DataModel
from jaxce.workflow.posterior.summary import diagnose


class Draws(NamedTuple):
    """What the chains recorded after their warm-up. All but ``values`` are as in ``Posterior``.

    Attributes:
        values: ``(chain, draw, number)``, with the numbers in the order of the model's labels.
    """

    values: np.ndarray
    samples: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    r_hat: dict[str, float]
    ess: dict[str, float]

    @classmethod
    def of(cls, problem: Problem, model: DataModel, chains: Chains, num_warmup: int) -> "Draws":
        """Drop the warm-up, arrange the numbers by parameter, and judge their mixing."""
        statistics = {name: rows[:, num_warmup:] for name, rows in chains.history.items()}
        values, slots = statistics.pop("values"), model.unknowns.slots
        scalars = dict(zip(model.labels, np.moveaxis(values, -1, 0), strict=True))
        first = model.unknowns.by_parameter(values[0, 0, : len(slots)]).items()
        samples = {name: np.tile(x, (*values.shape[:2], *[1] * np.ndim(x))) for name, x in first}
        for slot in slots:
            np.moveaxis(samples[slot.name], (0, 1), (-2, -1))[slot.index] = scalars[slot.label]
        for slot in model.unknowns.first_slots():
            if slot.name != slot.parameter:  # A matrix is sampled through its factor.
                compose = np.vectorize(slot.declaration.compose, signature="(n,r)->(n,n)")
                samples[slot.parameter] = compose(samples[slot.name])
        usable = problem.usable()
        columns = np.full((*values.shape[:2], len(problem.values), len(model.terms)), np.nan)
        samples |= {name: scalars[name] for name in model.free}
        by_term = values[..., model.first_coefficient :].reshape(
            *values.shape[:2], len(model.terms), len(usable)
        )
        columns[:, :, usable] = by_term.swapaxes(2, 3)
        samples |= by_coefficient(problem, columns if model.batch else columns[:, :, 0])

        diagnostics = {label: diagnose(draws) for label, draws in scalars.items()}
        r_hat, ess = ({label: pair[i] for label, pair in diagnostics.items()} for i in range(2))
        return cls(values, samples, statistics, r_hat, ess)
