"""Where the chains start."""

import numpy as np

from jaxce.covariance import Covariance
from jaxce.workflow.fit.screening import WorkingModel, screen
from jaxce.workflow.report.progress import Progress


def starting_values(
    first: WorkingModel, cov: Covariance, shown: Progress, only_scales: bool = False
) -> np.ndarray:
    """Return a start for each slot: near the maximum likelihood, but not where that is flat.

    Rough stand-ins for the data are trusted with ``only_scales``, and not with the smoothness.
    """
    unknowns = first.task.unknowns
    # Whoever gives a start wants the chains to begin there.
    x = first.x if any(family.init for family in cov.families()) else screen(first, shown).x
    rough, start = unknowns.values(np.asarray(first.x)), unknowns.values(np.asarray(x))
    scales = np.array(
        [slot.rule.is_amplitude or slot.rule.is_length for slot in unknowns.slots], bool
    )
    return np.where(scales, np.clip(start, rough / 100, rough * 5), rough if only_scales else start)
