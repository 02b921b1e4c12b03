"""From normal laws of the field to the laws of what the user sees: moments, quantiles and draws."""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
import scipy

from jaxce.families import Family
from jaxce.families.quadrature import REACH, normal_expectation
from jaxce.workflow.data.problem import Problem, key_from
from jaxce.workflow.data.transforms import TRANSFORMS

QUANTILE_PRECISION = 1e-6  # Of the first bracket, for data that are not whole numbers.
CRPS_LEVELS = 100
CRPS_DRAWS = 2**21  # In all, but at least 32 for each cell.


class Readout(Protocol):
    """The law of a result at cells where the field is normal. Arrays are ``(cells,)``."""

    def moments(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the result's mean and sd."""
        ...

    def quantile(
        self, level: float, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """Return the least value below which, or at which, the result lies with this chance."""
        ...

    def draws(self, fields: np.ndarray, known: np.ndarray, seed: int) -> np.ndarray:
        """Turn draws of the field, ``(draws, cells)``, into draws of the result."""
        ...

    def crps(
        self, truth: np.ndarray, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """Return the continuous ranked probability score of each cell's law, from its quantiles."""
        total = np.zeros(len(truth))
        for level in (np.arange(CRPS_LEVELS) + 0.5) / CRPS_LEVELS:
            excess = self.quantile(level, mean, sd, known) - truth
            total += 2 * ((excess > 0) - level) * excess / CRPS_LEVELS
        return total


@dataclass(frozen=True)
class Transformed(Readout):
    """Gaussian data, on their own scale."""

    transform: str | None

    def moments(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return TRANSFORMS[self.transform].moments(mean, sd)

    def quantile(
        self, level: float, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        field = mean + scipy.special.ndtri(level) * sd
        # A negative root counts as 0, so that an interval can hold a dry cell.
        return self.draws(np.maximum(field, 0) if self.transform == "sqrt" else field, known, 0)

    def draws(self, fields: np.ndarray, known: np.ndarray, seed: int) -> np.ndarray:
        return TRANSFORMS[self.transform].inverse(fields)


@dataclass(frozen=True)
class Clipped(Transformed):
    """Gaussian data that take the value of one of the ``bounds`` beyond the field's ``limits``."""

    limits: tuple[float, float]
    bounds: tuple[float, float]

    def moments(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        centre, reach = self.draws(mean, known, 0), REACH + 2 * sd * (self.transform == "log")
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = (np.nan_to_num((x - mean) / sd).clip(-reach, reach) for x in self.limits)

        def powers(values: np.ndarray) -> np.ndarray:
            return np.stack([values - centre, (values - centre) ** 2])

        total = normal_expectation(lambda z: powers(self.draws(mean + sd * z, known, 0)), low, high)
        for bound, end in zip(self.bounds, (low, -high), strict=True):
            if np.isfinite(bound):
                total += (
                    powers(bound + 0 * mean) * scipy.special.ndtr(end) * (end > -reach) * (sd > 0)
                )
        spread = np.sqrt(np.maximum(total[1] - total[0] ** 2, 0))
        return np.clip(centre + total[0], *self.bounds), spread

    def draws(self, fields: np.ndarray, known: np.ndarray, seed: int) -> np.ndarray:
        inside = np.clip(super().draws(fields, known, seed), *self.bounds)
        beyond = fields <= self.limits[0], fields >= self.limits[1]
        return np.select(beyond, self.bounds, inside)


@dataclass(frozen=True, eq=False)
class Datum(Readout):
    """The datum of a family that would have been seen."""

    family: Family

    def moments(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        expected, _, variance = self.family.predictive_moments(mean, sd, known)
        return expected, np.sqrt(variance)

    def quantile(
        self, level: float, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        # By Cantelli's inequality the quantile lies between these ends.
        expected, spread = self.moments(mean, sd, known)
        odds, whole = np.sqrt(level / (1 - level)), self.family.is_discrete
        low, high = expected - spread / odds, expected + spread * odds
        if whole:
            low, high = np.maximum(np.ceil(low) - 1, -1), np.floor(high)
        finest = np.ones(len(mean)) if whole else QUANTILE_PRECISION * (high - low)
        while (open_ := high - low > np.maximum(finest, 1e-14 * np.abs(high))).any():
            middle = (low[open_] + high[open_]) / 2
            middle = np.floor(middle) if whole else middle
            chance = self.family.predictive_cdf(middle, mean[open_], sd[open_], known[open_])
            high[open_] = np.where(chance >= level, middle, high[open_])
            low[open_] = np.where(chance >= level, low[open_], middle)
        return high

    def draws(self, fields: np.ndarray, known: np.ndarray, seed: int) -> np.ndarray:
        key = jax.random.fold_in(key_from(np.int64(seed)), 1)
        spread = np.broadcast_to(known, fields.shape)
        return np.asarray(self.family.sample(key, jax.numpy.asarray(fields), spread))

    def crps(
        self, truth: np.ndarray, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """Estimate the score without bias from draws, since each quantile would take a search."""
        count = max(CRPS_DRAWS // len(truth), 32)
        fields = mean + sd * np.random.default_rng(0).normal(size=(count, len(truth)))
        draws, ranks = np.sort(self.draws(fields, known, 0), axis=0), np.arange(count)
        half_spread = (2 * ranks - count + 1) @ draws / (count * (count - 1))
        return np.abs(draws - truth).mean(axis=0) - half_spread


@dataclass(frozen=True, eq=False)
class Intensity(Readout):
    """The mean of a family's datum given the field, for a known number of 1."""

    family: Family

    def moments(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        expected, variance, _ = self.family.predictive_moments(mean, sd, np.ones(len(mean)))
        return expected, np.sqrt(variance)

    def quantile(
        self, level: float, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return self.draws(mean + scipy.special.ndtri(level) * sd, known, 0)

    def draws(self, fields: np.ndarray, known: np.ndarray, seed: int) -> np.ndarray:
        return np.asarray(self.family.moments(fields, np.ones(fields.shape))[0])


def is_intensity(problem: Problem, denoise: bool) -> bool:
    """Whether the results are intensities or probabilities, which lack the data's units."""
    return denoise and problem.readings is not None and not problem.readings.family.nugget_is_noise


def readout_of(problem: Problem, denoise: bool = False) -> Readout:
    """Return the law of the problem's results."""
    if (readings := problem.readings) is None:
        return Transformed(problem.transform)
    if readings.bounds is not None:
        limits = readings.family.lower, readings.family.upper  # type: ignore[attr-defined]
        least = -np.inf if problem.transform is None else 0.0
        return Clipped(
            problem.transform, limits, (max(readings.bounds[0], least), readings.bounds[1])
        )
    return Intensity(readings.family) if denoise else Datum(readings.family)
