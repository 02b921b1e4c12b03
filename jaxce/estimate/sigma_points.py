"""A few equally likely values of the parameters that together have their uncertainty."""

import numpy as np
import scipy

from jaxce.estimate.ascent import predicted_gain
from jaxce.estimate.surface import Surface

# In the optimiser's coordinates, which are mostly logarithms. Like a weak prior, it keeps the
# points near where the likelihood is flat.
WIDEST_SD = 1.5
CORRECTIONS = 4
LONGEST_STRETCH = 1.5
GOOD_ENOUGH = 0.1  # The relative change of a point's distance that is not checked again.


def balanced_signs(axes: int) -> np.ndarray:
    """Return signs ``(points, axes)`` whose columns have mean 0, and up to 31 are orthogonal.

    They are columns of a Hadamard matrix. The first half make the points pairs of opposites.
    """
    count = 8 if axes <= 4 else 16 if axes < 16 else 32
    columns = sorted(range(1, count), key=lambda column: -(column.bit_count() % 2))
    return scipy.linalg.hadamard(count)[:, np.resize(columns, axes)]


def sigma_points(surface: Surface) -> np.ndarray:
    """Return points ``(count, coordinates)``, each one standard error off along every axis.

    The axes are those of the information. Each point is then moved along its line from the
    maximum until the likelihood has fallen as a normal one would, which follows any skewness.
    """
    unknowns, centre, top = surface.task.unknowns, np.asarray(surface.top.x), surface.top.best
    # At a bound the likelihood falls linearly, and the square of that slope is the precision.
    is_held = (centre <= unknowns.lower + 1e-7) | (centre >= unknowns.upper - 1e-7)
    precision = top.information + np.diag(is_held * top.score**2 + WIDEST_SD**-2)
    values, vectors = np.linalg.eigh(precision)
    points = []
    for direction in balanced_signs(len(centre)) @ (vectors / np.sqrt(values)).T:
        wanted, stretch = direction @ precision @ direction / 2, 1.0
        for _ in range(CORRECTIONS):
            step = np.clip(centre + stretch * direction, unknowns.lower, unknowns.upper) - centre
            value = surface.evaluate(centre + step).value
            # What a bound or the weak prior keeps the point from losing counts as lost.
            spared = stretch**2 * wanted + predicted_gain(top.score, top.information, step)
            fall = top.value - value + spared
            factor = np.sqrt(wanted / max(fall, wanted / 4)) if np.isfinite(fall) else 0.25
            stretch = min(stretch * factor, LONGEST_STRETCH)
            if abs(factor - 1) < GOOD_ENOUGH or stretch == LONGEST_STRETCH:
                break
        points.append(np.clip(centre + stretch * direction, unknowns.lower, unknowns.upper))
    return np.array(points)
