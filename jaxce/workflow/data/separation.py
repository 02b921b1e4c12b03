"""Trends without a finite estimate, since they part the zeros of a family from its other data."""

import numpy as np
import scipy

from jaxce.measurement.precise_data import data_by_band
from jaxce.workflow.data.problem import Problem

FIRST_ROWS = 2000  # If so many rows already pin the trend, the others need no look.
AT_ONE_BOUND = "The observed values all lie at one bound. The gaps get that value, with an sd of 0."


def is_at_one_bound(problem: Problem) -> bool:
    """Whether the data all lie at one bound, so that their estimated level is beyond it."""
    readings, seen = problem.readings, problem.observed
    if readings is None or readings.bounds is None or problem.trend is None or not seen.any():
        return False
    sides = readings.family.open_sides(readings.values[seen], readings.known[seen])
    return bool(sides[0] and (sides == sides[0]).all())


def escaping_direction(basis: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """Find coefficients along which no datum's likelihood ever falls, or return None.

    ``sides`` are the data's ``Family.open_sides``, and the ``basis`` is ``(data, terms)``.
    """
    exact = basis[sides == 0]
    free = scipy.linalg.null_space(exact.T @ exact, rcond=1e-12)
    if not free.size or not sides.any():
        return None
    margins = (basis @ free * sides[:, None])[sides != 0]
    for rows in margins[:: -(-len(margins) // FIRST_ROWS)], margins:
        best = scipy.optimize.linprog(-rows.sum(0), -rows, np.zeros(len(rows)), bounds=(-1, 1))
        has_full_rank = np.linalg.matrix_rank(rows) == rows.shape[1]
        if has_full_rank and not (best.success and -best.fun > 1e-4):
            return None
    return free @ best.x


def check_estimable_trend(problem: Problem) -> None:
    """Refuse a family's data if they put the trend of a scene or a band at infinity."""
    readings, labels = problem.readings, problem.geometry.band_labels
    if readings is None or problem.trend is None:
        return
    for scene in problem.usable():
        seen = problem.observed[scene].ravel()
        data, known = readings.values[scene].ravel(), readings.known[scene].ravel()
        where = f" of scene {scene}" * (len(problem.values) > 1)
        for band, cells in enumerate(data_by_band(seen, problem.grid, problem.bands)):
            try:
                readings.family.check_informative(data[cells], known[cells])
            except ValueError as fault:
                raise ValueError(
                    f"The observed values{f' of band {labels[band]}' if labels else ''}{where} "
                    f"{fault}. A map with its uncertainty needs a known mean=, and a covariance "
                    "without free parameters."
                ) from None
        terms = problem.terms()
        design = np.column_stack([term[scene].ravel()[seen] for term in terms.values()])
        basis, mixing = np.linalg.qr(design.astype(float))
        sides = readings.family.open_sides(data[seen], known[seen])
        if (direction := escaping_direction(basis * np.sqrt(len(basis)), sides)) is not None:
            sizes = np.abs(np.linalg.solve(mixing, direction)) * design.std(axis=0)
            raise ValueError(
                f"The trend's term {list(terms)[sizes.argmax()]}{where} has no finite estimate, "
                "since it parts data that are all 0, all successes or all at a bound from the "
                "others. Leave it out, or mask the cells that it sets apart."
            )
