"""Compile a fit's later programs on a second thread, while its earlier ones run.

This changes only how long a fit takes. ``jaxce.compilation`` explains how it works.
"""

from dataclasses import dataclass

import numpy as np

from jaxce.compilation import rehearse
from jaxce.estimate.estimators import ESTIMATORS
from jaxce.workflow.data.problem import Problem, key_from
from jaxce.workflow.fill.maps import conditional_maps
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.estimation import first_attempt
from jaxce.workflow.fit.options import FitOptions
from jaxce.workflow.fit.screening import WorkingModel
from jaxce.workflow.report.progress import Progress


@dataclass(frozen=True)
class Rehearsal:
    """Compiles a fit's estimator, and perhaps a fill, in the background before they are needed.

    Only stationary models are rehearsed, since the shapes of others still change during the fit.
    """

    fitting: FitOptions
    filling: FillOptions | None
    gaps: np.ndarray | None

    def after_choice(self, model: WorkingModel) -> None:
        """Start compiling the estimator, unless its torus depends on the starting estimates."""
        if not ESTIMATORS[self.fitting.method].works_on_torus:
            self._estimator(model.with_task(embedding=self.fitting.embedding))

    def after_start(self, problem: Problem, model: WorkingModel) -> None:
        """Start compiling whatever had to wait for the starting estimates."""
        self._estimator(model)
        cov, filling, embedding = model.covariance, self.filling, self.fitting.embedding
        if filling is not None and cov.has_spectrum:
            quiet, neighbours = Progress(False), model.task.neighbours
            rehearse(
                lambda: conditional_maps(problem, cov, 0, quiet, filling, embedding, neighbours),
                (filling.draws, filling.denoise, model.task),
            )

    def _estimator(self, model: WorkingModel) -> None:
        estimator = ESTIMATORS[self.fitting.method]

        def one_step() -> None:
            options = first_attempt(model, self.fitting, self.gaps).options | {"max_iterations": 1}
            estimator.run(
                model.task, model.x, key_from(np.int64(0)), Progress(False).loop, **options
            )

        if estimator.worth_rehearsing and len(model.x) and model.covariance.has_spectrum:
            rehearse(one_step, (self.fitting.method, self.gaps is None, model.task))
