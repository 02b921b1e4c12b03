"""The remedy for data without any noise, whose nugget falls until nothing can be solved."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxce.workflow.fit.methods import SAFE_NUGGET, Outcome, SingularError, has_tiny_nugget
from jaxce.workflow.fit.screening import Screened


def with_solvable_nugget(
    model: Screened, estimator: Callable[[Screened], tuple[Screened, Outcome]]
) -> tuple[Screened, Outcome]:
    """Run an estimator; if it fails with a tiny free nugget, run it again with a higher floor."""
    try:
        fitted, outcome = estimator(model)
        if not (outcome.stuck and has_tiny_nugget(model.task, outcome.estimate.x)):
            return fitted, outcome
    except SingularError:
        if not has_tiny_nugget(model.task, model.x):
            raise
    unknowns = model.task.unknowns
    is_nugget = np.array([slot.rule.is_noise for slot in unknowns.slots])
    lower = np.where(is_nugget, np.maximum(unknowns.lower, SAFE_NUGGET), unknowns.lower)
    task = replace(model.task, unknowns=replace(unknowns, lower=lower))
    fitted, outcome = estimator(replace(model, task=task, x=np.maximum(model.x, lower)))
    outcome.warnings.append(
        "The data are almost free of noise. The nugget was kept above its maximum-likelihood "
        "value, at which the matrix cannot be solved, so the standard deviations err on the wide "
        "side."
    )
    return fitted, outcome
