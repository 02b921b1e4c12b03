"""Transforms for positive data, and the way back for means, standard deviations and draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Elementwise = Callable[[np.ndarray], np.ndarray]


class Transform(NamedTuple):
    """A change of scale.

    Attributes:
        moments: The mean and sd of ``inverse(z)`` for a normal ``z`` with a given mean and sd.
        log_slope: The log derivative of ``forward``, which makes likelihoods comparable.
        error_sd: From data and the sd of their errors, that sd on the new scale.
    """

    forward: Elementwise
    inverse: Elementwise
    moments: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    log_slope: Elementwise
    error_sd: Callable[[np.ndarray, np.ndarray], np.ndarray]


def lognormal_moments(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and sd of ``exp(z)``, for a normal ``z`` with this mean and sd."""
    expected = np.exp(mean + sd**2 / 2)
    return expected, expected * np.sqrt(np.expm1(sd**2))


def square_moments(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and sd of ``z^2``, for a normal ``z`` with this mean and sd."""
    return mean**2 + sd**2, sd * np.sqrt(4 * mean**2 + 2 * sd**2)


def root_error_sd(values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the sd of the error of ``sqrt(values)``, by the delta method.

    The slope is infinite at 0, but an error of ``sd`` cannot move a root by more than ``sqrt(sd)``.
    """
    return sd / np.sqrt(np.where(sd > 0, np.maximum(4 * values, sd), 1))


TRANSFORMS = {
    None: Transform(
        np.asarray, np.asarray, lambda mean, sd: (mean, sd), np.zeros_like, lambda y, sd: sd
    ),
    "log": Transform(np.log, np.exp, lognormal_moments, lambda y: -np.log(y), lambda y, sd: sd / y),
    # A zero has no density under the square root, and is left out of the slope.
    "sqrt": Transform(
        np.sqrt, np.square, square_moments, lambda y: -np.log(4 * y[y > 0]) / 2, root_error_sd
    ),
}


def apply_transform(values: np.ndarray, name: str | None) -> np.ndarray:
    """Transform the values to the scale on which they are modelled, or raise if they cannot be."""
    if name not in TRANSFORMS:
        raise ValueError(f"transform is 'log', 'sqrt' or None, not {name!r}.")
    outside = values <= 0 if name == "log" else values < 0
    if name is not None and outside.any():
        need = "positive" if name == "log" else "non-negative"
        # An offset would put the zeros far below all else, and the fill far above.
        zeros = (
            ' For data with zeros, add bounds=(0, None) or use transform="sqrt"; do not add a '
            'small offset. For counts, use family="poisson".'
        )
        advice = zeros if np.nanmin(values) == 0 else ""
        raise ValueError(
            f"transform={name!r} needs {need} data, but {outside.sum():,} value(s) are not; the "
            f"least is {np.nanmin(values):g}.{advice}"
        )
    return TRANSFORMS[name].forward(values)
