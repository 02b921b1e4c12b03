"""The observed information, where the average information is too rough for standard errors."""

from collections.abc import Callable

import numpy as np

from jaxce.arrays import AnyArray
from jaxce.estimate.unknowns import Unknowns

WEAK = 0.12  # The standard error of a coordinate beyond which its direction is measured.
STEP = 0.02


def observed_information(
    score_at: Callable[[AnyArray], AnyArray],
    x: AnyArray,
    information: np.ndarray,
    unknowns: Unknowns,
) -> np.ndarray:
    """Replace ``information`` by minus the Hessian along its weak directions. It runs on the host.

    A well determined direction averages over many modes of the field, and there the two agree. A
    weak one, such as a range near the size of the grid, rests on one or two, and they can differ
    by a factor of 3. Each such direction costs two evaluations of the score.
    """
    free = (x - STEP > unknowns.lower) & (x + STEP < unknowns.upper)
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
    weak = np.zeros((len(x), int(np.sum(values < WEAK**-2))))
    weak[free] = vectors[:, values < WEAK**-2]
    if not weak.size:
        return information
    slopes = [(score_at(x - STEP * d) - score_at(x + STEP * d)) / (2 * STEP) for d in weak.T]
    change = (np.transpose(slopes) - information @ weak) @ weak.T
    within = weak @ (weak.T @ change)
    corrected = information + change + change.T - (within + within.T) / 2
    # Along a ridge or at a bound the Hessian need not be definite, and then says nothing.
    definite = np.isfinite(corrected).all() and np.linalg.eigvalsh(corrected)[0] > 0
    return corrected if definite else information
